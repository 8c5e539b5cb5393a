"""Gaussian noise, conditioned on a Gaussian observation that is linear in it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_etpf.analysis.algebra.regression import Regression
from torch_etpf.core.law import GaussianLaw
from torch_etpf.core.linalg import orthonormalise, over_ridge
from torch_etpf.likelihood.bound import BoundLikelihood
from torch_etpf.likelihood.exact import ExactGaussian
from torch_etpf.likelihood.form import LOG_TWO_PI
from torch_etpf.likelihood.gaussian import IndependentGaussian


@dataclass(frozen=True, eq=False)
class Conditioning:
    """The law of standard normal draws z, given that r − zJ is standard normal too.

    Attributes:
        gain: Their mean is r·gain, `(..., K, D)`.
        spread: A root of their covariance (I + JJᵀ)⁻¹, `(..., D, D)`.
    """

    gain: Tensor
    spread: Tensor

    @classmethod
    def on(cls, response: Tensor) -> "Conditioning":
        """For the response J, `(..., D, K)`."""
        # The Q of [Jᵀ; I] holds both factors, and loses no digits to a sharp sensor.
        frame, count = orthonormalise(over_ridge(response.mT, 1.0)), response.shape[-1]
        spread = frame[..., count:, :].mT
        return cls(frame[..., :count, :] @ spread, spread)

    @property
    def log_determinant(self) -> Tensor:
        """That of `spread`."""
        return self.spread.diagonal(dim1=-2, dim2=-1).log().sum(-1)


class Guide:
    """The locally optimal proposal, for an affine operator and one law of noise for all members.

    With f a member before the noise, its parent, it splits Bayes's rule in two: update the
    parents with p(y | f), then add the noise that y makes likely.

    Args:
        members: The forecast, on which the operator is fitted.
        errors: The likelihood, on those members.
        fit: The regression on their first components, which are all that the operator sees.
        law: That of their last noise.

    Attributes:
        holds: The batch entries in which the errors are Gaussian and the fit is the operator.
        log_factor: What `parents_likelihood` lacks of log p(y | f), `(*batch,)`.
    """

    def __init__(
        self, members: Tensor, errors: ExactGaussian, fit: Regression, law: GaussianLaw
    ) -> None:
        residuals, self._law = errors.residuals, law
        # Measured from the member nearest to y, the fit stays accurate beside one that is far off.
        best = residuals.detach().square().sum(-1).argmin(-1)[..., None, None]
        self._anchor = members.take_along_dim(best, -2)
        self._at_anchor = residuals.take_along_dim(best, -2)
        self._slopes = -fit.slopes(residuals)
        slack = torch.finfo(members.dtype).eps ** 0.4 * (1 + residuals.abs())
        affine = ((self._residuals(members) - residuals).abs() <= slack).flatten(-2).all(-1)
        self.holds = affine & errors.holds

        root = noise_root(law, members[..., :1, :])
        self._response = root[..., : self._slopes.shape[-2]] @ self._slopes
        self._noise = Conditioning.on(self._response)
        self._count = sum(self._response.shape[-2:])
        self.log_factor = errors.peak + self._noise.log_determinant + self._count * LOG_TWO_PI / 2

    def parents_likelihood(self) -> BoundLikelihood:
        """p(y | f), as the misfit of the likeliest noise together with that noise's own size."""

        def misfit(parents: Tensor) -> Tensor:
            residuals = self._residuals(parents)
            likeliest = residuals @ self._noise.gain
            return torch.cat([residuals - likeliest @ self._response, likeliest], -1)

        return IndependentGaussian(self._anchor.new_zeros(self._count), misfit, 1.0)

    def children(self, parents: Tensor, draws: Tensor) -> Tensor:
        """The parents with their guided noise, from standard normal draws."""
        likeliest = self._residuals(parents) @ self._noise.gain
        return self._law.added(parents, likeliest + draws @ self._noise.spread)

    def _residuals(self, members: Tensor) -> Tensor:
        offsets = (members - self._anchor)[..., : self._slopes.shape[-2]]
        return self._at_anchor - offsets @ self._slopes


def noise_root(law: GaussianLaw, member: Tensor) -> Tensor:
    """F with FᵀF = a shared law's covariance, `(*batch, D, N)`, for a member `(*batch, 1, N)`."""
    identity = torch.eye(law.width(member), dtype=member.dtype, device=member.device)
    return law.added(torch.zeros_like(member), identity)
