"""Lower bounds on reduced costs, which let a sweep skip most blocks of nodes.

For a block of nodes x_i with potentials u_i, any target t, and a node y on the other side,

    |x_i − y|² − u_i = (|x_i − t|² − u_i) + e·(2(x_i − t) + e),  with e = t − y.

The first term's minimum is the block's *floor*, and the second is linear in x_i, so it is least at
a corner of the block's box. The bound is tight when t is where the plan sends the block.

`bounds` is `(3N + 1, blocks)`: for each axis t, 2(lowest − t) and 2(highest − t); then the floor.
"""

import math

from numpy import ndarray

from torch_etpf.core.jit import inner, step
from torch_etpf.coupling.kernels.lanes import (
    LANES,
    add,
    if_less,
    less_bits,
    load,
    multiply_add,
    splat,
    subtract,
)
from torch_etpf.coupling.kernels.layout import BLOCK, Cells

_ROUND_OFF = 1e-12
_SLACK = 0.01  # Of a box's squared diagonal. Nearly tight pairs belong on a shortlist too.


@step
def measure_blocks(
    cells: Cells, side: int, parent: ndarray, potential: ndarray, bounds: ndarray
) -> None:
    """Fill `bounds` for the blocks of one side."""
    size, _, axes, mass, _ = cells
    for block in range((size + BLOCK - 1) // BLOCK):
        nodes = range(side + block * BLOCK, side + min((block + 1) * BLOCK, size))
        diagonal, floor = 0.0, math.inf
        for axis in range(len(axes)):
            lowest, highest, target, live = math.inf, -math.inf, 0.0, 0
            for node in nodes:
                if mass[node]:
                    lowest, highest = min(lowest, axes[axis, node]), max(highest, axes[axis, node])
                    target, live = target + axes[axis, parent[node]], live + 1
            target /= live  # A dead block gets NaN, which compares as out of reach.
            bounds[3 * axis, block] = target
            bounds[3 * axis + 1, block] = 2 * (lowest - target)
            bounds[3 * axis + 2, block] = 2 * (highest - target)
            diagonal += (highest - lowest) ** 2
        for node in nodes:
            if mass[node]:
                cost = 0.0
                for axis in range(len(axes)):
                    cost += (axes[axis, node] - bounds[3 * axis, block]) ** 2
                margin = _ROUND_OFF * (cost + abs(potential[node]))
                floor = min(floor, cost - potential[node] - margin)
        bounds[-1, block] = floor - _SLACK * diagonal


@inner
def blocks_in_reach(
    axes: ndarray, node: int, potential: float, bounds: ndarray, blocks: int, reach: ndarray
) -> int:
    """List in `reach` the blocks where the node may have a negative reduced cost; count them."""
    width, found = bounds.shape[1], 0
    limit = splat(potential + _ROUND_OFF * abs(potential))
    for start in range(0, blocks, LANES):
        bound = load(bounds, 3 * len(axes) * width + start)
        for axis in range(len(axes)):
            at = 3 * axis * width + start
            e = subtract(load(bounds, at), splat(axes[axis, node]))
            corner = if_less(e, splat(0.0), load(bounds, at + 2 * width), load(bounds, at + width))
            bound = multiply_add(e, add(corner, e), bound)
        near = ~less_bits(limit, bound) & less_bits(bound, splat(math.inf))
        if near:
            for offset in range(LANES):
                reach[found] = start + offset
                found += (near >> offset) & (start + offset < blocks)
    return found
