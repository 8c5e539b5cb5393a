"""Series with the ensembles from which they start, and the batches into which they are dealt."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_etpf.core.checks import broadcasts_to
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.observations import Observations
from torch_etpf.core.streams import Seed
from torch_etpf.filtering import FilterState
from torch_etpf.filtering.smoother import first_members
from torch_etpf.training.modules import Trainable
from torch_etpf.training.starts import Starter

# What a random number is for. Stored trainings rest on these values.
_ORDER, _NOISE, _MEMBERS, LOADING = range(4)


class Series:
    """Series that can be dealt into batches and among processes, along the first batch dimension.

    A series' random numbers depend on the seed, the epoch and its own index, and never on the
    batch or the process in which it runs.

    Args:
        seed: By default the state's.
        key: Tells these series from the others of a `DataLoader`.
    """

    def __init__(
        self,
        state: FilterState | Starter,
        observations: Observations,
        seed: Seed | None = None,
        key: tuple[int, ...] = (),
    ) -> None:
        own, observed = tuple[int, ...](), observations.values.shape[1:-1]
        if isinstance(state, FilterState):
            state, own = state.detach(), tuple(state.ensemble.batch_shape)
        if not (broadcasts_to(own, observed) or broadcasts_to(observed, own)):
            raise ValueError(
                f"The state's batch {own} does not fit the observations' {tuple(observed)}."
            )
        self.state, self.observations, self.key = state, observations, key
        self.seed = state.seed if seed is None else seed
        self.shape = torch.Size(np.broadcast_shapes(own, observed))
        self.count = self.shape[0] if self.shape else 1

    def start(
        self,
        model: Trainable,
        chosen: Sequence[int],
        epoch: int,
        batch: Sequence[int] | None = None,
    ) -> FilterState:
        """The state from which the chosen series start in this epoch.

        Its `cycle` counts the rows that it has behind it. A module sees the whole `batch`, so
        that its draws and its statistics are the same in any number of processes.
        """
        state, shape, places = self.state, self.shape, list(chosen)
        if isinstance(state, Starter):
            batch = list(chosen if batch is None else batch)
            seed = one_seed(self.seed, epoch, _MEMBERS, *self.key, batch[0])
            state = state(model, self.rows(batch, 0, state.rows), seed)
            own = state.ensemble.batch_shape
            if shape and own != shape:  # or else it holds members for each series that there is
                shape, places = torch.Size([len(batch), *shape[1:]]), [*map(batch.index, chosen)]
            if not broadcasts_to(own, shape):
                raise ValueError(
                    f"state returned members of shape {tuple(state.ensemble.particles.shape)} for "
                    f"a batch of shape {tuple(shape)}. Return (M, N), or (*batch, M, N)."
                )
        words = _entropy(self.seed, epoch, _NOISE, *self.key)
        seeds = (words.generate_state(self.shape.numel(), np.uint64) >> 1).reshape(self.shape)
        ensemble, time = first_members(model, state), state.time
        particles = ensemble.particles.expand(*shape, -1, -1)
        log_weights = ensemble.log_weights.expand(*shape, -1)
        if shape:
            seeds, particles = seeds[list(chosen)], _picked(particles, places)
            log_weights = _picked(log_weights, places)
            time = _picked(time, places) if isinstance(time, Tensor) else time
        ensemble = Ensemble(particles, None if ensemble.equally_weighted else log_weights)
        cycle = state.cycle if isinstance(self.state, Starter) else 0
        # A model that is still wrong is expected to lose the track, and its loss says so.
        return replace(model.init(ensemble, time=time, seed=seeds), cycle=cycle, warned=True)

    def rows(self, chosen: Sequence[int], first: int, last: int) -> Observations:
        """The chosen series' rows from `first` up to `last`."""
        rows = self.observations[first:last]
        if len(chosen) == self.count:
            return rows
        if rows.values.shape[1:-1] != self.shape:  # several ensembles filter one series
            values = rows.values.movedim(0, -2).expand(*self.shape, -1, -1)
            rows = replace(rows, values=values.movedim(-2, 0))
        return rows[:, list(chosen)]

    @cached_property
    def observed(self) -> np.ndarray:
        """How many entries of each series have a value in each row, `(T, count)`."""
        values = self.observations.values
        real = ~values.isnan().all(-1).movedim(0, -1).numpy(force=True)
        real = np.broadcast_to(real, (*self.shape, len(values)))
        return real.reshape(self.count, math.prod(self.shape[1:]), len(values)).sum(1).T

    @cached_property
    def unfinished(self) -> np.ndarray:
        """Whether each row of each series is more than the padding of `Observations.pad`."""
        times = self.observations.times.numpy()
        if times.shape[1:] != self.shape or not self.shape:
            return np.ones_like(self.observed, bool)
        return (self.observed > 0) | (np.diff(times, axis=0, prepend=-np.inf) > 0)

    def fingerprint(self) -> str:
        """A digest of the observations, by which a resumed run knows that they are the same."""
        digest = hashlib.blake2b(repr(tuple(self.shape)).encode(), digest_size=16)
        for tensor in (self.observations.times, self.observations.values):
            digest.update(tensor.double().nan_to_num(1e300).numpy(force=True).tobytes())
        return digest.hexdigest()


@dataclass(frozen=True, eq=False)
class Batch:
    """The series of one update, as they are filtered in one epoch."""

    series: Series
    chosen: list[int]
    epoch: int

    def __len__(self) -> int:
        return len(self.series.observations)

    def real_rows(self, rows: range) -> int:
        """How many of these rows, over all the series, have a value."""
        return int(self.series.observed[rows.start : rows.stop, self.chosen].sum())

    def has_ended(self, row: int) -> bool:
        """Whether only padding is left from this row on."""
        return not self.series.unfinished[row:, self.chosen].any()


class InMemory:
    """Series that are all at hand, in batches of `size`.

    Attributes:
        first: A batch to look at before training, and to draw.
        length: The number of batches in an epoch.
    """

    repeatable = True

    def __init__(self, series: Series, size: int | None) -> None:
        self.series, self.size = series, min(size or series.count, series.count)
        self.first = Batch(series, list(range(self.size)), 0)
        self.length = math.ceil(series.count / self.size)

    def batches(self, epoch: int) -> Iterator[Batch]:
        """An epoch's batches, shuffled anew unless one of them holds all the series."""
        series, order = self.series, list(range(self.series.count))
        if self.length > 1:
            shuffler = np.random.default_rng(_entropy(series.seed, epoch, _ORDER))
            order = shuffler.permutation(series.count).tolist()
        for first in range(0, series.count, self.size):
            yield Batch(series, order[first : first + self.size], epoch)

    def fingerprint(self) -> str:
        """What tells other data from these."""
        return self.series.fingerprint()


def as_one_batch(series: Sequence[Any]) -> Observations:
    """The series side by side. Unless their times agree, each keeps its own and rests after it."""
    if not series or not all(isinstance(one, Observations) for one in series):
        kinds = sorted({type(one).__name__ for one in series}) or ["nothing"]
        raise ValueError(f"A list of series must hold Observations, not {' and '.join(kinds)}.")
    if any(one.values.ndim > 2 for one in series):
        raise ValueError("Each series in a list must have values of shape (T, K), with no batch.")
    # Training needs no dates, and series with origins of their own would disagree on them.
    series = [one if one.dates is None else replace(one, dates=None) for one in series]
    if all(one.times.equal(series[0].times) for one in series):
        return Observations.stack(series)
    return Observations.pad(series)


def one_seed(seed: Seed, *key: int) -> int:
    """A seed for one use, which `key` names."""
    return int(_entropy(seed, *key).generate_state(1, np.uint64)[0] >> 1)


def _entropy(seed: Seed, *key: int) -> np.random.SeedSequence:
    return np.random.SeedSequence(seed, spawn_key=key)


def _picked(tensor: Tensor, places: Sequence[int]) -> Tensor:
    return tensor[torch.tensor(places, device=tensor.device)]
