"""The entropic solver."""

import warnings

import torch
from torch import Tensor, nn

from torch_etpf.core.errors import FilterWarning, NumericalError
from torch_etpf.coupling import entropic
from torch_etpf.coupling.problem import TransportProblem
from torch_etpf.coupling.result import Coupling, DenseCoupling


class SinkhornCoupling(nn.Module):
    """The entropic coupling, which minimises Σ t_ij c_ij + ε KL(T ‖ w pᵀ) (Cuturi 2013).

    geomloss anneals the potentials, a few Newton steps make them converge, and a last repair
    makes both marginals exact, and with them the posterior mean. The plan is smooth in the
    particles, the cost and both marginals, and is differentiated implicitly, so the backward
    pass keeps no iterations. All work stays on the particles' device, in O(M²) memory:
    a batch of more than 2²⁷ pairs (one problem of 11,585 members) is refused.

    The plan is blurred, so transported members lose some spread. If the Newton steps do not
    converge, the plan still meets its marginals, but `converged` is false and a warning is given.

    Args:
        regularization: ε as a fraction of the mean cost between two prior members, so that it is
            free of the state's units.
        iterations: The number of geomloss iterations.
    """

    def __init__(self, regularization: float = 0.01, iterations: int = 20) -> None:
        super().__init__()
        entropic.check_settings(regularization, iterations)
        self.regularization = regularization
        self.iterations = iterations

    def extra_repr(self) -> str:
        return f"regularization={self.regularization}, iterations={self.iterations}"

    def forward(self, problem: TransportProblem) -> Coupling:
        """Solve every problem of the batch."""
        posterior, prior = problem.marginals()
        cost, unit = _relative_cost(problem, posterior, prior)
        scaled = entropic.Scaled.of(cost / self.regularization, posterior, prior)
        _, start = entropic.anneal(cost, posterior, prior, self.regularization, self.iterations)
        columns, converged = entropic.polish(scaled.detach(), start / self.regularization)
        if not converged.all():
            warnings.warn(
                "The Sinkhorn plan did not converge, so its gradient is approximate. Raise "
                "regularization, or use float64 or ExactCoupling.",
                FilterWarning,
                stacklevel=2,
            )
        columns = entropic.attach_gradient(scaled, columns)
        shares = entropic.repair(scaled.shares(columns), posterior, prior)
        potential = scaled.row_potential(columns) * self.regularization * unit
        return DenseCoupling(problem, shares, potential.detach(), converged)

    @torch.no_grad()
    def potential(self, problem: TransportProblem) -> Tensor:
        """Return geomloss's posterior potential, `(*batch, M)`: all that a warm start needs."""
        posterior, prior = problem.marginals()
        cost, unit = _relative_cost(problem, posterior, prior)
        rows, _ = entropic.anneal(cost, posterior, prior, self.regularization, self.iterations)
        return rows * unit


def _relative_cost(
    problem: TransportProblem, posterior: Tensor, prior: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the cost with least entry 0 and mean 1 under the prior, and its unit `(*batch, 1)`."""
    cost = problem.cost_matrix()
    if problem.cost is not None:
        cost = cost - cost.amin((-2, -1), keepdim=True)
    unit = (prior.unsqueeze(-2) @ cost @ prior.unsqueeze(-1)).squeeze(-1)
    valid = ((posterior >= 0) & (prior >= 0) & unit.isfinite()).all(-1)
    if not valid.all():
        raise NumericalError(
            "The transport problem has a cost or weights that are not finite. Check the "
            "particles and the likelihood, and rescale a state whose square overflows.",
            entries=~valid,
        )
    unit = torch.where(unit > 0, unit, 1)
    return cost / unit.unsqueeze(-1), unit
