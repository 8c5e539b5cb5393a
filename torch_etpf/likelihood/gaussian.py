"""Gaussian observation errors."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_etpf.core.checks import as_float_tensor
from torch_etpf.core.context import Context
from torch_etpf.core.settings import (
    Setting,
    check_covariance,
    check_sign,
    current_value,
    register_fixed,
    register_setting,
)
from torch_etpf.likelihood.base import Likelihood
from torch_etpf.likelihood.bound import BoundLikelihood
from torch_etpf.likelihood.bound_gaussian import CorrelatedGaussian, IndependentGaussian
from torch_etpf.likelihood.observed import present_components
from torch_etpf.likelihood.operator import apply_operator
from torch_etpf.likelihood.periodic import checked_period, shortest


class GaussianLikelihood(Likelihood):
    """y = h(x) + e, with e ~ N(0, R). Missing components are marginalised exactly.

    Args:
        variance: The diagonal of R: a scalar, or one per component.
        covariance: A full R, in place of `variance`.
        operator: h, from `(*batch, M, N)` to `(*batch, M, K)`; the identity by default. It
            receives the row's `time=` and `inputs=` if it declares them.
        period: The error is taken modulo this, and so has a wrapped normal law. One number, or one
            per component with `math.inf` for none.
    """

    variance: Any
    covariance: Any
    period: Tensor | None

    def __init__(
        self,
        variance: Setting | None = None,
        covariance: Setting | None = None,
        operator: Callable[..., Tensor] | None = None,
        *,
        period: float | Sequence[float] | Tensor | None = None,
    ) -> None:
        super().__init__(operator)
        if (variance is None) == (covariance is None):
            raise ValueError("Give GaussianLikelihood exactly one of variance and covariance.")
        register_setting(self, "variance", variance, "positive")
        register_setting(self, "covariance", covariance)
        if covariance is not None:
            matrix = as_float_tensor(current_value(self.covariance), "covariance")
            check_covariance(matrix, "covariance", definite=True)
        # A subclass may use the name for something else, such as the length of a season.
        self._periodic = period is not None
        if period is None:
            self.period = None
        else:
            register_fixed(self, "period", checked_period(period))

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
        period = self.period if self._periodic else None
        if covariance is not None:
            return CorrelatedGaussian(y, operator, covariance, period)
        if isinstance(variance, Tensor):
            check_sign(variance, "The likelihood's variance", "positive")
        return IndependentGaussian(y, operator, variance, period)

    def sample(
        self, particles: Tensor, time: float | None = None, context: Context | None = None
    ) -> Tensor:
        """One observation of each member, `(*batch, M, K)`. A periodic one is taken about 0."""
        context = context or Context()
        predicted = apply_operator(self.operator_at(time, context.inputs), particles)
        bound: Any = self.given(torch.zeros_like(predicted[..., 0, :]), time, context.inputs)
        bound._fitting(predicted)
        noise = context.normal("errors", predicted.shape, predicted)
        if self.covariance is None:
            drawn = predicted + noise * bound.variance_row(predicted).sqrt()
        else:
            drawn = predicted + noise @ torch.linalg.cholesky(bound.covariance).to(predicted).mT
        return shortest(drawn, self.period) if self._periodic and self.period is not None else drawn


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
