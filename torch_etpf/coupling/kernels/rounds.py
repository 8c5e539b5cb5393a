"""Pivoting on the shortlists, in rounds.

A round offers each node's best listed pair under the current heights. Pivots make those heights
stale, so each offer is priced again along its own cycle, and taken only if it is still good.
"""

from numpy import ndarray

from torch_etpf.core.jit import inner, signed, step, unsigned
from torch_etpf.coupling.kernels.lanes import (
    LANES,
    gather,
    if_less,
    lane,
    less_bits,
    load,
    multiply_add,
    splat,
    subtract,
)
from torch_etpf.coupling.kernels.layout import Shortlists, Tree
from torch_etpf.coupling.kernels.tree import pivot, refresh, trace_cycle

_NOISE = 1e-12  # Relative to the heights. Anything finer is left to the next sweep.
_STILL_GOOD = 0.5  # The part of its promise that an offer must keep.
_DRIED_UP = 0.05  # When offers fall to this part of their peak, a new sweep is worth more.


@inner
def _collect_offers(lists: Shortlists, height: ndarray, size: int, span: int, noise: float) -> int:
    partner, reduced, chosen, promise = lists
    count = 0
    for side in (0, span):
        sign = splat(-1.0 if side else 1.0)
        for first in range(side, side + size, LANES):
            own, least, where = load(height, first), splat(-noise), splat(0.0)
            for rank in range(LANES):
                at = (first + rank) * LANES
                lift = subtract(gather(height, partner, at), own)
                now = multiply_add(sign, lift, load(reduced, at))
                least, where = (
                    if_less(now, least, now, least),
                    if_less(now, least, splat(at), where),
                )
            offered = less_bits(least, splat(-noise))
            if offered:
                for offset in range(LANES):
                    chosen[unsigned(count)] = signed(lane(where, offset)) + offset
                    promise[unsigned(count)] = lane(least, offset)
                    count += (offered >> offset) & 1
    return count


@inner
def _put_best_first(chosen: ndarray, promise: ndarray, offers: int) -> None:
    """Move the offers that beat the mean to the front. A full sort costs more than it saves."""
    total, front = 0.0, 0
    for offer in range(offers):
        total += promise[offer]
    for offer in range(offers):
        at, reduced, there = chosen[offer], promise[offer], unsigned(front)
        chosen[offer], promise[offer] = chosen[there], promise[there]
        chosen[there], promise[there] = at, reduced
        front += reduced * offers < total


@step
def pivot_on_shortlists(tree: Tree, lists: Shortlists, size: int, span: int, stop: ndarray) -> int:
    """Pivot until few listed pairs improve the plan, and return the number of pivots."""
    partner, reduced, chosen, promise = lists
    pivots, before, peak = 0, -1, 0
    for _ in range(100 * size):  # Never reached, but round-off must not be able to hang a solve.
        noise = _NOISE * refresh(tree, size)
        if pivots == before or stop[0]:
            return pivots
        before = pivots
        offers = _collect_offers(lists, tree.height, size, span, noise)
        peak = max(peak, offers)
        if offers <= _DRIED_UP * peak:
            return pivots
        _put_best_first(chosen, promise, offers)
        for offer in range(offers):
            at = signed(chosen[offer])
            node, other = at // LANES**2 * LANES + at % LANES, signed(partner[at])
            row, column = min(node, other), max(node, other)
            from_row, from_column, lift = trace_cycle(tree, row, column)
            if reduced[at] + lift <= _STILL_GOOD * promise[offer]:
                pivot(tree, row, column, reduced[at], (from_row, from_column))
                pivots += 1
    refresh(tree, size)
    return pivots
