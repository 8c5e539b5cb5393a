"""A batch of series with the ensembles from which they start."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_etpf.core.checks import broadcasts_to
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.observations import ROW_FIELDS, Observations
from torch_etpf.filtering import Filter, FilterState, FixedLagSmoother
from torch_etpf.filtering.smoother import first_members

Trainable = Filter | FixedLagSmoother


class Series:
    """Series that can be dealt into batches and among processes, along the first batch dimension.

    A series' random numbers depend on the state's seed, the epoch and its own index, and never on
    the batch or the process in which it runs.
    """

    def __init__(self, state: FilterState, observations: Observations) -> None:
        if not isinstance(state, FilterState) or not isinstance(observations, Observations):
            raise ValueError(
                "Training needs a FilterState from model.init, then Observations, not "
                f"{type(state).__name__} and {type(observations).__name__}."
            )
        own, observed = state.ensemble.batch_shape, observations.values.shape[1:-1]
        if not (broadcasts_to(own, observed) or broadcasts_to(observed, own)):
            raise ValueError(
                f"The state's batch {tuple(own)} does not fit the observations' {tuple(observed)}."
            )
        self.state, self.observations = state.detach(), observations
        self.shape = torch.Size(np.broadcast_shapes(own, observed))
        self.count = self.shape[0] if self.shape else 1

    def batches(self, epoch: int, size: int | None) -> list[list[int]]:
        """The series of each batch, shuffled anew in each epoch unless one batch holds them all."""
        if size is None or size >= self.count:
            return [list(range(self.count))]
        order = np.random.default_rng(self._entropy(epoch, 0)).permutation(self.count).tolist()
        return [order[first : first + size] for first in range(0, self.count, size)]

    def start(self, model: Trainable, chosen: Sequence[int], epoch: int) -> FilterState:
        """The state from which the chosen series start in this epoch."""
        words = self._entropy(epoch, 1).generate_state(self.shape.numel(), np.uint64)
        seeds = (words >> 1).reshape(self.shape)
        ensemble = first_members(model, self.state)
        particles = ensemble.particles.expand(*self.shape, -1, -1)
        log_weights = ensemble.log_weights.expand(*self.shape, -1)
        if self.shape:
            index = torch.tensor(chosen, device=particles.device)
            seeds, particles, log_weights = (
                seeds[list(chosen)],
                particles[index],
                log_weights[index],
            )
        ensemble = Ensemble(particles, None if ensemble.equally_weighted else log_weights)
        # A model that is still wrong is expected to lose the track, and its loss says so.
        return replace(model.init(ensemble, time=self.state.time, seed=seeds), warned=True)

    def rows(self, chosen: Sequence[int], first: int, last: int) -> Observations:
        """The chosen series' rows from `first` up to `last`."""
        rows = self.observations[first:last]
        if len(chosen) == self.count:
            return rows
        fields = {name: self._select(name, getattr(rows, name), chosen) for name in ROW_FIELDS}
        return Observations(rows.times, **fields, names=rows.names, dates=rows.dates)

    def fingerprint(self) -> str:
        """A digest of the observations, by which a resumed run knows that they are the same."""
        digest = hashlib.blake2b(repr(tuple(self.shape)).encode(), digest_size=16)
        for tensor in (self.observations.times, self.observations.values):
            digest.update(tensor.double().nan_to_num(1e300).numpy(force=True).tobytes())
        return digest.hexdigest()

    def _select(self, name: str, rows: Tensor | None, chosen: Sequence[int]) -> Tensor | None:
        if rows is None or rows.shape[1:2] != (self.count,):
            return rows
        own_dimensions = rows.ndim - 1 - len(self.shape)
        if name == "inputs" and own_dimensions == 0:
            raise ValueError(
                "A row's inputs have the batch's shape, so they could be shared or one per series. "
                "Give the inputs the shape (T, *batch, U)."
            )
        if own_dimensions < (2 if name == "covariance" else 1):
            return rows
        return rows[:, torch.tensor(chosen, device=rows.device)]

    def _entropy(self, epoch: int, purpose: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.state.seed, spawn_key=(epoch, purpose))


def held_out_series(
    training: Series, validation: Observations | tuple[FilterState, Observations], burn_in: int
) -> tuple[Series, int]:
    """The series to filter for validation, and the first of their rows to score."""
    if isinstance(validation, Observations):
        joined = _joined(training.observations, validation)
        series, first = Series(training.state, joined), len(training.observations)
    elif isinstance(validation, tuple | list) and len(validation) == 2:
        series, first = Series(*validation), burn_in
    else:
        raise ValueError("validation must be Observations, or a pair (state, observations).")
    if first >= len(series.observations):
        raise ValueError("The validation data has no rows to score after the burn-in.")
    return series, first


def _joined(earlier: Observations, later: Observations) -> Observations:
    fields: dict[str, Any] = {}
    follows = not len(later) or bool(later.times[0] >= earlier.times[-1])
    for name in ROW_FIELDS:
        first, second = getattr(earlier, name), getattr(later, name)
        if name == "truth" and first is None and second is not None:
            first = second.new_full((len(earlier), *second.shape[1:]), torch.nan)
        if first is not None and second is not None and first.shape[1:] == second.shape[1:]:
            fields[name] = torch.cat([first, second.to(first)])
        elif name != "truth" and (first is not None or second is not None):
            follows = False
    if not follows:
        raise ValueError(
            "The validation rows do not continue the training series, in time or in shape. For "
            "other series, pass validation=(state, observations)."
        )
    return Observations(torch.cat([earlier.times, later.times]), **fields)
