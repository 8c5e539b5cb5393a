"""The layout of a solved batch, and the kernels that read it.

For B problems of M members, with E = 2M − 1:

- `ends` is int32 `(B, 2, E)`: each basis edge's row, then its column.
- `flows` is float64 `(B, E)`. Every column has some flow, if only one grain.
- `report` is int64 `(3, B)`, with the rows named below.

The edges form a spanning tree, and each but the first shares one node with those before it.
Kernels work on the entries `first` to `last`, as `host.run_batch` describes.
"""

import numpy as np
from numpy import ndarray

from torch_etpf.core.jit import inner, kernel, unsigned

STATUS, PIVOTS, SWEEPS = range(3)
CERTIFIED, INVALID, UNCERTIFIED = range(3)

# A column this light is round-off. Its shares get no gradient, which would be of order 1 / weight.
NEGLIGIBLE = 1e-15


@inner
def _sum_columns(columns: ndarray, flows: ndarray, totals: ndarray) -> None:
    totals.fill(0.0)
    for edge in range(len(flows)):
        totals[unsigned(columns[edge])] += flows[edge]


@inner
def _move(ends: ndarray, flows: ndarray, totals: ndarray, values: ndarray, moved: ndarray) -> None:
    moved.fill(0.0)
    for edge in range(len(flows)):
        if flows[edge] > 0.0:
            row, column = unsigned(ends[0, edge]), unsigned(ends[1, edge])
            share = flows[edge] / totals[column]
            moved[column, 0] += share * values[row, 0]  # Apart, since it is often the only one.
            for axis in range(1, values.shape[1]):
                moved[column, axis] += share * values[row, axis]


@kernel
def transport(
    first: int,
    last: int,
    stop: ndarray,
    ends: ndarray,
    flows: ndarray,
    values: ndarray,
    moved: ndarray,
) -> None:
    """Set `moved[j]` to the mean of `values[i]` under column j's flows; both are `(B, M, D)`."""
    totals = np.empty(values.shape[1])
    for entry in range(first, last):
        _sum_columns(ends[entry, 1], flows[entry], totals)
        _move(ends[entry], flows[entry], totals, values[entry], moved[entry])


@kernel
def transport_backward(
    first: int,
    last: int,
    stop: ndarray,
    ends: ndarray,
    flows: ndarray,
    values: ndarray,
    incoming: ndarray,
    by_value: ndarray,
    by_flow: ndarray,
) -> None:
    """Turn the gradient of `moved` into those of `values` and `flows`."""
    totals, moved = np.empty(values.shape[1]), np.empty(values.shape[1:])
    for entry in range(first, last):
        _sum_columns(ends[entry, 1], flows[entry], totals)
        _move(ends[entry], flows[entry], totals, values[entry], moved)
        by_value[entry].fill(0.0)
        for edge in range(flows.shape[1]):
            row, column = unsigned(ends[entry, 0, edge]), unsigned(ends[entry, 1, edge])
            share, slope = flows[entry, edge] / totals[column], 0.0
            for axis in range(values.shape[2]):
                gradient = incoming[entry, column, axis]
                by_value[entry, row, axis] += share * gradient
                slope += gradient * (values[entry, row, axis] - moved[column, axis])
            by_flow[entry, edge] = slope / totals[column] if totals[column] > NEGLIGIBLE else 0.0


@kernel
def solve_trees(
    first: int, last: int, stop: ndarray, ends: ndarray, given: ndarray, solved: ndarray
) -> None:
    """Solve u_i + v_j = `given[edge]` on each tree, into `solved` `(B, 2, M)`."""
    reached = np.empty(solved.shape[2], np.bool_)
    for entry in range(first, last):
        reached.fill(False)
        reached[ends[entry, 0, 0]] = True
        solved[entry, 0, ends[entry, 0, 0]] = 0.0
        for edge in range(given.shape[1]):
            row, column = ends[entry, 0, edge], ends[entry, 1, edge]
            if reached[row]:
                solved[entry, 1, column] = given[entry, edge] - solved[entry, 0, row]
            else:
                solved[entry, 0, row] = given[entry, edge] - solved[entry, 1, column]
                reached[row] = True


@kernel
def sample(
    first: int,
    last: int,
    stop: ndarray,
    ends: ndarray,
    flows: ndarray,
    uniforms: ndarray,
    drawn: ndarray,
) -> None:
    """Invert each column's cumulative flows at its uniform number."""
    left = np.empty(drawn.shape[1])
    for entry in range(first, last):
        _sum_columns(ends[entry, 1], flows[entry], left)
        for column in range(len(left)):
            left[column] *= uniforms[entry, column] if uniforms[entry, column] > 0.0 else 0.0
        for edge in range(flows.shape[1]):
            column = ends[entry, 1, edge]
            if flows[entry, edge] > 0.0 and left[column] >= 0.0:
                drawn[entry, column] = ends[entry, 0, edge]
                left[column] -= flows[entry, edge]
