"""Gaussian model noise."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_etpf.core.checks import as_float_tensor, broadcasts_to
from torch_etpf.core.context import Context, brought_back
from torch_etpf.core.copies import changed
from torch_etpf.core.law import GaussianLaw
from torch_etpf.core.linalg import safe_sqrt
from torch_etpf.core.settings import (
    Setting,
    check_covariance,
    current_value,
    per_component,
    read_setting,
    register_setting,
)
from torch_etpf.core.spectral import symmetric_root
from torch_etpf.core.times import Time, is_per_entry
from torch_etpf.dynamics.calls import time_tensor
from torch_etpf.dynamics.diffusion import DiffusionCaller

Advance = Callable[[Tensor, Any], Tensor]


class GaussianNoise(nn.Module):
    """Gaussian model noise: over a time Δt, each member gains a draw from N(0, Q·Δt).

    Zeros and a singular Q are allowed, and directions without variance get no noise. Q may be
    learned, best as `Positive` or `PositiveDefinite`. A variance of exactly zero gets a gradient
    of zero, so start it above that.

    Args:
        variance: The diagonal of Q per unit of time: a number, `(N,)` or `(*batch, N or 1)`.
        covariance: The whole of Q per unit of time, `(N, N)` or `(*batch, N, N)`.
        diffusion: The g of dx = f dt + g dW: a module or function of `(t, x)`, which may declare
            `inputs=`. It gives each component's standard deviation per root of time, or a matrix
            `(..., N, D)` with Q = ggᵀ. It is evaluated at the start of every step, in Itô's sense.
    """

    _diffusion_caller: DiffusionCaller | None = None

    def __init__(
        self,
        variance: Setting | None = None,
        covariance: Setting | None = None,
        *,
        diffusion: Callable[..., Tensor] | None = None,
    ) -> None:
        super().__init__()
        if sum(one is not None for one in (variance, covariance, diffusion)) != 1:
            raise ValueError(
                "GaussianNoise takes either a variance or a covariance, or a diffusion."
            )
        if diffusion is not None:
            self._diffusion_caller = DiffusionCaller(diffusion, "diffusion")
            self.diffusion = diffusion
        register_setting(self, "variance", variance, "non-negative")
        register_setting(self, "covariance", covariance)
        if covariance is not None:
            self._checked_covariance()

    def forward(self, particles: Tensor, duration: Time, context: Context | None = None) -> Tensor:
        """The members, `(*batch, M, N)`, with the noise of `duration` added."""
        context = context or Context()
        if diffuses(self):
            law = self._diffusion_law(context, particles)(context.time, particles, duration)
        else:
            law = self.law(context.time, particles, duration)
        return context.add_noise(particles, law)

    def law(self, time: Time, particles: Tensor, duration: Time) -> GaussianLaw:
        """The law of the noise that gathers over `duration` on these members, at `time`."""
        if diffuses(self):
            return self._diffusion_law(Context(time=time), particles)(time, particles, duration)
        if self.covariance is not None:
            return GaussianLaw(root=_root(self._fitting_covariance(particles)), duration=duration)
        variance = per_component(self._variance(particles), particles, "The noise's variance")
        return GaussianLaw(variance, duration=duration)

    def added_variance(self, duration: Time, like: Tensor) -> Tensor | float | None:
        """The variance added over `duration`, which broadcasts to `(*batch, N)`.

        None for a diffusion, where it depends on the members' paths.
        """
        if diffuses(self):
            return None
        if isinstance(duration, Tensor) and is_per_entry(duration):
            duration = duration.squeeze(-1).to(like)
        if self.covariance is None:
            return self._variance(like) * duration
        return self._fitting_covariance(like).diagonal(dim1=-2, dim2=-1).to(like) * duration

    def _diffusion_law(
        self, context: Context, like: Tensor, times: Tensor | None = None
    ) -> Callable[..., GaussianLaw]:
        """A function of a step's start, its first members and its duration."""
        assert self._diffusion_caller is not None
        bound = self._diffusion_caller.bind(self.diffusion, context, like, times)

        def law(time: Time, members: Tensor, duration: Time) -> GaussianLaw:
            # A copy, since the diffusion may work in place, or return its argument.
            found = bound(time_tensor(time, members), members.clone())
            if found.ndim == members.ndim:
                return GaussianLaw(found.square(), duration=duration)
            root = found.mT.squeeze(-3) if found.shape[-3] == 1 else found.mT
            return GaussianLaw(root=root, duration=duration)

        return law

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


def diffuses(noise: GaussianNoise | None) -> bool:
    """Whether the noise has a diffusion. A subclass may use that name for something else."""
    return noise is not None and noise._diffusion_caller is not None


def noisy_steps(
    noise: GaussianNoise | None, context: Context, like: Tensor, times: Tensor | None = None
) -> Callable[[Advance, Tensor, Time, Time], Tensor]:
    """A function that advances members from a time, and adds the noise of that step's duration.

    `times` is as in `Caller.bind`.
    """
    law = noise._diffusion_law(context, like, times) if noise and diffuses(noise) else None

    def step(advance: Advance, members: Tensor, time: Time, duration: Time) -> Tensor:
        known = None if law is None else law(time, members, duration)
        members = brought_back(advance(members, time), context)
        if noise is None:
            return members
        after = changed(context, time=time + duration)
        return noise(members, duration, after) if known is None else after.add_noise(members, known)

    return step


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
