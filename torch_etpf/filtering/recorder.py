"""Collecting a run's results while it goes."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.errors import FilterWarning
from torch_etpf.core.observations import Observations
from torch_etpf.filtering.cycle import Cycle
from torch_etpf.filtering.cycling import Cycler
from torch_etpf.filtering.predictor import Predictor, WithPredictions, wished_for
from torch_etpf.filtering.run import Run
from torch_etpf.filtering.scoring.health import watched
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
        observer, self.angles = cycler.observer, cycler.described.angles
        self.table = Table(observations, wished_for(keep), quantiles)
        optional = isinstance(keep, WithPredictions)
        self.predictor = Predictor(self.table, observer, optional, observations.names)
        self.table.check_size(state.ensemble)
        self.capacity = queue_capacity(state.ensemble, observations.values.shape[-1])
        self.progress = _Progress(state)
        self.has_reported = False

    def add(self, state: FilterState, cycle: Cycle) -> FilterState:
        """Record a whole cycle, and return the state to go on from."""
        self.predictor.add(cycle.number - self.start.cycle - 1, cycle)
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
            **self.predictor.described(),
        )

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
        if problems and not self.has_reported:
            self.has_reported = True
            warnings.warn(problems[0], FilterWarning, stacklevel=2)


def watch(state: FilterState, earlier: FilterState, cycle: Cycle) -> FilterState:
    """`state` after the watch for a lost track has seen one more cycle."""
    problems: list[str] = []
    chi_squared = score([cycle], ["chi_squared"], problems=problems)["chi_squared"]
    if problems:
        warnings.warn(problems[0], FilterWarning, stacklevel=3)
    return watched(state, earlier, [cycle], chi_squared)
