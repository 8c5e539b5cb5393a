"""What the sensors would read of any members."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_etpf.core.layout import Layout


@dataclass(frozen=True, eq=False)
class Observer:
    """A filter's likelihood, for rows with or without data.

    Attributes:
        likelihood: The user's module.
        seen: Maps whole members to what the likelihood may see: the present state, in its range.
        layout: That of the present state.
    """

    likelihood: Any
    seen: Callable[[Tensor], Tensor]
    layout: Layout

    @property
    def is_direct(self) -> bool:
        """Whether each sensor reads one component of the state, in order."""
        return getattr(self.likelihood, "operator", ...) is None

    @property
    def can_sample(self) -> bool:
        """Whether the likelihood can draw y."""
        return callable(getattr(self.likelihood, "sample", None))
