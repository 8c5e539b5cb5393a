"""Random-walk Metropolis moves for tempering."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_etpf.analysis.algebra.factors import covariance_factor
from torch_etpf.core.context import Context
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.no_gradient import without_gradient
from torch_etpf.likelihood.bound import BoundLikelihood

_TARGET_ACCEPTANCE = 0.3


def metropolis_moves(
    ensemble: Ensemble,
    log_prior: Callable[[Tensor], Tensor],
    bound: BoundLikelihood,
    moves: int,
    context: Context,
) -> Ensemble:
    """Move each member by a kernel that keeps prior × likelihood.

    Proposals have the ensemble's covariance. Their scale follows the acceptance rate, since that
    covariance is far too wide for a posterior with several modes.
    """
    start = particles = ensemble.particles
    factor = covariance_factor(ensemble).detach()
    scale = start.new_full((*ensemble.batch_shape, 1, 1), 2.38 / start.shape[-1] ** 0.5)
    first = current = _log_target(particles, particles, log_prior, bound)
    with torch.no_grad():
        for _ in range(moves):
            draws = context.normal("proposal", (*current.shape, factor.shape[-2]), start)
            proposal = particles + scale * (draws @ factor)
            proposed = _log_target(proposal, particles, log_prior, bound)
            threshold = context.uniform("acceptance", current.shape, start).log()
            accepted = proposed - current > threshold
            particles = torch.where(accepted.unsqueeze(-1), proposal, particles)
            current = torch.where(accepted, proposed, current)
            rate = accepted.to(start.dtype).mean(-1)[..., None, None]
            scale = scale * (rate / _TARGET_ACCEPTANCE).clamp(0.25, 2.0)
    moved = without_gradient(particles, "A Metropolis move", "Leave out log_prior.", start, first)
    return ensemble.with_particles(moved)


def _log_target(
    points: Tensor, fallback: Tensor, log_prior: Callable[[Tensor], Tensor], bound: BoundLikelihood
) -> Tensor:
    prior = log_prior(points)
    if prior.shape != points.shape[:-1]:
        raise ValueError(
            f"log_prior must give one value per member, {tuple(points.shape[:-1])}, not "
            f"{tuple(prior.shape)}. Sum it over the components."
        )
    # The likelihood need not be defined where the prior is zero.
    possible = prior > -torch.inf
    scores = bound.log_prob(torch.where(possible.unsqueeze(-1), points, fallback))
    return torch.where(possible, prior + scores, -torch.inf)
