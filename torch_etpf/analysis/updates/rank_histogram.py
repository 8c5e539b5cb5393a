"""The rank histogram filter of Anderson (2010)."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_etpf.analysis.algebra.factors import deviations
from torch_etpf.analysis.algebra.moments import second_order_correction
from torch_etpf.analysis.base import ParticleAnalysis
from torch_etpf.analysis.update import Update
from torch_etpf.analysis.updates.transform import transport_problem
from torch_etpf.analysis.weights import reweight
from torch_etpf.core.assembly import equally_weighted
from torch_etpf.core.context import Context
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.layout import Layout
from torch_etpf.core.linalg import safe_sqrt
from torch_etpf.core.ordered_sums import cumulative_mass
from torch_etpf.coupling import ExactCoupling
from torch_etpf.likelihood.bound import BoundLikelihood
from torch_etpf.likelihood.componentwise import componentwise
from torch_etpf.likelihood.exact import exact_gaussian
from torch_etpf.likelihood.observed import weighted_terms


class RankHistogramFilter(ParticleAnalysis):
    """Update one predicted observation at a time without assuming a Gaussian, and regress.

    The prior has mass 1/(M + 1) between neighbouring members, and Gaussian tails. The likelihood
    is linear between members and flat beyond them. Weighted members are first transformed onto
    equal weights. After Anderson (2010).
    """

    def analyse(self, ensemble: Ensemble, bound: BoundLikelihood, context: Context) -> Update:
        log_evidence = reweight(ensemble, bound)[1]
        if ensemble.size == 1:
            return Update(ensemble, log_evidence)
        ensemble = _equalised(ensemble)
        predicted, term = _serial_form(ensemble, bound)
        size = ensemble.particles.shape[-1]
        joint = torch.cat([ensemble.particles, predicted], -1)
        for component in range(predicted.shape[-1]):
            prior, scores = joint[..., size + component], term(joint[..., size:], component)
            increments = _scalar_update(prior, scores) - prior
            joint = joint + increments.unsqueeze(-1) * _slopes(prior, joint)
        return Update(ensemble.with_particles(joint[..., :size]), log_evidence)


def _equalised(ensemble: Ensemble) -> Ensemble:
    if ensemble.equally_weighted:
        return ensemble
    equal = equally_weighted(ensemble.particles)
    coupling = ExactCoupling()(transport_problem(equal, ensemble.weights, Layout()))
    moved = equal.with_particles(coupling.transport(ensemble.particles))
    return equal.with_particles(second_order_correction(moved, ensemble, None, 0.0))


def _serial_form(
    ensemble: Ensemble, bound: BoundLikelihood
) -> tuple[Tensor, Callable[[Tensor, int], Tensor]]:
    """Predicted observations with independent errors, and the log-likelihood of one of them."""
    errors = exact_gaussian(bound, ensemble.particles)
    # Independent periodic errors have terms of their own, which also hold far from y.
    if errors is not None and not (errors.periodic and bound.gaussian().covariance is None):
        return errors.residuals, lambda r, k: -0.5 * r[..., k].square()
    whole, predicted = componentwise(bound, ensemble.particles, "RankHistogramFilter")
    return predicted, lambda z, k: weighted_terms(whole, _with_column(predicted, z, k))[..., k]


def _with_column(rows: Tensor, source: Tensor, column: int) -> Tensor:
    # The other columns keep their forecast, which regression cannot have moved out of range.
    chosen = torch.arange(rows.shape[-1], device=rows.device) == column
    return torch.where(chosen, source, rows)


def _slopes(prior: Tensor, joint: Tensor) -> Tensor:
    """The regression coefficient of each column on `prior`."""
    anomalies = deviations(prior.unsqueeze(-1))
    variance = anomalies.square().sum(-2, keepdim=True)
    covariance = (anomalies * deviations(joint)).sum(-2, keepdim=True)
    return covariance / variance.masked_fill(variance == 0, 1.0)


def _scalar_update(prior: Tensor, scores: Tensor) -> Tensor:
    """Move the member of rank j to the posterior's quantile j/(M + 1)."""
    size = prior.shape[-1]
    members, order = prior.sort(-1)
    likelihood = scores.gather(-1, order).softmax(-1)
    left = torch.cat([likelihood[..., :1], likelihood], -1)
    right = torch.cat([likelihood, likelihood[..., -1:]], -1)
    masses = (left + right) / 2
    cumulative = cumulative_mass(masses)
    ranks = torch.arange(1, size + 1, dtype=prior.dtype, device=prior.device)
    levels = ranks / (size + 1) * cumulative[..., -1:]
    bins = torch.searchsorted(cumulative.detach().contiguous(), levels.detach()).clamp_max(size)
    low, high, mass = (part.gather(-1, bins) for part in (left, right, masses))
    share = (1 - (cumulative.gather(-1, bins) - levels) / mass).clamp(1e-6, 1 - 1e-6)

    # Within a bin the posterior density is linear, so its distribution inverts as a quadratic.
    along = 2 * share * mass / (low + (low.square() * (1 - share) + high.square() * share).sqrt())
    start = members.gather(-1, (bins - 1).clamp_min(0))
    end = members.gather(-1, bins.clamp_max(size - 1))
    spread = safe_sqrt(prior.var(-1, keepdim=True))
    outward = torch.where(bins == 0, share, 1 - share) / (size + 1)
    beyond = spread * (torch.special.ndtri(ranks[0] / (size + 1)) - torch.special.ndtri(outward))
    side = (bins == size).to(prior.dtype) - (bins == 0).to(prior.dtype)
    moved = start + along * (end - start) + side * beyond
    flat = (scores == scores[..., :1]).all(-1, keepdim=True)
    return torch.where(flat, prior, torch.empty_like(prior).scatter(-1, order, moved))
