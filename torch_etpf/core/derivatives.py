"""Second derivatives, forward mode and `torch.func` for steps with a backward pass of their own.

Such a step has two forms. The fast one is an `autograd.Function` that serves a plain backward pass.
The plain one is made of PyTorch's operations alone, which every transform understands. It runs in
place of the first where an input `is_transformed`, and in the backward pass if that `goes_further`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_etpf.core.no_gradient import variation
from torch_etpf.core.tracing import is_transformed

THIRD_ORDER_ADVICE = "Take finite differences of the second."


def goes_further(*gradients: Tensor) -> bool:
    """Whether this backward pass is itself differentiated, or batched."""
    return torch.is_grad_enabled() or any(map(is_transformed, gradients))


def pulled_back(
    plain: Callable[..., Any], inputs: Sequence[Tensor], gradients: Sequence[Tensor]
) -> tuple[Tensor | None, ...]:
    """Within a backward pass, the gradients of `inputs` from those of `plain(*inputs)`."""
    further = torch.is_grad_enabled()
    with torch.enable_grad():
        # Aliases, or an input that was made from another would pass its gradient on twice.
        aliases = [one.view_as(one) for one in inputs]
        results = plain(*aliases)
    wanted = [one for one in aliases if one.requires_grad]
    found = iter(
        torch.autograd.grad(results, wanted, gradients, create_graph=further, allow_unused=True)
    )
    return tuple(next(found) if one.requires_grad else None for one in aliases)


def implicit(solution: Tensor, step: Callable[..., Tensor], what: str, *inputs: Tensor) -> Tensor:
    """The constant `solution` of an equation, with its first two derivatives in `inputs`.

    `step(z, *inputs)` is Newton's step from z, with the Jacobian held at the solution. Each such
    step makes one more order right.
    """

    def refined(order: int, start: Tensor, *inputs: Tensor) -> Tensor:
        change = step(start, *inputs)
        if order == 1:
            return change
        change = change - change.detach()
        change = change + step(start + change, *inputs)
        return start + variation(change, 2, what, THIRD_ORDER_ADVICE)

    if any(map(is_transformed, inputs)):
        return refined(2, solution, *inputs)
    return _Implicit.apply(refined, solution, *inputs)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, refined: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        ctx.refined = refined
        ctx.save_for_backward(*tensors)
        return tensors[0].clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        order = 2 if torch.is_grad_enabled() else 1
        return None, *pulled_back(
            lambda *all_: ctx.refined(order, *all_), ctx.saved_tensors, [grad]
        )
