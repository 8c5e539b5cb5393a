"""Cheap guesses of the posterior potential, to start the exact solver from.

Each takes a checked float64 problem on the CPU with one batch dimension, and returns `(B, M)`.
"""

import numpy as np
import torch
from torch import Tensor

from torch_etpf.core.host import as_numpy
from torch_etpf.core.lazy import kernels
from torch_etpf.coupling.entropic import anneal
from torch_etpf.coupling.problem import TransportProblem

_MOST_CELLS = 128
_REGULARIZATION = 0.005
_ITERATIONS = 30


def gaussian_potential(problem: TransportProblem) -> Tensor:
    """The potential of the optimal map between the two Gaussians with the ensemble's moments.

    With the prior mean at 0, the posterior mean m, and covariances P (prior) and W (posterior),
    u(x) = |x|² − (x − m)ᵀ A (x − m), where A = W^(−½) (W^½ P W^½)^½ W^(−½).
    """
    posterior, prior = (weights.unsqueeze(-1) for weights in problem.marginals())
    points = problem.particles - prior.mT @ problem.particles
    if points.shape[-1] > points.shape[-2]:
        points = torch.linalg.qr(points.mT, mode="r").R.mT  # The same distances, in M dimensions.
    unit = points.abs().amax((-2, -1), keepdim=True).clamp_min(1e-300)
    points = points / unit
    anomalies = points - posterior.mT @ points
    wide = points.mT @ (prior * points)
    # A little of the prior keeps W invertible when the weights collapse.
    narrow = anomalies.mT @ (posterior * anomalies) + 1e-3 * wide
    root = _power(narrow, 0.5)
    whitened = anomalies @ _power(narrow, -0.5)
    quadratic = whitened @ _power(root @ wide @ root, 0.5) * whitened
    return (points.square() - quadratic).sum(-1) * unit.squeeze(-1).square()


def _power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    floor = (1e-14 * values[..., -1:]).clamp_min(1e-300)
    return vectors * values.maximum(floor).pow(exponent).unsqueeze(-2) @ vectors.mT


def coarse_level(size: int) -> int:
    """The level of the coarse Sinkhorn start, whose cells hold 2^level members."""
    return ((size - 1) // _MOST_CELLS).bit_length()


def coarse_sinkhorn_potential(problem: TransportProblem) -> Tensor:
    """Solve between k-d cells with geomloss, and give each member the potential of its cell."""
    entries = zip(problem.particles, *problem.marginals(), strict=True)
    return torch.stack([_coarse_sinkhorn(*entry) for entry in entries])


def _coarse_sinkhorn(points: Tensor, posterior: Tensor, prior: Tensor) -> Tensor:
    anomalies = points - prior @ points
    unit = 2 * prior @ anomalies.square().sum(-1)  # The mean cost between two prior members.
    if not 0 < unit < torch.inf:
        return torch.zeros_like(prior)
    cell = _cell_of_each(points)
    rows, supply = _gather_cells(anomalies, posterior, cell)
    columns, demand = _gather_cells(anomalies, prior, cell)
    cost = torch.cdist(rows, columns).square() / unit
    potential, _ = anneal(cost, supply, demand, _REGULARIZATION, _ITERATIONS)
    return unit * potential[cell]


def _cell_of_each(points: Tensor) -> Tensor:
    size = len(points)
    order, cell = np.empty(size, np.uint32), np.empty(size, np.int64)
    kernels("coupling", "ordering").order_members(as_numpy(points), order)
    cell[order] = np.arange(size) >> coarse_level(size)
    return torch.from_numpy(cell)


def _gather_cells(points: Tensor, weights: Tensor, cell: Tensor) -> tuple[Tensor, Tensor]:
    """Return each cell's centre of mass and its mass."""
    weights = weights.clamp_min(1e-30)
    mass = torch.bincount(cell, weights)
    moments = points.new_zeros(len(mass), points.shape[-1])
    return moments.index_add_(0, cell, weights[:, None] * points) / mass[:, None], mass
