"""Binding any likelihood to one row of observations."""

from typing import Any

import torch
from torch import Tensor

from torch_etpf.core.callables import accepts
from torch_etpf.core.observations import Observation
from torch_etpf.likelihood.bound import BoundLikelihood, checked_bound, only_in
from torch_etpf.likelihood.observed import informed_entries, present_components


def bind(
    likelihood: Any, row: Observation, inputs: Tensor | None, failed: Tensor | None
) -> BoundLikelihood | None:
    """The likelihood of one row, or None if it has no data. A failed batch entry has none."""
    values = row.values
    if failed is not None:
        values = torch.where(failed.unsqueeze(-1), torch.nan, values.to(failed.device))
    informed = informed_entries(present_components(values))
    if informed is not None and not informed.any():
        return None
    bound = _given(likelihood, row, values, inputs)
    if informed is None or bound.informed_entries() is not None:
        return bound
    # This likelihood does not know about missing rows. NaN would reach its gradients, so the
    # entries without data borrow another's, at the power 0.
    values = torch.where(informed.unsqueeze(-1), values, values[informed][0].detach())
    return only_in(_given(likelihood, row, values, inputs), informed)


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
