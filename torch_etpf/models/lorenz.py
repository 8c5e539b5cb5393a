"""The two vector fields of Lorenz."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_etpf.core.lazy import kernels
from torch_etpf.core.settings import Setting, per_component, read_setting, register_setting
from torch_etpf.dynamics.ode.compiled import Twin
from torch_etpf.models.coefficients import check_components, per_entry


class Lorenz63(nn.Module):
    """The vector field of Lorenz (1963).

    x′ = σ(y − x), y′ = x(ρ − z) − y, z′ = xy − βz. Each setting may be learned, and is one
    number or one per batch entry, `(*batch,)`.

    Args:
        sigma: σ.
        rho: ρ.
        beta: β.
    """

    def __init__(self, sigma: Setting = 10.0, rho: Setting = 28.0, beta: Setting = 8 / 3) -> None:
        super().__init__()
        for name, value in (("sigma", sigma), ("rho", rho), ("beta", beta)):
            register_setting(self, name, value)

    def coefficients(self, state: Tensor) -> list[float | Tensor]:
        """σ, ρ and β, shaped to multiply one component of `state`."""
        check_components(self, state, 3)
        return [per_entry(self, name, state) for name in ("sigma", "rho", "beta")]

    def forward(self, t: Any, state: Tensor) -> Tensor:
        sigma, rho, beta = self.coefficients(state)
        x, y, z = state.unbind(-1)
        return torch.stack([sigma * (y - x), x * (rho - z) - y, x * y - beta * z], -1)

    def _twin(self, state: Tensor) -> Twin:
        values = [v[..., None] if isinstance(v, Tensor) else v for v in self.coefficients(state)]
        return Twin(lambda: kernels("models", "lorenz63").advance, values, 1)


class Lorenz96(nn.Module):
    """The vector field of Lorenz (1996), on a ring of any number N of sites.

    xᵢ′ = (xᵢ₊₁ − xᵢ₋₂)·xᵢ₋₁ − xᵢ + F.

    Args:
        forcing: F, which may be learned: a number, one per site `(N,)`, or `(*batch, N or 1)`.
    """

    def __init__(self, forcing: Setting = 8.0) -> None:
        super().__init__()
        register_setting(self, "forcing", forcing)

    def coefficients(self, state: Tensor) -> list[float | Tensor]:
        """F, shaped to be added to `state`."""
        return [per_component(read_setting(self.forcing, state, "forcing"), state, "forcing")]

    def forward(self, t: Any, state: Tensor) -> Tensor:
        (forcing,) = self.coefficients(state)
        return (state.roll(-1, -1) - state.roll(2, -1)) * state.roll(1, -1) - state + forcing

    def _twin(self, state: Tensor) -> Twin:
        forcing = self.coefficients(state)
        return Twin(lambda: kernels("models", "lorenz96").advance, forcing, state.shape[-1])
