"""What each member's sensors would read: the law of y given the state, for any likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import VonMises

from torch_etpf.core.angles import TURN, nearest
from torch_etpf.core.checks import broadcasts_to
from torch_etpf.core.context import Context
from torch_etpf.core.memory import check_memory
from torch_etpf.core.observations import Observation
from torch_etpf.likelihood.absent import blanked
from torch_etpf.likelihood.bound import checked_bound, gaussian_form
from torch_etpf.likelihood.bound_gaussian import around_angles
from torch_etpf.likelihood.families import RowFamily
from torch_etpf.likelihood.gaussian import GaussianLikelihood
from torch_etpf.likelihood.general import DistributionLikelihood
from torch_etpf.likelihood.operator import apply_operator

_DRAWS, _LEAST_EACH = 4096, 2
_GOLDEN = (math.sqrt(5) - 1) / 2

Moments = tuple[Tensor, Tensor]


@dataclass(frozen=True, eq=False)
class Readings:
    """The law of each component of y given each member.

    Attributes:
        moments: The exact mean and variance, each `(*batch, M, K)`, where they are known.
        sample: Gives S draws for each member, `(*batch, S, M, K)`. None for Gaussian errors.
        period: That of each component, `(K,)`, infinite for none; None where none has one.
    """

    moments: Moments | None
    sample: Callable[[], Tensor] | None = None
    period: Tensor | None = None


def readings_of(likelihood: Any, members: Tensor, row: Observation, context: Context) -> Readings:
    """The law under the row's own errors, where it has them."""
    if _is_plain(likelihood, GaussianLikelihood):
        readings = _of_gaussian(likelihood, _predicted(likelihood, members, context), context)
    elif _is_plain(likelihood, DistributionLikelihood):
        readings = _of_family(likelihood.family, _predicted(likelihood, members, context), context)
    else:
        readings = _of_any(likelihood, members, context)
    if row.variance is None and row.covariance is None:
        return readings
    return _with_own_errors(readings, row)


def draws_each(size: int) -> int:
    """S, for an ensemble of this size."""
    return max(-(-_DRAWS // size), _LEAST_EACH)


def gaussian_draws(mean: Tensor, variance: Tensor) -> Tensor:
    """Readings in S strata of equal chance. Each member has its own place within the strata."""
    size = mean.shape[-2]
    strata, members = (
        torch.arange(count, dtype=torch.float64, device="cpu") for count in (draws_each(size), size)
    )
    chances = (strata.unsqueeze(-1) + (0.5 + _GOLDEN * members) % 1) / len(strata)
    errors = torch.special.ndtri(chances).to(mean).unsqueeze(-1)
    return mean.unsqueeze(-3) + errors * variance.sqrt().unsqueeze(-3)


def around(values: Tensor, centre: Tensor | float, period: Tensor | None) -> Tensor:
    """`values` moved by whole periods to lie near `centre`, where their period is finite."""
    if period is None:
        return values
    moved = nearest(values, centre, period.nan_to_num(posinf=1.0))
    return torch.where(period.isfinite(), moved, values)


def _is_plain(likelihood: Any, kind: Any) -> bool:
    """Whether it is that built-in, or a subclass that keeps its law."""
    return all(
        getattr(getattr(likelihood, name, None), "__func__", None) is getattr(kind, name)
        for name in ("given", "sample")
    )


def _predicted(likelihood: Any, members: Tensor, context: Context) -> Tensor:
    # A copy, since the operator may work in place.
    return apply_operator(likelihood.operator_at(context.time, context.inputs), members.clone())


def _of_gaussian(likelihood: GaussianLikelihood, predicted: Tensor, context: Context) -> Readings:
    bound = likelihood.given(predicted.new_zeros(predicted.shape[-1]))
    form = around_angles(bound, context.layout.angles).gaussian()
    variance = _diagonal(form.variance, form.covariance, predicted)
    return Readings((predicted, variance), None, _each_period(form._period, predicted))


def _of_family(family: Any, predicted: Tensor, context: Context) -> Readings:
    direct = DistributionLikelihood(family)  # so that the operator runs only once
    readings = Readings(None, lambda: _sampled(direct, predicted, context))
    distribution, absent = RowFamily(family, context.time, context.inputs).of_all(predicted.clone())
    if isinstance(distribution, VonMises):  # its `variance` is not that of y
        return replace(readings, period=_each_period(TURN, distribution.loc.to(predicted)))
    try:
        mean, variance = distribution.mean, distribution.variance
    except (NotImplementedError, AttributeError):
        return readings
    # A categorical family has NaN for both.
    unordered = getattr(distribution, "has_enumerate_support", False) and mean.isnan().all()
    if unordered or mean.shape[:-1] != predicted.shape[:-1]:
        return readings
    mean, variance = mean.to(predicted), variance.to(predicted).expand_as(mean)
    return replace(readings, moments=(blanked(mean, absent), blanked(variance, absent)))


def _of_any(likelihood: Any, members: Tensor, context: Context) -> Readings:
    """Its moments are those that the Kalman layers get, if they are of y and not of a function."""
    readings = Readings(None, lambda: _sampled(likelihood, members, context))
    y = _one_each(likelihood, members, context.child("example"))[..., 0, :].detach()
    bound = checked_bound(likelihood.given(y.clone(), context.time, context.inputs))
    form = gaussian_form(bound, members)
    if form is None or not form.values.to(y).equal(y):
        return readings
    mean = apply_operator(form.operator, members.clone())
    if callable(form.variance):
        variance = torch.as_tensor(form.variance(members.clone())).to(mean).expand_as(mean)
    else:
        variance = _diagonal(form.variance, form.covariance, mean)
    return replace(readings, moments=(mean, variance), period=_each_period(form._period, mean))


def _diagonal(variance: Any, covariance: Tensor | None, like: Tensor) -> Tensor:
    """The errors' variances, in the shape of `like`."""
    if covariance is not None:
        variance = covariance.diagonal(dim1=-2, dim2=-1)
    variance = torch.as_tensor(variance, dtype=like.dtype, device=like.device)
    if not broadcasts_to(variance.shape, row := (*like.shape[:-2], like.shape[-1])):
        raise ValueError(
            f"The errors' variances have shape {tuple(variance.shape)}, but the likelihood "
            f"predicts {row}. Give a scalar, or one per component."
        )
    return variance.expand(row).unsqueeze(-2).expand_as(like)


def _each_period(period: Tensor | float | None, like: Tensor) -> Tensor | None:
    if period is None:
        return None
    period = torch.as_tensor(period, dtype=like.dtype, device=like.device).detach()
    if not broadcasts_to(period.shape, like.shape[-1:]):
        raise ValueError(
            f"period has shape {tuple(period.shape)}, but y has {like.shape[-1]} components."
        )
    return period.expand(like.shape[-1])


def _with_own_errors(readings: Readings, row: Observation) -> Readings:
    if readings.moments is None:
        raise ValueError(
            "The rows have their own errors, which the likelihood's sample cannot be told. To "
            "predict y, give its bound likelihood moments or a Gaussian form."
        )
    (mean, usual), sample = readings.moments, readings.sample
    own = _diagonal(row.variance, row.covariance, mean)
    # A row may leave the error of a missing value blank.
    own = torch.where((own > 0) & own.isfinite(), own, usual)
    if sample is None:
        return Readings((mean, own), None, readings.period)
    centre, scale = mean.unsqueeze(-3), (own / usual).sqrt().unsqueeze(-3)

    def errors() -> Tensor:
        return around(sample() - centre, 0.0, readings.period)

    return Readings((mean, own), lambda: centre + scale * errors(), readings.period)


def _sampled(likelihood: Any, members: Tensor, context: Context) -> Tensor:
    count = draws_each(members.shape[-2])
    advice = "Use a smaller batch, or keep no predictions."
    check_memory(count * members.numel(), members, "The draws that predict y", advice)
    try:
        return _one_each(likelihood, members.tile(count, 1), context).unflatten(-2, (count, -1))
    except (RuntimeError, ValueError, AssertionError):  # it may count on the number of members
        return torch.stack([_one_each(likelihood, members, context) for _ in range(count)], -3)


def _one_each(likelihood: Any, members: Tensor, context: Context) -> Tensor:
    drawn = likelihood.sample(members.clone(), context.time, context)
    if not isinstance(drawn, Tensor) or drawn.shape[:-1] != members.shape[:-1]:
        found = tuple(drawn.shape) if isinstance(drawn, Tensor) else type(drawn).__name__
        raise ValueError(
            f"{type(likelihood).__name__}.sample must give a tensor (*batch, M, K), but gave "
            f"{found} for members of shape {tuple(members.shape)}."
        )
    return drawn.to(members)
