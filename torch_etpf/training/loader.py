"""The batches of a `DataLoader`, in an order that a resumed training can find again."""

import contextlib
import itertools
import random
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, DistributedSampler

from torch_etpf.core.global_generators import seeded_globally
from torch_etpf.core.observations import Observations
from torch_etpf.core.streams import Seed
from torch_etpf.filtering import FilterState
from torch_etpf.training.series import LOADING, Batch, Series, as_one_batch, one_seed
from torch_etpf.training.starts import Starter

_REMEDY = (
    "Let its dataset give one Observations for each series, and pass "
    "collate_fn=etpf.Observations.pad, or a function of your own that returns Observations."
)
_END = object()


class Loaded:
    """A loader whose every draw follows the seed, the epoch and the batch's place in it.

    Attributes:
        first: A batch to look at before training, and to draw.
        length: The number of batches in an epoch, or 0 if the loader does not say.
        repeatable: Whether that batch came twice alike.
    """

    def __init__(
        self, state: FilterState | Starter, loader: DataLoader[Any], seed: Seed | None
    ) -> None:
        if isinstance(state, FilterState) and state.ensemble.batch_shape.numel() > 1:
            raise ValueError(
                "A DataLoader does not say which series it gives, so they cannot each have an "
                "ensemble. Give one ensemble (M, N) for all, a module that makes the members from "
                "the first rows, or the series as a list."
            )
        self.state, self.loader = state, loader
        self.seed = state.seed if seed is None else seed
        self.samplers = (loader.sampler, getattr(loader.batch_sampler, "sampler", None))
        if any(isinstance(s, DistributedSampler) and s.num_replicas > 1 for s in self.samplers):
            raise ValueError(
                "fit shares each batch out among the processes itself. Replace the "
                "DistributedSampler with shuffle=True, and give the batch_size of all together."
            )
        found = (getattr(owner, "generator", None) for owner in (loader, *self.samplers))
        self.generators = [*dict.fromkeys(g for g in found if isinstance(g, torch.Generator))]
        if loader.persistent_workers:
            with self._seeded(0, 0):
                iter(loader)  # starting the workers takes a draw that later epochs do not
        first, again = next(self.batches(0), None), next(self.batches(0), None)
        if first is None or again is None:
            raise ValueError("The DataLoader gives no batch, or can be gone through only once.")
        self.first = first
        self.repeatable = first.series.fingerprint() == again.series.fingerprint()
        self.length = 0
        with contextlib.suppress(TypeError):
            self.length = len(loader)

    def batches(self, epoch: int) -> Iterator[Batch]:
        """An epoch's batches."""
        for sampler in self.samplers:
            if sampler is not None and hasattr(sampler, "set_epoch"):
                sampler.set_epoch(epoch)
        with self._seeded(epoch, 0):
            items = iter(self.loader)
        for number in itertools.count(1):
            try:
                with self._seeded(epoch, number):
                    item = next(items, _END)
            except TypeError as error:
                if "default_collate" not in str(error):
                    raise
                raise ValueError(f"The DataLoader cannot make a batch. {_REMEDY}") from error
            if item is _END:
                return
            series = Series(self.state, _observations(item), self.seed, (number,))
            yield Batch(series, list(range(series.count)), epoch)

    def fingerprint(self) -> str:
        """What tells other data from these, as far as that needs no pass through them."""
        first = self.first.series.fingerprint() if self.repeatable else "any"
        return f"{self.length} batches from {first}"

    @contextlib.contextmanager
    def _seeded(self, epoch: int, number: int) -> Iterator[None]:
        """Seed all that a sampler or a dataset is likely to draw from, and put it back after."""
        own = [generator.initial_seed() for generator in self.generators]
        seed = one_seed(self.seed, epoch, LOADING, number, *own)
        with seeded_globally(seed), contextlib.ExitStack() as restore:
            restore.callback(random.setstate, random.getstate())
            restore.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
            random.seed(seed)
            np.random.seed(seed % 2**32)  # noqa: NPY002
            for place, generator in enumerate(self.generators, 1):
                restore.callback(generator.set_state, generator.get_state())
                generator.manual_seed(seed + place)
            yield


def _observations(item: Any) -> Observations:
    if isinstance(item, Observations):
        return item
    parts = item if isinstance(item, list | tuple) else [item]
    if parts and all(isinstance(part, Observations) for part in parts):
        return as_one_batch(parts)
    kinds = " and ".join(sorted({type(part).__name__ for part in parts}))
    raise ValueError(f"The DataLoader gives {kinds or 'nothing'}, not Observations. {_REMEDY}")
