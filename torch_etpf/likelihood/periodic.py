"""Gaussian errors on a circle: the wrapped normal density, and a branch for Kalman steps.

A period broadcasts over the components like a variance, and is infinite where there is none.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_etpf.core.angles import TURN, nearest
from torch_etpf.core.checks import as_float_tensor
from torch_etpf.likelihood.form import GaussianForm, decorrelate

# Predictions fill the circle when the mean of their unit vectors is shorter than this.
_CONCENTRATED = 0.5
# In periods: a branch is never cut nearer to y than this, since the members there count most.
_CLEARANCE = 1 / 8
# In periods: below this deviation two images on each side give all digits, and above it four waves.
_WIDE = 0.3
# In deviations: a farther image has less than round-off of the peak's density.
_REACH = 8.5
_FEW_ANGLES, _MAX_IMAGES = 4, 5000


def checked_period(period: Any) -> Tensor:
    """A user's period as a tensor."""
    if isinstance(period, nn.Module | nn.Parameter):
        raise ValueError("period cannot be learned. Give one number, or one per component.")
    period = as_float_tensor(period, "period").detach().clone()
    if period.ndim > 1 or period.numel() == 0 or not (period > 0).all():
        raise ValueError(
            f"period must be one positive number, or one per component with math.inf for none, "
            f"not {period.tolist()}."
        )
    return period


def shortest(errors: Tensor, period: Tensor) -> Tensor:
    """Each error `(..., M, K)` within half a period of 0."""
    periodic, length = _lined_up(period, errors)
    return torch.where(periodic, nearest(errors, 0.0, length), errors)


def on_one_branch(predicted: Tensor, y: Tensor, period: Tensor) -> Tensor:
    """The predictions moved by whole periods, so that their mean and spread mean something.

    Concentrated ones stay together, on the side nearer to y. Others each go nearest to y.
    """
    periodic, length = _lined_up(period, predicted)
    phases = (predicted - y).detach() * (TURN / length)
    sine, cosine = phases.sin().mean(-2, keepdim=True), phases.cos().mean(-2, keepdim=True)
    centre = (torch.atan2(sine, cosine) / TURN).clamp(_CLEARANCE - 0.5, 0.5 - _CLEARANCE)
    centre = centre * (torch.hypot(sine, cosine) > _CONCENTRATED)
    return torch.where(periodic, nearest(predicted, y + centre * length, length), predicted)


def anchored(form: GaussianForm, particles: Tensor) -> GaussianForm:
    """The form for small moves of each of these members, which keep its branch nearest to y."""
    if (period := form._period) is None:
        return form
    y = form.values.to(particles).unsqueeze(-2)
    anchors = y + shortest(form.operator(particles) - y, period)
    return replace(form, operator=lambda x: anchors + shortest(form.operator(x) - anchors, period))


def wrapped_terms(terms: Tensor, errors: Tensor, variance: Tensor, period: Tensor) -> Tensor:
    """Wrapped normal log-densities, from the normal `terms` of the `shortest` errors."""
    periodic, length = _lined_up(period, errors)
    turns = torch.where(periodic, errors / length, 0.0)
    squared = torch.where(periodic, variance / length.square(), _WIDE**2)
    images = ((-k * (k + 2 * turns) / (2 * squared)).exp() for k in (-2, -1, 1, 2))
    wrapped = terms + torch.stack(list(images)).sum(0).log1p()
    if (wide := periodic & (squared > _WIDE**2)).any():
        damping = -0.5 * TURN**2 * squared.clamp_min(_WIDE**2)
        waves = [(damping * k**2).exp() * (k * TURN * turns).cos() for k in (1, 2, 3, 4)]
        wrapped = torch.where(wide, (2 * torch.stack(waves).sum(0)).log1p() - length.log(), wrapped)
    return torch.where(periodic, wrapped, terms)


def log_images(errors: Tensor, covariance: Tensor, period: Tensor, seen: Tensor) -> Tensor:
    """What wrapping adds to a correlated normal log-density at the `shortest` errors, `(..., M)`.

    `seen` masks the present components, `(..., K)`.
    """
    periodic = period.to(errors).isfinite().expand(errors.shape[-1])
    length = torch.where(periodic, period.to(errors), 0.0)
    deviation = covariance.detach().diagonal(dim1=-2, dim2=-1).sqrt().to(errors)
    # The next image on each side keeps the far tail smooth, so it is taken where that is cheap.
    least = float(periodic.sum() <= _FEW_ANGLES)
    reach = (_REACH * deviation / length - 0.5).ceil().clamp_min(least).where(periodic & seen, 0.0)
    turns = _lattice(reach.reshape(-1, len(length)).amax(0)).to(errors)
    shifts = (turns * length).expand(*errors.shape[:-2], -1, -1)
    rows = torch.cat([errors, shifts], -2).where(seen.unsqueeze(-2), 0.0)
    whitened = decorrelate(rows, covariance, seen)[0]
    errors, shifts = whitened.split([errors.shape[-2], len(turns)], -2)
    ratios = -(errors @ shifts.mT) - 0.5 * shifts.square().sum(-1).unsqueeze(-2)
    # Each batch entry sums over its own images only.
    own = (turns.abs() <= reach.unsqueeze(-2)).all(-1).unsqueeze(-2)
    return ratios.where(own, -math.inf).logsumexp(-1)


def _lattice(reach: Tensor) -> Tensor:
    """All rows of whole turns, `(L, K)`, up to `reach` on either side in each component."""
    counts = [int(one) for one in reach.tolist()]
    if math.prod(2 * count + 1 for count in counts) > _MAX_IMAGES:
        raise ValueError(
            "The covariance is too wide beside the period for its density to be summed around the "
            "circle. Give the likelihood a variance per component, which may have any size."
        )
    lattice = reach.new_zeros(1, len(counts))
    for place, count in enumerate(counts):
        if count:
            axis = torch.arange(-count, count + 1, device=reach.device)
            lattice = lattice.repeat(len(axis), 1)
            lattice[:, place] = axis.repeat_interleave(len(lattice) // len(axis))
    return lattice


def _lined_up(period: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """Which components have a period, and that or 1, shaped to broadcast over `(..., M, K)`."""
    period = period.to(like).unsqueeze(-2) if period.ndim else period.to(like)
    periodic = period.isfinite()
    return periodic, period.where(periodic, 1.0)
