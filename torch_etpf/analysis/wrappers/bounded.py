"""Keeping members within bounds."""

import math
from collections.abc import Sequence

from torch import Tensor, nn

from torch_etpf.analysis.base import Update, Wrapper
from torch_etpf.core.checks import as_float_tensor
from torch_etpf.core.context import Context
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.settings import register_fixed
from torch_etpf.likelihood.bound import BoundLikelihood, composed

Bound = float | Sequence[float] | Tensor


class Bounded(Wrapper):
    """Reflect members that an analysis moves past a bound back inside.

    The likelihood sees only reflected members, also in the inner analysis's intermediate steps.
    Reflection shifts the mean a little where much of the posterior lies at a bound.

    Args:
        analysis: The update to constrain. To localise it, put `Localized` inside.
        lower: A scalar, or one per component; −inf for none.
        upper: A scalar, or one per component; inf for none.
    """

    lower: Tensor
    upper: Tensor

    def __init__(
        self, analysis: nn.Module, lower: Bound = -math.inf, upper: Bound = math.inf
    ) -> None:
        super().__init__(analysis)
        low, high = as_float_tensor(lower, "lower"), as_float_tensor(upper, "upper")
        if max(low.ndim, high.ndim) > 1 or len({low.numel(), high.numel()} - {1}) > 1:
            raise ValueError("lower and upper must each be a scalar, or one per component.")
        if not (low.cpu() < high.cpu()).all():
            raise ValueError("lower must lie below upper in every component.")
        register_fixed(self, "lower", low)
        register_fixed(self, "upper", high)

    def analyse(self, ensemble: Ensemble, bound: BoundLikelihood, context: Context) -> Update:
        if context.local:
            raise ValueError("Bounds belong to the whole state: use Bounded(Localized(...), ...).")
        update = self._inner(ensemble, composed(bound, self._reflect), context)
        return update.with_particles(self._reflect(update.ensemble.particles))

    def log_evidence(self, ensemble: Ensemble, bound: BoundLikelihood) -> Tensor:
        return super().log_evidence(ensemble, composed(bound, self._reflect))

    def _reflect(self, particles: Tensor) -> Tensor:
        lower, upper = self.lower.to(particles), self.upper.to(particles)
        if max(lower.numel(), upper.numel()) not in (1, particles.shape[-1]):
            raise ValueError(
                f"There are bounds for {max(lower.numel(), upper.numel())} components, but the "
                f"state has {particles.shape[-1]}."
            )
        nearest = particles.clamp(lower, upper)
        return (nearest + (nearest - particles)).clamp(lower, upper)
