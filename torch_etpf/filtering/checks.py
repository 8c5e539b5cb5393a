"""The checks on what enters and leaves a cycle, which stop a silently wrong number."""

from typing import Any

from torch_etpf.analysis.update import Update
from torch_etpf.core.checks import broadcasts_to, check_choice, check_members
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.observations import Observation
from torch_etpf.filtering.state import FilterState
from torch_etpf.schemes.leg import checked_update


def check_call(state: object, data: object, kind: type, on_failure: str) -> None:
    """Raise unless a filter is called with a state and data of this kind."""
    if not isinstance(state, FilterState):
        raise ValueError(
            f"Expected a FilterState from model.init(...), not {type(state).__name__}."
        )
    if not isinstance(data, kind):
        raise ValueError(f"Expected {kind.__name__}(...), not {type(data).__name__}.")
    check_choice(on_failure, "on_failure", ("raise", "continue"))


def check_row(observation: Observation, ensemble: Ensemble) -> None:
    """Raise unless a row's values and truth fit the ensemble."""
    batch, dimension = tuple(ensemble.batch_shape), ensemble.particles.shape[-1]
    if not broadcasts_to(observation.values.shape[:-1], batch):
        raise ValueError(
            f"An observation has shape {tuple(observation.values.shape)}, but the filter's batch "
            f"has shape {batch}. Rows must be (K,) or (*batch, K). To start a batch of series from "
            "one ensemble, give init members.expand(series, -1, -1)."
        )
    truth = observation.truth
    if truth is not None and (
        truth.shape[-1:] != (dimension,) or not broadcasts_to(truth.shape[:-1], batch)
    ):
        raise ValueError(
            f"The truth has shape {tuple(truth.shape)} in each row, but the state has shape "
            f"{(*batch, dimension)}."
        )


def checked_outcome(outcome: Any, ensemble: Ensemble) -> tuple[Ensemble, Update]:
    """Return a scheme's forecast and update, if they can follow on `ensemble`."""
    forecast, update = outcome if isinstance(outcome, tuple) and len(outcome) == 2 else (None, None)
    if not isinstance(forecast, Ensemble) or forecast.particles.shape != ensemble.particles.shape:
        raise ValueError(
            "A scheme's cycle must return (forecast, update), and the forecast must be an Ensemble "
            f"of the shape that it was given, {tuple(ensemble.particles.shape)}."
        )
    update = checked_update(update, forecast, "A scheme")
    check_members(update.ensemble.particles, "The analysis", "Check its settings.")
    return forecast, update
