"""The fixed-lag smoother."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_etpf.analysis.base import Update
from torch_etpf.core.checks import check_count
from torch_etpf.core.context import Context
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.observations import Observation, Observations
from torch_etpf.filtering import stages
from torch_etpf.filtering.filter import Callback, Filter
from torch_etpf.filtering.run import Run
from torch_etpf.filtering.scoring import metrics
from torch_etpf.filtering.state import FilterState
from torch_etpf.likelihood.bound import BoundLikelihood, composed


class FixedLagSmoother(nn.Module):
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
        self.model = _TrajectoryFilter(model, self.lag + 1)

    def init(self, ensemble_or_particles: Any, time: float = 0.0, seed: Any = 0) -> FilterState:
        """The state before the first cycle, as for `Filter.init`."""
        state = self.model.init(ensemble_or_particles, time, seed)
        trajectories = state.ensemble.particles.tile(self.lag + 1)
        return replace(state, ensemble=state.ensemble.with_particles(trajectories))

    def forward(
        self, state: FilterState, observations: Observations, callbacks: Iterable[Callback] = ()
    ) -> Run:
        """The smoothed `mean`, `variance` and `rmse` at each time, and the `log_likelihood`.

        The last `lag` rows use as many later observations as there are. Callbacks, and the `run`
        on an exception, see whole trajectories.
        """
        trajectories = state.ensemble.particles
        if trajectories.shape[-1] % (self.lag + 1) or (
            state.cycle == 0
            and not trajectories.equal(self._newest(trajectories).tile(self.lag + 1))
        ):
            raise ValueError("A smoother's state holds trajectories. Make it with smoother.init.")
        if len(observations):
            present = state.ensemble.with_particles(self._newest(trajectories))
            stages.check_row(observations[0], present)
        unscored = observations._changed(truth=None)
        run = self.model(state, unscored, callbacks, keep=("mean", "variance", "log_likelihood"))
        mean, variance = self._aligned(run.mean), self._aligned(run.variance)
        rmse = None
        if (truth := observations.truth) is not None:
            truth = truth.to(mean).view(
                len(truth), *[1] * (mean.ndim - truth.ndim), *truth.shape[1:]
            )
            rmse = metrics.rmse(mean, truth)
        return replace(run, mean=mean, variance=variance, rmse=rmse)

    def _newest(self, trajectories: Tensor) -> Tensor:
        return trajectories[..., : trajectories.shape[-1] // (self.lag + 1)]

    def _aligned(self, rows: Tensor) -> Tensor:
        """For each time, the last estimate that any cycle held of it."""
        by_age = rows.unflatten(-1, (self.lag + 1, -1)).movedim(-2, 1)
        index = torch.arange(len(rows), device=rows.device)
        last = (index + self.lag).clamp_max(len(rows) - 1)
        return by_age[last, last - index]


class _TrajectoryFilter(Filter):
    """A filter on members that hold their last `length` states."""

    def __init__(self, model: Filter, length: int) -> None:
        super().__init__(model.dynamics, model.likelihood, model.analysis)
        self.length = length

    def _forecast(self, ensemble: Ensemble, start: float, end: float, context: Context) -> Ensemble:
        states = ensemble.particles.chunk(self.length, -1)
        newest = super()._forecast(ensemble.with_particles(states[0]), start, end, context)
        return ensemble.with_particles(torch.cat([newest.particles, *states[:-1]], -1))

    def _analyse(
        self, forecast: Ensemble, row: Observation, context: Context
    ) -> tuple[Update | None, BoundLikelihood | None]:
        lagged = forecast.particles.shape[-1] // self.length * (self.length - 1)
        return super()._analyse(forecast, row, replace(context, lagged=lagged))

    def _bind(self, row: Observation, values: Tensor, inputs: Tensor | None) -> BoundLikelihood:
        return composed(super()._bind(row, values, inputs), lambda x: x.chunk(self.length, -1)[0])

    def _noise_variance(self, start: float, end: float, like: Tensor) -> Tensor | float | None:
        added = super()._noise_variance(start, end, like.chunk(self.length, -1)[0])
        per_component = isinstance(added, Tensor) and added.shape[-1:] not in ((), (1,))
        return added.tile(self.length) if isinstance(added, Tensor) and per_component else added
