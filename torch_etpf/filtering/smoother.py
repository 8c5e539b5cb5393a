"""The fixed-lag smoother."""

import functools
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from torch_etpf.core.checks import check_count
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.memory import check_memory
from torch_etpf.core.observations import Observation, Observations, without_truth
from torch_etpf.filtering.checks import check_call, check_row
from torch_etpf.filtering.cycle import Cycle
from torch_etpf.filtering.filter import Callback, Filter, OnFailure, with_scheme
from torch_etpf.filtering.placement import Placed
from torch_etpf.filtering.recorder import queue_capacity
from torch_etpf.filtering.run import Run
from torch_etpf.filtering.scoring.results import RESULTS, checked_results
from torch_etpf.filtering.scoring.scores import score
from torch_etpf.filtering.scoring.table import Table
from torch_etpf.filtering.state import FilterState
from torch_etpf.schemes.trajectories import Trajectories

_DEFAULT_RESULTS = ("mean", "variance", "log_likelihood", "rmse")


class FixedLagSmoother(Placed):
    """Estimate each state from the observations up to `lag` cycles after it.

    Each member carries its last `lag` states beside the present one, and the filter's analysis
    moves that whole trajectory. It therefore sees (lag + 1)·N components, newest first; size any
    taper or setting per component to match.

    Args:
        model: The filter whose dynamics, likelihood and analysis are used.
        lag: The number of later cycles.
    """

    def __init__(self, model: Filter, lag: int) -> None:
        super().__init__()
        self.lag = check_count(lag, "lag", 0)
        self.model = with_scheme(model, functools.partial(Trajectories, length=self.lag + 1))

    def init(self, ensemble_or_particles: Any, time: Any = 0.0, seed: Any = 0) -> FilterState:
        """The state before the first cycle, as for `Filter.init`."""
        state = self.model.init(ensemble_or_particles, time, seed)
        members, length = state.ensemble.particles, self.lag + 1
        advice = "Use a shorter lag, or fewer members."
        check_memory(length * members.numel(), members, "The members' trajectories", advice)
        return replace(state, ensemble=state.ensemble.with_particles(members.tile(length)))

    def step(
        self, state: FilterState, observation: Observation, *, on_failure: OnFailure = "raise"
    ) -> tuple[FilterState, Cycle]:
        """One cycle, for live data. Its ensembles hold whole trajectories.

        The last N components of the analysis are the smoothed state of `lag` cycles ago.
        """
        check_call(state, observation, Observation, on_failure)
        check_row(observation, self._present(state))
        return self.model.step(state, replace(observation, truth=None), on_failure=on_failure)

    def forward(
        self,
        state: FilterState,
        observations: Observations,
        callbacks: Iterable[Callback] = (),
        *,
        keep: Iterable[str] | None = None,
        quantiles: Sequence[float] = (),
        on_failure: OnFailure = "raise",
    ) -> Run:
        """Smooth a series. The arguments are those of `Filter.forward`.

        Each row's estimates and their scores are the smoothed ones, of the N components of one
        state. The last `lag` rows use as many later observations as there are. By default the run
        keeps `mean`, `variance`, `rmse` and `log_likelihood`. Callbacks, and the `run` on an
        exception, see whole trajectories. A batch entry that fails is NaN from `lag` rows before.
        Predictions of y, like the log-likelihood, use only the observations before their row.
        """
        check_call(state, observations, Observations, on_failure)
        present = self._present(state)
        if len(observations):
            check_row(observations[0], present)
        names = checked_results(_DEFAULT_RESULTS if keep is None else keep, quantiles)
        Table(observations, names, quantiles).check_size(present)
        table = Table(observations, [name for name in names if not RESULTS[name].of_row], quantiles)
        delay = _Delay(self.lag, observations, table, queue_capacity(state.ensemble, 0))
        run = self.model(
            state,
            without_truth(observations),
            [delay, *([callbacks] if callable(callbacks) else callbacks)],
            # The two moments are for the run on an exception.
            keep=[name for name in names if RESULTS[name].of_row or name in ("mean", "variance")],
            quantiles=quantiles if "predicted_quantiles" in names else (),
            on_failure=on_failure,
        )
        delay.finish()
        smoothed: dict[str, Any] = table.results(len(observations), present)
        angles = tuple(place for place in run.angles if place < present.particles.shape[-1])
        return replace(run, **smoothed, quantile_levels=table.levels, angles=angles)

    def _present(self, state: FilterState) -> Ensemble:
        """The newest members of a state, which must hold trajectories."""
        trajectories, length = state.ensemble.particles, self.lag + 1
        newest = trajectories[..., : trajectories.shape[-1] // length]
        if trajectories.shape[-1] % length or (
            state.cycle == 0 and not trajectories.equal(newest.tile(length))
        ):
            raise ValueError("A smoother's state holds trajectories. Make it with smoother.init.")
        return state.ensemble.with_particles(newest)


class _Delay:
    """A callback that scores each row once `lag` later cycles have moved its state."""

    def __init__(self, lag: int, observations: Observations, table: Table, capacity: int) -> None:
        self.lag, self.rows, self.table, self.capacity = lag, iter(observations), table, capacity
        self.waiting: deque[Cycle] = deque()
        self.ready: list[Cycle] = []
        self.scored = 0

    def __call__(self, state: FilterState, cycle: Cycle) -> None:
        if not self.table.names:
            return
        self.waiting.append(cycle)
        if len(self.waiting) > self.lag:
            self._release()
        if len(self.ready) >= self.capacity:
            self._score()

    def finish(self) -> None:
        """Score the last rows, with the later cycles that there are."""
        while self.waiting:
            self._release()
        if self.ready:
            self._score()

    def _release(self) -> None:
        latest, own = self.waiting[-1], self.waiting.popleft()
        smoothed = replace(
            own,
            observation=next(self.rows),
            forecast=self._of_age(own.forecast, 0),
            analysis=self._of_age(latest.analysis, latest.number - own.number),
            failed=latest.failed,
        )
        self.ready.append(smoothed)

    def _of_age(self, trajectories: Ensemble, age: int) -> Ensemble:
        return trajectories.with_particles(trajectories.particles.chunk(self.lag + 1, -1)[age])

    def _score(self) -> None:
        self.table.fill(self.scored, score(self.ready, self.table.names, self.table.levels))
        self.scored, self.ready = self.scored + len(self.ready), []


def first_members(model: Filter | FixedLagSmoother, state: FilterState) -> Ensemble:
    """What `model.init` takes to start again from the members of `state`."""
    return model._present(state) if isinstance(model, FixedLagSmoother) else state.ensemble
