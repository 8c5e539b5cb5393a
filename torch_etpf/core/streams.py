"""Random numbers that depend only on a seed, a cycle and a name."""

import functools
import hashlib
import threading
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

Distribution = Literal["normal", "uniform"]
Seed = int | tuple[int, ...]

_per_thread = threading.local()


def checked_seed(seed: Any, batch_shape: Sequence[int]) -> Seed:
    """One seed, or a flat tuple with one for each batch entry."""
    seeds = np.array(seed.tolist() if isinstance(seed, Tensor) else seed, dtype=object)
    if not all(isinstance(one, int | np.integer) and 0 <= one < 2**64 for one in seeds.flat):
        raise ValueError(f"seed must be whole numbers from 0 to 2**64 - 1, not {seed!r}.")
    if seeds.ndim == 0:
        return int(seeds)
    if seeds.shape not in (tuple(batch_shape), (int(np.prod(batch_shape)),)):
        raise ValueError(
            f"seed must be one number, or one per batch entry. The batch has shape "
            f"{tuple(batch_shape)} and the seeds {seeds.shape}."
        )
    return tuple(map(int, seeds.flat))


class RandomStreams:
    """The random numbers of one cycle.

    Each draw is a Philox stream keyed by the seed and the name. Its counter starts from the cycle
    and the number of earlier draws under that name, so no two draws overlap.
    """

    __slots__ = ("_draws", "cycle", "seed", "thread")

    def __init__(self, seed: Seed, cycle: int) -> None:
        self.seed = seed
        self.cycle = cycle
        self.thread = threading.get_ident()
        self._draws: dict[str, int] = {}

    def draw(
        self, distribution: Distribution, name: str, shape: Sequence[int], like: Tensor
    ) -> Tensor:
        """Numbers of the type of `like`. `shape` starts with the batch's dimensions."""
        if not like.is_cpu:
            return self._draw_on_device(distribution, name, shape, like)
        label, index = _digest(name), self._next_index(name)
        numbers = np.empty(shape)
        for seed, out in zip(self._seeds(), self._by_entry(numbers), strict=True):
            generator = _positioned_generator((seed, label), (0, 0, index, self.cycle))
            if distribution == "normal":
                generator.standard_normal(out=out)
            else:
                generator.random(out=out)
        if like.dtype == torch.float64:
            return torch.from_numpy(numbers)
        drawn = torch.from_numpy(numbers).to(like.dtype)
        # Rounding must not turn a uniform number into 1.
        return drawn if distribution == "normal" else drawn.clamp_max(1 - 2.0**-24)

    @property
    def count(self) -> int:
        """How many draws have been made."""
        return sum(self._draws.values())

    def fork(self) -> "RandomStreams":
        """Streams that give the same numbers from here on, without using up these."""
        twin = RandomStreams(self.seed, self.cycle)
        twin.thread = self.thread
        twin._draws.update(self._draws)
        return twin

    def torch_seeds(self, name: str) -> list[int]:
        """A seed for a `torch.Generator`, for each of this cycle's seeds."""
        index = self._next_index(name)
        return [_digest.__wrapped__(f"{s}/{self.cycle}/{index}/{name}") for s in self._seeds()]

    def _draw_on_device(
        self, distribution: Distribution, name: str, shape: Sequence[int], like: Tensor
    ) -> Tensor:
        numbers = like.new_empty(tuple(shape))
        generator = torch.Generator(like.device)
        for seed, out in zip(self.torch_seeds(name), self._by_entry(numbers), strict=True):
            generator.manual_seed(seed)
            fill = out.normal_ if distribution == "normal" else out.uniform_
            fill(generator=generator)
        return numbers

    def _seeds(self) -> tuple[int, ...]:
        return (self.seed,) if isinstance(self.seed, int) else self.seed

    def _by_entry(self, numbers: Any) -> Any:
        return (numbers,) if isinstance(self.seed, int) else numbers.reshape(len(self.seed), -1)

    def _next_index(self, name: str) -> int:
        index = self._draws.get(name, 0)
        self._draws[name] = index + 1
        return index


@functools.lru_cache(maxsize=1024)
def _digest(name: str) -> int:
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest(), "little")


def _positioned_generator(key: tuple[int, int], counter: tuple[int, ...]) -> np.random.Generator:
    # Moving one generator costs a tenth of making a new one.
    try:
        generator: np.random.Generator = _per_thread.generator
    except AttributeError:
        generator = _per_thread.generator = np.random.Generator(np.random.Philox(0))
    state: Any = {
        "bit_generator": "Philox",
        "state": {"counter": counter, "key": key},
        "buffer": (0, 0, 0, 0),
        "buffer_pos": 4,
        "has_uint32": 0,
        "uinteger": 0,
    }
    generator.bit_generator.state = state
    return generator
