"""Members with counts, which can be copied but not averaged or shifted.

Each member is split into the part that its counts explain and a remainder. The first is copied
from the coupling (Reich 2013), which keeps counts whole and their totals. The second is moved like
any continuous state, and so does not collapse into duplicates.
"""

import torch
from torch import Tensor

from torch_etpf.analysis.algebra.factors import inverse_spread
from torch_etpf.core.context import Context
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.layout import Layout
from torch_etpf.core.no_gradient import without_gradient
from torch_etpf.core.ranges import with_columns
from torch_etpf.coupling import Coupling

# In units of a count's variance among the members. Counts with a fixed total are collinear.
_RIDGE = 1e-10


def explained_by_counts(ensemble: Ensemble, layout: Layout) -> Tensor:
    """The counts themselves, and the other components' weighted regression on them."""
    members, places = ensemble.particles, layout.counts
    if only_counts(layout, members):
        return members
    counts, anomalies = members[..., places], ensemble.anomalies.double()
    standard = anomalies[..., places] * inverse_spread(counts)
    weighted = (standard * ensemble.weights.unsqueeze(-1)).mT
    ridge = _RIDGE * torch.eye(len(places), dtype=standard.dtype, device=standard.device)
    slopes = torch.linalg.solve_ex(weighted @ standard + ridge, weighted @ anomalies).result
    return with_columns(
        ensemble.mean.unsqueeze(-2) + (standard @ slopes).to(members), places, counts
    )


def beside_counts(ensemble: Ensemble, layout: Layout) -> Ensemble:
    """The remainder, which is 0 in the counts. Without any it is the ensemble itself."""
    if not layout.counts:
        return ensemble
    return ensemble.with_particles(ensemble.particles - explained_by_counts(ensemble, layout))


def only_counts(layout: Layout, members: Tensor) -> bool:
    """Whether there is no remainder."""
    return len(layout.counts) == members.shape[-1]


def ancestors_from(coupling: Coupling, context: Context) -> Tensor:
    """For each new member, the one that it copies, `(*batch, M)`."""
    weights = coupling.problem.marginals()[0].detach()
    return coupling.sample(context.uniform("resampling", weights.shape, weights))


def copied(values: Tensor, ancestors: Tensor, posterior: Ensemble) -> Tensor:
    """The ancestors' rows of `values`."""
    return without_gradient(
        values.take_along_dim(ancestors.unsqueeze(-1), -2),
        "The resampling of counts",
        "To train, describe them as 'positive' components of a differentiable model.",
        posterior.log_weights,
    )
