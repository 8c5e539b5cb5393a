"""The Kalman algebra of an ensemble against one observation."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_etpf.core.checks import all_finite
from torch_etpf.core.ensemble import Ensemble, covariance_scale
from torch_etpf.core.errors import NumericalError
from torch_etpf.core.linalg import finite_or_zero, kalman_factors
from torch_etpf.likelihood.form import GaussianForm

# Past this ratio of forecast to error variance, eigh would lose the small eigenvalues.
_STIFF = 1e4


@dataclass(frozen=True, eq=False)
class Innovation:
    """An ensemble's predicted observations, in units of the observation error.

    All of it is float64, because the Gram matrix squares the condition number. That matrix has
    the smaller of M and K rows, so the cost is linear in the larger.

    Attributes:
        mean: d = R^(−½)(y − mean h(x)), `(*batch, 1, K)`.
        anomalies: Y = R^(−½)(h(x) − mean h(x)), `(*batch, M, K)`.
        scaled: S, the anomalies scaled so that SᵀS = R^(−½) HPHᵀ R^(−½).
        basis: After `aligned`, the orthogonal matrix that S has been turned by.
    """

    mean: Tensor
    anomalies: Tensor
    scaled: Tensor
    basis: Tensor | None = None

    @classmethod
    def of(cls, residuals: Ensemble) -> "Innovation":
        """From the whitened residuals of weighted members."""
        if residuals.particles.dtype != torch.float64:
            residuals = residuals.to(torch.float64)
        anomalies = -residuals.anomalies
        return cls(residuals.mean.unsqueeze(-2), anomalies, anomalies * covariance_scale(residuals))

    @property
    def by_member(self) -> bool:
        """Whether the Gram matrix is M×M, and not K×K."""
        return self.scaled.shape[-1] > self.scaled.shape[-2]

    def gram(self) -> Tensor:
        """SSᵀ or SᵀS, whichever is smaller."""
        return self.scaled @ self.scaled.mT if self.by_member else self.scaled.mT @ self.scaled

    def aligned(self) -> "Innovation":
        """The same problem in the basis of S's singular vectors, where the Gram matrix is diagonal.

        Any orthogonal basis gives the same update, so the basis needs no gradient.
        """
        left, _, right = torch.linalg.svd(finite_or_zero(self.scaled.detach()), full_matrices=False)
        if self.by_member:
            return replace(self, scaled=left.mT @ self.scaled, basis=left)
        return replace(self, scaled=self.scaled @ right.mT, basis=right.mT)

    def regress(self, rows: Tensor, middle: Tensor, state: Tensor) -> Tensor:
        """rows · f(SᵀS) Sᵀ · state, given `middle` = f(gram)."""
        if self.basis is not None:
            rows, state = (
                (rows, self.basis.mT @ state) if self.by_member else (rows @ self.basis, state)
            )
        if self.by_member:
            return (rows @ self.scaled.mT) @ (middle @ state)
        return rows @ (middle @ (self.scaled.mT @ state))

    def chi_squared(self, inverse: Tensor | None = None) -> Tensor:
        """dᵀ(I + SᵀS)⁻¹d. `inverse` is (I + gram)⁻¹, if it is at hand."""
        vector = self.mean @ self.scaled.mT if self.by_member else self.mean
        if self.basis is not None and not self.by_member:
            vector = vector @ self.basis
        if inverse is None:
            matrix = self.gram()
            matrix = matrix + torch.ones_like(matrix[..., 0]).diag_embed()
            solved = torch.linalg.solve_ex(matrix, vector.mT).result.mT
        else:
            solved = vector @ inverse
        form = (solved * vector).sum((-2, -1))
        return self.mean.square().sum((-2, -1)) - form if self.by_member else form


@dataclass(frozen=True, eq=False)
class KalmanStep:
    """The factors that both ensemble Kalman filters need."""

    innovation: Innovation
    gain: Tensor
    shrink: Tensor
    log_evidence: Tensor

    @classmethod
    def of(cls, ensemble: Ensemble, form: GaussianForm) -> "KalmanStep":
        residuals, constant = form.whiten(ensemble)
        innovation = Innovation.of(ensemble.with_particles(residuals))
        gram = innovation.gram()
        if stiff := bool((gram.diagonal(dim1=-2, dim2=-1) > _STIFF).any()):
            innovation = innovation.aligned()
            gram = innovation.gram()
        gain, shrink, log_determinant = kalman_factors(gram, diagonal=stiff)
        log_evidence = constant - 0.5 * (log_determinant + innovation.chi_squared(gain))
        if not all_finite(log_evidence):
            raise NumericalError(
                "The likelihood's predicted observations are not finite. Check its operator.",
                ~log_evidence.isfinite(),
            )
        return cls(innovation, gain, shrink, log_evidence.to(ensemble.particles.dtype))
