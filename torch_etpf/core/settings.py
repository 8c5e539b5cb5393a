"""Settings that may be fixed or learned."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_etpf.core.checks import all_finite, as_float_tensor, broadcasts_to
from torch_etpf.core.tracing import note_transform

Setting = float | Sequence[Any] | Tensor | nn.Module
Sign = Literal["any", "non-negative", "positive"]

_FIXED = "_fixed_settings"


class Positive(nn.Module):
    """A learnable setting that stays above zero, stored as its logarithm.

    Args:
        value: The starting value: a number, a list or a tensor.
    """

    def __init__(self, value: float | Sequence[float] | Tensor) -> None:
        super().__init__()
        start = as_float_tensor(value, "The value of Positive").detach()
        check_sign(start, "The value of Positive", "positive")
        self.log_value = nn.Parameter(start.log())

    @property
    def value(self) -> Tensor:
        """The current value."""
        return self.log_value.exp().clamp_min(torch.finfo(self.log_value.dtype).tiny)

    def forward(self) -> Tensor:
        return self.value

    def extra_repr(self) -> str:
        return str(self.value.tolist()) if self.log_value.numel() <= 8 else "..."


class PositiveDefinite(nn.Module):
    """A learnable covariance that stays positive definite, stored as its Cholesky factor.

    Args:
        value: The starting matrix.
    """

    def __init__(self, value: Sequence[Sequence[float]] | Tensor) -> None:
        super().__init__()
        start = as_float_tensor(value, "The value of PositiveDefinite").detach()
        check_covariance(start, "The value of PositiveDefinite", definite=True)
        factor = torch.linalg.cholesky(start)
        diagonal = factor.diagonal(dim1=-2, dim2=-1)
        self.log_diagonal = nn.Parameter(diagonal.log())
        # Relative to the diagonal, so that one learning rate suits any units.
        self.lower = nn.Parameter((factor / diagonal.unsqueeze(-1)).tril(-1).contiguous())

    @property
    def value(self) -> Tensor:
        """The current matrix."""
        diagonal = self.log_diagonal.exp()
        factor = diagonal.unsqueeze(-1) * self.lower.tril(-1) + diagonal.diag_embed()
        return factor @ factor.mT

    def forward(self) -> Tensor:
        return self.value


def check_sign(value: float | Tensor, name: str, sign: Sign) -> None:
    """Raise unless every element of `value` is finite and has the given sign."""
    if isinstance(value, Tensor):
        if value.numel() == 0:
            raise ValueError(f"{name} is empty.")
        lowest, highest = (_number(bound) for bound in value.detach().aminmax())
    else:
        lowest = highest = value
    if not (math.isfinite(lowest) and math.isfinite(highest)):
        raise ValueError(f"{name} must be finite.")
    if (sign == "positive" and lowest <= 0) or (sign == "non-negative" and lowest < 0):
        advice = " Learn it as Positive(value)." if isinstance(value, nn.Parameter) else ""
        raise ValueError(f"{name} must be {sign}, not {lowest:g}.{advice}")


def _number(value: Tensor) -> float:
    try:
        return value.item()
    except RuntimeError as error:
        note_transform(error)
        raise


def check_covariance(matrix: Tensor, name: str, definite: bool) -> None:
    """Raise unless `matrix` is symmetric and positive definite, or only semi-definite."""
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or matrix.numel() == 0:
        raise ValueError(f"{name} must be a square matrix, not of shape {tuple(matrix.shape)}.")
    if not all_finite(matrix):
        raise ValueError(f"{name} must be finite.")
    matrix = matrix.detach()
    # Judge the correlations, so that components in small units are checked too.
    scale = matrix.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    scale = torch.where(scale > 0, scale, 1.0)
    correlation = matrix / scale.unsqueeze(-1) / scale.unsqueeze(-2)
    if (correlation - correlation.mT).abs().max() > 1e-4:
        raise ValueError(f"{name} must be symmetric. Learn it as PositiveDefinite(value).")
    if definite:
        valid = not torch.linalg.cholesky_ex(correlation).info.any()
    else:
        slack = 16 * matrix.shape[-1] * torch.finfo(matrix.dtype).eps
        valid = bool(torch.linalg.eigvalsh(correlation).min() >= -slack)
    if not valid:
        raise ValueError(f"{name} must be positive {'' if definite else 'semi-'}definite.")


def register_setting(
    module: nn.Module, name: str, value: Setting | None, sign: Sign = "any"
) -> None:
    """Check a setting and store it on `module`, so that it trains, moves and saves with it."""
    if value is None:
        setattr(module, name, None)
        return
    if isinstance(value, nn.Module | nn.Parameter):
        setattr(module, name, value)
    elif isinstance(value, Real):
        setattr(module, name, float(value))
    else:
        register_fixed(module, name, as_float_tensor(value, name))
    check_sign(current_value(getattr(module, name)), name, sign)


def register_fixed(module: nn.Module, name: str, value: Tensor) -> None:
    """Store a setting that is not learned as a buffer, which `fixed_settings` then names."""
    module.register_buffer(name, value)
    vars(module)[_FIXED] = (*vars(module).get(_FIXED, ()), name)


def fixed_settings(model: nn.Module) -> dict[str, Tensor]:
    """The buffers of `model` that are settings given as arrays, by their names in its state."""
    return {
        name: buffer
        for prefix, module in model.named_modules(remove_duplicate=False)
        for name, buffer in module.named_buffers(prefix, recurse=False, remove_duplicate=False)
        if name.rpartition(".")[2] in vars(module).get(_FIXED, ())
    }


def current_value(setting: Any) -> float | Tensor:
    """A registered setting's present value, in the dtype in which it is stored."""
    return setting() if isinstance(setting, nn.Module) else setting


def read_setting(setting: Any, like: Tensor, name: str, sign: Sign = "any") -> float | Tensor:
    """A registered setting's present value: a float, or a tensor of the type of `like`.

    Tensors are checked on every read, because an optimiser may have moved them.
    """
    if isinstance(setting, float):
        return setting
    value = current_value(setting)
    if sign != "any":
        check_sign(value, name, sign)
    return value.to(like) if isinstance(value, Tensor) else float(value)


def read_tensor(setting: Any, like: Tensor, name: str, sign: Sign = "any") -> Tensor:
    """As `read_setting`, with a number as a tensor too."""
    value = read_setting(setting, like, name, sign)
    return torch.as_tensor(value, dtype=like.dtype, device=like.device)


def per_component(value: float | Tensor, members: Tensor, name: str) -> float | Tensor:
    """A setting that broadcasts to `(*batch, N)`, lined up with members `(*batch, M, N)`."""
    if not isinstance(value, Tensor) or value.ndim == 0:
        return value
    if not broadcasts_to(value.shape, (*members.shape[:-2], members.shape[-1])):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, which does not fit members of shape "
            f"{tuple(members.shape)}. Give one number, one for each of the {members.shape[-1]} "
            "components, or (*batch, N or 1)."
        )
    return value.unsqueeze(-2) if value.ndim > 1 else value
