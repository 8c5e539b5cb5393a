"""Weighting members by a likelihood."""

import torch
from torch import Tensor

from torch_etpf.analysis.update import Update
from torch_etpf.core.assembly import reweighted
from torch_etpf.core.checks import all_finite
from torch_etpf.core.ensemble import Ensemble, effective_size
from torch_etpf.core.errors import NumericalError
from torch_etpf.core.tracing import is_traced
from torch_etpf.likelihood.bound import BoundLikelihood


def log_likelihoods(ensemble: Ensemble, bound: BoundLikelihood) -> Tensor:
    """Each member's log-likelihood, with its shape checked."""
    values = bound.log_prob(ensemble.particles)
    if values.shape != ensemble.log_weights.shape:
        raise ValueError(
            f"The likelihood gave log-densities of shape {tuple(values.shape)} for particles of "
            f"shape {tuple(ensemble.particles.shape)}. It must give one per member."
        )
    return values.to(ensemble.particles.dtype)


def reweight(ensemble: Ensemble, bound: BoundLikelihood) -> tuple[Tensor, Tensor]:
    """The posterior log-weights, and the log-evidence."""
    return normalised(ensemble.log_weights + log_likelihoods(ensemble, bound))


def normalised(log_joint: Tensor) -> tuple[Tensor, Tensor]:
    """Normalised log-weights, and the logarithm of the total that they had."""
    log_weights = log_joint.log_softmax(-1)
    if is_traced(log_joint):
        log_total = log_joint.logsumexp(-1)
        # The value below, so that a run gives the same bits with and without gradients.
        exact = log_joint.detach().amax(-1) - log_weights.detach().amax(-1)
        log_total = exact + (log_total - log_total.detach())
    else:
        log_total = log_joint.amax(-1) - log_weights.amax(-1)
    if not all_finite(log_total):
        impossible = (log_joint == -torch.inf).all(-1).any()
        cause = "zero for every member" if impossible else "NaN or infinite for some members"
        raise NumericalError(
            f"The likelihood is {cause}. Check the observation and the operator. If it needs "
            "values in a range, declare that with Filter(components=).",
            ~log_total.isfinite(),
        )
    return log_weights, log_total


def weighted_update(ensemble: Ensemble, bound: BoundLikelihood) -> Update:
    """The same members under their posterior weights."""
    log_weights, log_evidence = reweight(ensemble, bound)
    posterior = reweighted(ensemble, log_weights)
    return Update(posterior, log_evidence, {"effective_size": effective_size(log_weights)})
