"""The law of a model's noise."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_etpf.core.linalg import safe_sqrt


@dataclass(frozen=True, eq=False)
class GaussianLaw:
    """The noise N(0, Q·duration) on members `(*batch, M, N)`. Q may differ between members.

    Attributes:
        variance: The diagonal of Q: a number, or a tensor that broadcasts to the members.
        root: In place of `variance`, F with Q = FᵀF: `(*batch, D, N)`, or `(*batch, M, D, N)`.
        duration: The time over which the noise gathers.
    """

    variance: float | Tensor | None = None
    root: Tensor | None = None
    duration: float = 1.0

    def __post_init__(self) -> None:
        if (self.variance is None) == (self.root is None):
            raise ValueError("GaussianLaw takes either a variance or a root.")

    def width(self, members: Tensor) -> int:
        """D, the number of standard normal draws for each member."""
        return members.shape[-1] if self.root is None else self.root.shape[-2]

    def added(self, members: Tensor, draws: Tensor) -> Tensor:
        """The members with the noise that standard normal `draws`, `(*batch, M, D)`, stand for."""
        if self.root is not None:
            root = self.root.to(members)
            if root.ndim > max(members.ndim, 2):
                noise = (draws.unsqueeze(-2) @ root).squeeze(-2)
            else:
                noise = draws @ root
            return members.add(noise, alpha=math.sqrt(self.duration))
        if isinstance(self.variance, Tensor):
            deviations = safe_sqrt(self.variance.to(members))
            return members.addcmul(draws, deviations, value=math.sqrt(self.duration))
        assert self.variance is not None
        return members.add(draws, alpha=math.sqrt(self.variance * self.duration))

    def covariance(self, members: Tensor) -> Tensor:
        """Q·duration, `(*batch, M or 1, N, N)`."""
        if self.root is None:
            matrix = self._diagonal(members).diag_embed()
        else:
            matrix = (self.root.mT @ self.root).to(members)
            matrix = matrix if matrix.ndim > members.ndim else matrix.unsqueeze(-3)
        return (matrix * self.duration).expand(*members.shape[:-2], -1, -1, -1)

    def _diagonal(self, members: Tensor) -> Tensor:
        variance = torch.as_tensor(self.variance, dtype=members.dtype, device=members.device)
        return variance * members.new_ones(1, members.shape[-1])


def padded(law: GaussianLaw, members: Tensor, count: int) -> GaussianLaw:
    """The law for `members` with `count` more components, which get no noise."""
    if law.root is None:
        return replace(law, variance=pad(law._diagonal(members), (0, count)))
    return replace(law, root=pad(law.root, (0, count)))
