"""Collecting a run's results while it goes."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch

from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.errors import FilterWarning
from torch_etpf.core.observations import Observations
from torch_etpf.filtering.cycle import Cycle
from torch_etpf.filtering.cycling import Cycler
from torch_etpf.filtering.failures import locate
from torch_etpf.filtering.run import Run
from torch_etpf.filtering.scoring.health import watched
from torch_etpf.filtering.scoring.predictions import predict
from torch_etpf.filtering.scoring.results import WithPredictions
from torch_etpf.filtering.scoring.scores import score
from torch_etpf.filtering.scoring.table import Table
from torch_etpf.filtering.state import FilterState

# Scoring a cycle alone would cost more than a small cycle does, so cycles wait in a short queue.
_QUEUE_CYCLES = 128
_QUEUE_NUMBERS = 250_000
# PyTorch splits a longer sum among threads if it stands alone, which changes its last bits.
_LONGEST_SUM = 30_000


def queue_capacity(ensemble: Ensemble, observed: int) -> int:
    """How many cycles to score at once."""
    per_entry = ensemble.size * (ensemble.particles.shape[-1] + observed)
    # A GPU orders a sum by the shape of the whole chunk, which a cut in the run would change.
    if per_entry > _LONGEST_SUM or not ensemble.particles.is_cpu:
        return 1
    return min(max(_QUEUE_NUMBERS // (per_entry * ensemble.batch_shape.numel()), 1), _QUEUE_CYCLES)


@dataclass
class _Progress:
    """Replaced in one assignment, so that an interrupt never finds it half updated."""

    state: FilterState
    queue: list[tuple[FilterState, Cycle]] = field(default_factory=list)


class Recorder:
    """Scores cycles in chunks, and can give the run so far at any moment."""

    def __init__(
        self,
        state: FilterState,
        observations: Observations,
        keep: Iterable[str] | None,
        quantiles: Sequence[float],
        state_names: tuple[str, ...] | None,
        cycler: Cycler,
    ) -> None:
        self.start, self.observations, self.state_names = state, observations, state_names
        self.observer, self.angles = cycler.observer, cycler.described.angles
        self.must_predict = not isinstance(keep, WithPredictions)
        if isinstance(keep, WithPredictions):
            keep = (*keep, "predicted_mean", "predicted_variance")
        self.table = Table(observations, keep, quantiles)
        if not self.observer.can_sample and self.table.predictions:
            if self.must_predict:
                raise ValueError(
                    f"{self.table.predictions[0]} needs a likelihood that can draw observations, "
                    f"and {type(self.observer.likelihood).__name__} cannot. Use "
                    "DistributionLikelihood, or give it a method sample(particles, time, context)."
                )
            self.table.predictions = []
        self.table.check_size(state.ensemble)
        self.capacity = queue_capacity(state.ensemble, observations.values.shape[-1])
        self.progress = _Progress(state)
        self.has_predicted = False
        self.reported: set[str] = set()

    def add(self, state: FilterState, cycle: Cycle) -> FilterState:
        """Record a whole cycle, and return the state to go on from."""
        if self.table.predictions:
            self._predict(cycle)
        queue = self.progress.queue
        queue.append((state, cycle))
        if len(queue) < self.capacity:
            return state
        self._score_queue()
        return self.progress.state

    def run(self) -> Run:
        """The run up to the last cycle that was added."""
        self._score_queue()
        state = self.progress.state
        done = self.observations[: state.cycle - self.start.cycle]
        results: dict[str, Any] = self.table.results(len(done), self.start.ensemble)
        return Run(
            done.times,
            state,
            **results,
            quantile_levels=self.table.levels,
            names=self.state_names,
            dates=done.dates,
            angles=self.angles,
            **(self._sensors() if self.table.predictions else {}),
        )

    def _sensors(self) -> dict[str, Any]:
        """What `Run` is told of the components of y."""
        names = self.observations.names or (self.state_names if self.observer.is_direct else None)
        count = self.table.sensors
        like = torch.empty(count, dtype=torch.float64, device="cpu")
        # Before the first prediction, K may not be known.
        period = self.observer.period(like) if self.has_predicted else None
        return {
            "sensor_names": names if names and len(names) == count else None,
            "sensor_periods": None if period is None else tuple(period.tolist()),
        }

    def _predict(self, cycle: Cycle) -> None:
        """At once, since a callback may change the likelihood."""
        table, problems = self.table, list[str]()
        try:
            found = predict(cycle, self.observer, table.predictions, table.levels, problems)
            if (count := found[table.predictions[0]].shape[-1]) != table.sensors:
                if self.has_predicted:
                    raise ValueError(f"y has {count} components here, and had {table.sensors}.")
                table.sensors = count
                table.check_size(self.start.ensemble)
        except Exception as error:
            if not self.must_predict:
                table.predictions = []
                return
            locate(error, cycle.number, cycle.observation.time)
            error.add_note(f"Raised while predicting y, for {table.predictions[0]}.")
            raise
        table.fill(cycle.number - self.start.cycle - 1, found)
        self.has_predicted = True
        self._report("predictions", problems)

    def _report(self, topic: str, problems: list[str]) -> None:
        if problems and topic not in self.reported:
            self.reported.add(topic)
            warnings.warn(problems[0], FilterWarning, stacklevel=3)

    def _score_queue(self) -> None:
        progress, table = self.progress, self.table
        if not progress.queue:
            return
        cycles, problems = [cycle for _, cycle in progress.queue], list[str]()
        try:
            scores = score(cycles, [*table.names, "chi_squared"], table.levels, problems)
            table.fill(progress.state.cycle - self.start.cycle, scores)
        except Exception:
            # These cycles have no results, so the run so far ends before them.
            self.progress = _Progress(progress.state)
            raise
        state = progress.queue[-1][0]
        # First without the watch: a warning may have been turned into an error.
        self.progress = _Progress(state)
        self.progress.state = watched(state, progress.state, cycles, scores["chi_squared"])
        self._report("scores", problems)


def watch(state: FilterState, earlier: FilterState, cycle: Cycle) -> FilterState:
    """`state` after the watch for a lost track has seen one more cycle."""
    problems: list[str] = []
    chi_squared = score([cycle], ["chi_squared"], problems=problems)["chi_squared"]
    if problems:
        warnings.warn(problems[0], FilterWarning, stacklevel=3)
    return watched(state, earlier, [cycle], chi_squared)
