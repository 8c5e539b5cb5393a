"""The exact plan on the host, and its derivatives through the basis tree."""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_etpf.core.derivatives import goes_further, pulled_back
from torch_etpf.core.lazy import kernels
from torch_etpf.core.ordered_sums import Groups, running_sums
from torch_etpf.core.tracing import is_transformed
from torch_etpf.coupling.host import run_batch, to_device, to_host


class HostBasis(NamedTuple):
    """The spanning trees of B problems, laid out as `kernels.plan` describes."""

    ends: np.ndarray
    flows: np.ndarray

    @property
    def members(self) -> tuple[int, int]:
        """(B, M)."""
        return self.flows.shape[0], (self.flows.shape[1] + 1) // 2

    def node_values(self, edge_values: Tensor) -> np.ndarray:
        """Solve u_i + v_j = G_ij on the tree's edges, and return u and v as `(B, 2, M)`."""
        entries, size = self.members
        given = to_host(edge_values, self.flows.shape)
        solved = np.empty((entries, 2, size))
        run_batch(
            kernels("coupling", "plan").solve_trees,
            entries,
            4 * given.size,
            self.ends,
            given,
            solved,
        )
        return solved

    def transport(self, values: Tensor) -> Tensor:
        """Move CPU values `(*batch, M, D)` along the plan, outside autograd."""
        source = self.as_members(values)
        moved = np.empty_like(source)
        work = 4 * self.flows.size + 2 * source.size
        run_batch(kernels("coupling", "plan").transport, len(source), work, *self, source, moved)
        return to_device(moved, values.shape, values)

    def as_members(self, values: Tensor) -> np.ndarray:
        """Return values as a `(B, M, D)` array of the same dtype."""
        return to_host(values, (*self.members, values.shape[-1]), None)

    def subtrees(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An order `(B, 2M)` of the nodes, rows and then columns, that keeps subtrees together.

        With it come, for each edge, the two ends in that order of the subtree that hangs from it.
        They are swapped where the subtree starts with a column.
        """
        (entries, size), edges = self.members, range(self.flows.shape[1])
        each, rows, columns = np.arange(entries), self.ends[:, 0].T, self.ends[:, 1].T + size
        reached = np.zeros((entries, 2 * size), bool)
        reached[each, rows[0]] = True
        children = np.empty_like(rows)
        for edge in edges:
            children[edge] = np.where(reached[each, rows[edge]], columns[edge], rows[edge])
            reached[each, children[edge]] = True
        parents, counts = rows + columns - children, np.ones(reached.shape, np.int64)
        offsets, places = np.empty_like(rows), np.zeros_like(counts)
        for edge in reversed(edges):
            offsets[edge] = counts[each, parents[edge]]
            counts[each, parents[edge]] += counts[each, children[edge]]
        for edge in edges:
            places[each, children[edge]] = places[each, parents[edge]] + offsets[edge]
        first, count = places[each, children].T, counts[each, children].T
        swapped = size <= children.T
        return places.argsort(-1), first + count * swapped, first + count * ~swapped


def basis_flows(posterior: Tensor, prior: Tensor, basis: HostBasis) -> Tensor:
    """The flows as solved, `(*batch, 2M − 1)`, with their derivatives in the marginals."""
    if is_transformed(posterior) or is_transformed(prior):
        return _plain_flows(basis, posterior, prior)
    return _BasisFlows.apply(posterior, prior, basis)


def transported(values: Tensor, flows: Tensor, basis: HostBasis) -> Tensor:
    """The values `(*batch, M, D)` moved by `basis_flows`, with their derivatives in both."""
    if not on_host(values) or is_transformed(values) or is_transformed(flows):
        return _plain_transport(basis, values, flows)
    return _HostTransport.apply(values, flows, basis)


def on_host(values: Tensor) -> bool:
    """Whether the compiled kernels can move these values."""
    return values.is_cpu and values.element_size() >= 4


def take(values: Tensor, members: Tensor) -> Tensor:
    """The rows `members`, `(*batch, E)`, of values `(*batch, M, D)`."""
    return values.gather(-2, members.unsqueeze(-1).expand(*members.shape, values.shape[-1]))


def _indices(array: np.ndarray, like: Tensor) -> Tensor:
    shaped = array.astype(np.int64).reshape(*like.shape[:-1], array.shape[-1])
    return torch.from_numpy(shaped).to(like.device)


def _solved_flows(basis: HostBasis, like: Tensor) -> Tensor:
    return to_device(basis.flows.copy(), (*like.shape[:-1], basis.flows.shape[1]), like)


def _plain_flows(basis: HostBasis, posterior: Tensor, prior: Tensor) -> Tensor:
    """An edge carries what the subtree beneath it has to spare."""
    order, first, last = (_indices(array, posterior) for array in basis.subtrees())
    supplies = torch.cat([posterior, -prior], -1)
    changes = (supplies - supplies.detach()).gather(-1, order).unsqueeze(-1)
    places = torch.arange(order.shape[-1], device=order.device)
    sums = pad(running_sums(changes, places, len(places)).squeeze(-1), (1, 0))
    return _solved_flows(basis, posterior) + (sums.gather(-1, last) - sums.gather(-1, first))


def _plain_transport(basis: HostBasis, values: Tensor, flows: Tensor) -> Tensor:
    columns, order = _indices(basis.ends[:, 1], flows).sort(stable=True)
    rows = _indices(basis.ends[:, 0], flows).gather(-1, order)
    by_column = Groups(columns, values.shape[-2])
    flows = flows.gather(-1, order).unsqueeze(-1)
    totals = take(by_column.sum(flows), columns)
    light = totals <= kernels("coupling", "plan").NEGLIGIBLE
    shares = flows.detach().where(light, flows) / totals.detach().where(light, totals)
    return by_column.sum(shares.to(values.dtype) * take(values, rows))


class _BasisFlows(torch.autograd.Function):
    """The flows on a fixed basis, which are linear in the normalised marginals.

    With G = ∂L/∂flows, the solution of u_i + v_j = G_ij on the tree is ∂L/∂w = u and ∂L/∂p = v,
    up to a constant that the normalisation removes.
    """

    @staticmethod
    def forward(ctx: Any, posterior: Tensor, prior: Tensor, basis: HostBasis) -> Tensor:
        ctx.basis = basis
        ctx.save_for_backward(posterior, prior)
        return _solved_flows(basis, posterior)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        basis, marginals = ctx.basis, ctx.saved_tensors
        if goes_further(gradient):
            return *pulled_back(functools.partial(_plain_flows, basis), marginals, [gradient]), None
        shape = marginals[0].shape
        solved = to_device(basis.node_values(gradient), (-1, 2, shape[-1]), gradient)
        return solved[:, 0].reshape(shape), solved[:, 1].reshape(shape), None


class _HostTransport(torch.autograd.Function):
    """`HostBasis.transport` with gradients, in no more memory than the values take."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, flows: Tensor, basis: HostBasis) -> Tensor:
        ctx.basis = basis
        ctx.save_for_backward(values, flows)
        return basis.transport(values)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        basis, (values, flows) = ctx.basis, ctx.saved_tensors
        if goes_further(gradient):
            plain = functools.partial(_plain_transport, basis)
            return *pulled_back(plain, (values, flows), [gradient]), None
        source, incoming = basis.as_members(values), basis.as_members(gradient)
        by_value, by_flow = np.empty_like(source), np.empty_like(basis.flows)
        work = 8 * by_flow.size + 4 * source.size
        arguments = (*basis, source, incoming, by_value, by_flow)
        run_batch(kernels("coupling", "plan").transport_backward, len(source), work, *arguments)
        return (
            to_device(by_value, values.shape, values),
            to_device(by_flow, flows.shape, flows),
            None,
        )
