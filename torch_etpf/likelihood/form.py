"""A likelihood as the Kalman layers see it."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.errors import NumericalError
from torch_etpf.core.linalg import safe_sqrt

LOG_TWO_PI = math.log(2 * math.pi)


@dataclass(frozen=True, eq=False)
class GaussianForm:
    """The model y = h(x) + Gaussian error, for one observation.

    Attributes:
        values: y, `(*batch, K)`, with any finite number in place of a missing component.
        operator: h, from `(*batch, M, N)` to `(*batch, M, K)`.
        variance: The diagonal of R. A function of the particles gives each member's variances,
            which are averaged over the ensemble.
        covariance: A full R, in place of `variance`.
        weights: The power of each component's term, `(*batch, K)`; 0 where it is missing.
        exact: False where the form only matches the likelihood's first two moments.
    """

    values: Tensor
    operator: Callable[[Tensor], Tensor]
    variance: float | Tensor | Callable[[Tensor], Tensor] | None = None
    covariance: Tensor | None = None
    weights: Tensor | None = None
    exact: bool = True
    _: KW_ONLY
    _period: Tensor | None = None  # with one, exact only where the other images of y are negligible

    def whiten(self, ensemble: Ensemble) -> tuple[Tensor, Tensor | float]:
        """The residuals r = R^(−½)(y − h(x)), `(*batch, M, K)`, and the log-density at r = 0."""
        particles = ensemble.particles
        residuals = self.values.to(particles).unsqueeze(-2) - self.operator(particles)
        weights = None if self.weights is None else self.weights.to(particles)
        if weights is not None:
            residuals = torch.where(weights.unsqueeze(-2) > 0, residuals, 0.0)
        if self.covariance is not None:
            residuals, log_variance = decorrelate(residuals, self.covariance, weights)
        elif isinstance(self.variance, int | float) and weights is None:
            constant = -0.5 * residuals.shape[-1] * (LOG_TWO_PI + math.log(self.variance))
            return residuals * self.variance**-0.5, constant
        else:
            variance = self._diagonal(ensemble, weights)
            residuals, log_variance = residuals * variance.rsqrt().unsqueeze(-2), variance.log()
        terms = -0.5 * (LOG_TWO_PI + log_variance)
        if weights is None:
            return residuals, terms.sum(-1)
        return residuals * safe_sqrt(weights).unsqueeze(-2), (weights * terms).sum(-1)

    def count(self, like: Tensor) -> Tensor:
        """The number of observed components, each counted by its weight."""
        if self.weights is None:
            return like.new_full((), self.values.shape[-1])
        return self.weights.to(like).sum(-1)

    def _diagonal(self, ensemble: Ensemble, weights: Tensor | None) -> Tensor:
        particles = ensemble.particles
        if callable(self.variance):
            variance = (ensemble.weights.unsqueeze(-1) * self.variance(particles)).sum(-2)
        else:
            variance = torch.as_tensor(
                self.variance, dtype=particles.dtype, device=particles.device
            )
        if weights is not None:
            return torch.where(weights > 0, variance, 1.0)
        return variance.expand(*variance.shape[:-1], self.values.shape[-1])


def decorrelate(
    residuals: Tensor, covariance: Tensor, weights: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Whitened residuals, and the log-variance of each given those before it."""
    covariance = (covariance + covariance.mT) / 2
    if weights is not None:
        # The identity in the missing rows and columns leaves exactly the observed block's marginal.
        seen = weights > 0
        identity = torch.eye(seen.shape[-1], dtype=covariance.dtype, device=covariance.device)
        both = (seen.unsqueeze(-1) & seen.unsqueeze(-2)).to(covariance.device)
        covariance = torch.where(both, covariance, identity)
    root, failed = torch.linalg.cholesky_ex(covariance, upper=True)
    if failed.any():
        raise NumericalError(
            "The likelihood's covariance is not positive definite. "
            "Learn it as PositiveDefinite(value).",
            failed > 0,
        )
    root = root.to(residuals)
    whitened = torch.linalg.solve_triangular(root, residuals, upper=True, left=False)
    return whitened, 2 * root.diagonal(dim1=-2, dim2=-1).log()
