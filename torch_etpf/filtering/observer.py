"""What the sensors would read of any members."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torch_etpf.core.layout import Layout
from torch_etpf.dynamics.black_box import BlackBox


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
    def has_no_operator(self) -> bool:
        """Whether the likelihood's operator is the identity."""
        return getattr(self.likelihood, "operator", ...) is None

    @property
    def has_black_box(self) -> bool:
        """Whether the likelihood holds a `BlackBox`, which may be dear to run."""
        parts = self.likelihood.modules() if isinstance(self.likelihood, nn.Module) else ()
        return any(isinstance(part, BlackBox) for part in parts)

    @property
    def can_sample(self) -> bool:
        """Whether the likelihood can draw y."""
        return callable(getattr(self.likelihood, "sample", None))
