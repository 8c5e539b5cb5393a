"""Components that can be copied, but not averaged or shifted: counts, and piles at a bound.

Each member is split into the part that those components explain, and a remainder. The first is
copied from the coupling (Reich 2013), which keeps counts whole, their totals, and an empty store
empty. The second is moved like any continuous state, and so does not collapse into duplicates.
"""

import torch
from torch import Tensor

from torch_etpf.analysis.algebra.factors import inverse_spread
from torch_etpf.core.context import Context
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.layout import Layout
from torch_etpf.core.no_gradient import without_gradient
from torch_etpf.core.ranges import limits, with_columns
from torch_etpf.coupling import Coupling

# In units of a component's variance among the members. Counts with a fixed total are collinear.
_RIDGE = 1e-10


def counts_of(members: Tensor, layout: Layout) -> Tensor:
    """The mask of the counts, `(*batch, 1, N)`."""
    return with_columns(
        torch.zeros_like(members[..., :1, :], dtype=torch.bool), layout.counts, True
    )


@torch.no_grad()
def on_a_bound(members: Tensor, layout: Layout) -> Tensor:
    """The values that lie exactly on a bound, in components where some do and others do not."""
    lower, upper = limits(layout, members)
    on = (members == lower) | (members == upper)
    return on & (on.sum(-2, keepdim=True) > 1) & (inverse_spread(members) > 0)


def copied_with_counts(members: Tensor, layout: Layout) -> Tensor | None:
    """The counts, and any pile on a bound, which may decide extinction too. None without counts."""
    if not layout.counts:
        return None
    return counts_of(members, layout) | on_a_bound(members, layout).any(-2, keepdim=True)


def explained_by(ensemble: Ensemble, copied: Tensor) -> Tensor:
    """The components in the mask `copied`, and the others' weighted regression on them."""
    members = ensemble.particles
    if copied.all():
        return members
    anomalies = ensemble.anomalies.double()
    standard = anomalies * inverse_spread(members) * copied
    weighted = (standard * ensemble.weights.unsqueeze(-1)).mT
    ridge = _RIDGE * torch.eye(members.shape[-1], dtype=standard.dtype, device=standard.device)
    slopes = torch.linalg.solve_ex(weighted @ standard + ridge, weighted @ anomalies).result
    return members.where(copied, ensemble.mean.unsqueeze(-2) + (standard @ slopes).to(members))


def remainder(ensemble: Ensemble, copied: Tensor | None) -> Ensemble:
    """What the copied components do not explain. With None it is the ensemble itself."""
    if copied is None:
        return ensemble
    return ensemble.with_particles(ensemble.particles - explained_by(ensemble, copied))


def ancestors_from(coupling: Coupling, context: Context) -> Tensor:
    """For each new member, the one that it copies, `(*batch, M)`."""
    weights = coupling.problem.marginals()[0].detach()
    return coupling.sample(context.uniform("resampling", weights.shape, weights))


def copies(values: Tensor, ancestors: Tensor, posterior: Ensemble, layout: Layout) -> Tensor:
    """The ancestors' rows of `values`."""
    rows = values.take_along_dim(ancestors.unsqueeze(-1), -2)
    if not layout.counts:
        return rows
    advice = "To train, describe them as 'positive' components of a differentiable model."
    return without_gradient(rows, "The resampling of counts", advice, posterior.log_weights)
