"""The exact plan on the host, and its derivatives through the basis tree."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torch_etpf.core.lazy import kernels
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


class BasisFlows(torch.autograd.Function):
    """The flows on a fixed basis, which are linear in the normalised marginals.

    With G = ∂L/∂flows, the solution of u_i + v_j = G_ij on the tree is ∂L/∂w = u and ∂L/∂p = v,
    up to a constant that the normalisation removes.
    """

    @staticmethod
    def forward(ctx: Any, posterior: Tensor, prior: Tensor, basis: HostBasis) -> Tensor:
        ctx.basis, ctx.shape = basis, posterior.shape
        shape = (*posterior.shape[:-1], basis.flows.shape[1])
        return to_device(basis.flows.copy(), shape, posterior)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        solved = to_device(ctx.basis.node_values(gradient), (-1, 2, ctx.shape[-1]), gradient)
        return solved[:, 0].reshape(ctx.shape), solved[:, 1].reshape(ctx.shape), None


class HostTransport(torch.autograd.Function):
    """`HostBasis.transport` with gradients, in no more memory than the values take."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, flows: Tensor, basis: HostBasis) -> Tensor:
        ctx.basis = basis
        ctx.save_for_backward(values, flows)
        return basis.transport(values)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        basis, (values, flows) = ctx.basis, ctx.saved_tensors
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
