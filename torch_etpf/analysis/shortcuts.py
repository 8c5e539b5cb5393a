"""Compiled shortcuts for small problems on the CPU that need no gradient.

Each gives None where it does not apply, and the caller then takes its PyTorch form.
"""

import numpy as np
import torch
from torch import Tensor

from torch_etpf.core.ensemble import Ensemble, covariance_scale
from torch_etpf.core.host import host_array
from torch_etpf.core.lazy import kernels
from torch_etpf.core.tracing import is_traced
from torch_etpf.likelihood.bound import BoundLikelihood, plain_form

# Past this many components, BLAS beats the kernel's plain loops.
_MAX_DIMENSION, _MAX_COLUMNS = 8, 24


def gaussian_weights(ensemble: Ensemble, bound: BoundLikelihood) -> list[Tensor] | None:
    """The posterior log-weights and weights, the log-evidence and the effective size."""
    if not _eligible(ensemble.particles, ensemble.log_weights):
        return None
    form = plain_form(bound)
    if form is None or not form.values.is_cpu or is_traced(form.values):
        return None
    predicted, prior = form.operator(ensemble.particles).numpy(), ensemble.log_weights.numpy()
    values, batch = form.values.numpy(), prior.shape[:-1]
    if values.ndim > 1:
        values = np.broadcast_to(values, (*batch, values.shape[-1])).copy()
    results = np.empty(prior.shape), np.empty(prior.shape), np.empty(batch), np.empty(batch)
    rows = (-1, prior.shape[-1])
    done = kernels("analysis", "shortcuts").weigh_gaussian(
        _flat(predicted),
        np.ascontiguousarray(values, np.float64).reshape(-1, values.shape[-1]),
        form.variance,
        np.ascontiguousarray(prior).reshape(rows),
        results[0].reshape(rows),
        results[1].reshape(rows),
        results[2].reshape(-1),
        results[3].reshape(-1),
    )
    return [torch.from_numpy(result) for result in results] if done else None


def rejuvenated(source: Ensemble, receiver: Ensemble, draws: Tensor, scale: float) -> Tensor | None:
    """The receiver's members plus `scale` times the draws, centred and coloured by `source`."""
    members = receiver.particles
    if not (
        source.equally_weighted
        and receiver.equally_weighted
        and members.shape[-1] <= _MAX_DIMENSION
        and _eligible(source.particles, members)
    ):
        return None
    moved = np.empty(members.shape)
    arrays = _flat(source.particles.numpy()), _flat(members.numpy()), _flat(draws.numpy())
    done = kernels("analysis", "shortcuts").add_noise(*arrays, scale, _flat(moved))
    return torch.from_numpy(moved) if done else None


def inverse_spread(members: Tensor, least: float) -> Tensor | None:
    """1 over each component's spread; 0 where the variance is round-off or under `least`."""
    if not _is_small(members):
        return None
    out = np.empty((*members.shape[:-2], 1, members.shape[-1]))
    eps, flat = torch.finfo(members.dtype).eps, out.reshape(-1, out.shape[-1])
    kernels("analysis", "measures").inverse_spreads(host_array(members, 2), eps, least, flat)
    return torch.from_numpy(out).to(members.dtype)


def whitened(columns: Tensor, under: Ensemble, ridge: float) -> Tensor | None:
    """Gram–Schmidt on float64 columns, to unit variance under an ensemble's weights."""
    if not _is_small(columns, under.log_weights, most=_MAX_COLUMNS):
        return None
    weights, scale = np.exp(host_array(under.log_weights, 1)), covariance_scale(under)
    scales = np.full_like(weights, scale) if isinstance(scale, float) else host_array(scale.mT, 1)
    out = np.empty(columns.shape)
    kernels("analysis", "measures").whiten(
        host_array(columns, 2), weights, scales, ridge, _flat(out)
    )
    return torch.from_numpy(out)


def unexplained(members: Tensor, values: Tensor) -> tuple[Tensor, Tensor] | None:
    """The values' variance about an affine fit to the members, and its share."""
    alike = values.shape[:-1] == members.shape[:-1]
    if not (alike and _is_small(members, values) and values.shape[-1] <= _MAX_COLUMNS):
        return None
    precision = torch.finfo(members.dtype)
    points, out = host_array(members, 2), np.empty((2, *values.shape[:-2], 1, values.shape[-1]))
    measures, units = kernels("analysis", "measures"), np.empty(points.shape[::2])
    measures.inverse_spreads(points, precision.eps, precision.tiny**0.75, units)
    flat = out.reshape(2, len(points), -1)
    measures.unexplained(points, units, host_array(values, 2), precision.eps, flat)
    variance, share = torch.from_numpy(out).to(values.dtype)
    return variance, share


def _is_small(columns: Tensor, *others: Tensor, most: int = _MAX_DIMENSION) -> bool:
    return columns.is_cpu and 0 < columns.shape[-1] <= most and not is_traced(columns, *others)


def _eligible(first: Tensor, second: Tensor) -> bool:
    plain = not is_traced(first, second)
    return plain and first.is_cpu and first.dtype == second.dtype == torch.float64


def _flat(members: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(members).reshape(-1, *members.shape[-2:])
