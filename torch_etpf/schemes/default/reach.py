"""Noticing an update that has gone where the forecast has no members."""

from torch import Tensor

from torch_etpf.analysis.algebra.factors import inverse_spread
from torch_etpf.analysis.update import Update
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.schemes.default.survey import NEGLIGIBLE, Survey

_EDGE, _REACH = 1.25, 5.0


def evidence_size(update: Update, survey: Survey) -> Tensor:
    """The update's own, but 1 where it has extrapolated far with a likelihood that is not linear.

    Tempering keeps each step's weights healthy, and a Kalman step has none. Yet no member has
    shown what the forecast's tail or the operator is like out there.
    """
    size: Tensor = update.diagnostics["evidence_size"]
    if survey.copied is not None:  # tempering finds no new values for those
        plain = size.minimum(survey.effective_size.detach())
        size = plain.where(survey.copied.any(-1).squeeze(-1), size)
    guessed = ~survey.gaussian | (survey.curvature.share > NEGLIGIBLE)
    guessed = guessed & ~(survey.effective_size > 0.1 * survey.forecast.size)
    if not guessed.any():
        return size
    return size.masked_fill(guessed & (_distance(update.ensemble, survey) > _REACH), 1.0)


def at_the_edge(ensemble: Ensemble, survey: Survey) -> Tensor:
    """The batch entries in which tempering has begun to leave the forecast's members behind."""
    return _distance(ensemble, survey) > _EDGE


def _distance(ensemble: Ensemble, survey: Survey) -> Tensor:
    """How far the mean has moved, in the forecast's deviations of the farthest component."""
    shift = (ensemble.mean - survey.forecast.mean).unsqueeze(-2)
    standard = shift * inverse_spread(survey.forecast.particles)
    return standard[..., : survey.size].abs().amax((-2, -1))
