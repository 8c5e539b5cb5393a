"""One noiseless stretch of an ODE, through torchdiffeq."""

import functools
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint
from torchdiffeq import odeint

from torch_etpf.dynamics.calls import Field
from torch_etpf.dynamics.ode.adams import NEWEST_SHARE, adams_moulton
from torch_etpf.dynamics.ode.adaptive import AdaptiveSolver
from torch_etpf.dynamics.ode.adjoint import Solver, with_adjoint
from torch_etpf.dynamics.ode.explicit_adams import adams_bashforth
from torch_etpf.dynamics.ode.fixed_point import TOLERANCE
from torch_etpf.dynamics.ode.implicit import ImplicitSlope

IMPLICIT_ADAMS = ("implicit_adams", "fixed_adams")
EXPLICIT_STEPS = ("midpoint", "rk4", "euler", "heun2", "heun3")
FIXED_METHODS = (*EXPLICIT_STEPS, "implicit_midpoint", "explicit_adams", *IMPLICIT_ADAMS)
ADAPTIVE_METHODS = ("dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun", "scipy_solver")


@dataclass(frozen=True, eq=False)
class Integration:
    """How to integrate `field` over `duration`, in `count` steps or with steps at most that long.

    torchdiffeq casts times to the state's dtype, so it only ever sees the time since the start.

    Attributes:
        window: The earliest and the latest time that the field is given.
        failed: The batch entries whose results are discarded.
        recompute: Whether to repeat this stretch in the backward pass, and keep no graph.
        adjoint_sources: With the adjoint method, tensors on which the field may depend.
    """

    field: Field
    method: str
    rtol: float | None
    atol: float | None
    failed: Tensor
    recompute: bool
    adjoint_sources: list[Tensor] | None
    window: tuple[float, float] = (-math.inf, math.inf)
    duration: float = 1.0
    count: int = 1

    def __call__(self, particles: Tensor, start: float) -> Tensor:
        if self.recompute:
            return checkpoint(self._integrated, particles, start, use_reentrant=False)
        return self._integrated(particles, start)

    def _integrated(self, particles: Tensor, start: float) -> Tensor:
        # An entry that is set aside stands still. If it overflowed, NaN would reach the gradient.
        adaptive, masks = self.method in ADAPTIVE_METHODS, bool(self.failed.any())

        def field(elapsed: Tensor, x: Tensor) -> Tensor:
            slope = self.field((elapsed.double() + start).clamp(*self.window), x)
            return slope.masked_fill(self.failed[..., None, None], 0.0) if masks else slope

        grid = torch.linspace(
            0, self.duration, self.count + 1, dtype=torch.float64, device=particles.device
        )
        forward: Solver = functools.partial(self._on_grid, grid)
        if adaptive:
            forward = self._adaptive_solver(particles.dtype)
        if self.adjoint_sources is None or not torch.is_grad_enabled():
            return forward(field, particles, grid[:: self.count])[-1]
        # A single step has no earlier slopes for an Adams rule.
        one_step = functools.partial(
            odeint, method="rk4" if "adams" in self.method else self.method
        )
        solvers = forward, forward if adaptive else one_step
        return with_adjoint(field, particles, grid, solvers, self.adjoint_sources)

    def _on_grid(self, grid: Tensor, field: Field, particles: Tensor, times: Tensor) -> Tensor:
        """The members at `times`, which are the whole grid or its two ends."""
        method = self.method
        if "adams" in method:
            path = self._adams(field, particles, grid)
            return torch.stack([next(path), *deque(path, len(times) - 1)])
        if method == "implicit_midpoint":
            field, method = self._implicit(field, particles, 0.5, 0.5), "euler"
        options = {"grid_constructor": lambda *_: grid}
        return odeint(field, particles, times, method=method, options=options)

    def _adams(self, field: Field, particles: Tensor, grid: Tensor) -> Iterator[Tensor]:
        if self.method in IMPLICIT_ADAMS:
            return adams_moulton(self._implicit(field, particles, 1, NEWEST_SHARE), particles, grid)
        return adams_bashforth(field, particles, grid, self.duration / self.count, self.failed)

    def _implicit(self, field: Field, like: Tensor, node: float, share: float) -> ImplicitSlope:
        return ImplicitSlope(
            field=field,
            method=self.method,
            step=self.duration / self.count,
            node=node,
            share=share,
            tolerance=self.rtol or TOLERANCE.get(like.dtype, 1e-2),
            failed=self.failed,
            recompute=self.recompute,
        )

    def _adaptive_solver(self, dtype: torch.dtype) -> AdaptiveSolver:
        rtol, atol = (1e-7, 1e-9) if dtype == torch.float64 else (1e-5, 1e-7)
        step = self.duration / self.count
        return AdaptiveSolver(self.method, self.rtol or rtol, self.atol or atol, step)
