"""What a solver returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_etpf.core.no_gradient import without_gradient
from torch_etpf.core.ordered_sums import cumulative_mass
from torch_etpf.core.tracing import has_tangent
from torch_etpf.coupling.problem import TransportProblem


class Coupling(ABC):
    """A transport plan T whose rows sum to the posterior weights w and columns to the prior's p.

    `dense()`, `cost` and `transport()` are differentiable. The other results are not.

    Attributes:
        problem: The problem that was solved.
    """

    problem: TransportProblem

    @staticmethod
    def from_dense(
        problem: TransportProblem, plan: Tensor, posterior_potential: Tensor
    ) -> "Coupling":
        """Wrap a plan `(*batch, M, M)` and its row potential, for a solver of your own.

        It counts as converged if it meets both marginals.
        """
        posterior, prior = problem.marginals()
        if not (plan.requires_grad or has_tangent(plan)):
            advice = "Use ExactCoupling, or gradient='moments' with more members than components."
            plan = without_gradient(plan, "This solver's plan", advice, posterior, prior)
        totals = plan.sum(-2, keepdim=True)
        filled = totals > 0
        shares = torch.where(filled, plan / torch.where(filled, totals, 1), posterior[..., None])
        miss = (plan.sum(-1) - posterior).abs() + (plan.sum(-2) - prior).abs()
        converged = miss.sum(-1) < torch.finfo(plan.dtype).eps ** 0.5
        return DenseCoupling(problem, shares, posterior_potential.detach(), converged)

    @abstractmethod
    def dense(self) -> Tensor:
        """Return T as a matrix, `(*batch, M, M)`. More than 2²⁷ entries are refused."""

    @abstractmethod
    def transport(self, values: Tensor) -> Tensor:
        """Give member j the value Σ_i t_ij values_i / p_j; `(*batch, M, D)` in and out.

        The result is always a convex combination. Where p_j = 0 it is the limit as p_j → 0
        with the posterior weights fixed.
        """

    @abstractmethod
    def sample(self, uniforms: Tensor) -> Tensor:
        """Draw a row i for each column j with probability t_ij / p_j.

        Args:
            uniforms: One number in [0, 1) per column, `(*batch, M)`.

        Returns:
            The rows, as integers `(*batch, M)`.
        """

    @property
    @abstractmethod
    def cost(self) -> Tensor:
        """Σ t_ij c_ij, `(*batch,)`."""

    @property
    @abstractmethod
    def duality_gap(self) -> Tensor:
        """A bound on how far `cost` lies above the least possible cost, `(*batch,)`."""

    @property
    @abstractmethod
    def converged(self) -> Tensor:
        """Whether the solver met its tolerance, as booleans `(*batch,)`."""

    @property
    @abstractmethod
    def posterior_potential(self) -> Tensor:
        """The rows' dual variables u, `(*batch, M)`."""

    @property
    @abstractmethod
    def prior_potential(self) -> Tensor:
        """The columns' dual variables v, `(*batch, M)`, with u_i + v_j ≤ c_ij for all pairs."""

    def _check_members(self, name: str, tensor: Tensor, trailing: int) -> None:
        expected = self.problem.particles.shape[:-1]
        fits = tensor.shape[: tensor.ndim - trailing] == expected and not (
            trailing and tensor.shape[-1] == 0
        )
        if not (fits and tensor.is_floating_point()):
            shape = ", ".join([*map(str, expected), *["D"] * trailing])
            raise ValueError(
                f"{name} must be floating point with shape ({shape}), not {tensor.dtype} with "
                f"shape {tuple(tensor.shape)}."
            )


@dataclass(frozen=True, eq=False)
class DenseCoupling(Coupling):
    """A plan stored as the matrix of shares t_ij / p_j, whose columns sum to one."""

    problem: TransportProblem
    shares: Tensor
    _potential: Tensor
    _converged: Tensor

    def dense(self) -> Tensor:
        return self.shares * self.problem.marginals()[1].unsqueeze(-2)

    def transport(self, values: Tensor) -> Tensor:
        self._check_members("values", values, trailing=1)
        # Centring keeps the shares' round-off from being multiplied by a far-off origin.
        posterior = self.problem.marginals()[0].to(values.dtype)
        centre = (posterior.unsqueeze(-2) @ values).detach()
        return centre + self.shares.to(values.dtype).mT @ (values - centre)

    def sample(self, uniforms: Tensor) -> Tensor:
        self._check_members("uniforms", uniforms, trailing=0)
        cumulative = cumulative_mass(self.shares.detach().mT)
        totals = cumulative[..., -1:]
        passed = (cumulative <= uniforms.unsqueeze(-1) * totals) & (cumulative < totals)
        return passed.sum(-1)

    @property
    def cost(self) -> Tensor:
        return (self.dense() * self.problem.cost_matrix()).sum((-2, -1))

    @property
    def duality_gap(self) -> Tensor:
        slack = self.problem.cost_matrix().detach() - self._potential.unsqueeze(-1)
        return (self.dense().detach() * (slack - slack.amin(-2, keepdim=True))).sum((-2, -1))

    @property
    def converged(self) -> Tensor:
        return self._converged

    @property
    def posterior_potential(self) -> Tensor:
        return self._potential

    @property
    def prior_potential(self) -> Tensor:
        return (self.problem.cost_matrix().detach() - self._potential.unsqueeze(-1)).amin(-2)
