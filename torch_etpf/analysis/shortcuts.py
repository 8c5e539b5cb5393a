"""Compiled shortcuts for small float64 problems on the CPU that need no gradient.

Each gives None where it does not apply, and the caller then takes its PyTorch form.
"""

import numpy as np
import torch
from torch import Tensor

from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.lazy import kernels
from torch_etpf.core.tracing import is_traced
from torch_etpf.likelihood.bound import BoundLikelihood, plain_form

# Past this many components, BLAS beats the kernel's plain loops.
_MAX_DIMENSION = 8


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


def _eligible(first: Tensor, second: Tensor) -> bool:
    plain = not is_traced(first, second)
    return plain and first.is_cpu and first.dtype == second.dtype == torch.float64


def _flat(members: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(members).reshape(-1, *members.shape[-2:])
