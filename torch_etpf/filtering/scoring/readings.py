"""What each member's sensors would read: the law of y given the state, for any likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import VonMises

from torch_etpf.core.angles import TURN, nearest
from torch_etpf.core.checks import broadcasts_to
from torch_etpf.core.context import Context
from torch_etpf.core.observations import Observation
from torch_etpf.filtering.scoring.draws import draws_each, one_each, remembering, sampled
from torch_etpf.likelihood.absent import blanked
from torch_etpf.likelihood.bound import checked_bound, gaussian_form
from torch_etpf.likelihood.bound_gaussian import around_angles
from torch_etpf.likelihood.families import RowFamily
from torch_etpf.likelihood.gaussian import GaussianLikelihood
from torch_etpf.likelihood.general import DistributionLikelihood
from torch_etpf.likelihood.operator import apply_operator

Moments = tuple[Tensor, Tensor]


@dataclass(frozen=True, eq=False)
class Readings:
    """The law of each component of y given each member.

    Attributes:
        count: K.
        moments: The exact mean and variance, each `(*batch, M, K)`, where they are known.
        sample: Gives S draws for each member, `(*batch, S, M, K)`, enough for quantiles at the
            levels that it is given. None for Gaussian errors.
        period: That of each component, `(K,)`, infinite for none; None where none has one.
    """

    count: int
    moments: Moments | None
    sample: Callable[[Sequence[float]], Tensor] | None = None
    period: Tensor | None = None


def readings_of(likelihood: Any, members: Tensor, row: Observation, context: Context) -> Readings:
    """The law under the row's own errors, where it has them."""
    if _is_plain(likelihood, GaussianLikelihood):
        readings = _of_gaussian(likelihood, _predicted(likelihood, members, context), context)
    elif _is_plain(likelihood, DistributionLikelihood):
        readings = _of_family(likelihood.family, _predicted(likelihood, members, context), context)
    else:
        readings = _of_any(remembering(likelihood, members, context), members, context)
    if row.variance is None and row.covariance is None:
        return readings
    return _with_own_errors(readings, row)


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
    period = _each_period(form._period, predicted)
    return Readings(predicted.shape[-1], (predicted, variance), None, period)


def _of_family(family: Any, predicted: Tensor, context: Context) -> Readings:
    distribution, absent = RowFamily(family, context.time, context.inputs).of_all(predicted.clone())
    count = (distribution.batch_shape + distribution.event_shape)[-1]
    # Without the operator, so that it runs only once.
    readings = _by_sampling(count, DistributionLikelihood(family), predicted, context)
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
    y = one_each(likelihood, members, context.child("example"))[..., 0, :].detach()
    readings = _by_sampling(y.shape[-1], likelihood, members, context)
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


def _by_sampling(count: int, likelihood: Any, members: Tensor, context: Context) -> Readings:
    def sample(levels: Sequence[float]) -> Tensor:
        each = draws_each(members.shape[-2], max(members.shape[-1], count), levels)
        return sampled(likelihood, members, context, each)

    return Readings(count, None, sample)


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
        return replace(readings, moments=(mean, own))
    centre, scale = mean.unsqueeze(-3), (own / usual).sqrt().unsqueeze(-3)

    def rescaled(levels: Sequence[float]) -> Tensor:
        return centre + scale * around(sample(levels) - centre, 0.0, readings.period)

    return replace(readings, moments=(mean, own), sample=rescaled)
