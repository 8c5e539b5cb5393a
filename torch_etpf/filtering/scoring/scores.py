"""Per-cycle results, computed for many cycles at once."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_etpf.analysis.algebra.innovation import Innovation
from torch_etpf.analysis.base import log_likelihoods
from torch_etpf.core.ensemble import Ensemble, effective_size
from torch_etpf.core.linalg import safe_sqrt
from torch_etpf.filtering.cycle import Cycle
from torch_etpf.filtering.scoring import metrics
from torch_etpf.filtering.scoring.results import RESULTS, checked_results
from torch_etpf.likelihood.bound import gaussian_form
from torch_etpf.likelihood.gaussian import IndependentGaussian


def score(
    cycles: Sequence[Cycle], names: Iterable[str], quantiles: Sequence[float] = ()
) -> dict[str, Tensor]:
    """The named results of `cycles`, each `(T, *batch, ...)`, with NaN for failed entries.

    Those that need a truth are left out when no cycle has one.
    """
    known = any(cycle.observation.truth is not None for cycle in cycles)
    wanted = [n for n in checked_results(names, quantiles) if known or not RESULTS[n].needs_truth]
    # A cycle's figures must not depend on its neighbours, or cutting a run would change them.
    groups: dict[tuple[Any, ...], list[int]] = {}
    for index, cycle in enumerate(cycles):
        groups.setdefault(_kind(cycle), []).append(index)
    stacks = [_Stack([cycles[index] for index in group], quantiles) for group in groups.values()]
    results = {name: [stack.result(name) for stack in stacks] for name in wanted}
    if len(stacks) == 1:
        return {name: parts[0] for name, parts in results.items()}
    positions = [index for group in groups.values() for index in group]
    order = sorted(range(len(cycles)), key=positions.__getitem__)
    rows = torch.tensor(order, device=cycles[0].analysis.particles.device)
    return {name: torch.cat(parts)[rows] for name, parts in results.items()}


def _kind(cycle: Cycle) -> tuple[Any, ...]:
    bound: Any = cycle.likelihood
    plain = type(bound) is IndependentGaussian and bound.is_plain
    return (
        cycle.forecast.equally_weighted,
        cycle.analysis.equally_weighted,
        cycle.observation.values.shape,
        bound.variance if plain else None,
        "effective_size" in cycle.diagnostics,
        cycle.failed is None,
    )


def _stacked(ensembles: Sequence[Ensemble]) -> Ensemble:
    # Members lie next to each other in memory, so that sums over them are vectorised.
    particles = torch.stack([ensemble.particles.mT for ensemble in ensembles]).mT
    if ensembles[0].equally_weighted:
        return Ensemble._unchecked(particles)
    return Ensemble._unchecked(particles, torch.stack([one.log_weights for one in ensembles]))


class _Stack:
    """Cycles of one kind, with time as a first batch dimension."""

    def __init__(self, cycles: Sequence[Cycle], levels: Sequence[float]) -> None:
        self.cycles, self.levels = cycles, levels

    def result(self, name: str) -> Tensor:
        value: Tensor = _FORMULAS[name](self)
        if self.cycles[0].failed is None:
            return value
        failed = torch.stack([cycle.failed for cycle in self.cycles if cycle.failed is not None])
        failed = failed.view(*failed.shape, *[1] * (value.ndim - failed.ndim))
        return value.masked_fill(failed, torch.nan if value.is_floating_point() else -1)

    @cached_property
    def analysis(self) -> Ensemble:
        return _stacked([cycle.analysis for cycle in self.cycles])

    @cached_property
    def forecast(self) -> Ensemble:
        return _stacked([cycle.forecast for cycle in self.cycles])

    @cached_property
    def mean(self) -> Tensor:
        return self.analysis.mean

    @cached_property
    def variance(self) -> Tensor:
        return self.analysis.variance

    @cached_property
    def truth(self) -> Tensor:
        unknown = torch.full_like(self.mean[0], torch.nan)
        rows = [cycle.observation.truth for cycle in self.cycles]
        return self._over_batch(torch.stack([unknown if row is None else row for row in rows]))

    @cached_property
    def residuals(self) -> Tensor | None:
        """The whitened residuals of all cycles in one step, for the commonest likelihood."""
        variance = _kind(self.cycles[0])[3]
        if variance is None:
            return None
        values = self._over_batch(torch.stack([cycle.observation.values for cycle in self.cycles]))
        return (values.unsqueeze(-2) - self.forecast.particles) * variance**-0.5

    @torch.no_grad()
    def effective_size(self) -> Tensor:
        if "effective_size" in self.cycles[0].diagnostics:
            return torch.stack([cycle.diagnostics["effective_size"] for cycle in self.cycles])
        if self.residuals is not None:
            return effective_size(self.forecast.log_weights - 0.5 * self.residuals.square().sum(-1))
        scores = [
            torch.zeros_like(cycle.forecast.log_weights)
            if cycle.likelihood is None
            else log_likelihoods(cycle.forecast, cycle.likelihood)
            for cycle in self.cycles
        ]
        return effective_size(self.forecast.log_weights + torch.stack(scores))

    @torch.no_grad()
    def chi_squared(self) -> Tensor:
        residuals = self.residuals
        if residuals is None:
            each, counts = zip(*map(_whitened, self.cycles), strict=True)
            residuals = torch.stack(torch.broadcast_tensors(*each))
            count: Any = torch.stack(counts)
        else:
            count = residuals.shape[-1]
        total = Innovation.of(self.forecast.with_particles(residuals)).chi_squared()
        return total.to(residuals.dtype) / count

    def _over_batch(self, rows: Tensor) -> Tensor:
        """Rows `(T, ..., K)` of the particles' type, lined up with `(T, *batch, K)`."""
        like = self.cycles[0].analysis.particles
        return rows.to(like).view(len(rows), *[1] * (like.ndim - rows.ndim), *rows.shape[1:])


def _whitened(cycle: Cycle) -> tuple[Tensor, Tensor]:
    """Residuals, and how many are observed. None are, for a likelihood without a variance."""
    forecast, bound = cycle.forecast, cycle.likelihood
    particles = forecast.particles
    form = None if bound is None else gaussian_form(bound, particles)
    if form is None:
        return torch.zeros_like(particles[..., :1]), particles.new_zeros(forecast.batch_shape)
    return form.whiten(forecast)[0], form.count(particles).expand(forecast.batch_shape)


_FORMULAS: dict[str, Callable[[_Stack], Tensor]] = {
    "mean": lambda stack: stack.mean,
    "variance": lambda stack: stack.variance,
    "log_likelihood": lambda stack: torch.stack([cycle.log_likelihood for cycle in stack.cycles]),
    "spread": lambda stack: safe_sqrt(stack.variance.mean(-1)),
    "effective_size": _Stack.effective_size,
    "chi_squared": _Stack.chi_squared,
    "rmse": lambda stack: metrics.rmse(stack.mean, stack.truth),
    "forecast_rmse": lambda stack: metrics.rmse(stack.forecast.mean, stack.truth),
    "crps": lambda stack: metrics.crps(stack.analysis, stack.truth),
    "ranks": lambda stack: metrics.ranks(stack.analysis, stack.truth),
    "forecast_mean": lambda stack: stack.forecast.mean,
    "particles": lambda stack: stack.analysis.particles,
    "log_weights": lambda stack: stack.analysis.log_weights,
    "quantiles": lambda stack: metrics.quantiles(stack.analysis, stack.levels),
}
