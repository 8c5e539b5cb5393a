"""Binding any likelihood to one row of observations."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_etpf.core.callables import accepts, row_keywords
from torch_etpf.core.context import Context
from torch_etpf.core.observations import Observation
from torch_etpf.core.times import Time, check_as_alone, telling_entries, trial, watched
from torch_etpf.likelihood.bound import BoundLikelihood, checked_bound, only_in
from torch_etpf.likelihood.gaussian import GaussianLikelihood
from torch_etpf.likelihood.general import DensityLikelihood, DistributionLikelihood
from torch_etpf.likelihood.observed import informed_entries, present_components


def bind(
    likelihood: Any, row: Observation, context: Context, members: Callable[[], Tensor]
) -> tuple[BoundLikelihood | None, Tensor | None]:
    """One row's likelihood, or None without data, and the mask of the entries that have data.

    The mask is None when all have, and a failed entry has none. `members` gives some on which to
    try a user's likelihood.
    """
    values, failed = row.values, context.failed
    if failed is not None:
        values = torch.where(failed.unsqueeze(-1), torch.nan, values.to(failed.device))
    informed = informed_entries(present_components(values))
    if informed is not None and not informed.any():
        return None, informed
    time = context.time if isinstance(row.time, Tensor) else row.time

    def given(time: Time) -> BoundLikelihood:
        bound = _given(likelihood, row, values, time, context.inputs)
        if informed is None or _bears_missing_rows(bound, members):
            return bound
        # NaN would reach the gradients, so entries without data borrow another's, at the power 0.
        filled = torch.where(informed.unsqueeze(-1), values, values[informed][0].detach())
        return only_in(_given(likelihood, row, filled, time, context.inputs), informed)

    bound = given(time)
    if isinstance(time, Tensor) and may_use_time(likelihood):
        _check_own_times(given, time, members().detach(), informed)
    return bound, informed


def may_use_time(likelihood: Any) -> bool:
    """False for a built-in likelihood none of whose functions declares `time`."""
    if type(likelihood) not in (GaussianLikelihood, DistributionLikelihood, DensityLikelihood):
        return True
    parts = (getattr(likelihood, name, None) for name in ("operator", "family", "log_density"))
    return any(part is not None and "time" in row_keywords(part) for part in parts)


def _check_own_times(
    given: Callable[[Time], BoundLikelihood],
    time: Tensor,
    members: Tensor,
    informed: Tensor | None,
) -> None:
    def scores(bound: Callable[[], BoundLikelihood]) -> Tensor | None:
        return trial(lambda: bound().log_prob(members).unsqueeze(-1), members.device)

    together = scores(lambda: given(watched(time, members.shape[-2])))
    for entry in telling_entries(
        None if informed is None else informed.expand(time.shape[:-2]), time
    ):
        alone = scores(functools.partial(given, float(time.flatten()[entry])))
        check_as_alone(together, alone, entry, "likelihood")


@torch.no_grad()
def _bears_missing_rows(bound: BoundLikelihood, members: Callable[[], Tensor]) -> bool:
    if bound.informed_entries() is not None:
        return True
    try:
        return not bound.log_prob(members()).isnan().any()
    except ValueError:  # as torch.distributions raises for NaN
        return False


def _given(
    likelihood: Any, row: Observation, values: Tensor, time: Time, inputs: Tensor | None
) -> BoundLikelihood:
    if row.variance is None and row.covariance is None:
        return checked_bound(likelihood.given(values, time, inputs))
    errors = {
        name: own for name in ("variance", "covariance") if (own := getattr(row, name)) is not None
    }
    if not accepts(likelihood.given, values, time, inputs, **errors):
        name = next(iter(errors))
        raise ValueError(
            f"The rows have their own {name}, but {type(likelihood).__name__}.given takes no "
            f"{name}=, as that of GaussianLikelihood does."
        )
    return checked_bound(likelihood.given(values, time, inputs, **errors))
