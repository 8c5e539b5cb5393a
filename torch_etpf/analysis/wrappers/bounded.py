"""Keeping members within bounds."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from torch import Tensor, nn

from torch_etpf.analysis.base import ClearWrapper
from torch_etpf.analysis.update import Update
from torch_etpf.core.checks import as_float_tensor
from torch_etpf.core.context import Context
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.layout import Layout
from torch_etpf.core.ranges import narrowed, reflected
from torch_etpf.core.settings import register_fixed
from torch_etpf.likelihood.bound import BoundLikelihood

Bound = float | Sequence[float] | Tensor


class Bounded(ClearWrapper):
    """Reflect members that an analysis moves past a bound back inside.

    The likelihood sees only reflected members, also in the inner analysis's intermediate steps.
    Reflection shifts the mean a little where much of the posterior lies at a bound.

    Args:
        analysis: The update to constrain.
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
        reflect, context = self._inside(context)
        update = self.inner(ensemble, bound.composed(reflect), context)
        return update.with_particles(reflect(update.ensemble.particles))

    def log_evidence(
        self, ensemble: Ensemble, bound: BoundLikelihood, context: Context | None = None
    ) -> Tensor:
        reflect, context = self._inside(context or Context())
        return self._inner_evidence(ensemble, bound.composed(reflect), context)

    def describe_layout(self, layout: Layout, size: int) -> Layout:
        return super().describe_layout(narrowed(layout, self.lower, self.upper), size)

    def _inside(self, context: Context) -> tuple[Callable[[Tensor], Tensor], Context]:
        # Its own bounds alone: a layer in between may have changed the variables.
        layout = replace(context.layout, bounds=(self.lower, self.upper))
        known = narrowed(context.layout, self.lower, self.upper) if layout._typed else layout
        return functools.partial(reflected, layout), context.with_layout(known)
