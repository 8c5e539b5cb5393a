"""Reading a diffusion g(t, x) as the law of a step's noise."""

from typing import Any

from torch import Tensor

from torch_etpf.core.checks import broadcasts_to
from torch_etpf.core.times import trial
from torch_etpf.dynamics.calls import Caller, Field


class DiffusionCaller(Caller):
    """Its calls give deviations `(*batch, M or 1, N)`, or matrices `(*batch, M or 1, N, D)`."""

    def _checked(self, result: Any, x: Tensor, again: Field, t: Tensor) -> Tensor:
        if isinstance(result, int | float):
            result = x.new_tensor(result)
        if not isinstance(result, Tensor):
            raise ValueError(f"The diffusion returned {type(result).__name__}, not a tensor.")
        shape, size = tuple(result.shape), x.shape[-1]
        matrix = result.ndim > x.ndim
        if not matrix and _is_shared_matrix(result, x, again, t):
            result, matrix = result.unsqueeze(-3), True
        wanted = (*x.shape, shape[-1]) if matrix else x.shape
        if not broadcasts_to(result.shape, wanted) or (matrix and shape[-2] != size):
            raise ValueError(
                f"The diffusion returned shape {shape} for members of shape {tuple(x.shape)}. It "
                "must broadcast to the members, as x[..., :1] does, or be a matrix (..., N, D) "
                f"with N = {size}."
            )
        result, members = result[(None,) * (len(wanted) - result.ndim)], x.ndim - 2
        if result.stride(members) == 0:  # expanded, and so the same for all
            result = result.narrow(members, 0, 1)
        return result.expand(*x.shape[:-2], -1, size, *wanted[x.ndim :]).to(x.dtype)


def _is_shared_matrix(result: Tensor, x: Tensor, again: Field, t: Tensor) -> bool:
    """Whether the last dimension but one counts components, and not members."""
    members, size = x.shape[-2:]
    if result.ndim < 2 or result.shape[-2] != size:
        return False
    if result.shape[-1] not in (1, size):
        return True
    if members != size or size == 1:
        return size > 1
    fewer = trial(lambda: again(t, x[..., 1:, :].clone()), x.device)
    return fewer is not None and fewer.shape == result.shape
