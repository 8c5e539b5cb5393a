"""Collecting a run's results while it goes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.observations import Observation, Observations
from torch_etpf.filtering.cycle import Cycle
from torch_etpf.filtering.run import Run
from torch_etpf.filtering.scoring.health import watched
from torch_etpf.filtering.scoring.results import RESULTS, checked_results
from torch_etpf.filtering.scoring.scores import score
from torch_etpf.filtering.state import FilterState

MAX_RESULT_BYTES = 64 * 2**30

# Scoring a cycle alone would cost more than a small cycle does, so cycles wait in a short queue.
_QUEUE_CYCLES = 128
_QUEUE_NUMBERS = 250_000
# PyTorch splits a longer sum among threads if it stands alone, which changes its last bits.
_LONGEST_SUM = 30_000


def queue_capacity(ensemble: Ensemble, observed: int) -> int:
    """How many cycles to score at once."""
    per_entry = ensemble.size * (ensemble.particles.shape[-1] + observed)
    if per_entry > _LONGEST_SUM:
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
    ) -> None:
        self.start, self.observations, self.state_names = state, observations, state_names
        self.levels = tuple(map(float, quantiles))
        names = checked_results(keep, self.levels)
        self.kept = [
            n for n in names if observations.truth is not None or not RESULTS[n].needs_truth
        ]
        self.capacity = queue_capacity(state.ensemble, observations.values.shape[-1])
        self.progress = _Progress(state)
        self.results: dict[str, Tensor] = {}

    def add(self, state: FilterState, cycle: Cycle) -> FilterState:
        """Record a whole cycle, and return the state to go on from."""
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
        results = self.results if len(done) else self._blank_results()
        return Run(
            done.times,
            state,
            **{name: results[name][: len(done)] for name in self.kept},
            quantile_levels=self.levels,
            names=self.state_names,
            dates=done.dates,
        )

    def _score_queue(self) -> None:
        progress = self.progress
        if not progress.queue:
            return
        cycles = [cycle for _, cycle in progress.queue]
        scores = score(cycles, [*self.kept, "chi_squared"], self.levels)
        if not self.results:
            self.results = self._allocated(scores)
        first = progress.state.cycle - self.start.cycle
        for name, rows in self.results.items():
            rows[first : first + len(cycles)] = scores[name]
        state = progress.queue[-1][0]
        # First without the watch: a warning may have been turned into an error.
        self.progress = _Progress(state)
        self.progress.state = watched(state, progress.state, cycles, scores["chi_squared"])

    def _allocated(self, scores: dict[str, Tensor]) -> dict[str, Tensor]:
        """Room for the whole run. Many small results would pin freed memory between them."""
        rows = {name: scores[name][0] for name in self.kept}
        size = len(self.observations) * sum(row.nbytes for row in rows.values())
        if size > MAX_RESULT_BYTES:
            self.progress = _Progress(self.start)
            raise ValueError(
                f"The kept results would take {size / 2**30:,.0f} GiB, and the limit is "
                f"{MAX_RESULT_BYTES / 2**30:.0f}. Name fewer in keep=, or run the series in parts."
            )
        count = len(self.observations)
        return {name: row.new_empty((count, *row.shape)) for name, row in rows.items()}

    def _blank_results(self) -> dict[str, Tensor]:
        """Results in the shapes that they would have had."""
        ensemble = self.start.ensemble.detach()
        row = Observation(0.0, ensemble.mean, truth=ensemble.mean)
        cycle = Cycle(0, row, ensemble, ensemble, ensemble.effective_size, {}, None)
        return score([cycle], self.kept, self.levels)
