"""Calling a user's vector field or transition."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_etpf.core.callables import declared_keywords, lacks_default
from torch_etpf.core.checks import all_finite, as_float_tensor
from torch_etpf.core.context import Context
from torch_etpf.dynamics.padded import ignoring_nan

Field = Callable[[Tensor, Tensor], Tensor]


class Caller:
    """Knows which keywords a function of `(t, x)` asks for, and checks what it returns."""

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self.name = name
        self._inspect(function)

    def _inspect(self, function: Callable[..., Any]) -> None:
        if isinstance(function, type) or not callable(function):
            raise ValueError(
                f"The {self.name} must be a function or a module instance, called as (t, x), "
                f"not {function!r}."
            )
        self.inspected = function
        self.keywords = declared_keywords(function, "inputs", "context", after=2)
        self.needs_inputs = "inputs" in self.keywords and lacks_default(function, "inputs")

    def bind(self, function: Callable[..., Any], context: Context, like: Tensor) -> Field:
        """`function` with this cycle's keywords filled in."""
        if function is not self.inspected:  # the user has assigned another
            self._inspect(function)
        keywords: dict[str, Any] = {}
        if "inputs" in self.keywords and context.inputs is not None:
            keywords["inputs"] = context.inputs.to(like)
        elif self.needs_inputs:
            raise ValueError(
                f"The {self.name} needs inputs, and this row has none. Pass inputs= with the "
                "observations, or to forecast or simulate."
            )
        if "context" in self.keywords:
            keywords["context"] = context.child("model")

        def call(t: Tensor, x: Tensor, keywords: dict[str, Any] = keywords) -> Tensor:
            return self._checked(function(t, x, **keywords), x)

        if "inputs" in keywords and not all_finite(keywords["inputs"]):
            return ignoring_nan(call, keywords, self.name)
        return call

    def _checked(self, result: Any, x: Tensor) -> Tensor:
        if not isinstance(result, Tensor):
            raise ValueError(
                f"The {self.name} of the dynamics returned {type(result).__name__}, not a tensor. "
                "Wrap a NumPy model in BlackBox."
            )
        if result.shape != x.shape:
            raise ValueError(
                f"The {self.name} of the dynamics returned shape {tuple(result.shape)} for "
                f"members of shape {tuple(x.shape)}. It must return the members' shape."
            )
        return result if result.dtype == x.dtype else result.to(x.dtype)


def checked_members(particles: Any) -> Tensor:
    """The members as a floating tensor with at least one dimension."""
    particles = as_float_tensor(particles, "particles")
    if particles.ndim == 0:
        raise ValueError("particles must have shape (*batch, M, N), and are a single number.")
    return particles


def time_tensor(time: float, like: Tensor) -> Tensor:
    """A time as models receive it: float64 whatever the members' dtype, so that it never stalls."""
    return torch.full((), time, dtype=torch.float64, device=like.device)


def failed_mask(context: Context, like: Tensor) -> Tensor:
    """The batch entries whose results will be discarded, as a mask `(*batch,)`."""
    if context.failed is None:
        return like.new_zeros(like.shape[:-2], dtype=torch.bool)
    return context.failed.to(like.device).expand(like.shape[:-2])
