"""Noticing counts and angles that the declaration, or the likelihood, does not treat as such."""

import math

import torch
from torch import Tensor

from torch_etpf.core.ranges import with_columns
from torch_etpf.filtering.cycle import Cycle

# Fewer members show these patterns by chance.
_ENOUGH_MEMBERS = 8
# The members on both sides of a seam come this near to it, in radians.
_AT_THE_SEAM = 0.3


@torch.no_grad()
def undeclared_count(before: Tensor, cycle: Cycle) -> str | None:
    """A message, if the dynamics gave whole numbers that the analysis has made fractions."""
    forecast = cycle.forecast.particles
    if forecast.shape[-2] < _ENOUGH_MEMBERS or forecast[..., 0, :].frac().all():
        return None
    steps = forecast - before
    found = ~forecast.frac().any(-2) & (steps != steps[..., :1, :]).any(-2)
    found &= ((cycle.analysis.particles + 0.5).remainder(1.0) - 0.5).abs().amax(-2) > 1e-3
    if not found.any():
        return None
    return (
        f"The dynamics keep {_name(cycle, found)} whole, but at cycle {cycle.number} the analysis "
        "has made it fractional, and the next forecast starts from that. If it is a count, say so "
        'with Filter(components={name: "count", ...}); if it is not, declare it "real".'
    )


@torch.no_grad()
def undeclared_angle(before: Tensor, cycle: Cycle) -> str | None:
    """A message, if the dynamics have torn a component across the seam of [−π, π) or [0, 2π)."""
    forecast = cycle.forecast.particles
    if forecast.shape[-2] < _ENOUGH_MEMBERS:
        return None
    lowest, highest = forecast.aminmax(dim=-2)
    found = (highest - lowest - 2 * math.pi).abs() < 2 * _AT_THE_SEAM
    if not found.any():
        return None
    # No member lies between the two ends. Some have jumped a whole turn, and others have not.
    middle = (lowest + highest) / 2
    found &= ((middle - math.pi / 2).abs() - math.pi / 2).abs() < _AT_THE_SEAM
    found &= (forecast - middle.unsqueeze(-2)).abs().amin(-2) > math.pi / 2
    least, most = (forecast - before).abs().aminmax(dim=-2)
    found &= (least < math.pi / 2) & (most > 1.5 * math.pi)
    if not found.any():
        return None
    return (
        f"At cycle {cycle.number} the dynamics have wrapped {_name(cycle, found)} as an angle, "
        "and averaging members on both sides of that seam gives wrong results. If it is one, say "
        'so with Filter(components={name: "angle", ...}); if it is not, declare it "real".'
    )


def on_the_seam(cycle: Cycle) -> bool:
    """Whether a declared angle has members close to ±π on both sides."""
    lowest, highest = cycle.forecast.particles[..., cycle.layout.angles].aminmax(dim=-2)
    return bool((highest - lowest > 2 * (math.pi - _AT_THE_SEAM)).any())


@torch.no_grad()
def torn_likelihood(cycle: Cycle) -> str | None:
    """A message, if the likelihood jumps where an angle passes from π to −π."""
    assert cycle.likelihood is not None
    members, places = cycle.forecast.particles, cycle.layout.angles
    step = 10 * torch.finfo(members.dtype).eps ** 0.5
    try:
        inner, edge, across = (
            cycle.likelihood.log_prob(with_columns(members, places, angle))
            for angle in (math.pi - 3 * step, math.pi - step, step - math.pi)
        )
    except Exception:  # a diagnostic never ends a run
        return None
    if not ((across - edge).abs() > 1 + 10 * (edge - inner).abs() + step * edge.abs()).any():
        return None
    return (
        f"At cycle {cycle.number} the members lie on both sides of ±π, and the likelihood jumps "
        "there, so the results are wrong. Take its errors around the circle, as with "
        "GaussianLikelihood(period=2 * math.pi) or a VonMises family."
    )


def _name(cycle: Cycle, found: Tensor) -> str:
    place, names = int(found.nonzero()[0, -1]), cycle.layout.names
    return f"component {place}" if names is None else repr(names[place % len(names)])
