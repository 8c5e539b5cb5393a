"""Binding any likelihood to one row of observations."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_etpf.core.callables import accepts
from torch_etpf.core.context import Context
from torch_etpf.core.observations import Observation
from torch_etpf.likelihood.bound import BoundLikelihood, checked_bound, only_in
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
    bound = _given(likelihood, row, values, context.inputs)
    if informed is None or _bears_missing_rows(bound, members):
        return bound, informed
    # NaN would reach the gradients, so the entries without data borrow another's, at the power 0.
    values = torch.where(informed.unsqueeze(-1), values, values[informed][0].detach())
    return only_in(_given(likelihood, row, values, context.inputs), informed), informed


@torch.no_grad()
def _bears_missing_rows(bound: BoundLikelihood, members: Callable[[], Tensor]) -> bool:
    if bound.informed_entries() is not None:
        return True
    try:
        return not bound.log_prob(members()).isnan().any()
    except ValueError:  # as torch.distributions raises for NaN
        return False


def _given(
    likelihood: Any, row: Observation, values: Tensor, inputs: Tensor | None
) -> BoundLikelihood:
    if row.variance is None and row.covariance is None:
        return checked_bound(likelihood.given(values, row.time, inputs))
    errors = {
        name: own for name in ("variance", "covariance") if (own := getattr(row, name)) is not None
    }
    if not accepts(likelihood.given, values, row.time, inputs, **errors):
        name = next(iter(errors))
        raise ValueError(
            f"The rows have their own {name}, but {type(likelihood).__name__}.given takes no "
            f"{name}=, as that of GaussianLikelihood does."
        )
    return checked_bound(likelihood.given(values, row.time, inputs, **errors))
