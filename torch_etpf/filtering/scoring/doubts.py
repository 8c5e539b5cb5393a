"""Noticing results that rest on collapsed weights, or on changes to the user's model.

This watch sees each cycle at once and not in chunks, so that the counts are right in every state,
also in one that a callback saves.
"""

import warnings
from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor

from torch_etpf.analysis.algebra.innovation import KalmanStep
from torch_etpf.analysis.update import evidence_size
from torch_etpf.core.copies import changed
from torch_etpf.core.errors import FilterWarning
from torch_etpf.filtering.cycle import Cycle
from torch_etpf.filtering.scoring.kinds import (
    on_the_seam,
    torn_likelihood,
    undeclared_angle,
    undeclared_count,
)
from torch_etpf.filtering.state import Doubts, FilterState
from torch_etpf.likelihood.bound import gaussian_form

Count = TypeVar("Count", int, float)

COLLAPSE, GUARD = "collapse", "guard"
RANGE, OVERSHOOT, SEAM = "range", "overshoot", "seam"
_UNDECLARED = {"count": undeclared_count, "angle": undeclared_angle}

# Below this effective size, a bootstrap filter's log-evidence is typically more than a nat off.
_COLLAPSED_SIZE = 2.0
# Smaller sizes mark an entry without data. The slack is for round-off.
_SMALLEST_SIZE = 0.99
# Healthy filters collapse and trip now and then. They get this many cycles, and a share of all.
_BY_CHANCE = 3
_COLLAPSES_BY_CHANCE = 0.2
_TRIPS_BY_CHANCE = 0.05
# Of the members: this share in every cycle, and the second once, may leave their range unremarked.
_RETURNS_BY_CHANCE, _RETURNS_ONCE = 0.05, 0.5
# One collapse is enough if it costs this many nats or, where that cannot be told, if it is total.
_GRAVE_COST = 20.0
_GRAVE_SIZE = 1.001


def with_doubts(state: FilterState, before: Tensor, cycle: Cycle) -> FilterState:
    """The state after `cycle`, which began at `before`. Each kind of doubt warns once."""
    doubts = _with_returns(_with_rests(state.doubts, cycle), cycle)
    if cycle.likelihood is not None:
        for watch in (_with_collapses, _with_trips, _with_overshoot, _with_seam):
            doubts = watch(doubts, cycle)
    if not cycle.layout._typed:
        for kind, look in _UNDECLARED.items():
            if kind not in doubts.warned and (message := look(before, cycle)):
                doubts = _warned(doubts, kind, message)
    return state if doubts is state.doubts else changed(state, doubts=doubts)


def _with_rests(doubts: Doubts, cycle: Cycle) -> Doubts:
    """Rows without data must not dilute the shares."""
    batch = cycle.analysis.batch_shape
    if cycle.likelihood is None:
        rests = [1] * batch.numel()
    elif (informed := cycle.likelihood.informed_entries()) is None:
        return doubts
    else:
        rests = (~informed).expand(batch).long().flatten().tolist()
    return doubts._replace(rests=_added(doubts.rests, rests))


def _with_collapses(doubts: Doubts, cycle: Cycle) -> Doubts:
    sizes = _by_entry(cycle, evidence_size(cycle.diagnostics))
    collapsed = [int(_SMALLEST_SIZE <= size < _COLLAPSED_SIZE) for size in sizes]
    if not any(collapsed):
        return doubts
    doubts = doubts._replace(collapses=_added(doubts.collapses, collapsed))
    if COLLAPSE in doubts.warned:
        return doubts
    for entry, grave in enumerate(_grave(cycle, sizes)):
        count, rows = doubts.collapses[entry], _rows_with_data(doubts, cycle, entry)
        grave = grave or sizes[entry] <= 1
        if collapsed[entry] and (grave or count >= _BY_CHANCE + _COLLAPSES_BY_CHANCE * rows):
            return _warned(
                doubts,
                COLLAPSE,
                f"The log-likelihood rests on collapsed weights {_where(cycle, entry)}, and is "
                f"probably far off: the effective sample size is {sizes[entry]:.2f} of "
                f"{cycle.analysis.size}, and was under {_COLLAPSED_SIZE:g} in {count} of {rows} "
                "cycles with data. Look for a wild reading, add members, narrow the prior, or use "
                "Tempered or a Kalman analysis. Run.collapsed_cycles counts such cycles.",
            )
    return doubts


def _with_trips(doubts: Doubts, cycle: Cycle) -> Doubts:
    tripped = [
        share if share > 0 else 0.0 for share in _by_entry(cycle, cycle.diagnostics.get("guarded"))
    ]
    if not any(tripped):
        return doubts
    doubts = doubts._replace(trips=_added(doubts.trips, tripped))
    if GUARD in doubts.warned:
        return doubts
    for entry, count in enumerate(doubts.trips):
        rows = _rows_with_data(doubts, cycle, entry)
        if tripped[entry] and count >= _BY_CHANCE + _TRIPS_BY_CHANCE * rows:
            return _warned(
                doubts,
                GUARD,
                f"The guard against divergence tripped {_where(cycle, entry)}, which makes "
                f"{round(count, 1):g} trips in {rows} cycles with data. Each adds spread that the "
                "model does not have, so the log-likelihood is not that of your model. Check the "
                "variances, or add model noise or members. Run.guard_trips counts the trips.",
            )
    return doubts


def _with_returns(doubts: Doubts, cycle: Cycle) -> Doubts:
    if (strayed := cycle._strays.forecast) is None:
        return doubts
    returns = [int(count) for count in _by_entry(cycle, strayed.any(-1).sum(-1))]
    if not any(returns):
        return doubts
    doubts, size = doubts._replace(returns=_added(doubts.returns, returns)), strayed.shape[-2]
    if RANGE in doubts.warned:
        return doubts
    for entry, count in enumerate(doubts.returns):
        if returns[entry] and count >= size * (_RETURNS_ONCE + _RETURNS_BY_CHANCE * cycle.number):
            assert cycle.layout.names is not None
            name = cycle.layout.names[int(strayed.sum(-2).view(len(returns), -1)[entry].argmax())]
            return _warned(
                doubts,
                RANGE,
                f"The model often takes {name!r} out of the values that components= allows: "
                f"{count / size / cycle.number:.0%} of the members were brought back in each "
                f"forecast, as counted {_where(cycle, entry)}. The results are those of a model "
                "that reflects at its bounds and rounds its counts. If yours should not, use "
                "smaller steps, or noise that fades at the bound. Run.brought_back counts them.",
            )
    return doubts


def _with_overshoot(doubts: Doubts, cycle: Cycle) -> Doubts:
    overshot, names = cycle._strays.analysis, cycle.layout.names
    if overshot is None or names is None or OVERSHOOT in doubts.warned:
        return doubts
    for entry, beyond in enumerate(_by_entry(cycle, overshot.any(-1))):
        if beyond:
            place = int(overshot.view(-1, overshot.shape[-1])[entry].nonzero()[0])
            return _warned(
                doubts,
                OVERSHOOT,
                f"The analysis put the mean of {names[place % len(names)]!r} beyond its bound "
                f"{_where(cycle, entry)}. The members were mirrored back, and now lie too far "
                "inside. A Kalman step knows nothing of bounds; the default analysis does.",
            )
    return doubts


def _with_seam(doubts: Doubts, cycle: Cycle) -> Doubts:
    if not cycle.layout.angles or SEAM in doubts.warned or not on_the_seam(cycle):
        return doubts
    if message := torn_likelihood(cycle):
        return _warned(doubts, SEAM, message)
    # The test runs the operator, so it ends once every sensor has passed.
    settled = not cycle.observation.values.isnan().any()
    return doubts._replace(warned=(*doubts.warned, SEAM)) if settled else doubts


@torch.no_grad()
def _grave(cycle: Cycle, sizes: Sequence[float]) -> list[bool]:
    """Whether a collapse in this cycle alone spoils each entry's log-likelihood.

    The size cannot tell one nat from hundreds. The evidence of a Gaussian forecast needs no
    weights, so it shows roughly how much they have lost.
    """
    assert cycle.likelihood is not None
    try:
        if (form := gaussian_form(cycle.likelihood, cycle.forecast.particles)) is not None:
            cost = KalmanStep.of(cycle.forecast, form).log_evidence - cycle.log_likelihood
            return (cost > _GRAVE_COST).flatten().tolist()
    except Exception:  # a diagnostic never ends a run
        pass
    return [size < _GRAVE_SIZE for size in sizes]


def _by_entry(cycle: Cycle, values: object) -> list[float]:
    """A diagnostic's values, with 0 for failed entries; none unless it has one for each entry."""
    if not isinstance(values, Tensor) or values.shape != cycle.analysis.batch_shape:
        return []
    if cycle.failed is not None:
        values = values.masked_fill(cycle.failed, 0)
    return values.flatten().tolist() if values.ndim else [values.item()]


def _added(counts: tuple[Count, ...], more: Sequence[Count]) -> tuple[Count, ...]:
    if len(counts) != len(more):
        return tuple(more)
    return tuple(count + added for count, added in zip(counts, more, strict=True))


def _rows_with_data(doubts: Doubts, cycle: Cycle, entry: int) -> int:
    return cycle.number - (doubts.rests[entry] if entry < len(doubts.rests) else 0)


def _where(cycle: Cycle, entry: int) -> str:
    which = f"in batch entry {entry} " if cycle.analysis.batch_shape.numel() > 1 else ""
    return f"{which}at cycle {cycle.number}, t={cycle.observation.time:g}"


def _warned(doubts: Doubts, kind: str, message: str) -> Doubts:
    warnings.warn(message, FilterWarning, stacklevel=4)
    return doubts._replace(warned=(*doubts.warned, kind))
