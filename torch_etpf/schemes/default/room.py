"""Members near a bound, where they cannot pass for Gaussian and noise may take them out."""

import math

import torch
from torch import Tensor

from torch_etpf.analysis.algebra.factors import deviations, inverse_spread
from torch_etpf.analysis.counts import beside_counts
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.layout import Layout, whole_size
from torch_etpf.core.ranges import limits, reflected, with_columns

_ROUNDS = 4
_AMPLE = 1e12


@torch.no_grad()
def cramped(ensemble: Ensemble, layout: Layout, size: int) -> Tensor:
    """The batch entries in which a Gaussian of these moments would reach a bound, or a half-turn.

    Its reach is where the tail beyond would shift the mean by a tenth of the sampling error,
    √(`size`/M). Only the first `size` components count.
    """
    own = ensemble.with_particles(layout.owned(ensemble.particles))
    mean, deviation = own.mean.unsqueeze(-2), own.variance.sqrt().unsqueeze(-2)
    room = torch.full_like(mean, math.inf)
    if layout.bounds is not None:
        lower, upper = limits(layout, ensemble.particles)
        room = torch.minimum(mean - lower, upper - mean)
    if layout.angles:
        count = whole_size(layout, mean)
        turns = with_columns(mean.new_full((count,), math.inf), layout.angles, math.pi)
        room = room.minimum(torch.as_tensor(layout.per_component(turns, own.particles, "An angle")))
    reach = math.sqrt(math.log(16 * max(ensemble.size / size, 1)))
    return (reach * deviation > room)[..., :size].any(-1).squeeze(-1)


def mirrored(ensemble: Ensemble, layout: Layout) -> Ensemble:
    """The members reflected into their bounds, with the mean and any linear totals as they were.

    Reflection alone would push a constant away from its bound a little more with every update.
    """
    members = start = ensemble.particles
    lower, upper = limits(layout, members)
    if members.clamp(lower, upper).equal(members):
        return ensemble
    free, weights = beside_counts(ensemble, layout).particles, ensemble.weights.unsqueeze(-1)
    units, offsets = inverse_spread(free), deviations(free)
    slopes = (offsets * units).mT @ offsets / ensemble.size
    places = torch.arange(members.shape[-1], device=members.device)
    for _ in range(_ROUNDS):
        # Each member's worst component is mirrored, and the others follow by their regression.
        steps = (reflected(layout, members) - members) * units
        worst = steps.abs().argmax(-1, keepdim=True) == places
        members = members + (steps * worst) @ slopes
    members = reflected(layout, members)
    # The mean goes back, each member in proportion to its room in that direction.
    back = (weights * (start - members)).sum(-2, keepdim=True)
    with torch.no_grad():
        room = torch.where(back < 0, members - lower, upper - members) / back.abs()
        matters = (back * units).abs() > torch.finfo(back.dtype).eps ** 0.5
        room = room.where(matters, math.inf).amin(-1, keepdim=True).clamp_max(_AMPLE)
        shares = room / (weights * room).sum(-2, keepdim=True).clamp_min(2.0)
    return ensemble.with_particles(members + shares * back)
