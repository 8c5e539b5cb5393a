"""Per-cycle results, computed for many cycles at once."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_etpf.core.assembly import stacked, stacked_rows
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.linalg import safe_sqrt
from torch_etpf.core.streams import RandomStreams
from torch_etpf.filtering.cycle import Cycle
from torch_etpf.filtering.scoring import metrics
from torch_etpf.filtering.scoring.diagnostics import Diagnostics
from torch_etpf.filtering.scoring.results import RESULTS, checked_results


def score(
    cycles: Sequence[Cycle],
    names: Iterable[str],
    quantiles: Sequence[float] = (),
    problems: list[str] | None = None,
) -> dict[str, Tensor]:
    """The named results of `cycles`, each `(T, *batch, ...)`, with NaN for failed entries.

    Those that need a truth are left out when no cycle has one. A diagnostic that the likelihood
    cannot give is NaN, and the reason goes to `problems`.
    """
    known = any(cycle.observation.truth is not None for cycle in cycles)
    wanted = [n for n in checked_results(names, quantiles) if known or not RESULTS[n].needs_truth]
    # A cycle's figures must not depend on its neighbours, or cutting a run would change them.
    groups: dict[tuple[Any, ...], list[int]] = {}
    for index, cycle in enumerate(cycles):
        groups.setdefault(_kind(cycle), []).append(index)
    stacks = [
        _Stack([cycles[index] for index in group], quantiles, [] if problems is None else problems)
        for group in groups.values()
    ]
    results = {name: [stack.result(name) for stack in stacks] for name in wanted}
    if len(stacks) == 1:
        return {name: parts[0] for name, parts in results.items()}
    positions = [index for group in groups.values() for index in group]
    order = sorted(range(len(cycles)), key=positions.__getitem__)
    rows = torch.tensor(order, device=cycles[0].analysis.particles.device)
    return {name: torch.cat(parts)[rows] for name, parts in results.items()}


def _kind(cycle: Cycle) -> tuple[Any, ...]:
    return (
        cycle.forecast.equally_weighted,
        cycle.analysis.equally_weighted,
        "effective_size" in cycle.diagnostics,
        cycle.failed is None,
    )


class _Stack:
    """Cycles of one kind, with time as a first batch dimension."""

    def __init__(
        self, cycles: Sequence[Cycle], levels: Sequence[float], problems: list[str]
    ) -> None:
        self.cycles, self.levels, self.problems = cycles, levels, problems

    def result(self, name: str) -> Tensor:
        value: Tensor = _FORMULAS[name](self)
        if self.cycles[0].failed is None:
            return value
        failed = torch.stack([cycle.failed for cycle in self.cycles if cycle.failed is not None])
        failed = failed.view(*failed.shape, *[1] * (value.ndim - failed.ndim))
        return value.masked_fill(failed, torch.nan if value.is_floating_point() else -1)

    @cached_property
    def analysis(self) -> Ensemble:
        return stacked([cycle.analysis for cycle in self.cycles])

    @cached_property
    def forecast(self) -> Ensemble:
        return stacked([cycle.forecast for cycle in self.cycles])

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
        truths = [unknown if row is None else row for row in rows]
        return stacked_rows(truths, self.analysis).to(self.mean)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return Diagnostics(self.cycles, self.problems)

    def tie_breakers(self) -> Tensor:
        """Uniform numbers, `(T, *batch, N)`, that depend only on an entry's seed and the cycle."""
        shape, rows = self.mean.shape[1:], []
        for cycle in self.cycles:
            drawn = shape[-1:] if isinstance(cycle.seed, int) else shape
            streams = RandomStreams(cycle.seed, cycle.number)
            rows.append(streams.draw("uniform", "ties of ranks", drawn, self.mean).expand(shape))
        return torch.stack(rows).double()

    def effective_size(self) -> Tensor:
        if "effective_size" in self.cycles[0].diagnostics:
            return torch.stack(
                [cycle.diagnostics["effective_size"] for cycle in self.cycles]
            ).detach()
        return self.diagnostics.effective_size()


_FORMULAS: dict[str, Callable[[_Stack], Tensor]] = {
    "mean": lambda stack: stack.mean,
    "variance": lambda stack: stack.variance,
    "log_likelihood": lambda stack: torch.stack([cycle.log_likelihood for cycle in stack.cycles]),
    "spread": lambda stack: safe_sqrt(stack.variance.mean(-1)),
    "effective_size": _Stack.effective_size,
    "chi_squared": lambda stack: stack.diagnostics.chi_squared(),
    "rmse": lambda stack: metrics.rmse(stack.analysis, stack.truth),
    "forecast_rmse": lambda stack: metrics.rmse(stack.forecast, stack.truth),
    "crps": lambda stack: metrics.crps(stack.analysis, stack.truth),
    "ranks": lambda stack: metrics.ranks(stack.analysis, stack.truth, stack.tie_breakers),
    "forecast_mean": lambda stack: stack.forecast.mean,
    "particles": lambda stack: stack.analysis.particles,
    "log_weights": lambda stack: stack.analysis.log_weights,
    "quantiles": lambda stack: metrics.quantiles(stack.analysis, stack.levels),
}
