"""Compiled integration rules, around any model's compiled vector field.

Members are stepped in blocks that fit the cache. A block is a flat array with component n of its
member m at `n * width + m`, so that every inner loop runs over members and vectorises. A block
never spans two batch entries, so an entry's result does not depend on the others.

`field(block, coefficients, slope)` fills `slope`. The rules are pasted into each model's own
kernel, because numba cannot cache a function that is handed another.
"""

from collections.abc import Callable

import numpy as np

from torch_etpf.core.jit import section

MIDPOINT, RK4, IMPLICIT_MIDPOINT = range(3)
BLOCK_WIDTH = 128

Array = np.ndarray
# The method's code, the step, the number of steps, and the implicit rule's tolerance and limit.
Rule = tuple[int, float, int, float, int]
Field = Callable[[Array, Array, Array], None]


@section
def _midpoint_step(field: Field, x: Array, coefficients: Array, h: float, work: Array) -> None:
    point, slope = work[0], work[1]
    field(x, coefficients, slope)
    for i in range(len(x)):
        point[i] = x[i] + slope[i] * (0.5 * h)
    field(point, coefficients, slope)
    for i in range(len(x)):
        x[i] += h * slope[i]


@section
def _rk4_step(field: Field, x: Array, coefficients: Array, h: float, work: Array) -> None:
    """Kutta's 3/8 rule, which is torchdiffeq's "rk4"."""
    point, k1, k2, k3, k4 = work[0], work[1], work[2], work[3], work[4]
    third = 1 / 3
    field(x, coefficients, k1)
    for i in range(len(x)):
        point[i] = x[i] + h * k1[i] * third
    field(point, coefficients, k2)
    for i in range(len(x)):
        point[i] = x[i] + h * (k2[i] - k1[i] * third)
    field(point, coefficients, k3)
    for i in range(len(x)):
        point[i] = x[i] + h * (k1[i] - k2[i] + k3[i])
    field(point, coefficients, k4)
    for i in range(len(x)):
        x[i] += (k1[i] + 3 * (k2[i] + k3[i]) + k4[i]) * h * 0.125


@section
def _guess_slope(field: Field, x: Array, coefficients: Array, work: Array, done: int) -> None:
    """Extrapolate the slopes of up to four earlier steps. Each one saves about an iteration."""
    slope, second, third, fourth = work[1], work[2], work[3], work[4]
    if done == 0:
        field(x, coefficients, slope)
        work[2:5] = 0.0
        return
    order = min(done, 4)
    pairs, triples = order * (order - 1) // 2, order * (order - 1) * (order - 2) // 6
    for i in range(len(x)):
        guess = order * slope[i] - pairs * second[i] + triples * third[i] - order // 4 * fourth[i]
        slope[i], second[i], third[i], fourth[i] = guess, slope[i], second[i], third[i]


@section
def _implicit_step(
    field: Field, x: Array, coefficients: Array, h: float, work: Array, tolerance: float, limit: int
) -> bool:
    """Iterate from the slope in `work[1]`. Leaves `x` as it is if no fixed point is reached."""
    point, slope = work[0], work[1]
    typical = 0.0
    for i in range(len(x)):
        point[i] = x[i]
        typical += abs(x[i])
    typical /= len(x)
    for _ in range(limit):
        settled = 0
        for i in range(len(x)):
            moved = x[i] + 0.5 * h * slope[i]
            # Strict, so that an infinite change does not pass.
            settled += abs(moved - point[i]) < tolerance * (abs(moved) + typical) + 1e-300
            point[i] = moved
        field(point, coefficients, slope)
        if settled == len(x):
            for i in range(len(x)):
                x[i] += h * slope[i]
            return True
    return False


@section
def integrate(
    field: Field, members: Array, coefficients: Array, rule: Rule, unsolved: Array
) -> bool:
    """Step `members`, `(entries, M, N)`, in place. Marks entries `unsolved`; says if any is."""
    method, h, count, tolerance, limit = rule
    entries, size, components = members.shape
    any_unsolved = False
    for entry in range(entries):
        own = coefficients[entry % len(coefficients)]
        for first in range(0, size, BLOCK_WIDTH):
            width = min(BLOCK_WIDTH, size - first)
            work = np.empty((6, components * width))
            x = work[5]
            for m in range(width):
                for n in range(components):
                    x[n * width + m] = members[entry, first + m, n]
            for done in range(count):
                if method == MIDPOINT:
                    _midpoint_step(field, x, own, h, work)
                elif method == RK4:
                    _rk4_step(field, x, own, h, work)
                else:
                    _guess_slope(field, x, own, work, done)
                    if not _implicit_step(field, x, own, h, work, tolerance, limit):
                        unsolved[entry] = any_unsolved = True
                        break
            for m in range(width):
                for n in range(components):
                    members[entry, first + m, n] = x[n * width + m]
    return any_unsolved
