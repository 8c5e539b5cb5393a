"""The default method."""

import functools
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_etpf.analysis.algebra.factors import inverse_spread
from torch_etpf.analysis.base import ClearWrapper, ParticleAnalysis
from torch_etpf.analysis.update import Update
from torch_etpf.analysis.updates.hybrid import Hybrid
from torch_etpf.analysis.updates.transform import DEFAULT_GRADIENT, EnsembleTransform, Gradient
from torch_etpf.analysis.wrappers.deferred import Deferred
from torch_etpf.analysis.wrappers.guarded import Guarded
from torch_etpf.analysis.wrappers.spread import rejuvenated
from torch_etpf.analysis.wrappers.tempered import Tempered
from torch_etpf.core.assembly import select_entries
from torch_etpf.core.context import Context
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.errors import FilterWarning
from torch_etpf.likelihood.bound import BoundLikelihood, gaussian_form
from torch_etpf.schemes.base import Scheme
from torch_etpf.schemes.leg import Leg

_CARRY_THRESHOLD = 0.6
_MIN_DIVISOR = 0.3
# The share of the noise's variance that stays as extra spread. Shrinking takes back the rest.
_GROWTH = 0.5


class Recommended(ClearWrapper, Scheme):
    """The method that `Filter` uses by default. It needs no tuning and takes any likelihood.

    It guards against divergence, carries weights while they are healthy, and otherwise applies a
    second-order transform, split so that the weights never collapse, and rejuvenates. Its result
    does not depend on the state's units. It is a scheme, and also an analysis that can be wrapped.

    Args:
        solver: Finds the coupling; `ExactCoupling()` by default.
        gradient: As in `EnsembleTransform`.
    """

    def __init__(
        self, *, solver: nn.Module | None = None, gradient: Gradient = DEFAULT_GRADIENT
    ) -> None:
        transform = EnsembleTransform(
            solver, True, "equal", gradient, cost="scaled", min_divisor=_MIN_DIVISOR
        )
        super().__init__(
            Guarded(Deferred(_Smoothed(_Split(transform), gradient), _CARRY_THRESHOLD))
        )

    def cycle(
        self, ensemble: Ensemble, legs: Sequence[Leg], context: Context
    ) -> tuple[Ensemble, Update]:
        return legs[-1].assimilate(self, ensemble, context)

    def analyse(self, ensemble: Ensemble, bound: BoundLikelihood, context: Context) -> Update:
        update = self.inner(ensemble, bound, context)
        size, dimension = ensemble.particles.shape[-2:]
        if context.layout.local or size > 2 * dimension or dimension <= 3:
            return update
        if context.recall("warned") is None:
            warnings.warn(
                f"{size} members are too few for a state of {dimension} components, and the filter "
                f"may lose the track. Use more than {2 * dimension}, or wrap an analysis in "
                "Localized.",
                FilterWarning,
                stacklevel=2,
            )
        memory = {**update.memory, **context.remember(warned=torch.ones_like(update.log_evidence))}
        return Update(update.ensemble, update.log_evidence, update.diagnostics, memory)


class _Split(ParticleAnalysis):
    """The hybrid where a Kalman step is right for the likelihood, and tempering elsewhere."""

    def __init__(self, transform: EnsembleTransform) -> None:
        super().__init__()
        self.hybrid = Hybrid(transform)
        self.tempered = Tempered(
            transform,
            "auto",
            mix=functools.partial(_stirred, surrogate=transform.gradient == "moments"),
        )

    def analyse(self, ensemble: Ensemble, bound: BoundLikelihood, context: Context) -> Update:
        form = gaussian_form(bound, ensemble.particles)
        layer = self.hybrid if form is not None and form.exact else self.tempered
        return layer(ensemble, bound, context.child("split"))


def _stirred(
    ensemble: Ensemble, bound: BoundLikelihood, remaining: Tensor, context: Context, surrogate: bool
) -> Ensemble:
    """Without strong noise between its steps, tempering would collapse onto a few duplicates."""
    if not (remaining > 0).any():
        return ensemble
    stirred = _jittered(ensemble, min(3 * _bandwidth(ensemble.size), 0.9), 0.0, context, surrogate)
    return select_entries(remaining > 0, ensemble.with_particles(stirred), ensemble)


class _Smoothed(ClearWrapper):
    """Rejuvenation that adds only as much spread as the model's own noise does not."""

    def __init__(self, analysis: nn.Module, gradient: Gradient) -> None:
        super().__init__(analysis)
        self.surrogate = gradient == "moments"

    def analyse(self, ensemble: Ensemble, bound: BoundLikelihood, context: Context) -> Update:
        update = self.inner(ensemble, bound, context)
        scale = _bandwidth(ensemble.size)
        growth: float | Tensor = _GROWTH * scale**2
        if (share := _noise_share(ensemble, context)) is not None:
            growth = (growth - share).clamp_min(0.0)
        moved = _jittered(update.ensemble, scale, growth, context, self.surrogate)
        return update.with_particles(moved)


def _jittered(
    ensemble: Ensemble, scale: float, growth: float | Tensor, context: Context, surrogate: bool
) -> Tensor:
    """The members with noise of `scale`, shrunk so that their variance grows only by `growth`."""
    shrink = (1 + growth - scale**2) ** 0.5
    noisy = rejuvenated(ensemble, ensemble, scale, context, orthogonal=True, surrogate=surrogate)
    return noisy + (shrink - 1) * ensemble.anomalies


def _bandwidth(size: int) -> float:
    return min(0.6, 1.4 * size**-0.4)


def _noise_share(forecast: Ensemble, context: Context) -> Tensor | None:
    """The share of each component's forecast variance that the model's noise has just added."""
    added = None if context.noise_variance is None else context.noise_variance()
    if added is None or context.layout.local:
        return None
    precision = inverse_spread(forecast.particles).square()
    added = torch.as_tensor(added, dtype=precision.dtype, device=precision.device)
    return precision * (added.unsqueeze(-2) if added.ndim else added)
