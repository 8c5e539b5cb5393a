"""Gaps that differ between batch entries."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from torch_etpf.core.times import Time
from torch_etpf.dynamics.steps import checked_gap

Result = TypeVar("Result")


class Gaps:
    """Each entry's start and end. Lists have one item for each entry, counted flat.

    Attributes:
        start: `(*batch, 1, 1)`.
        within: A time inside each gap, of that shape. These differ wherever the gaps do.
    """

    def __init__(self, start: Time, end: Time, members: Tensor) -> None:
        self.shape, self.device = (*members.shape[:-2], 1, 1), members.device
        self.start, last = (
            torch.as_tensor(time, dtype=torch.float64, device=self.device).expand(self.shape)
            for time in (start, end)
        )
        self.pairs = list(zip(self.start.flatten().tolist(), last.flatten().tolist(), strict=True))
        self.within = self.start.lerp(last, 1 / math.pi)
        self.lengths = self.each(checked_gap)

    def each(self, function: Callable[..., Result], *more: Sequence[float]) -> list[Result]:
        """`function` of each entry's start and end, and of its items in `more`."""
        return [function(*pair, *own) for pair, *own in zip(self.pairs, *more, strict=True)]

    def column(self, values: Sequence[float]) -> Tensor:
        """A list as float64 `(*batch, 1, 1)`."""
        return torch.tensor(values, dtype=torch.float64, device=self.device).view(self.shape)
