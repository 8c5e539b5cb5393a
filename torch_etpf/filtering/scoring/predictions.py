"""The law of y before it is seen: each forecast member's readings, mixed by the weights."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torch_etpf.core.angles import centre_of, nearest
from torch_etpf.core.context import Context
from torch_etpf.core.global_generators import seeded_globally
from torch_etpf.core.streams import RandomStreams
from torch_etpf.filtering.cycle import Cycle
from torch_etpf.filtering.observer import Observer
from torch_etpf.filtering.scoring.pooled import has_heavy_tails, pooled_quantiles
from torch_etpf.filtering.scoring.readings import Moments, gaussian_draws, readings_of

# Components whose draws are held at once.
_COLUMNS = 128


def predict(
    cycle: Cycle,
    observer: Observer,
    names: Iterable[str],
    levels: Sequence[float],
    problems: list[str],
) -> dict[str, Tensor]:
    """The named predictions of one cycle, each `(1, *batch, ..., K)`, NaN for failed entries."""
    members, row = cycle.forecast.particles, cycle.observation
    streams = RandomStreams(cycle.seed, cycle.number)
    inputs = None if row.inputs is None else row.inputs.to(members)
    context = Context(inputs, streams, place="predictions.", time=row.time)
    # A user's likelihood may draw from the global generator, as their dynamics may.
    with seeded_globally(streams.torch_seeds("predictions")[0], members.device):
        prediction = _Prediction(cycle, observer, context, levels, problems)
        results = {name: _FORMULAS[name](prediction) for name in names}
    for name, value in results.items():
        if (failed := cycle.failed) is not None:
            failed = failed.view(*failed.shape, *[1] * (value.ndim - failed.ndim))
            value = value.masked_fill(failed, torch.nan)
        results[name] = value.unsqueeze(0)
    return results


class _Prediction:
    """One row's. Components with a period are laid out on a line about their mean."""

    def __init__(
        self,
        cycle: Cycle,
        observer: Observer,
        context: Context,
        levels: Sequence[float],
        problems: list[str],
    ) -> None:
        self.cycle, self.forecast, self.levels = cycle, cycle.forecast, levels
        members = observer.seen(self.forecast.particles)
        self.readings = readings_of(observer.likelihood, members, cycle.observation, context)
        exact = self.readings.moments
        like = self.sampled[..., 0, :, :] if exact is None else exact[0]
        self.period = observer.period(like)
        means, self.variances = exact or self._sampled_moments(problems)
        self.means = self.forecast.with_particles(self._unwrapped(means, self.forecast.weights))

    @cached_property
    def sampled(self) -> Tensor:
        assert self.readings.sample is not None
        return self.readings.sample()

    @cached_property
    def mean(self) -> Tensor:
        mean = self.means.mean
        if self.period is None:
            return mean
        mean = _around(mean, 0.0, self.period)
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
                draws = _around(draws, self.mean[..., None, None, columns], self.period[columns])
            return pooled_quantiles(draws, self.forecast, self.levels)

        return self._by_columns(of)

    def innovation(self) -> Tensor:
        values = self.cycle.observation.values.to(self.mean)
        count = self.mean.shape[-1]
        # The rows of a forecast do not know K.
        if values.shape[-1] != count and not (values.shape[-1] == 1 and values.isnan().all()):
            raise ValueError(
                f"The observation has {values.shape[-1]} components, but the likelihood predicts "
                f"{count}. Check its operator, which is the identity by default."
            )
        missing = values.isnan()  # kept out of the gradients
        errors = values.masked_fill(missing, 0.0) - self.mean
        errors = errors if self.period is None else _around(errors, 0.0, self.period)
        return errors.masked_fill(missing, torch.nan)

    def _shortening(self, columns: slice) -> Tensor:
        """What the variance gains, 0 or less, where the way round the back is the shorter."""
        assert self.period is not None
        period, means = self.period[columns], self.means.particles[..., columns].unsqueeze(-3)
        errors = self._draws(columns) - means
        if self.readings.sample is not None:
            errors = _around(errors, 0.0, period)
        offsets = means - self.means.mean[..., None, None, columns] + errors
        return self._average((_around(offsets, 0.0, period).square() - offsets.square()).mean(-3))

    def _draws(self, columns: slice) -> Tensor:
        if self.readings.sample is not None:
            return self.sampled[..., columns]
        return gaussian_draws(self.means.particles[..., columns], self.variances[..., columns])

    def _by_columns(self, function: Callable[[slice], Tensor]) -> Tensor:
        starts = range(0, self.variances.shape[-1], _COLUMNS)
        return torch.cat([function(slice(start, start + _COLUMNS)) for start in starts], -1)

    def _sampled_moments(self, problems: list[str]) -> Moments:
        count = self.sampled.shape[-3]
        draws = self._unwrapped(
            self.sampled.flatten(-3, -2), self.forecast.weights.tile(count) / count
        ).unflatten(-2, (count, -1))
        if has_heavy_tails(draws).any():
            problems.append(
                f"The likelihood's draws at cycle {self.cycle.number} have such heavy tails that y "
                "may have no mean or variance, so do not rely on predicted_mean, "
                "predicted_variance or innovation. predicted_quantiles needs no moments."
            )
        # The variance between these means holds the share of the errors' that this one lacks.
        return draws.mean(-3), draws.var(-3, correction=0)

    def _unwrapped(self, values: Tensor, weights: Tensor) -> Tensor:
        if self.period is None:
            return values
        centre = centre_of(values, weights, self.period.nan_to_num(posinf=1.0))
        return _around(values, centre, self.period)

    def _average(self, values: Tensor) -> Tensor:
        weights = self.forecast.weights.unsqueeze(-1)
        return (weights * values.masked_fill(weights == 0, 0.0)).sum(-2)


def _around(values: Tensor, centre: Tensor | float, period: Tensor) -> Tensor:
    """`nearest`, where a period may be infinite."""
    moved = nearest(values, centre, period.nan_to_num(posinf=1.0))
    return torch.where(period.isfinite(), moved, values)


_FORMULAS: dict[str, Callable[[_Prediction], Tensor]] = {
    "predicted_mean": lambda prediction: prediction.mean,
    "predicted_variance": _Prediction.variance,
    "predicted_quantiles": _Prediction.quantiles,
    "innovation": _Prediction.innovation,
}
