"""The simplest scheme: forecast, then analyse."""

import functools
from collections.abc import Sequence

from torch import Tensor, nn

from torch_etpf.analysis.base import NoiseSampler, described_by, sampler_of
from torch_etpf.analysis.update import Update
from torch_etpf.core.checks import checked_module
from torch_etpf.core.context import Context, changed
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.law import GaussianLaw
from torch_etpf.core.layout import Layout
from torch_etpf.schemes.base import Leg, Scheme


class Sequential(Scheme):
    """Forecast, then analyse. `Filter` runs a plain analysis in this scheme.

    The analysis finds the forecast's record in `context.move`.

    Args:
        analysis: The Bayes update.
    """

    def __init__(self, analysis: nn.Module) -> None:
        super().__init__()
        self.analysis = checked_module(analysis, "analysis")

    def cycle(
        self, ensemble: Ensemble, legs: Sequence[Leg], context: Context
    ) -> tuple[Ensemble, Update]:
        return forecast_and_analyse(self.analysis, ensemble, legs[-1], context)

    def describe(self, layout: Layout, size: int) -> Layout:
        return described_by(self.analysis, layout, size)


def as_scheme(method: nn.Module) -> Scheme:
    """A scheme as it is, and an analysis in the simplest one."""
    return method if isinstance(method, Scheme) else Sequential(method)


def forecast_and_analyse(
    analysis: nn.Module, ensemble: Ensemble, leg: Leg, context: Context
) -> tuple[Ensemble, Update]:
    """One leg, with the noise drawn as the analysis asks."""
    sampler = sampler_of(analysis)
    draws = None if sampler is None else functools.partial(_drawn, sampler, ensemble)
    move = leg.transition.move(ensemble.particles, draws)
    forecast = ensemble.with_particles(move.members)
    variance = functools.partial(leg.transition.added_variance, move.members)
    context = changed(context, move=move, noise_variance=variance)
    return forecast, leg.analyse(analysis, forecast, context)


def _drawn(
    sampler: NoiseSampler, ensemble: Ensemble, members: Tensor, law: GaussianLaw, context: Context
) -> Tensor:
    return sampler(ensemble.with_particles(members), law, context)
