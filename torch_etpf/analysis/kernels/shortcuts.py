"""Compiled forms of the two steps whose tensor operations dominate a small cycle.

Arrays are float64 and C-contiguous, with one leading batch dimension. Each kernel returns False
where it meets a case that the PyTorch form must handle or report.
"""

import math

import numpy as np

from torch_etpf.core.jit import kernel, step


@kernel
def weigh_gaussian(
    predicted: np.ndarray,
    values: np.ndarray,
    variance: float,
    prior_log_weights: np.ndarray,
    log_weights: np.ndarray,
    weights: np.ndarray,
    log_evidence: np.ndarray,
    effective_size: np.ndarray,
) -> bool:
    """Fill the last four arrays. `values` has one row for each entry, or one for all."""
    entries, size, count = predicted.shape
    constant = -0.5 * count * math.log(2 * math.pi * variance)
    for entry in range(entries):
        row = entry if len(values) > 1 else 0
        for member in range(size):
            misfit = 0.0
            for k in range(count):
                misfit += (predicted[entry, member, k] - values[row, k]) ** 2
            log_weights[entry, member] = prior_log_weights[entry, member] - 0.5 * misfit / variance
        log_total, effective_size[entry] = _normalise(log_weights[entry], weights[entry])
        log_evidence[entry] = constant + log_total
        if not math.isfinite(log_total):
            return False
    return True


@step
def _normalise(log_weights: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Normalise in place, and return the logarithm of the total and the effective size."""
    largest, total, squares = -math.inf, 0.0, 0.0
    for value in log_weights:
        largest = max(largest, value)
    for member in range(len(weights)):
        weights[member] = math.exp(log_weights[member] - largest)
        total += weights[member]
        squares += weights[member] ** 2
    log_total = math.log(total)
    for member in range(len(weights)):
        weights[member] /= total
        log_weights[member] = (log_weights[member] - largest) - log_total
    return largest + log_total, total * total / squares


@kernel
def add_noise(
    source: np.ndarray, members: np.ndarray, draws: np.ndarray, scale: float, moved: np.ndarray
) -> bool:
    """moved = members + scale · centred draws · the Cholesky factor of the source's covariance."""
    entries, size, dimension = source.shape
    root, mean = np.empty((dimension, dimension)), np.empty(dimension)
    for entry in range(entries):
        _column_means(source[entry], mean)
        if not _cholesky_of_covariance(source[entry], mean, root):
            return False
        _column_means(draws[entry], mean)
        for member in range(size):
            for j in range(dimension):
                noise = 0.0
                for i in range(j + 1):
                    noise += (draws[entry, member, i] - mean[i]) * root[i, j]
                moved[entry, member, j] = members[entry, member, j] + scale * noise
    return True


@step
def _column_means(rows: np.ndarray, mean: np.ndarray) -> None:
    for j in range(len(mean)):
        total = 0.0
        for member in range(len(rows)):
            total += rows[member, j]
        mean[j] = total / len(rows)


@step
def _cholesky_of_covariance(rows: np.ndarray, mean: np.ndarray, root: np.ndarray) -> bool:
    """Fill the upper triangle of `root`. False if the covariance is close to singular."""
    for i in range(len(mean)):
        for j in range(i, len(mean)):
            total = 0.0
            for member in range(len(rows)):
                total += (rows[member, i] - mean[i]) * (rows[member, j] - mean[j])
            covariance = left = total / (len(rows) - 1)
            for k in range(i):
                left -= root[k, i] * root[k, j]
            if j == i and not left > 1e-11 * covariance + 1e-150:
                return False
            root[i, j] = math.sqrt(left) if j == i else left / root[i, i]
    return True
