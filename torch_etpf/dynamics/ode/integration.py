"""One noiseless stretch of an ODE, through torchdiffeq."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torchdiffeq import odeint, odeint_adjoint

from torch_etpf.core.errors import NumericalError
from torch_etpf.core.no_gradient import without_gradient
from torch_etpf.dynamics.calls import Field, time_tensor
from torch_etpf.dynamics.ode.implicit import TOLERANCE, MidpointSlope

FIXED_METHODS = (
    *("midpoint", "implicit_midpoint", "rk4", "euler", "heun2", "heun3"),
    *("explicit_adams", "implicit_adams", "fixed_adams"),
)
ADAPTIVE_METHODS = ("dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun", "scipy_solver")


@dataclass(frozen=True, eq=False)
class Integration:
    """How to integrate `field` over `duration`, in `count` steps or with steps at most that long.

    torchdiffeq casts times to the state's dtype, so it only ever sees the time since the start.

    Attributes:
        window: The earliest and the latest time that the field is given.
        failed: The batch entries whose results are discarded.
        recompute: Whether the caller checkpoints this stretch.
        adjoint_sources: With the adjoint method, tensors on which the field may depend.
    """

    field: Field
    window: tuple[float, float]
    method: str
    duration: float
    count: int
    rtol: float | None
    atol: float | None
    failed: Tensor
    recompute: bool
    adjoint_sources: list[Tensor] | None

    def __call__(self, particles: Tensor, start: float) -> Tensor:
        def field(elapsed: Tensor, x: Tensor) -> Tensor:
            return self.field((elapsed.double() + start).clamp(*self.window), x)

        if self.method in ADAPTIVE_METHODS:
            return self._adaptive(field, particles)
        if self.method != "implicit_midpoint":
            return self._solve(field, particles, method=self.method)
        tolerance = self.rtol or TOLERANCE.get(particles.dtype, 1e-2)
        step = self.duration / self.count
        slope = MidpointSlope(field, step, tolerance, self.failed, self.recompute)
        return self._solve(slope, particles, method="euler")

    def _solve(self, field: Field, particles: Tensor, **settings: Any) -> Tensor:
        grid = torch.linspace(
            0, self.duration, self.count + 1, dtype=torch.float64, device=particles.device
        )
        if self.adjoint_sources is not None and torch.is_grad_enabled():
            _check_repeatable(field, grid[0], particles)
            # The field may use other tensors at other times.
            slopes = (field(time, particles.detach()) for time in grid)
            sources = itertools.chain(slopes, self.adjoint_sources)
            # Every grid point restarts the reversed state, which diverges if the model dissipates.
            return odeint_adjoint(
                field, particles, grid, adjoint_params=_leaves(sources), **settings
            )[-1].clone()
        if self.method in FIXED_METHODS:
            settings["options"] = {"grid_constructor": lambda *_: grid}
        return odeint(field, particles, grid[:: self.count], **settings)[-1]

    def _adaptive(self, field: Field, particles: Tensor) -> Tensor:
        single = particles.dtype != torch.float64
        settings = {
            "method": self.method,
            "rtol": self.rtol or (1e-5 if single else 1e-7),
            "atol": self.atol or (1e-7 if single else 1e-9),
        }
        options = {"max_step": self.duration / self.count}
        frozen = self.failed[..., None, None]

        def active(t: Tensor, x: Tensor) -> Tensor:
            return field(t, x).masked_fill(frozen, 0.0)

        if self.method == "scipy_solver":
            return self._through_scipy(active, particles, options=options, **settings)
        norm = _WorstError()
        try:
            return self._solve(active, particles, options={**options, "norm": norm}, **settings)
        except AssertionError as error:
            if not str(error).startswith(("underflow in dt", "non-finite values", "max_num_steps")):
                raise
            raise self._stalled(norm.worst_entries()) from error

    def _through_scipy(self, field: Field, particles: Tensor, **settings: Any) -> Tensor:
        times = particles.new_tensor([0.0, self.duration], dtype=torch.float64)
        with torch.no_grad():
            path = odeint(field, particles.detach(), times, **settings)
        if path.shape != (2, *particles.shape):
            raise self._stalled(None)
        slope = field(time_tensor(0.0, particles), particles)
        return without_gradient(
            path[-1], "The method 'scipy_solver'", "Use 'dopri5'.", particles, slope
        )

    def _stalled(self, entries: Tensor | None) -> NumericalError:
        return NumericalError(
            f"The dynamics' {self.method} steps shrank to nothing. The solution blows up, or the "
            "vector field is not finite.",
            entries,
        )


class _WorstError:
    """The maximum norm, under which every member meets the tolerance whatever its batch-mates."""

    last: Tensor | None = None

    def __call__(self, errors: Tensor) -> Tensor:
        self.last = errors.detach()
        return errors.abs().max()

    def worst_entries(self) -> Tensor | None:
        if self.last is None:
            return None
        errors = self.last.abs().nan_to_num(torch.inf, torch.inf).amax((-2, -1))
        return errors == errors.max()


@torch.no_grad()
def _check_repeatable(field: Field, time: Tensor, particles: Tensor) -> None:
    first, second = field(time, particles), field(time, particles)
    if (first - second).norm() > 1e-5 * first.norm():
        raise ValueError(
            "adjoint=True needs a vector field that gives the same result twice, and this one is "
            "random, as with dropout. Use checkpoint=True."
        )


def _leaves(tensors: Iterable[Tensor]) -> tuple[Tensor, ...]:
    """The tensors to which gradients flow from `tensors`, also those that a closure captured."""
    return tuple({id(leaf): leaf for tensor in tensors for leaf in _leaves_of(tensor)}.values())


def _leaves_of(tensor: Tensor) -> Iterator[Tensor]:
    nodes, seen = [tensor.view_as(tensor).grad_fn], set()
    while nodes:
        node = nodes.pop()
        if node is not None and node not in seen:
            seen.add(node)
            nodes.extend(earlier for earlier, _ in node.next_functions)
            if hasattr(node, "variable"):
                yield node.variable
