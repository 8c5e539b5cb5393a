"""Integrating batch entries that each have their own steps."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_etpf.core.times import OneTimeOnlyError
from torch_etpf.dynamics.calls import Field
from torch_etpf.dynamics.gaps import Gaps
from torch_etpf.dynamics.ode.integration import ADAPTIVE_METHODS, Integration


@dataclass(frozen=True, eq=False)
class OwnSteps:
    """One stretch, in which each entry takes `counts` steps of its own length.

    The solver has one clock. Each entry's time runs at its own rate against that, and stops when
    the entry has taken its steps.

    Attributes:
        windows: The earliest and the latest time that the field is given, each `(*batch, 1, 1)`.
    """

    integration: Integration
    gaps: Gaps
    steps: list[float]
    counts: list[int]
    windows: tuple[Tensor, Tensor]

    def __call__(self, particles: Tensor, start: Tensor) -> Tensor:
        method, levels = self.integration.method, sorted(set(self.counts) - {0})
        if "adams" in method and len(levels) > 1:
            raise OneTimeOnlyError(f"{method!r} needs the same number of steps in every entry.")
        steps, counts = self.gaps.column(self.steps), self.gaps.column(self.counts)
        longest = max(self.steps)
        if method in ADAPTIVE_METHODS:
            steps, levels = steps * counts / levels[-1], levels[-1:]
            counts = counts.sign() * levels[-1]
        done = 0
        for level in levels:
            idle = counts < level
            part = replace(
                self.integration,
                field=self._field(start + done * steps, steps / longest, idle, particles.dtype),
                duration=(level - done) * longest,
                count=level - done,
                failed=self.integration.failed | idle[..., 0, 0],
            )
            particles, done = part(particles, 0.0), level
        return particles

    def _field(self, start: Tensor, rate: Tensor, idle: Tensor, dtype: torch.dtype) -> Field:
        inner, scale = self.integration.field, rate.to(dtype)

        def field(clock: Tensor, x: Tensor) -> Tensor:
            slope = inner(start.addcmul(clock, rate).clamp(*self.windows), x)
            return slope.masked_fill(idle, 0.0) * scale

        return field
