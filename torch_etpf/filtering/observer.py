"""What the sensors would read of any members."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_etpf.likelihood.gaussian import GaussianLikelihood


@dataclass(frozen=True, eq=False)
class Observer:
    """A filter's likelihood, for rows with or without data.

    Attributes:
        likelihood: The user's module.
        seen: Maps whole members to what the likelihood may see: the present state, in its range.
    """

    likelihood: Any
    seen: Callable[[Tensor], Tensor]

    @property
    def is_direct(self) -> bool:
        """Whether each sensor reads one component of the state, in order."""
        return getattr(self.likelihood, "operator", ...) is None

    @property
    def can_sample(self) -> bool:
        """Whether the likelihood can draw y."""
        return callable(getattr(self.likelihood, "sample", None))

    def period(self, like: Tensor) -> Tensor | None:
        """The period of each of the K components of `like`, infinite where it has none."""
        period = getattr(self.likelihood, "period", None)
        # A likelihood of the user's own may mean something else by that name, such as a season.
        if period is None or not isinstance(self.likelihood, GaussianLikelihood):
            return None
        period = torch.as_tensor(period, dtype=like.dtype, device=like.device)
        if period.shape not in ((), (1,), like.shape[-1:]):
            raise ValueError(
                f"period has shape {tuple(period.shape)}, but y has {like.shape[-1]} components."
            )
        return period.expand(like.shape[-1])
