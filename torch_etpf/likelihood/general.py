"""Likelihoods from a `torch.distributions` family, or from a user's log-density."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, transform_to

from torch_etpf.core.context import Context
from torch_etpf.core.errors import NoGaussianFormError
from torch_etpf.likelihood.absent import set_aside
from torch_etpf.likelihood.base import Likelihood, with_row
from torch_etpf.likelihood.bound import BoundLikelihood
from torch_etpf.likelihood.observed import ObservedLikelihood
from torch_etpf.likelihood.operator import Operator, apply_operator


class DistributionLikelihood(Likelihood):
    """y ~ family(h(x)), for any `torch.distributions` family.

    Kalman layers see the family's mean, and its variance averaged over the ensemble.

    Args:
        family: Maps h(x) to a distribution of y for each member, as in
            `lambda rate: Poisson(rate)`. A module's parameters are learned with the filter's.
        operator: h; the identity by default. It and `family` receive the row's `time=` and
            `inputs=` if they declare them.
    """

    def __init__(
        self, family: Callable[..., Distribution], operator: Callable[..., Tensor] | None = None
    ) -> None:
        super().__init__(operator)
        if not callable(family):
            raise ValueError("family must be a function, such as lambda x: Laplace(x, 1.0).")
        self.family = family

    def given(
        self, y: Any, time: float | None = None, inputs: Tensor | None = None
    ) -> BoundLikelihood:
        """Bind to one observation."""
        family = with_row(self.family, time, inputs)
        return BoundFamily(y, self.operator_at(time, inputs), family)

    def sample(
        self, particles: Tensor, time: float | None = None, context: Context | None = None
    ) -> Tensor:
        """One observation of each member, `(*batch, M, K)`."""
        context = context or Context()
        predicted = apply_operator(self.operator_at(time, context.inputs), particles)
        predicted, restored = set_aside(predicted)
        distribution = _built(with_row(self.family, time, context.inputs), predicted)
        return restored(context.sample("errors", distribution).detach().to(particles))


class DensityLikelihood(Likelihood):
    """A likelihood given by its log-density.

    Args:
        log_density: Called as `log_density(y, predicted)` with y of shape `(*batch, 1, K)` and
            h(x). It returns one term per component, `(*batch, M, K)`, or their total,
            `(*batch, M)`. Partly missing rows and localisation need the terms.
        operator: h; the identity by default. It and `log_density` receive the row's `time=` and
            `inputs=` if they declare them.
        placeholder: A valid value of y, passed for a missing component. Its term is discarded.
    """

    def __init__(
        self,
        log_density: Callable[..., Tensor],
        operator: Callable[..., Tensor] | None = None,
        *,
        placeholder: float = 1.0,
    ) -> None:
        super().__init__(operator)
        if not callable(log_density):
            raise ValueError("log_density must be a function of y and the predicted observation.")
        self.log_density = log_density
        self.placeholder = placeholder

    def given(
        self, y: Any, time: float | None = None, inputs: Tensor | None = None
    ) -> BoundLikelihood:
        """Bind to one observation."""
        density = with_row(self.log_density, time, inputs, after=2)
        return BoundDensity(y, self.operator_at(time, inputs), density, self.placeholder)


class _BoundGeneral(ObservedLikelihood):
    def _fitting(self, predicted: Tensor) -> Tensor:
        """A density may take any number of parameters, so only its terms are checked."""
        return predicted

    def _as_terms(self, log_density: Tensor, predicted: Tensor) -> Tensor:
        """One term per component. A joint density is shared out, if all have the same weight."""
        members, count = predicted.shape[:-1], self.values.shape[-1]
        if log_density.shape == (*members, count):
            return log_density.to(predicted)
        if log_density.shape != members:
            raise ValueError(
                f"The log-density has shape {tuple(log_density.shape)}. It must be "
                f"{(*members, count)}, one term per component, or {tuple(members)}."
            )
        if self.weights is not None and (self.weights != self.weights[..., :1]).any():
            raise ValueError(
                "A joint density cannot drop or taper single components. Give one term per "
                "component, or use GaussianLikelihood(covariance=...)."
            )
        return (log_density.to(predicted) / count).unsqueeze(-1).expand(*members, count)


class BoundFamily(_BoundGeneral):
    """A distribution family, bound to one observation."""

    def __init__(
        self, y: Any, operator: Operator | None, family: Callable[[Tensor], Distribution]
    ) -> None:
        super().__init__(y, operator, placeholder=0.0)
        self.family = family

    def distribution(self, predicted: Tensor) -> Distribution:
        distribution = _built(self.family, predicted)
        self._check_components((distribution.batch_shape + distribution.event_shape)[-1])
        return distribution

    def terms(self, predicted: Tensor) -> Tensor:
        distribution = self.distribution(predicted)
        values = self.row(predicted)
        if self.observed is not None:
            observed = self.observed.to(predicted.device).unsqueeze(-2)
            values = torch.where(observed, values, _point_of_support(distribution, values))
        return self._as_terms(_log_prob_anywhere(distribution, values), predicted)

    def moments(self, predicted: Tensor) -> tuple[Tensor, Tensor]:
        distribution = self.distribution(predicted)
        try:
            mean, variance = distribution.mean, distribution.variance
            usable = not distribution.event_shape and not variance.isinf().any()
        except NotImplementedError:
            usable = False
        if not usable or variance.isnan().all():
            raise NoGaussianFormError(
                f"This {type(distribution).__name__} has no finite variance per independent "
                "component, which Kalman layers need. Use the default analysis, or "
                "EnsembleTransform."
            )
        return mean, variance


class BoundDensity(_BoundGeneral):
    """A user's log-density, bound to one observation."""

    def __init__(
        self,
        y: Any,
        operator: Operator | None,
        log_density: Callable[[Tensor, Tensor], Tensor],
        placeholder: float,
    ) -> None:
        super().__init__(y, operator, placeholder=placeholder)
        self.log_density = log_density

    def terms(self, predicted: Tensor) -> Tensor:
        values = self.row(predicted)
        return self._as_terms(self.log_density(values, predicted), predicted)


def _built(family: Callable[[Tensor], Distribution], predicted: Tensor) -> Distribution:
    distribution = family(predicted)
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    if not isinstance(distribution, Distribution):
        raise ValueError(f"family must return a Distribution, not {type(distribution).__name__}.")
    shape = distribution.batch_shape + distribution.event_shape
    if shape[:-1] != predicted.shape[:-1]:
        raise ValueError(
            f"family must give a distribution of shape (*batch, M, K), but gave {tuple(shape)} "
            f"for {tuple(predicted.shape)}. Keep the last dimension, as in x[..., :1]."
        )
    return distribution


def _point_of_support(distribution: Distribution, like: Tensor) -> Tensor:
    support: Any = distribution.support
    zeros = like.new_zeros(distribution.batch_shape + distribution.event_shape)
    if support.is_discrete:
        return zeros + getattr(support, "lower_bound", 0)
    return transform_to(support)(zeros).detach()


def _log_prob_anywhere(distribution: Distribution, values: Tensor) -> Tensor:
    """The log-density, and −inf for members whose support does not hold the observation."""
    support: Any = distribution.support
    if distribution.event_shape or bool((inside := support.check(values)).all()):
        return distribution.log_prob(values)
    valid = torch.where(inside, values, _point_of_support(distribution, values))
    return distribution.log_prob(valid).masked_fill(~inside, -torch.inf)
