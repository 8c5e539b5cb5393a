"""Gaussian observation errors."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_etpf.core.assembly import equally_weighted
from torch_etpf.core.checks import as_float_tensor, broadcasts_to
from torch_etpf.core.context import Context
from torch_etpf.core.copies import changed
from torch_etpf.core.settings import (
    Setting,
    check_covariance,
    check_sign,
    current_value,
    register_setting,
)
from torch_etpf.likelihood.base import Likelihood
from torch_etpf.likelihood.bound import BoundLikelihood
from torch_etpf.likelihood.form import LOG_TWO_PI, GaussianForm
from torch_etpf.likelihood.observed import ObservedLikelihood, present_components
from torch_etpf.likelihood.operator import Operator, apply_operator


class GaussianLikelihood(Likelihood):
    """y = h(x) + e, with e ~ N(0, R). Missing components are marginalised exactly.

    Args:
        variance: The diagonal of R: a scalar, or one per component.
        covariance: A full R, in place of `variance`.
        operator: h, from `(*batch, M, N)` to `(*batch, M, K)`; the identity by default. It
            receives the row's `time=` and `inputs=` if it declares them.
    """

    variance: Any
    covariance: Any

    def __init__(
        self,
        variance: Setting | None = None,
        covariance: Setting | None = None,
        operator: Callable[..., Tensor] | None = None,
    ) -> None:
        super().__init__(operator)
        if (variance is None) == (covariance is None):
            raise ValueError("Give GaussianLikelihood exactly one of variance and covariance.")
        register_setting(self, "variance", variance, "positive")
        register_setting(self, "covariance", covariance)
        if covariance is not None:
            matrix = as_float_tensor(current_value(self.covariance), "covariance")
            check_covariance(matrix, "covariance", definite=True)

    def given(
        self,
        y: Any,
        time: float | None = None,
        inputs: Tensor | None = None,
        *,
        variance: Any = None,
        covariance: Any = None,
    ) -> BoundLikelihood:
        """Bind to one observation. A `variance` or `covariance` given here replaces R."""
        y, operator = as_float_tensor(y, "The observation"), self.operator_at(time, inputs)
        if covariance is not None:
            covariance = _own_covariance(covariance, present_components(torch.atleast_1d(y)))
        elif variance is not None:
            variance = _own_variance(variance, present_components(y))
        else:
            variance, covariance = current_value(self.variance), current_value(self.covariance)
        if covariance is not None:
            return CorrelatedGaussian(y, operator, covariance)
        if isinstance(variance, Tensor):
            check_sign(variance, "The likelihood's variance", "positive")
        return IndependentGaussian(y, operator, variance)

    def sample(
        self, particles: Tensor, time: float | None = None, context: Context | None = None
    ) -> Tensor:
        """One observation of each member, `(*batch, M, K)`."""
        context = context or Context()
        predicted = apply_operator(self.operator_at(time, context.inputs), particles)
        bound: Any = self.given(torch.zeros_like(predicted[..., 0, :]), time, context.inputs)
        bound._fitting(predicted)
        noise = context.normal("errors", predicted.shape, predicted)
        if self.covariance is None:
            return predicted + noise * bound.variance_row(predicted).sqrt()
        return predicted + noise @ torch.linalg.cholesky(bound.covariance).to(predicted).mT


class IndependentGaussian(ObservedLikelihood):
    """A Gaussian with a diagonal R, bound to one observation."""

    def __init__(self, y: Any, operator: Operator | None, variance: float | Tensor) -> None:
        super().__init__(y, operator, placeholder=0.0)
        self.variance = variance

    def _fitting(self, predicted: Tensor) -> Tensor:
        self._check_components(predicted.shape[-1])
        if isinstance(self.variance, Tensor):
            shape = (*predicted.shape[:-2], predicted.shape[-1])
            if not broadcasts_to(self.variance.shape, shape):
                raise ValueError(
                    f"The likelihood's variance has shape {tuple(self.variance.shape)}. It must be "
                    f"a scalar or one per component, {shape}. Pass a matrix as covariance=."
                )
        return predicted

    def variance_row(self, like: Tensor) -> Tensor:
        """The variance, shaped to broadcast over `(..., M, K)`."""
        variance = torch.as_tensor(self.variance, dtype=like.dtype, device=like.device)
        return variance.unsqueeze(-2) if variance.ndim else variance

    def terms(self, predicted: Tensor) -> Tensor:
        variance = self.variance_row(predicted)
        residuals = self.row(predicted) - predicted
        if self.observed is not None:
            residuals = torch.where(
                self.observed.to(predicted.device)[..., None, :], residuals, 0.0
            )
        constant = -0.5 * (variance.log() + LOG_TWO_PI)
        return torch.addcmul(constant, residuals * residuals, -0.5 / variance)

    def gaussian(self) -> GaussianForm:
        return GaussianForm(self.values, self.predict, self.variance, weights=self.weights)

    def _plain_form(self) -> GaussianForm | None:
        plain = self.operator is None and self.weights is None and isinstance(self.variance, float)
        return self.gaussian() if plain else None

    def _selected(self, select: Callable[[Tensor], Tensor]) -> ObservedLikelihood:
        variance = select(self.variance) if isinstance(self.variance, Tensor) else self.variance
        return changed(self, variance=variance)

    def _check_separable(self, predicted: Tensor, layer: str) -> None:
        """These terms always are."""


class CorrelatedGaussian(ObservedLikelihood):
    """A Gaussian with a full R, bound to one observation."""

    def __init__(self, y: Any, operator: Operator | None, covariance: Tensor) -> None:
        super().__init__(y, operator, placeholder=0.0)
        self.covariance = covariance

    def _fitting(self, predicted: Tensor) -> Tensor:
        count = predicted.shape[-1]
        self._check_components(count)
        shape = self.covariance.shape
        if shape[-1] != count or not broadcasts_to(shape[:-2], predicted.shape[:-2]):
            raise ValueError(
                f"The likelihood's covariance has shape {tuple(shape)}, but the observation has "
                f"{count} components and the batch has shape {tuple(predicted.shape[:-2])}."
            )
        return predicted

    def terms(self, predicted: Tensor) -> Tensor:
        return self.componentwise().terms(predicted)

    def componentwise(self) -> IndependentGaussian:
        diagonal = self.covariance.diagonal(dim1=-2, dim2=-1)
        if self.covariance.requires_grad or (self.covariance != diagonal.diag_embed()).any():
            raise ValueError(
                "A correlated covariance cannot be tapered or localised. Give the likelihood a "
                "variance per component."
            )
        independent = IndependentGaussian(self.values, self.operator, diagonal)
        return changed(independent, observed=self.observed, weights=self.weights)

    def log_prob(self, particles: Tensor) -> Tensor:
        residuals, constant = self.gaussian().whiten(equally_weighted(particles))
        assert isinstance(constant, Tensor)
        return constant.unsqueeze(-1) - 0.5 * residuals.square().sum(-1)

    def gaussian(self) -> GaussianForm:
        return GaussianForm(self.values, self.predict, None, self.covariance, self.weights)


def _own_variance(variance: Any, observed: Tensor | None) -> Tensor:
    variance = as_float_tensor(variance, "variance")
    # A row may leave the error of a missing value blank.
    return variance if observed is None else torch.where(observed, variance, 1.0)


def _own_covariance(covariance: Any, observed: Tensor | None) -> Tensor:
    matrix = as_float_tensor(covariance, "covariance")
    if observed is not None and matrix.shape[-2:] == observed.shape[-1:] * 2:
        identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
        matrix = torch.where(observed.unsqueeze(-1) & observed.unsqueeze(-2), matrix, identity)
    check_covariance(matrix, "The row's covariance", definite=True)
    return matrix
