"""Noticing, without a truth, that a filter has lost the track."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from torch_etpf.core.errors import FilterWarning
from torch_etpf.filtering.cycle import Cycle
from torch_etpf.filtering.state import FilterState

# χ² per component averages 1. With these constants no outlier counts for much, and the running
# mean passes the limit only after 11 or more cycles of large innovations.
_NEWEST_SHARE = 0.03
_CAP = 12.0
_LIMIT = 4.0


def watched(
    state: FilterState, earlier: FilterState, cycles: Sequence[Cycle], chi_squared: Tensor
) -> FilterState:
    """`state` with the running mean of `earlier` carried on through `cycles`."""
    rows = np.minimum(chi_squared.cpu().numpy().reshape(len(cycles), -1).astype(float), _CAP)
    rates = np.where(np.isnan(rows), 0.0, _NEWEST_SHARE)
    running = np.array(earlier.surprise if len(earlier.surprise) == rows.shape[1] else 1.0)
    history = np.empty_like(rows)
    for index, (kept, added) in enumerate(zip(1 - rates, rates * np.nan_to_num(rows), strict=True)):
        history[index] = running = kept * running + added
    lost = np.argwhere(history > _LIMIT)
    if len(lost) and not earlier.warned:
        cycle, entry = cycles[lost[0, 0]], lost[0, 1]
        which = f" in batch entry {entry}" if rows.shape[1] > 1 else ""
        warnings.warn(
            f"The filter has probably lost the track{which} by cycle {cycle.number}, "
            f"t={cycle.observation.time:g}: its innovations are far larger than its spread and the "
            "observation error explain. Check the variances, or add members or spread.",
            FilterWarning,
            stacklevel=2,
        )
    return replace(
        state, surprise=tuple(running.tolist()), warned=earlier.warned or bool(len(lost))
    )
