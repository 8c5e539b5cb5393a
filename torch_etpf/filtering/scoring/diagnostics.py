"""The scores that ask the likelihood about the forecast. None of them may end a run."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_etpf.analysis.algebra.innovation import Innovation
from torch_etpf.analysis.weights import log_likelihoods
from torch_etpf.core.assembly import stacked
from torch_etpf.core.ensemble import effective_size
from torch_etpf.filtering.cycle import Cycle
from torch_etpf.likelihood.bound import gaussian_form


@torch.no_grad()
def effective_sizes(cycles: Sequence[Cycle], problems: list[str]) -> Tensor:
    """1/Σw² of each forecast weighted by its likelihood, `(T, *batch)`."""
    prior = torch.stack([cycle.forecast.log_weights for cycle in cycles])
    scores = torch.zeros_like(prior)
    for index, cycle in enumerate(cycles):
        if cycle.likelihood is not None:
            found = _attempt(_log_likelihoods, cycle, "effective size", problems)
            scores[index] = torch.nan if found is None else found
    return effective_size(prior + scores)


@torch.no_grad()
def chi_squared(cycles: Sequence[Cycle], problems: list[str]) -> Tensor:
    """The normalised squared innovation per observed component, `(T, *batch)`.

    It is NaN without an observation or a variance.
    """
    first = cycles[0].forecast
    result = first.particles.new_full((len(cycles), *first.batch_shape), torch.nan)
    groups: dict[torch.Size, list[tuple[int, Tensor, Tensor]]] = {}
    for index, cycle in enumerate(cycles):
        if (found := _attempt(_whitened, cycle, "χ²", problems)) is not None:
            groups.setdefault(found[0].shape, []).append((index, found[0], found[1]))
    for group in groups.values():
        rows, residuals, counts = zip(*group, strict=True)
        members = [
            cycles[row].forecast.with_particles(own)
            for row, own in zip(rows, residuals, strict=True)
        ]
        total = Innovation.of(stacked(members)).chi_squared()
        result[list(rows)] = total.to(result) / torch.stack(counts)
    return result


def _log_likelihoods(cycle: Cycle) -> Tensor:
    assert cycle.likelihood is not None
    return log_likelihoods(cycle.forecast, cycle.likelihood)


def _whitened(cycle: Cycle) -> tuple[Tensor, Tensor] | None:
    """The residuals in units of the error, and how many are observed."""
    forecast, bound = cycle.forecast, cycle.likelihood
    form = None if bound is None else gaussian_form(bound, forecast.particles)
    if form is None:
        return None
    return form.whiten(forecast)[0], form.count(forecast.particles).expand(forecast.batch_shape)


def _attempt(compute: Callable[[Cycle], Any], cycle: Cycle, name: str, problems: list[str]) -> Any:
    """The update has succeeded without this, perhaps on other members than the forecast's."""
    try:
        return compute(cycle)
    except Exception as error:
        problems.append(
            f"The {name} of cycle {cycle.number} is NaN, because the likelihood raised "
            f"{type(error).__name__} on the forecast: {error}"
        )
        return None
