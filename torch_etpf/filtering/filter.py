"""The filter and its time loop."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_etpf.analysis.base import Update, checked_module, unchanged
from torch_etpf.core.checks import all_finite, check_choice
from torch_etpf.core.context import Context
from torch_etpf.core.ensemble import Ensemble, select_entries
from torch_etpf.core.errors import NumericalError
from torch_etpf.core.observations import Observation, Observations, checked_times
from torch_etpf.core.streams import RandomStreams, checked_seed
from torch_etpf.filtering import stages
from torch_etpf.filtering.cycle import Cycle
from torch_etpf.filtering.failures import with_failures, with_stand_ins, without_failed
from torch_etpf.filtering.recorder import Recorder
from torch_etpf.filtering.run import Run
from torch_etpf.filtering.scoring.health import watched
from torch_etpf.filtering.scoring.scores import score
from torch_etpf.filtering.state import FilterState, failed_entries
from torch_etpf.likelihood.bound import BoundLikelihood
from torch_etpf.schemes.recommended import Recommended

Callback = Callable[[FilterState, Cycle], object]
OnFailure = Literal["raise", "continue"]


class Filter(nn.Module):
    """Dynamics, a likelihood and an analysis, with the time loop that joins them.

    Args:
        dynamics: Moves the members in time.
        likelihood: Relates an observation to the state.
        analysis: The Bayes update; `Recommended()` by default.
    """

    def __init__(
        self, dynamics: nn.Module, likelihood: nn.Module, analysis: nn.Module | None = None
    ) -> None:
        super().__init__()
        self.dynamics = checked_module(dynamics, "dynamics")
        if not hasattr(likelihood, "given"):
            raise ValueError("likelihood must have a method given(y), as GaussianLikelihood has.")
        self.likelihood = likelihood
        self.analysis = Recommended() if analysis is None else checked_module(analysis, "analysis")

    def init(self, ensemble_or_particles: Any, time: float = 0.0, seed: Any = 0) -> FilterState:
        """The state before the first cycle.

        Args:
            ensemble_or_particles: An `Ensemble`, or members of shape `(*batch, M, N)`.
            time: The time at which they hold.
            seed: The source of every random number: one, or one per batch entry.
        """
        ensemble = ensemble_or_particles
        if not isinstance(ensemble, Ensemble):
            ensemble = Ensemble(ensemble)
        if not math.isfinite(time):
            raise ValueError(f"time must be finite, not {time}.")
        return FilterState(ensemble, float(time), 0, checked_seed(seed, ensemble.batch_shape))

    def step(
        self, state: FilterState, observation: Observation, *, on_failure: OnFailure = "raise"
    ) -> tuple[FilterState, Cycle]:
        """One cycle, for live data: forecast to the observation's time, then analyse."""
        _check_call(state, observation, Observation, on_failure)
        stages.check_row(observation, state.ensemble)
        after, cycle = self._guarded_cycle(state, observation, on_failure)
        return watched(after, state, [cycle], score([cycle], ["chi_squared"])["chi_squared"]), cycle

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
        """Filter a series.

        Any exception that leaves the loop, Ctrl-C included, carries the run up to the last whole
        cycle as its attribute `run`.

        Args:
            state: From `init`, or from an earlier run.
            observations: The series.
            callbacks: Each is called as `callback(state, cycle)` after every cycle. Its `flush`
                method, if it has one, is called when the loop ends.
            keep: The names of the results in `Run` to keep. With `()`, memory stays flat.
            quantiles: The levels of the quantiles to keep.
            on_failure: With `"continue"`, a batch entry that fails numerically stops alone, and
                `Run.failures` says when and why.
        """
        _check_call(state, observations, Observations, on_failure)
        if len(observations):
            stages.check_row(observations[0], state.ensemble)
        callbacks = [callbacks] if callable(callbacks) else list(callbacks)
        direct = getattr(self.likelihood, "operator", ...) is None
        names = observations.names if direct else None
        recorder = Recorder(state, observations, keep, quantiles, names)
        try:
            with contextlib.ExitStack() as endings:
                for callback in callbacks:
                    endings.callback(getattr(callback, "flush", tuple))
                for observation in observations:
                    state, cycle = self._guarded_cycle(state, observation, on_failure)
                    state = recorder.add(state, cycle)
                    for callback in callbacks:
                        callback(state, cycle)
            return recorder.run()
        except BaseException as error:
            error.run = run = recorder.run()  # type: ignore[attr-defined]
            error.add_note(
                f"This exception's .run holds the results up to cycle {run.state.cycle}."
            )
            raise

    def forecast(
        self,
        state: FilterState,
        times: Any,
        inputs: Any = None,
        quantiles: Sequence[float] = (),
        *,
        keep: Iterable[str] = ("mean", "variance"),
    ) -> Run:
        """Forecast from `state` to each of `times`, without observations."""
        times = checked_times(times)
        nothing = Observations(times, torch.full_like(times, torch.nan), inputs=inputs)
        return self(state, nothing, keep=keep, quantiles=quantiles)

    def _guarded_cycle(
        self, state: FilterState, row: Observation, on_failure: OnFailure
    ) -> tuple[FilterState, Cycle]:
        """One cycle, repeated without each batch entry that fails if the user allows that."""
        while True:
            try:
                return self._cycle(state, row)
            except Exception as error:
                tolerated = on_failure == "continue" and isinstance(error, NumericalError)
                marked = with_failures(state, error, row.time) if tolerated else None  # type: ignore[arg-type]
                if marked is None:
                    stages.locate(error, state.cycle + 1, row.time)
                    raise
                state = marked

    def _cycle(self, state: FilterState, row: Observation) -> tuple[FilterState, Cycle]:
        failed, number = failed_entries(state), state.cycle + 1
        forecast, update, bound = state.ensemble, None, None
        if failed is None or not failed.all():
            inputs = None if row.inputs is None else row.inputs.to(forecast.particles)
            streams = RandomStreams(state.seed, number)
            context = Context(inputs, streams, state.memory, "dynamics.", False, failed)
            if failed is not None:
                forecast = with_stand_ins(forecast, failed)
            forecast = self._forecast(forecast, state.time, row.time, context)
            noise = functools.partial(
                self._noise_variance, state.time, row.time, forecast.particles
            )
            context = Context(inputs, streams, state.memory, "analysis.", False, failed, noise)
            update, bound = self._analyse(forecast, row, context)
        update = update or unchanged(forecast)
        analysis = update.ensemble
        if failed is not None:
            analysis = select_entries(failed, state.ensemble, analysis)
        memory = {**state.memory, **update.memory} if update.memory else state.memory
        time = max(state.time, row.time)
        after = FilterState(
            analysis, time, number, state.seed, memory, state.failures, state.surprise, state.warned
        )
        log_likelihood, diagnostics = update.log_evidence, update.diagnostics
        return after, Cycle(
            number, row, forecast, analysis, log_likelihood, diagnostics, bound, failed
        )

    def _forecast(self, ensemble: Ensemble, start: float, end: float, context: Context) -> Ensemble:
        if not stages.needs_forecast(start, end):
            return ensemble
        moved = stages.advance(self.dynamics, ensemble.particles, start, end, context)
        return ensemble.with_particles(moved)

    def _analyse(
        self, forecast: Ensemble, row: Observation, context: Context
    ) -> tuple[Update | None, BoundLikelihood | None]:
        values, informed = row.values, None
        if context.failed is not None:
            values = without_failed(values, context.failed)
        if not all_finite(values):
            informed = ~values.isnan().all(-1)
            if not informed.any():
                return None, None
        bound = self._bind(row, values, context.inputs)
        return stages.assimilate(self.analysis, forecast, bound, informed, context), bound

    def _bind(self, row: Observation, values: Tensor, inputs: Tensor | None) -> BoundLikelihood:
        return stages.bind(self.likelihood, row, values, inputs)

    def _noise_variance(self, start: float, end: float, like: Tensor) -> Tensor | float | None:
        method: Any = getattr(self.dynamics, "noise_variance", None)
        return method(start, end, like) if method is not None and end > start else None


def _check_call(state: object, data: object, kind: type, on_failure: str) -> None:
    if not isinstance(state, FilterState):
        raise ValueError(
            f"Expected a FilterState from model.init(...), not {type(state).__name__}."
        )
    if not isinstance(data, kind):
        raise ValueError(f"Expected {kind.__name__}(...), not {type(data).__name__}.")
    check_choice(on_failure, "on_failure", ("raise", "continue"))
