"""The implicit midpoint rule, x₁ = x₀ + h·f(t + h/2, (x₀ + x₁)/2), and its exact gradient."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torch_etpf.core.errors import NumericalError
from torch_etpf.dynamics.calls import Field

MAX_ITERATIONS = 200
TOLERANCE = {torch.float64: 1e-13, torch.float32: 5e-7}

Pullback = Callable[[Tensor], Tensor]


def not_converged(step: float, entries: Tensor, what: str = "step") -> NumericalError:
    """The error for an implicit equation that was not solved in the masked batch entries."""
    where = f" in {int(entries.sum())} of {entries.numel()} batch entries" if entries.ndim else ""
    return NumericalError(
        f"The dynamics' implicit midpoint {what} did not converge{where} with steps of {step:g}. "
        "Use a smaller step_size, and check that the vector field is finite at every member.",
        entries,
    )


def solve_fixed_point(
    base: Tensor, increment: Pullback, half_step: float, tolerance: float, skipped: Tensor
) -> tuple[Tensor, Tensor]:
    """Iterate z ← base + half_step·increment(z). Returns z, and a mask of unsolved entries.

    Each batch entry stops at its own iteration, so its result does not depend on the others.
    Entries that are `skipped` stay at `base`.
    """
    point, done, size = base, skipped, base.abs()
    for _ in range(MAX_ITERATIONS // 2):
        # A test costs as much as a small field, so it comes after every second iteration.
        earlier = base.add(increment(point), alpha=half_step)
        later = base.add(increment(earlier), alpha=half_step)
        change = (later - earlier).abs().amax(-2)
        bound = tolerance * (later.abs() + size).amax(-2)
        point = torch.where(done[..., None, None], point, later)
        # NaN stops an entry too, and is caught below.
        done = done | ~(change > bound).any(-1)
        if done.all():
            break
    else:
        # A component near zero may never settle beneath the round-off of the large ones.
        done = done | (change.amax(-1) <= bound.amax(-1))
    return point, ~(done & point.isfinite().flatten(-2).all(-1)) & ~skipped


@dataclass(frozen=True, eq=False)
class MidpointSlope:
    """The slope whose Euler step is an implicit midpoint step of `field`.

    The slope k solves k = f(x + hk/2), so dk = (I − hJ/2)⁻¹·df, where df is the change of f with
    hk/2 held fixed. The backward pass solves that system, and never unrolls the iteration.

    Attributes:
        failed: The batch entries that need not converge.
        recompute: Evaluate the field again in the backward pass, and keep no graph for J.
    """

    field: Field
    step: float
    tolerance: float
    failed: Tensor
    recompute: bool

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        t = t + self.step / 2
        with torch.no_grad():
            midpoint, unsolved = solve_fixed_point(
                x, lambda z: self.field(t, z), self.step / 2, self.tolerance, self.failed
            )
            if unsolved.any():
                raise not_converged(self.step, unsolved)
            offset = midpoint - x
        slope = self.field(t, x + offset).masked_fill(self.failed[..., None, None], 0.0)
        if not slope.requires_grad:
            return slope
        pullback = None if self.recompute else self.linearise(t, midpoint)
        return _ImplicitGradient.apply(slope, t, midpoint.detach(), self, pullback)

    def linearise(self, t: Tensor, midpoint: Tensor) -> Pullback:
        """The map v ↦ Jᵀv, for the field's Jacobian J at `midpoint`."""
        with torch.enable_grad():
            probe = midpoint.detach().requires_grad_()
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
        midpoint: Tensor,
        rule: MidpointSlope,
        pullback: Pullback | None,
    ) -> Tensor:
        ctx.save_for_backward(t, midpoint)
        ctx.rule, ctx.pullback = rule, pullback
        return slope.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        rule = ctx.rule
        pullback = ctx.pullback or rule.linearise(*ctx.saved_tensors)
        # A gradient that is already broken passes through, for the optimiser's guard to see.
        skipped = rule.failed | ~grad.isfinite().flatten(-2).all(-1)
        solved, unsolved = solve_fixed_point(grad, pullback, rule.step / 2, rule.tolerance, skipped)
        if unsolved.any():
            raise not_converged(rule.step, unsolved, "gradient")
        return solved, None, None, None, None
