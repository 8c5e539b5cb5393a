"""Compiled twins of the measurements that are made of small ensembles in every cycle."""

import math

import numpy as np

from torch_etpf.core.jit import kernel, step


@kernel
def inverse_spreads(members: np.ndarray, eps: float, least: float, out: np.ndarray) -> None:
    """As `factors.inverse_spread`, for members `(B, M, N)`."""
    entries, size, dimension = members.shape
    for entry in range(entries):
        for k in range(dimension):
            mean = variance = 0.0
            for i in range(size):
                mean += members[entry, i, k]
            mean /= size
            for i in range(size):
                variance += (members[entry, i, k] - mean) ** 2
            variance /= size
            constant = variance <= (4 * eps * mean) ** 2 + least
            out[entry, k] = 0.0 if constant else 1 / math.sqrt(variance)


@step
def _dot(one: np.ndarray, other: np.ndarray) -> float:
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total


@step
def _fill(row: np.ndarray, column: np.ndarray, weights: np.ndarray, scale: np.ndarray) -> None:
    """`column` less its mean and times `scale`, then zeros."""
    mean = _dot(column, weights)
    for i in range(len(row)):
        row[i] = (column[i] - mean) * scale[i] if i < len(column) else 0.0


@step
def _orthonormalise(rows: np.ndarray, size: int, ridge: float) -> None:
    """Gram–Schmidt on rows whose first `size` numbers are followed by a ridge."""
    for k in range(len(rows)):
        row = rows[k]
        row[size + k] = ridge
        for _ in range(2):  # the second pass removes the round-off of the first
            for j in range(k):
                along = _dot(rows[j], row)
                for i in range(size + j + 1):
                    row[i] -= along * rows[j, i]
        length = math.sqrt(_dot(row, row))
        for i in range(len(row)):
            row[i] /= length


@kernel
def whiten(
    columns: np.ndarray, weights: np.ndarray, scale: np.ndarray, ridge: float, out: np.ndarray
) -> None:
    """As `orthogonal._whitened`, for columns `(B, M, C)`."""
    entries, size, count = columns.shape
    rows = np.empty((count, size + count))
    for entry in range(entries):
        for k in range(count):
            _fill(rows[k], columns[entry, :, k], weights[entry], scale[entry])
        _orthonormalise(rows, size, ridge)
        for i in range(size):
            for k in range(count):
                out[entry, i, k] = rows[k, i] / scale[entry, i]


@kernel
def unexplained(
    members: np.ndarray, units: np.ndarray, values: np.ndarray, eps: float, out: np.ndarray
) -> None:
    """As `Regression.unexplained`. `out` gets the variances and the shares, `(2, B, K)`."""
    entries, size, dimension = members.shape
    rows, left = np.empty((dimension, size + dimension)), np.empty(size)
    weights, ones, along = np.full(size, 1 / size), np.ones(size), np.empty(dimension)
    for entry in range(entries):
        for k in range(dimension):
            _fill(rows[k], members[entry, :, k], weights, ones)
            for i in range(size):
                rows[k, i] *= units[entry, k] / math.sqrt(size)
        _orthonormalise(rows, size, eps**0.7)
        for k in range(values.shape[2]):
            column = values[entry, :, k]
            _fill(left, column, weights, ones)
            total = _dot(left, left)
            for j in range(dimension):
                along[j] = _dot(left, rows[j])
            for j in range(dimension):
                for i in range(size):
                    left[i] -= along[j] * rows[j, i]
            squares = _dot(left, left)
            if squares <= (4 * eps) ** 2 * _dot(column, column) + eps**0.8 * total:
                out[0, entry, k] = out[1, entry, k] = 0.0
            else:
                out[0, entry, k] = variance = squares / (size - 1 - dimension)
                share = variance * (size - 1) / total
                out[1, entry, k] = 1.0 if share > 1 else share
