"""Additive model noise."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_etpf.core.checks import as_float_tensor, broadcasts_to
from torch_etpf.core.context import Context
from torch_etpf.core.law import GaussianLaw
from torch_etpf.core.linalg import safe_sqrt, symmetric_root
from torch_etpf.core.settings import (
    Setting,
    check_covariance,
    current_value,
    per_component,
    read_setting,
    register_setting,
)


class GaussianNoise(nn.Module):
    """Additive model noise: over a time Δt, each member gains a draw from N(0, Q·Δt).

    Zeros and a singular Q are allowed, and directions without variance get no noise. Q may be
    learned, best as `Positive` or `PositiveDefinite`. A variance of exactly zero gets a gradient
    of zero, so start it above that.

    Args:
        variance: The diagonal of Q per unit of time: a number, `(N,)` or `(*batch, N or 1)`.
        covariance: The whole of Q per unit of time, `(N, N)` or `(*batch, N, N)`.
    """

    def __init__(self, variance: Setting | None = None, covariance: Setting | None = None) -> None:
        super().__init__()
        if (variance is None) == (covariance is None):
            raise ValueError("GaussianNoise takes either a variance or a covariance.")
        register_setting(self, "variance", variance, "non-negative")
        register_setting(self, "covariance", covariance)
        if covariance is not None:
            self._checked_covariance()

    def forward(self, particles: Tensor, duration: float, context: Context | None = None) -> Tensor:
        """The members, `(*batch, M, N)`, with the noise of `duration` added."""
        context = context or Context()
        return context.add_noise(particles, self.law(context.time, particles, duration))

    def law(self, time: float, particles: Tensor, duration: float) -> GaussianLaw:
        """The law of the noise that has gathered over `duration` on these members, by `time`."""
        if self.covariance is not None:
            return GaussianLaw(root=_root(self._fitting_covariance(particles)), duration=duration)
        variance = per_component(self._variance(particles), particles, "The noise's variance")
        return GaussianLaw(variance, duration=duration)

    def added_variance(self, duration: float, like: Tensor) -> Tensor | float:
        """The variance added over `duration`, which broadcasts to `(*batch, N)`."""
        if self.covariance is None:
            return self._variance(like) * duration
        return self._fitting_covariance(like).diagonal(dim1=-2, dim2=-1).to(like) * duration

    def _variance(self, like: Tensor) -> Tensor | float:
        return read_setting(self.variance, like, "The noise's variance", "non-negative")

    def _checked_covariance(self) -> Tensor:
        matrix = as_float_tensor(current_value(self.covariance), "The noise's covariance")
        check_covariance(matrix, "The noise's covariance", definite=False)
        return matrix

    def _fitting_covariance(self, like: Tensor) -> Tensor:
        matrix = self._checked_covariance()
        fits = broadcasts_to(matrix.shape[:-2], like.shape[:-2])
        if not fits or matrix.shape[-1] != like.shape[-1]:
            raise ValueError(
                f"The noise's covariance has shape {tuple(matrix.shape)}, which does not fit "
                f"members of shape {tuple(like.shape)}."
            )
        return matrix


def checked_noise(noise: Any) -> GaussianNoise | None:
    """Return `noise` if dynamics can use it."""
    if noise is not None and not isinstance(noise, GaussianNoise):
        raise ValueError(f"noise must be GaussianNoise(variance=...) or None, not {noise!r}.")
    return noise


def _root(covariance: Tensor) -> Tensor:
    """F with FᵀF = covariance. It comes from the correlations, so it is free of units."""
    wide = covariance.double()
    deviations = safe_sqrt(wide.diagonal(dim1=-2, dim2=-1)).unsqueeze(-2)
    divisors = deviations.masked_fill(deviations == 0, 1.0)
    correlation = (wide + wide.mT) / 2 / divisors / divisors.mT
    return symmetric_root(correlation, torch.finfo(covariance.dtype).eps) * deviations
