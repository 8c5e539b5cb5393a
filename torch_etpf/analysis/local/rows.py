"""The taper of one row: asking a function for it, and holding it against the row."""

import warnings
from collections.abc import Callable
from typing import Any

import torch

from torch_etpf.analysis.local.neighbours import Neighbours
from torch_etpf.core.callables import accepts, declared_keywords, row_keywords, with_row
from torch_etpf.core.context import Context
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.errors import FilterWarning
from torch_etpf.core.times import OneTimeOnlyError, is_per_entry
from torch_etpf.likelihood.observed import ObservedLikelihood

_SHARED = (
    "The entries of a batch share one taper, and these inputs seem to have a part for each. If "
    "their sensors lie in different places, run each entry alone. If not, pass the coordinates "
    "once, as inputs of shape (T, K, axes)."
)


def checked_function(taper: Callable[..., Any]) -> Callable[..., Any]:
    """Return `taper` if a row has all that it asks for."""
    declared = dict.fromkeys(declared_keywords(taper, "time", "inputs"))
    if isinstance(taper, type) or not accepts(taper, **declared):
        raise ValueError(
            "A taper that moves must be a function or a module instance whose arguments are named "
            "time or inputs, as in lambda inputs: gaspari_cohn(grid, inputs, half_width=2.0)."
        )
    return taper


def lists_of_row(taper: Callable[..., Any], batch: torch.Size, context: Context) -> Neighbours:
    """The lists of the taper that a function gives for the context's row."""
    inputs = None if context.inputs is None else context.inputs.clone()
    if is_per_entry(context.time) and "time" in row_keywords(taper, 0):
        raise OneTimeOnlyError("A taper that moves with the time needs one time for all entries.")
    try:
        found = with_row(taper, context.time, inputs, after=0, asker="taper")()
        return Neighbours.of(found, padded=True)
    except ValueError as error:
        if not _has_part_per_entry(context, batch):
            raise
        raise ValueError(f"{error} {_SHARED}") from error


def check_fit(
    lists: Neighbours, whole: ObservedLikelihood, ensemble: Ensemble, context: Context
) -> None:
    """Raise unless the taper fits the row, and let no value be dropped in silence."""
    found, expected = (
        (lists.size, lists.count),
        (ensemble.particles.shape[-1], whole.values.shape[-1]),
    )
    if found != expected:
        advice = " A smoother's taper has rows for each of its states." * bool(context.lagged)
        raise ValueError(
            f"The taper has shape {found}, but the state and the observation have {expected} "
            f"components.{advice}"
        )
    unseen = lists.unseen
    if whole.weights is not None:
        unseen = unseen & (whole.weights > 0).to(unseen.device)
    if not unseen.any():
        return
    if lists.absent is not None and (lost := unseen & lists.absent.to(unseen.device)).any():
        raise ValueError(
            f"Component {int(lost.nonzero()[0, -1])} of the observation has a value, but its "
            "column of the taper holds NaN. Give that sensor's coordinates, or make its value NaN "
            "too."
        )
    warnings.warn(
        f"Component {int(unseen.nonzero()[0, -1])} of the observation has a value that moves no "
        "member, since its column of the taper is 0. Check its coordinates, widen the taper, or "
        "make the value NaN.",
        FilterWarning,
        stacklevel=2,
    )


def _has_part_per_entry(context: Context, batch: torch.Size) -> bool:
    inputs = context.inputs
    return bool(batch) and inputs is not None and inputs.shape[: len(batch)] == batch
