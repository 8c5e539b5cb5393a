"""Whether members are far enough from their bounds to pass for Gaussian."""

import math

import torch
from torch import Tensor

from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.layout import Layout, whole_size
from torch_etpf.core.ranges import limits, with_columns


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
