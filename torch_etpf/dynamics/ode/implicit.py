"""The slope of an implicit rule, k = f(t + c·h, x + a·h·k), and its exact gradient."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_etpf.core.errors import NumericalError
from torch_etpf.core.no_gradient import without_gradient
from torch_etpf.core.tracing import backward_only
from torch_etpf.dynamics.calls import Field
from torch_etpf.dynamics.ode.fixed_point import solve_fixed_point

Pullback = Callable[[Tensor], Tensor]

_EXPLICIT_ADVICE = "Use an explicit method with fixed steps, such as 'rk4'."
_ROUNDING_ADVICE = (
    " If it rounds coarsely, as matrix products do under TF32 or autocast, turn that off or raise "
    "rtol."
)


def not_converged(what: str, step: float, entries: Tensor, advice: str = "") -> NumericalError:
    """The error for an implicit equation that was not solved in the masked batch entries."""
    where = f" in {int(entries.sum())} of {entries.numel()} batch entries" if entries.ndim else ""
    return NumericalError(
        f"The dynamics' {what.replace('_', ' ')} did not converge{where} with steps of {step:g}. "
        "Use a smaller step_size, and check that the vector field is finite at every member."
        f"{advice}",
        entries,
    )


@dataclass(frozen=True, eq=False)
class ImplicitSlope:
    """Solves for k. With c = a = ½, an Euler step along k is an implicit midpoint step of `field`.

    dk = (I − ahJ)⁻¹·df, where df is the change of f with ahk held fixed. The backward pass solves
    that system, and never unrolls the iteration.

    Attributes:
        method: The rule's name, for errors.
        node: c.
        share: a.
        failed: The batch entries that need not converge.
        recompute: Evaluate the field again in the backward pass, and keep no graph for J.
    """

    field: Field
    method: str
    step: float
    node: float
    share: float
    tolerance: float
    failed: Tensor
    recompute: bool

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        t = t + self.node * self.step
        with torch.no_grad():
            point = self.solve(x, lambda z: self.field(t, z), self.failed, "step")
            offset = point - x
        slope = self.field(t, x + offset).masked_fill(self.failed[..., None, None], 0.0)
        self.refuse_transforms(slope)
        if not slope.requires_grad:
            return slope
        pullback = None if self.recompute else self.linearise(t, point)
        return _ImplicitGradient.apply(slope, t, point.detach(), self, pullback)

    def refuse_transforms(self, tensor: Tensor) -> None:
        """The iteration stops when the values have settled, which a tangent need not have."""
        backward_only(tensor, f"The method {self.method!r}", _EXPLICIT_ADVICE)

    def solve(self, base: Tensor, increment: Pullback, skipped: Tensor, what: str) -> Tensor:
        """The z for which z = base + ah·increment(z)."""
        weight = self.share * self.step
        point, unsolved = solve_fixed_point(base, increment, weight, self.tolerance, skipped)
        if unsolved.any():
            raise not_converged(f"{self.method} {what}", self.step, unsolved, _ROUNDING_ADVICE)
        return point

    def linearise(self, t: Tensor, point: Tensor) -> Pullback:
        """The map v ↦ Jᵀv, for the field's Jacobian J at `point`."""
        with torch.enable_grad():
            probe = point.detach().requires_grad_()
            slope = self.field(t, probe)
        if not slope.requires_grad:
            return torch.zeros_like
        return lambda v: torch.autograd.grad(
            slope, probe, v, retain_graph=True, materialize_grads=True
        )[0]


class _ImplicitGradient(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        slope: Tensor,
        t: Tensor,
        point: Tensor,
        rule: ImplicitSlope,
        pullback: Pullback | None,
    ) -> Tensor:
        ctx.save_for_backward(slope, t, point)
        ctx.rule, ctx.pullback = rule, pullback
        return slope.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        rule, (slope, t, point) = ctx.rule, ctx.saved_tensors
        rule.refuse_transforms(grad)
        with torch.no_grad():
            pullback = ctx.pullback or rule.linearise(t, point)
            # A gradient that is already broken passes through, for the optimiser's guard to see.
            skipped = rule.failed | ~grad.isfinite().flatten(-2).all(-1)
            solved = rule.solve(grad, pullback, skipped, "gradient")
        if torch.is_grad_enabled():
            what = f"A gradient through {rule.method!r}"
            solved = without_gradient(solved, what, _EXPLICIT_ADVICE, grad, slope)
        return solved, None, None, None, None
