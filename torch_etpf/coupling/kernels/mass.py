"""Weights as whole numbers of grains.

Both marginals are rounded to the same total, 2⁶² grains. A grain is finer than float64 resolves
next to 1, and in integers flows never drift and a degenerate pivot is exactly degenerate.
"""

import math

import numpy as np

from torch_etpf.core.jit import inner, signed

TOTAL = 2**62
GRAIN = 2.0**-62


@inner
def count_grains(weights: np.ndarray, least: int, grains: np.ndarray) -> bool:
    """Share out `TOTAL` by weight, at least `least` each. Return whether the weights are valid."""
    total, lost = 0.0, 0.0
    for weight in weights:
        if not weight >= 0.0:
            return False
        rounded = total + weight
        lost += min(total, weight) - (rounded - max(total, weight))
        total = rounded
    if not 0.0 < total < math.inf:
        return False
    total += lost

    left, heaviest, most = TOTAL, 0, 0
    for member in range(len(weights)):
        count = max(int(weights[member] / total * TOTAL), least)
        grains[member] = count
        left -= count
        if count > most:
            heaviest, most = member, count
    grains[heaviest] += left
    return True


@inner
def count_marginals(
    posterior: np.ndarray, prior: np.ndarray, entry: int, supply: np.ndarray, demand: np.ndarray
) -> bool:
    """Count one batch entry's grains. An empty `prior` means equal weights.

    Every column gets a grain, so that even a member of zero weight is told where to go.
    """
    if not len(prior):
        demand.fill(int(1.0 / len(demand) * TOTAL))
        demand[0] += TOTAL - demand[0] * len(demand)
    elif not count_grains(prior[entry], signed(1), demand):
        return False
    return count_grains(posterior[entry], signed(0), supply)
