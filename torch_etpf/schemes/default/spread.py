"""Noise and growth that make up for a finite ensemble, as far as the model's noise does not."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_etpf.analysis.wrappers.spread import rejuvenation_draws, rejuvenation_noise
from torch_etpf.core.assembly import select_entries
from torch_etpf.core.context import Context
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.linalg import safe_sqrt
from torch_etpf.schemes.default.modes import mode_centres
from torch_etpf.schemes.default.survey import Survey

_BANDWIDTH, _DECAY, _MAX_BANDWIDTH = 1.15, 0.33, 0.6
# The share of the noise's variance that stays as extra spread. Shrinking takes back the rest.
_GROWTH = 0.5
# Weights that cost this share of the members get the whole bandwidth.
_FULL_LOSS = 0.4
# Without strong noise between its steps, tempering would collapse onto a few duplicates.
_STIRRING, _MAX_STIRRING = 2.7, 0.9
_MAX_KALMAN_GROWTH = 1.0


def rejuvenated(
    ensemble: Ensemble,
    labels: Tensor,
    effective_size: Tensor,
    survey: Survey,
    context: Context,
    surrogate: bool,
) -> Ensemble:
    """Part a transform's duplicates within each mode, and let the modes grow a little.

    Args:
        ensemble: The posterior.
        labels: Each member's mode.
        effective_size: That of the weights which the transform took; M where there was none.
        survey: The forecast's.
        context: Gives the noise.
        surrogate: Whether its gradient is the surrogate.
    """
    loss = ((1 - effective_size / ensemble.size) / _FULL_LOSS).clamp(0.0, 1.0)
    wanted = (loss * _bandwidth(ensemble.size) ** 2)[..., None, None]
    centres = mode_centres(ensemble, labels)
    within = ensemble.with_particles(ensemble.particles - centres)
    total = survey.noise + within.variance[..., None, : survey.size]
    # A component without spread has no duplicates to part.
    supplied = torch.where(total > 0, survey.noise / total.masked_fill(total == 0, 1.0), 1.0)
    # One share for all components, since several would weaken their correlations.
    share = (wanted - supplied.amin(-1, keepdim=True)).clamp_min(0.0)
    if not share.any():
        return ensemble
    offsets = _mixed(within, share, context, surrogate)
    offsets = offsets + _grown(offsets, _GROWTH * wanted - supplied, survey)
    return select_entries(share[..., 0, 0] > 0, within.with_particles(centres + offsets), ensemble)


def stirred(ensemble: Ensemble, labels: Tensor, context: Context, surrogate: bool) -> Ensemble:
    """The members with much of their spread within each mode drawn afresh."""
    centres = mode_centres(ensemble, labels)
    within = ensemble.with_particles(ensemble.particles - centres)
    share = min(_STIRRING * _bandwidth(ensemble.size), _MAX_STIRRING) ** 2
    offsets = _mixed(within, torch.full_like(centres[..., :1, :1], share), context, surrogate)
    return ensemble.with_particles(centres + offsets)


def inflated(posterior: Ensemble, increment: Tensor, survey: Survey) -> Ensemble:
    """Make up for the sampling error in a Kalman step's gain.

    To first order this is the finite-size filter's own inflation (Bocquet 2011).

    Args:
        posterior: The step's result.
        increment: How far it moved the mean, squared and in the forecast's deviations.
        survey: The forecast's.
    """
    growth = (increment / max(posterior.size - 1, 1)).clamp_max(_MAX_KALMAN_GROWTH)
    more = _grown(posterior.anomalies, growth[..., None, None] - survey.noise_share, survey)
    return posterior.with_particles(posterior.particles + more)


def _bandwidth(size: int) -> float:
    return min(_BANDWIDTH * size**-_DECAY, _MAX_BANDWIDTH)


def _mixed(anomalies: Ensemble, share: Tensor, context: Context, surrogate: bool) -> Tensor:
    """Anomalies of the same covariance, which owe `share` of it to fresh noise."""
    draws, wanted = rejuvenation_draws(anomalies, context), share[..., 0, 0] > 0
    noise = rejuvenation_noise(draws, anomalies, anomalies, context, wanted, surrogate)
    return (1 - share).sqrt() * anomalies.particles + safe_sqrt(share) * noise


def _grown(anomalies: Tensor, growth: Tensor, survey: Survey) -> Tensor | float:
    """What adds the share `growth` to the variance. Only nonlinear dynamics stretch errors."""
    if not (growth > 0).any():
        return 0.0
    factor = (1 + growth.clamp_min(0.0) * (survey.nonlinearity > 0)).sqrt() - 1
    if survey.context.local:
        return factor * anomalies
    return pad(factor, (0, anomalies.shape[-1] - survey.size)) * anomalies
