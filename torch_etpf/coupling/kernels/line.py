"""One dimension, where the optimum matches sorted members to sorted members.

The north-west corner rule walks a staircase through the sorted rows and columns. The squared
distance is a Monge cost, so any staircase that meets the marginals is optimal and its potentials
are feasible: the order and the marginals are the whole certificate.
"""

import math

import numpy as np
from numpy import ndarray

from torch_etpf.core.jit import inner, kernel, unsigned
from torch_etpf.coupling.kernels.lanes import LANES, add, if_less, lane, load, splat
from torch_etpf.coupling.kernels.mass import GRAIN, count_marginals
from torch_etpf.coupling.kernels.plan import INVALID, STATUS


@inner
def _walk_staircase(
    order: ndarray, supply: ndarray, demand: ndarray, ends: ndarray, flows: ndarray
) -> None:
    last = len(order) - 1
    row, column = 0, 0
    offered, wanted = supply[order[0]], demand[order[0]]
    for stair in range(2 * last + 1):
        # Potentials grow from edge 0. Starting in the middle keeps outliers' round-off local.
        edge = last - stair if stair <= last else stair
        flow = min(offered, wanted)
        ends[0, edge], ends[1, edge], flows[edge] = order[row], order[column], flow * GRAIN
        offered, wanted = offered - flow, wanted - flow
        if offered == 0 and row < last:
            row += 1
            offered = supply[order[row]]
        elif column < last:
            column += 1
            wanted = demand[order[column]]


@inner
def _sort_by_rank(keys: ndarray, size: int, placed: ndarray, order: ndarray) -> None:
    """Sort a few finite keys by counting the smaller ones, eight at a time and with no branch."""
    placed.fill(0)
    for start in range(0, size, LANES):
        own, ranks = load(keys, start), splat(0.0)
        for other in range(size):
            ranks = if_less(splat(keys[other]), own, add(ranks, splat(1.0)), ranks)
        for offset in range(min(LANES, size - start)):
            rank = unsigned(lane(ranks, offset))
            order[rank + placed[rank]] = start + offset  # Equal keys queue behind their rank.
            placed[rank] += 1


@kernel
def solve_lines(
    first: int,
    last: int,
    stop: ndarray,
    points: ndarray,
    orders: ndarray,
    posterior: ndarray,
    prior: ndarray,
    ends: ndarray,
    flows: ndarray,
    report: ndarray,
) -> None:
    """Solve problems on `points` `(B, M)`. `orders` sorts them, or is empty if M is small."""
    size = points.shape[1]
    short = 0 if len(orders) else size
    grains, keys = np.empty((2, size), np.int64), np.zeros(short + LANES)
    placed, ranked = np.empty(short, np.uint32), np.empty(short, np.int64)
    for entry in range(first, last):
        valid = count_marginals(posterior, prior, entry, grains[0], grains[1])
        for member in range(size):
            valid &= math.isfinite(points[entry, member])
        if not valid:
            report[STATUS, entry] = INVALID
            continue
        for member in range(short):
            keys[member] = points[entry, member]
        _sort_by_rank(keys, short, placed, ranked)
        order = ranked if short else orders[entry]
        _walk_staircase(order, grains[0], grains[1], ends[entry], flows[entry])
