"""The law of y before it is seen: each forecast member's readings, mixed by the weights."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_etpf.core.angles import centre_of
from torch_etpf.core.context import Context
from torch_etpf.core.copies import changed
from torch_etpf.core.global_generators import seeded_globally
from torch_etpf.core.streams import RandomStreams
from torch_etpf.core.times import for_models, groups
from torch_etpf.filtering.cycle import Cycle
from torch_etpf.filtering.observer import Observer
from torch_etpf.filtering.scoring.draws import draws_each, gaussian_draws, one_each
from torch_etpf.filtering.scoring.pooled import has_heavy_tails, pooled_quantiles
from torch_etpf.filtering.scoring.readings import Moments, Readings, around, readings_of
from torch_etpf.likelihood.bound import checked_bound
from torch_etpf.likelihood.bound_gaussian import CorrelatedGaussian
from torch_etpf.likelihood.observed import ObservedLikelihood
from torch_etpf.likelihood.padding import on_untied
from torch_etpf.likelihood.rows import may_use_time

# Components whose draws are held at once.
_COLUMNS = 128


@dataclass(frozen=True, eq=False)
class Prediction:
    """What one cycle's forecast says of y.

    Attributes:
        results: By name, each `(1, *batch, ..., K)`. NaN for failed entries.
        period: As in `Readings`.
        heavy_tailed: Whether moments among the results rest on draws with heavy tails.
    """

    results: dict[str, Tensor]
    period: Tensor | None
    heavy_tailed: bool


def predict(
    cycle: Cycle,
    observer: Observer,
    names: Sequence[str],
    levels: Sequence[float],
    most: int | None = None,
) -> Prediction | None:
    """The named predictions, or None if there are more than `most` sensors."""
    merged = None
    for mask, one in _with_single_times(cycle, observer):
        if (found := _predicted(one, observer, names, levels, most)) is None:
            return None
        if merged is not None:
            results = {
                name: value.where(
                    mask.view(*mask.shape, *[1] * (value.ndim - 1 - mask.ndim)),
                    merged.results[name],
                )
                for name, value in found.results.items()
            }
            found = Prediction(results, found.period, found.heavy_tailed or merged.heavy_tailed)
        merged = found
    return merged


def _with_single_times(cycle: Cycle, observer: Observer) -> Iterator[tuple[Any, Cycle]]:
    """The cycle at each of its row's times that the likelihood can tell apart, after their mask."""
    row, members = cycle.observation, cycle.forecast.particles
    if not isinstance(row.time, Tensor):
        yield None, cycle
        return
    for mask, (time,) in groups(members, for_models(row.time, members)):
        yield mask, changed(cycle, observation=changed(row, time=time))
        if not may_use_time(observer.likelihood):
            return


def _predicted(
    cycle: Cycle,
    observer: Observer,
    names: Sequence[str],
    levels: Sequence[float],
    most: int | None,
) -> Prediction | None:
    with _own_streams(cycle, observer) as context:
        members = observer.seen(cycle.forecast.particles)
        readings = readings_of(observer.likelihood, members, cycle.observation, context)
        if most is not None and readings.count > most:
            return None
        mixture = _Mixture(cycle, readings, levels)
        results = {name: _FORMULAS[name](mixture) for name in names}
    for name, value in results.items():
        if (failed := cycle.failed) is not None:
            failed = failed.view(*failed.shape, *[1] * (value.ndim - failed.ndim))
            value = value.masked_fill(failed, torch.nan)
        results[name] = value.unsqueeze(0)
    estimated = mixture.readings.moments is None and list(names) != ["predicted_quantiles"]
    heavy = estimated and mixture.period is None and mixture.has_heavy_tails()
    return Prediction(results, mixture.period, heavy)


@torch.no_grad()
def reads_directly(cycle: Cycle, observer: Observer) -> bool:
    """Whether the law of each sensor is seen to depend on the component in its place alone."""
    if not observer.has_no_operator:
        return False
    _, cycle = next(_with_single_times(cycle, observer))

    def is_separable(members: Tensor) -> bool:
        with _own_streams(cycle, observer) as context:
            y = one_each(observer.likelihood, members, context)[..., 0, :]
            bound = checked_bound(observer.likelihood.given(y, context.time, context.inputs))
            if not isinstance(bound, ObservedLikelihood) or bound.operator is not None:
                return False
            with contextlib.suppress(ValueError):
                if not isinstance(bound, CorrelatedGaussian):
                    bound._check_separable(members, "A name")
                return True
            return False

    try:
        return on_untied(is_separable, observer.seen(cycle.forecast.particles))
    except Exception:  # names are never worth an error
        return False


@contextlib.contextmanager
def _own_streams(cycle: Cycle, observer: Observer) -> Iterator[Context]:
    members, row = cycle.forecast.particles, cycle.observation
    streams = RandomStreams(cycle.seed, cycle.number)
    inputs = None if row.inputs is None else row.inputs.to(members)
    context = Context(inputs, streams, place="predictions.", time=row.time)
    # A user's likelihood may draw from the global generator, as their dynamics may.
    with seeded_globally(streams.torch_seeds("predictions")[0], members.device):
        yield context.with_layout(observer.layout)


class _Mixture:
    """One row's. Components with a period are laid out on a line about their mean."""

    def __init__(self, cycle: Cycle, readings: Readings, levels: Sequence[float]) -> None:
        self.cycle, self.forecast, self.levels = cycle, cycle.forecast, levels
        self.readings, self.period = readings, readings.period
        means, self.variances = self.readings.moments or self._sampled_moments()
        self.means = self.forecast.with_particles(self._unwrapped(means, self.forecast.weights))

    @cached_property
    def sampled(self) -> Tensor:
        assert self.readings.sample is not None
        return self.readings.sample(self.levels)

    @cached_property
    def mean(self) -> Tensor:
        mean = self.means.mean
        if self.period is None:
            return mean
        mean = around(mean, 0.0, self.period)
        return torch.where(mean >= self.period / 2, mean - self.period, mean)

    def variance(self) -> Tensor:
        """That between the members, by the ensemble's rule, plus the mean of their errors'."""
        within = self._average(self.variances)
        variance = torch.where(within.isinf(), within, self.means.variance + within)
        if self.period is None:
            return variance
        return variance + self._by_columns(self._shortening)

    def quantiles(self) -> Tensor:
        def of(columns: slice) -> Tensor:
            draws = self._draws(columns)
            if self.period is not None:
                draws = around(draws, self.mean[..., None, None, columns], self.period[columns])
            return pooled_quantiles(draws, self.forecast, self.levels)

        return self._by_columns(of)

    def innovation(self) -> Tensor:
        values = self.cycle.observation.values.to(self.mean)
        if values.shape[-1] not in (1, self.mean.shape[-1]):
            raise ValueError(
                f"The observation has {values.shape[-1]} components, but the likelihood predicts "
                f"{self.mean.shape[-1]}. Check its operator, which is the identity by default."
            )
        missing = values.isnan()  # kept out of the gradients
        errors = around(values.masked_fill(missing, 0.0) - self.mean, 0.0, self.period)
        return errors.masked_fill(missing, torch.nan)

    def has_heavy_tails(self) -> bool:
        return bool(self._by_columns(lambda columns: has_heavy_tails(self._draws(columns))).any())

    def _shortening(self, columns: slice) -> Tensor:
        """What the variance gains, 0 or less, where the way round the back is the shorter."""
        assert self.period is not None
        period, means = self.period[columns], self.means.particles[..., columns].unsqueeze(-3)
        errors = self._draws(columns) - means
        if self.readings.sample is not None:
            errors = around(errors, 0.0, period)
        offsets = means - self.means.mean[..., None, None, columns] + errors
        return self._average((around(offsets, 0.0, period).square() - offsets.square()).mean(-3))

    def _draws(self, columns: slice) -> Tensor:
        if self.readings.sample is not None:
            return self.sampled[..., columns]
        means, variances = self.means.particles[..., columns], self.variances[..., columns]
        count = draws_each(self.forecast.size, self.readings.count, self.levels)
        return gaussian_draws(means, variances, count)

    def _by_columns(self, function: Callable[[slice], Tensor]) -> Tensor:
        starts = range(0, self.variances.shape[-1], _COLUMNS)
        return torch.cat([function(slice(start, start + _COLUMNS)) for start in starts], -1)

    def _sampled_moments(self) -> Moments:
        count = self.sampled.shape[-3]
        draws = self._unwrapped(
            self.sampled.flatten(-3, -2), self.forecast.weights.tile(count) / count
        ).unflatten(-2, (count, -1))
        # The variance between these means holds the share of the errors' that this one lacks.
        return draws.mean(-3), draws.var(-3, correction=0)

    def _unwrapped(self, values: Tensor, weights: Tensor) -> Tensor:
        if self.period is None:
            return values
        centre = centre_of(values, weights, self.period.nan_to_num(posinf=1.0))
        return around(values, centre, self.period)

    def _average(self, values: Tensor) -> Tensor:
        weights = self.forecast.weights.unsqueeze(-1)
        return (weights * values.masked_fill(weights == 0, 0.0)).sum(-2)


_FORMULAS: dict[str, Callable[[_Mixture], Tensor]] = {
    "predicted_mean": lambda mixture: mixture.mean,
    "predicted_variance": _Mixture.variance,
    "predicted_quantiles": _Mixture.quantiles,
    "innovation": _Mixture.innovation,
}
