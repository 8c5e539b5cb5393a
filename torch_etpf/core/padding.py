"""Laying series of different lengths on one time axis."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


def merge_series(series: Sequence[Any]) -> dict[str, Any]:
    """The arguments of the `Observations` that holds every series as one batch entry."""
    if not series or min(map(len, series)) == 0:
        raise ValueError("Stacking needs at least one series, and a row in each.")
    if len({one.names for one in series} - {None}) > 1:
        raise ValueError("The series name different components, or in another order.")
    keys = [_row_keys(one.times) for one in series]
    position = {key: row for row, key in enumerate(sorted(set().union(*keys)))}
    rows = [torch.tensor([position[key] for key in own], device="cpu") for own in keys]
    merged: dict[str, Any] = {
        "times": [time for time, _ in position],
        "names": series[0].names,
        "dates": _merged_dates(series, list(position)),
    }
    for name in ("values", "truth", "inputs", "variance", "covariance"):
        parts = [getattr(one, name) for one in series]
        shapes = {None if part is None else tuple(part.shape[1:]) for part in parts}
        if len(shapes) > 1:
            raise ValueError(f"The series' rows of {name} differ in shape: {shapes}.")
        if parts[0] is not None:
            pad = _pad_with_nan if name in ("values", "truth") else _pad_with_next
            padded = [pad(part, own, len(position)) for part, own in zip(parts, rows, strict=True)]
            merged[name] = torch.atleast_3d(torch.stack(padded, 1))
    return merged


def interleave(series: Sequence[Any]) -> bool:
    """Whether any series lacks a time of another that comes before its own last."""
    times = [set(one.times.tolist()) for one in series]
    every = set().union(*times)
    return any(min(every - own, default=math.inf) < max(own) for own in times)


def _row_keys(times: Tensor) -> list[tuple[float, int]]:
    """Each row's time, and how often that time came before."""
    seen: Counter[float] = Counter()
    keys = []
    for time in times.tolist():
        keys.append((time, seen[time]))
        seen[time] += 1
    return keys


def _merged_dates(series: Sequence[Any], keys: list[tuple[float, int]]) -> list[Any] | None:
    if any(one.dates is None for one in series):
        return None
    dates: dict[float, Any] = {}
    for one in series:
        for time, date in zip(one.times.tolist(), one.dates, strict=True):
            if dates.setdefault(time, date) != date:
                raise ValueError(
                    f"Time {time:g} is {dates[time]} in one series and {date} in another. "
                    "Read the series with the same origin and unit of time."
                )
    return [dates[time] for time, _ in keys]


def _pad_with_nan(part: Tensor, rows: Tensor, count: int) -> Tensor:
    padded = part.new_full((count, *part.shape[1:]), torch.nan)
    return padded.index_copy(0, rows.to(part.device), part)


def _pad_with_next(part: Tensor, rows: Tensor, count: int) -> Tensor:
    # A row's inputs hold since the previous row, so a gap takes those of the row that ends it.
    following = torch.searchsorted(rows, torch.arange(count, device="cpu"))
    return part[following.clamp_max(len(rows) - 1).to(part.device)]
