"""Keeping members to the values that their layout allows."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_etpf.core.angles import centre_of, nearest, wrapped
from torch_etpf.core.layout import Layout, lined_up, whole_size

_FRACTION = 1e-4


def restricts(layout: Layout) -> bool:
    """Whether any value is not allowed. Counts have a bound."""
    return layout.bounds is not None or bool(layout.angles)


def narrowed(layout: Layout, lower: Tensor, upper: Tensor) -> Layout:
    """The layout that allows only values that also lie within these bounds."""
    if layout.bounds is not None:
        if (size := max(map(torch.numel, layout.bounds))) > 1:
            _check_count((lower, upper), size)
        lower = torch.maximum(lower, layout.bounds[0].to(lower))
        upper = torch.minimum(upper, layout.bounds[1].to(upper))
    return replace(layout, bounds=(lower, upper))


def limits(layout: Layout, members: Tensor) -> tuple[Tensor, Tensor]:
    """The lower and the upper bounds, shaped to broadcast over `layout.owned(members)`."""
    assert layout.bounds is not None
    own = layout.owned(members)
    size = whole_size(layout, own) - layout.extra
    _check_count(layout.bounds, size)
    lower, upper = (
        lined_up(
            layout, pad(bound.to(own).expand(size), (0, layout.extra), value=none), own, "A bound"
        )
        for bound, none in zip(layout.bounds, (-math.inf, math.inf), strict=True)
    )
    return lower, upper


def reflected(layout: Layout, members: Tensor) -> Tensor:
    """The members, with each value that lies past a bound mirrored until it is inside."""
    if layout.bounds is None:
        return members
    own, (lower, upper) = layout.owned(members), limits(layout, members)
    if own.clamp(lower, upper).equal(own):
        return members
    # Two mirrors repeat the interval every two widths.
    closed = (upper - lower).isfinite()
    period, middle = (
        (2 * (upper - lower)).where(closed, 1.0),
        (upper + lower).where(closed, 0.0) / 2,
    )
    own = nearest(own, middle, period).where(closed, own)
    edge = own.clamp(lower, upper)
    inside = (edge + (edge - own)).clamp(lower, upper)
    return torch.cat([inside, members[..., 1:]], -1) if layout.local else inside


def inside(layout: Layout, members: Tensor) -> Tensor:
    """Whole members within their bounds. A count goes to the nearest: below 0 it is extinct."""
    if layout.counts:
        counts = members[..., layout.counts]
        members = with_columns(members, layout.counts, counts.round().clamp_min(0.0).abs())
    return reflected(layout, members)


def check_whole(layout: Layout, members: Tensor) -> None:
    """Raise if an analysis has left a count fractional. Rounding it would bias it."""
    if not layout.counts:
        return
    assert layout.names is not None
    counts = members.detach()[..., layout.counts].flatten(0, -2)
    fraction, largest = (counts - counts.round()).abs().amax(0), counts.amax(0)
    for place, off, top in zip(layout.counts, fraction.tolist(), largest.tolist(), strict=True):
        name = layout.names[place % len(layout.names)]
        if off > _FRACTION:
            raise ValueError(
                f"The analysis has moved the count {name!r} off the whole numbers, as any Kalman "
                "step does. Use the default, EnsembleTransform or a resampling, or declare it "
                "'positive'."
            )
        if top > 2 / torch.finfo(members.dtype).eps:
            raise ValueError(
                f"The count {name!r} has reached {top:,.0f}, where {members.dtype} skips whole "
                "numbers and would break totals. Make the members float64."
            )


def allowed(layout: Layout, members: Tensor) -> Tensor:
    """Whole members `inside` their bounds, and with their angles in [−π, π)."""
    members = inside(layout, members)
    if not layout.angles:
        return members
    return with_columns(members, layout.angles, wrapped(members[..., layout.angles]))


def present(layout: Layout, members: Tensor) -> Tensor:
    """The present state with allowed values: what a likelihood sees of whole members."""
    return allowed(layout, members)[..., : members.shape[-1] - layout.earlier]


def unwrapped(members: Tensor, weights: Tensor, places: tuple[int, ...]) -> Tensor:
    """The members, with the angles in `places` each on one branch around its mean."""
    angles = members[..., places]
    return with_columns(members, places, nearest(angles, centre_of(angles, weights)))


def with_columns(members: Tensor, places: tuple[int, ...], values: Tensor | float) -> Tensor:
    """A copy of the members with other values in some components."""
    members = members.clone()
    members[..., places] = values
    return members


def _check_count(bounds: tuple[Tensor, Tensor], size: int) -> None:
    if (count := max(map(torch.numel, bounds))) not in (1, size):
        raise ValueError(f"There are bounds for {count} components, but the state has {size}.")
