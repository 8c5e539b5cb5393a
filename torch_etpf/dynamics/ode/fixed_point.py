"""The iteration that solves an implicit step, as far as the field's own rounding allows."""

from collections.abc import Callable

import torch
from torch import Tensor

MAX_ITERATIONS = 200
TOLERANCE = {torch.float64: 1e-13, torch.float32: 5e-7}
# A field may round more coarsely than its members: to float32 for float64, to TF32 for float32.
_COARSEST_ROUNDING = {torch.float64: 2.0**-21, torch.float32: 2.0**-10}
# Rounding is a small part of the slope. The swing of a step that is too long is not.
_MAX_NOISE_IN_SLOPE = 2.0**-4


def solve_fixed_point(
    base: Tensor,
    increment: Callable[[Tensor], Tensor],
    weight: float,
    tolerance: float,
    skipped: Tensor,
) -> tuple[Tensor, Tensor]:
    """Iterate z ← base + weight·increment(z). Returns z, and a mask of unsolved entries.

    Each batch entry stops at its own iteration, so its result does not depend on the others.
    Entries that are `skipped` stay at `base`.
    """
    point, done, size = base, skipped, base.abs()
    history: list[Tensor] = []
    for turn in range(1, MAX_ITERATIONS // 2 + 1):
        # A test costs as much as a small field, so it comes after every second iteration.
        earlier = base.add(increment(point), alpha=weight)
        later = base.add(increment(earlier), alpha=weight)
        change = (later - earlier).abs().amax(-2)
        scale = (later.abs() + size).amax(-2)
        bound = tolerance * scale
        point = torch.where(done[..., None, None], point, later)
        # NaN stops an entry too, and is caught below.
        done = done | ~(change > bound).any(-1)
        if done.all():
            break
        # Most steps are solved before this costs them anything.
        if turn >= 6 and turn % 2 == 0:
            history.append((change / bound).nan_to_num().amax(-1))
            if len(history) > 1 and (steady := _recurs(torch.stack(history))).any():
                done = done | (steady & _within_rounding(change, bound, scale, later - base))
    else:
        # A component near zero may never settle beneath the round-off of the large ones.
        done = done | (change.amax(-1) <= bound.amax(-1))
    return point, ~(done & point.isfinite().flatten(-2).all(-1)) & ~skipped


def _recurs(changes: Tensor) -> Tensor:
    """Whether the last of `changes` is like an earlier one. Noise neither shrinks nor grows."""
    return ((changes[:-1] - changes[-1]).abs() <= 0.15 * changes[-1]).any(0)


def _within_rounding(change: Tensor, bound: Tensor, scale: Tensor, move: Tensor) -> Tensor:
    """The entries whose last `change`, `(*batch, N)`, rounding inside the field can explain."""
    rounding = _COARSEST_ROUNDING.get(change.dtype, 0.0)
    fastest = move.abs().amax((-2, -1)).unsqueeze(-1)
    # A component that passes through zero still gets the noise of the slope.
    noise = torch.minimum(rounding * (scale + fastest), _MAX_NOISE_IN_SLOPE * fastest)
    return (change <= torch.maximum(bound, noise)).all(-1)
