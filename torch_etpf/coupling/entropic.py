"""The steps of an entropic solve: anneal, polish, differentiate and repair.

With the cost and the potentials f and g in units of ε, the plan is
t_ij = w_i p_j exp(f_i + g_j − c_ij). Given g, the f that meets the row sums is explicit, so only g
is solved for.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_etpf.core.derivatives import implicit
from torch_etpf.core.tracing import is_traced

_LONGEST = 16.0  # The largest cost that geomloss sees, in units of the mean cost.
_NEWTON_STEPS = 200


class Scaled(NamedTuple):
    """A problem whose cost is in units of ε."""

    cost: Tensor
    log_posterior: Tensor
    log_prior: Tensor

    @classmethod
    def of(cls, cost: Tensor, posterior: Tensor, prior: Tensor) -> "Scaled":
        """Take logarithms of the weights, with a floor that keeps gradients finite."""
        floor = torch.finfo(cost.dtype).tiny ** 0.5
        return cls(cost, posterior.clamp_min(floor).log(), prior.clamp_min(floor).log())

    def detach(self) -> "Scaled":
        """The same problem as a constant."""
        return Scaled(*(part.detach() for part in self))

    def row_potential(self, columns: Tensor) -> Tensor:
        """The f that meets the row sums."""
        return -((self.log_prior + columns).unsqueeze(-2) - self.cost).logsumexp(-1)

    def scores(self, rows: Tensor) -> Tensor:
        """log w_i + f_i − c_ij."""
        return (self.log_posterior + rows).unsqueeze(-1) - self.cost

    def shares(self, columns: Tensor) -> Tensor:
        """The plan with each column normalised."""
        return self.scores(self.row_potential(columns)).softmax(-2)

    def residual(self, rows: Tensor, columns: Tensor) -> Tensor:
        """log(p_j / Σ_i t_ij), which is also one Sinkhorn step for g."""
        return -self.scores(rows).logsumexp(-2) - columns

    def jacobian(self, columns: Tensor, damping: Tensor | float) -> Tensor:
        """−∂ residual / ∂g, with its null direction (a constant) removed and a ridge added."""
        by_row = ((self.log_prior + columns).unsqueeze(-2) - self.cost).softmax(-1)
        by_column = self.shares(columns)
        # Products of smaller entries are subnormal, which slows the CPU many times over.
        small = torch.finfo(columns.dtype).eps ** 2
        matrix = self.log_prior.exp().unsqueeze(-2) - (
            (by_column * (by_column > small)).mT @ (by_row * (by_row > small))
        )
        ridge = damping + 16 * torch.finfo(columns.dtype).eps
        matrix.diagonal(dim1=-2, dim2=-1).add_(1 + ridge)
        return matrix


def check_settings(regularization: float, iterations: int) -> None:
    """Refuse settings that geomloss cannot run."""
    if not 0 < regularization < math.inf:
        raise ValueError(
            f"regularization must be positive and finite, not {regularization}. For none at all, "
            "use ExactCoupling."
        )
    if not isinstance(iterations, int) or iterations < 1:
        raise ValueError(f"iterations must be a positive integer, not {iterations!r}.")


def anneal(
    cost: Tensor, posterior: Tensor, prior: Tensor, regularization: float, iterations: int
) -> tuple[Tensor, Tensor]:
    """Return geomloss's row and column potentials for a cost of least entry 0 and mean 1."""
    from geomloss import ot

    if cost.numel() == 0:
        return torch.zeros_like(posterior), torch.zeros_like(prior)
    # geomloss takes one schedule from the range of the whole batch. Giving every entry the same
    # range keeps it independent of its batch-mates.
    longest = cost == cost.amax((-2, -1), keepdim=True)
    size = cost.shape[-1]
    result = ot.solve_batch(
        cost.detach().clamp_max(_LONGEST).masked_fill_(longest, _LONGEST).reshape(-1, size, size),
        a=posterior.detach().reshape(-1, size),
        b=prior.detach().reshape(-1, size),
        reg=float(regularization),
        max_iter=iterations,
    )
    return result.potential_a.reshape(prior.shape), result.potential_b.reshape(prior.shape)


class _Iterate(NamedTuple):
    columns: Tensor
    residual: Tensor
    error: Tensor
    objective: Tensor

    @classmethod
    def at(cls, problem: Scaled, columns: Tensor) -> "_Iterate":
        rows = problem.row_potential(columns)
        residual, prior = problem.residual(rows, columns), problem.log_prior.exp()
        error = ((problem.log_prior - residual).exp() - prior).abs().sum(-1, keepdim=True)
        objective = (problem.log_posterior.exp() * rows + prior * columns).sum(-1, keepdim=True)
        return cls(columns, residual, error, objective)


def polish(problem: Scaled, columns: Tensor) -> tuple[Tensor, Tensor]:
    """Maximise the dual by damped Newton steps, and return g and whether it converged.

    Sinkhorn's own iteration would take thousands of steps to reach the accuracy that an implicit
    gradient needs. Each batch entry has its own damping, and stops on its own.
    """
    precision = torch.finfo(columns.dtype).eps
    best = _Iterate.at(problem, columns)
    damping = torch.ones_like(best.error)
    for _ in range(_NEWTON_STEPS):
        size = 1 + (problem.log_prior.exp() * best.columns.abs()).sum(-1, keepdim=True)
        active = ~(best.error <= precision**0.75 + 8 * precision * size)
        if not active.any():
            break
        matrix = problem.jacobian(best.columns, 0.1 * damping * best.error)
        step = torch.linalg.solve_ex(matrix, best.residual.unsqueeze(-1)).result.squeeze(-1)
        trial = _Iterate.at(problem, best.columns + step)
        # Near the maximum the gain drowns in round-off, and the marginals' error decides.
        gain, noise = trial.objective - best.objective, 16 * precision * size
        better = active & ((gain > noise) | ((gain >= -noise) & (trial.error < best.error)))
        best = _Iterate(*(torch.where(better, *pair) for pair in zip(trial, best, strict=True)))
        damping = torch.where(better, damping / 4, damping * 8).clamp_max(1 / precision)
    return best.columns, ~active.squeeze(-1)


def attach_gradient(problem: Scaled, columns: Tensor) -> Tensor:
    """Return the converged g, differentiable in the cost and the marginals."""
    return implicit(columns, _newton_step, "The Sinkhorn plan", *problem)


def _newton_step(columns: Tensor, *parts: Tensor) -> Tensor:
    problem = Scaled(*parts)
    residual = problem.residual(problem.row_potential(columns), columns)
    matrix = problem.detach().jacobian(columns.detach(), 0.0)
    return torch.linalg.solve_ex(matrix, residual.unsqueeze(-1)).result.squeeze(-1)


def repair(shares: Tensor, posterior: Tensor, prior: Tensor) -> Tensor:
    """Make the row sums exact (Altschuler, Weed and Rigollet 2017).

    Rows with too much mass are scaled down, and the rows that fall short fill what that takes from
    each column. The change is within the solver's tolerance, so it carries no gradient.
    """
    fixed, posterior, prior = shares.detach(), posterior.detach(), prior.detach()
    sent = (fixed @ prior.unsqueeze(-1)).squeeze(-1)
    kept = torch.where(sent > posterior, posterior / sent, 1).unsqueeze(-1) * fixed
    shortfall = (posterior - sent).clamp_min(0)
    total = shortfall.sum(-1, keepdim=True)
    donors = torch.where(total > 0, shortfall / total, posterior)
    repaired = kept + donors.unsqueeze(-1) * (1 - kept.sum(-2, keepdim=True)).clamp_min(0)
    return repaired + (shares - fixed) if is_traced(shares) else repaired
