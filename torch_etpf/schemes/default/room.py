"""Members near a bound, where they cannot pass for Gaussian and noise may take them out."""

import math

import torch
from torch import Tensor

from torch_etpf.analysis.algebra.factors import centred, deviations, inverse_spread
from torch_etpf.analysis.copying import counts_of, on_a_bound, remainder
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.layout import Layout, whole_size
from torch_etpf.core.ranges import limits, reflected, with_columns

_ROUNDS = 4
_AMPLE = 1e12
_TOUCHING = 1e-4  # in deviations; it keeps a root's gradient finite
_THIN = 0.5
# A density has a pole at a bound if this share of the members is that much nearer than their mean.
_POLE_SHARE, _POLE_DISTANCE = 0.04, 0.003
_NEGLIGIBLE_WEIGHT = 1e-3


@torch.no_grad()
def cramped(ensemble: Ensemble, layout: Layout, size: int) -> Tensor:
    """Where a Gaussian of these moments would reach a bound or a half-turn, `(*batch, 1, N)`.

    Its reach is where the tail beyond would shift the mean by a tenth of the sampling error,
    √(`size`/M).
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
    return reach * deviation > room


@torch.no_grad()
def piled(posterior: Ensemble, layout: Layout, noisy: Tensor) -> Tensor:
    """The components that any averaging would lift off their bound, `(*batch, 1, N)`.

    They are the counts, those with members right on it, and those of the mask `noisy` whose
    density has a pole there. Without noise of its own, a component must not be left to copies.
    """
    members = posterior.particles
    near = on_a_bound(members, layout)
    for bound in limits(layout, members):
        distance = (members - bound).abs()
        close = distance < _POLE_DISTANCE * distance.mean(-2, keepdim=True)
        enough = close.sum(-2, keepdim=True) >= max(3, _POLE_SHARE * posterior.size)
        near |= close & enough & noisy
    weight = (posterior.weights.unsqueeze(-1) * near).sum(-2, keepdim=True)
    return (weight > _NEGLIGIBLE_WEIGHT) | counts_of(members, layout)


def fading(noise: Tensor, receiver: Ensemble, free: Tensor, layout: Layout, size: int) -> Tensor:
    """Centred noise for the receiver's members, made weaker on those near a bound.

    Even noise suits a half-normal density, but wears down the peak of an exponential one and so
    biases the evidence. Noise that grows as the root of the distance keeps any gamma density. The
    fourth root serves both. The noise stays in the span of the anomalies `free`.
    """
    members, weights = receiver.particles, receiver.weights.unsqueeze(-1)
    near = cramped(receiver, layout, size)
    if not near.any():
        return noise
    lower, upper = limits(layout, members)
    units = inverse_spread(members)
    squares = torch.ones_like(members)
    for bound in (lower, upper):
        distance = (members - bound.nan_to_num(0.0, 0.0, 0.0)).abs() * units
        squares = squares * (distance + _TOUCHING).sqrt().where(near & bound.isfinite(), 1.0)
    change = noise * ((squares / (weights * squares).sum(-2, keepdim=True)).sqrt() - 1)
    return noise + centred(keeping_totals(change, free, _THIN), receiver)


def keeping_totals(change: Tensor, members: Tensor, ridge: float = 1e-9) -> Tensor:
    """`change`, less its part along directions in which the members do not vary.

    `ridge` is the eigenvalue of their correlation matrix below which a direction is damped.
    """
    offsets, units = deviations(members).double(), inverse_spread(members).double()
    standard = offsets * units / members.shape[-2]
    identity = torch.eye(members.shape[-1], dtype=units.dtype, device=units.device)
    products = standard.mT @ offsets
    along = torch.linalg.solve_ex(products * units + ridge * identity, products).result
    return ((1 + ridge) * (change * units) @ along).to(change.dtype)


def mirrored(ensemble: Ensemble, layout: Layout, copied: Tensor | None) -> Ensemble:
    """The members reflected into their bounds, with the mean and any linear totals as they were.

    Reflection alone would push a constant away from its bound a little more with every update.
    """
    members = start = ensemble.particles
    lower, upper = limits(layout, members)
    if members.clamp(lower, upper).equal(members):
        return ensemble
    free, weights = remainder(ensemble, copied).particles, ensemble.weights.unsqueeze(-1)
    units, offsets = inverse_spread(free), deviations(free)
    slopes = (offsets * units).mT @ offsets / ensemble.size
    places = torch.arange(members.shape[-1], device=members.device)
    for _ in range(_ROUNDS):
        # Each member's worst component is mirrored, and the others follow by their regression.
        steps = (reflected(layout, members) - members) * units
        worst = steps.abs().argmax(-1, keepdim=True) == places
        members = members + (steps * worst) @ slopes
    # One that is still outside, as in a corner, goes halfway from the bound to the centre.
    centre = start - free + (weights * free).sum(-2, keepdim=True)
    nearest = members.clamp(lower, upper)
    outside = (nearest != members) & (members != centre)
    reach = (nearest - centre) / (members - centre).where(outside, 1.0) / 2
    reach = reach.where(outside, 1.0).amin(-1, keepdim=True).clamp(0.0, 1.0)
    members = reflected(layout, centre.lerp(members, reach))
    # The mean goes back, each member in proportion to its room in that direction.
    back = (weights * (start - members)).sum(-2, keepdim=True)
    room = torch.where(back < 0, members - lower, upper - members)
    # No infinity may be divided, or the gradient would be NaN.
    matters = ((back * units).abs() > torch.finfo(back.dtype).eps ** 0.5) & room.isfinite()
    room = (room.where(matters, 0.0) / back.abs().where(matters, 1.0)).where(matters, _AMPLE)
    room = room.amin(-1, keepdim=True).clamp_max(_AMPLE)
    shares = room / (weights * room).sum(-2, keepdim=True).clamp_min(2.0)
    return ensemble.with_particles(members + shares * back)
