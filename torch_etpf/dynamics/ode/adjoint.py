"""Gradients from the adjoint equation, which stores only the members at each step.

With a = ∂loss/∂x and g = ∂loss/∂θ, the backward pass solves x′ = f, a′ = −aᵀ·∂f/∂x and
g′ = −aᵀ·∂f/∂θ for the tuple (x, a, *g).
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from torch_etpf.core.errors import NumericalError
from torch_etpf.core.no_gradient import without_gradient
from torch_etpf.core.tracing import backward_only
from torch_etpf.dynamics.calls import Field

# From a field, a state and some times to the state at each of those times.
Solver = Callable[[Any, Any, Tensor], Any]


def with_adjoint(
    field: Field,
    particles: Tensor,
    grid: Tensor,
    solvers: tuple[Solver, Solver],
    sources: list[Tensor],
) -> Tensor:
    """The members at the end of `grid`.

    Args:
        solvers: For the members over the whole grid, and for the tuple back over one step.
        sources: Tensors on which the field may depend, besides those that it is seen to use.
    """
    _check_repeatable(field, grid[0], _plain(particles))
    # The field may use other tensors at other times.
    slopes = (field(time, particles.detach()) for time in grid)
    leaves = _leaves(map(_plain, itertools.chain(slopes, sources)))
    # This leads back to the members' graph, without holding on to their values.
    links = [particles[..., :0].clone(), *leaves]
    return _Adjoint.apply(field, grid, solvers, links, particles, *leaves)


def _plain(tensor: Tensor) -> Tensor:
    """The forward pass would drop the tangent of a tensor that the field has captured."""
    return backward_only(tensor, "adjoint=True", "Turn it off.")


class _Adjoint(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        field: Field,
        grid: Tensor,
        solvers: tuple[Solver, Solver],
        links: list[Tensor],
        particles: Tensor,
        *leaves: Tensor,
    ) -> Tensor:
        path = solvers[0](field, particles, grid)
        # The leaves themselves are needed, where saving may hand back copies.
        ctx.field, ctx.solver, ctx.leaves, ctx.links = field, solvers[1], leaves, links
        ctx.save_for_backward(grid, path, *leaves)
        return path[-1].clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        grid, path, *_ = ctx.saved_tensors
        field = _augmented(ctx.field, ctx.leaves, path.dtype)
        gradients = _solved_back(ctx.solver, field, grid, path, _plain(grad), ctx.leaves)
        if torch.is_grad_enabled():
            # Under create_graph=True, a second derivative would leave these out in silence.
            what, advice = "A gradient from adjoint=True", "Use checkpoint=True."
            sources = grad, *ctx.links
            gradients = [without_gradient(each, what, advice, grad, *sources) for each in gradients]
        return None, None, None, None, *gradients


@torch.no_grad()
def _solved_back(
    solver: Solver, field: Any, grid: Tensor, path: Tensor, grad: Tensor, leaves: tuple[Tensor, ...]
) -> list[Tensor]:
    """The gradients of the first members and of the leaves, from `grad` of the last members."""
    gradients = [grad, *map(torch.zeros_like, leaves)]
    try:
        # Every step restarts the reversed state, which diverges if the model dissipates.
        for index in range(len(grid) - 1, 0, -1):
            times = grid[index - 1 : index + 1].flip(0)
            _, *solved = solver(field, (path[index], *gradients), times)
            gradients = [each[-1] for each in solved]
    except NumericalError:
        # A broken gradient passes on as from any other layer, for the optimiser's guard to see.
        return [torch.full_like(each, torch.nan) for each in gradients]
    return gradients


def _augmented(field: Field, leaves: tuple[Tensor, ...], dtype: torch.dtype) -> Callable[..., Any]:
    def slopes(t: Tensor, state: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        # torchdiffeq joins the tuple in its widest dtype.
        x, adjoint = state[0].detach().to(dtype).requires_grad_(), state[1].to(dtype)
        with torch.enable_grad():
            slope = field(t, x)
        if not slope.requires_grad:
            return slope, *map(torch.zeros_like, state[1:])
        # The graph of a tensor that the field has captured is used again.
        pulled = torch.autograd.grad(
            slope, (x, *leaves), -adjoint, retain_graph=True, materialize_grads=True
        )
        return slope.detach(), *pulled

    return slopes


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
