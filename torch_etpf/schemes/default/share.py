"""Choosing the transform's share of the likelihood. A Kalman step takes the rest.

Weights have no bias but much sampling error, and a Kalman step the reverse. So the transform gets
a share only where the model can bend the forecast, and the forecast looks bent.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_etpf.schemes.default.shape import clearly_not_gaussian, shape_ratio
from torch_etpf.schemes.default.survey import Survey

_NEWEST_SHARE = 0.1
# A Kalman step is no use where an affine operator leaves more than this share unexplained. It is
# allowed more, up to the second figure, where members are scarce.
_CURVATURE, _MAX_CURVATURE = 0.1, 0.5
# The share rises from 0 to 1 while the shape's ratio rises by this many times its noise.
_RAMP = 3.5
_MAX_RATIO = 10.0
# Noise of this share of the variance makes the members' shape as even as its own strata.
_STRATIFYING_NOISE = 0.02
_SOME_NOISE = 1e-3
# The chance that Gaussian draws fail the test of the first ensemble, and each later one.
_FALSE_ALARMS, _LATER_FALSE_ALARMS = 1e-5, 1e-3
_FADING_CYCLES = 4


@dataclass(frozen=True, eq=False)
class Shares:
    """How one likelihood is to be split. Each tensor is `(*batch,)`.

    Attributes:
        transform: The most that the transform takes.
        kalman: Whether a Kalman step can take what the weights cannot bear.
        memory: The running means behind them.
    """

    transform: Tensor
    kalman: Tensor
    memory: dict[str, Tensor]


def choose_shares(survey: Survey, differentiable: bool) -> Shares:
    """Any split is Bayes's rule, so only an exact gradient needs to follow the choice."""
    shares = _shares(survey)
    if differentiable or not shares.transform.requires_grad:
        return shares
    memory = {name: value.detach() for name, value in shares.memory.items()}
    return Shares(shares.transform.detach(), shares.kalman, memory)


def _shares(survey: Survey) -> Shares:
    whole = torch.ones_like(survey.scores[..., 0])
    remember = survey.context.remember
    if survey.errors is None:
        return Shares(whole, whole < 1, remember(seen=whole, doubt=whole, general=whole))
    first = _recalled(survey, "seen") == 0
    doubt = _doubt(survey, first)
    nonlinearity = torch.maximum(survey.nonlinearity.amax((-2, -1)), survey.curvature[1])
    if survey.move is not None and not survey.move.additive:
        nonlinearity = whole
    nonlinearity = _running(survey, "nonlinearity", nonlinearity, first)
    share, ratio = _by_model(survey, nonlinearity), _recalled(survey, "shape")
    if (possible := share > 0).any():
        ratio = torch.where(possible, _running(survey, "shape", _shape(survey), ratio == 0), ratio)
        share = torch.minimum(share, _by_shape(survey, ratio))
    kalman = _kalman_is_of_use(survey)
    share = torch.where(kalman, torch.maximum(share, doubt).clamp_max(1.0), whole)
    memory = remember(seen=whole, doubt=doubt, nonlinearity=nonlinearity, shape=ratio)
    return Shares(share, kalman, memory)


def _doubt(survey: Survey, first: Tensor) -> Tensor:
    """1 after a first ensemble or a likelihood that is not Gaussian, until the members are."""
    doubt = _recalled(survey, "doubt")
    if not (first.any() or doubt.any()):
        return doubt
    forecast, move = survey.forecast, survey.move
    # Noise would hide what the members were.
    members = move.origin if move is not None and survey.untouched else forecast.particles
    members = members[..., : survey.size]
    weighted = (forecast.log_weights != forecast.log_weights[..., :1]).any(-1)
    found = doubt
    if doubt.any():
        # Weighted members cannot be tested, so the last verdict stands.
        failed = clearly_not_gaussian(members, _LATER_FALSE_ALARMS) & (doubt > 0)
        failed = torch.where(weighted, doubt == 1, failed)
        found = torch.where(failed, 1.0, (doubt - 1 / _FADING_CYCLES).clamp_min(0.0))
    if first.any():
        failed = weighted | clearly_not_gaussian(members, _FALSE_ALARMS)
        found = torch.where(first, failed.to(doubt), found)
    return found


def _kalman_is_of_use(survey: Survey) -> Tensor:
    """Whether the operator is near enough to affine, given how well the weights would do."""
    variance, share = survey.curvature
    allowed = min(max(_CURVATURE, 5 * survey.size / survey.forecast.size), _MAX_CURVATURE)
    # A slight curve still matters beside an even smaller error.
    dimension = survey.forecast.particles.shape[-1] if survey.context.local else survey.size
    bends = (variance > 1) & (survey.effective_size > 2 * (dimension - 1))
    return (share < allowed) & ~bends


def _by_model(survey: Survey, nonlinearity: Tensor) -> Tensor:
    """The Kalman step's squared bias against the weights' variance, which is about N/M.

    Without noise, even the slightest nonlinearity adds up.
    """
    share = 4 * nonlinearity * survey.forecast.size / survey.size - 0.25
    noisy = survey.noise_share.mean((-2, -1)) > _SOME_NOISE
    return torch.where(noisy, share, (nonlinearity > 0).to(share)).clamp_min(0.0)


def _shape(survey: Survey) -> Tensor:
    shown, local = survey.forecast.particles[..., : survey.size], survey.context.local
    if local and survey.errors is not None:
        # A site may see a curved operator only in the shape of its predictions.
        shown = torch.cat([shown, survey.errors.residuals], -1)
    return shape_ratio(survey.forecast.with_particles(shown), not local).clamp(1e-6, _MAX_RATIO)


def _by_shape(survey: Survey, ratio: Tensor) -> Tensor:
    """By how far the shape's ratio stands out from what sampling alone would give."""
    size, move, noise = survey.size, survey.move, torch.ones_like(ratio)
    if move is not None and move.additive and not survey.context.local:
        # Strata remove nearly all sampling error in one dimension, and ever less in more.
        stratified = (survey.noise_share.amin((-2, -1)) / _STRATIFYING_NOISE).clamp_max(1.0)
        noise = 1 - stratified * 2.0 ** (1 - size)
    third_moments = size * (size + 1) * (size + 2) / 6
    threshold = noise * (1 + 1 / math.sqrt(third_moments))
    return ((ratio - threshold) / (_RAMP * noise + 0.05)).clamp_min(0.0)


def _running(survey: Survey, name: str, newest: Tensor, first: Tensor) -> Tensor:
    return torch.where(first, newest, _recalled(survey, name).lerp(newest, _NEWEST_SHARE))


def _recalled(survey: Survey, name: str) -> Tensor:
    """0 before the first row with data, as for an entry whose batch-mates had one first."""
    value = survey.context.recall(name)
    return torch.zeros_like(survey.scores[..., 0]) if value is None else value
