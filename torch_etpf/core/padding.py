"""Making one batch of series that differ in length and in times."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Two times are one if they are this many round-offs apart, and far nearer than any two rows.
_ROUND_OFFS, _SHARE_OF_A_GAP = 4, 1e-3


def merge_series(series: Sequence[Any]) -> dict[str, Any]:
    """The arguments of the `Observations` that holds the series on one time axis."""
    times = _agreed_times(series)
    keys = [_row_keys(own) for own in times]
    position = {key: row for row, key in enumerate(sorted(set().union(*keys)))}
    rows = [torch.tensor([position[key] for key in own], device="cpu") for own in keys]
    return {
        "times": [time for time, _ in position],
        "dates": _merged_dates(series, times, list(position)),
        **_laid_out(series, rows, len(position)),
    }


def pad_series(series: Sequence[Any]) -> dict[str, Any]:
    """The arguments of the `Observations` in which each series keeps its own times."""
    if any(one.values.ndim > 2 for one in series):
        raise ValueError("pad takes single series, with values of shape (T, K), and not batches.")
    count, rows = max(map(len, series)), [torch.arange(len(one), device="cpu") for one in series]
    times = [_pad_with_next(one.times, own, count) for one, own in zip(series, rows, strict=True)]
    return {"times": torch.stack(times, 1), **_laid_out(series, rows, count)}


def interleave(series: Sequence[Any]) -> bool:
    """Whether any series lacks a time of another that comes before its own last."""
    times = list(map(set, _agreed_times(series)))
    every = set().union(*times)
    return any(min(every - own, default=math.inf) < max(own) for own in times)


def listed(given: Iterable[Any]) -> list[Any]:
    """The series, if they can make one batch."""
    series = list(given)
    if hasattr(given, "times") or not all(hasattr(one, "times") for one in series):
        raise ValueError("A batch is made from a list of Observations.")
    if not series or min(map(len, series)) == 0:
        raise ValueError("A batch needs at least one series, and a row in each.")
    if len({one.names for one in series} - {None}) > 1:
        raise ValueError("The series name different components, or in another order.")
    if any(one.times.ndim > 1 for one in series):
        raise ValueError("These series are padded already. Make one batch of the single series.")
    return series


def _laid_out(series: Sequence[Any], rows: list[Tensor], count: int) -> dict[str, Any]:
    """All but the times, for a batch of `count` rows in which each series has its `rows`."""
    merged: dict[str, Any] = {"names": next(filter(None, (one.names for one in series)), None)}
    for name in ("values", "truth", "inputs", "variance", "covariance"):
        parts = [getattr(one, name) for one in series]
        shapes = {None if part is None else tuple(part.shape[1:]) for part in parts}
        if len(shapes) > 1:
            raise ValueError(f"The series' rows of {name} differ in shape: {shapes}.")
        if parts[0] is not None:
            pad = _pad_with_nan if name in ("values", "truth") else _pad_with_next
            padded = [pad(part, own, count) for part, own in zip(parts, rows, strict=True)]
            merged[name] = torch.atleast_3d(torch.stack(padded, 1))
    return merged


def _agreed_times(series: Sequence[Any]) -> list[list[float]]:
    """Each series' times, with one value for those that differ only by round-off."""
    times = [one.times.numpy() for one in series]
    gaps = np.concatenate([np.diff(own) for own in times])
    limit = _SHARE_OF_A_GAP * (gaps[gaps > 0].min() if gaps.any() else 1.0)
    # A grid's times carry the round-off of its ends, and running sums more with every row.
    drift = max(len(own) * np.abs(own).max() for own in times) * 2.0**-52
    single = {t for own in times if _was_float32(own) for t in own.tolist()}
    clusters: list[list[float]] = []
    for time in np.unique(np.concatenate(times)).tolist():
        first = clusters[-1][0] if clusters else -math.inf
        eps = 2.0**-23 if first in single or time in single else 2.0**-52
        if time - first <= min(max(_ROUND_OFFS * eps * abs(time), drift), limit):
            clusters[-1].append(time)
        else:
            clusters.append([time])
    # The shortest decimal is the one that was meant.
    agreed = {t: min(near, key=lambda one: len(repr(one))) for near in clusters for t in near}
    return [[agreed[time] for time in own.tolist()] for own in times]


def _was_float32(times: np.ndarray) -> bool:
    """Whole numbers and halves fit float32 without having been rounded to it."""
    single = times[times % 1 != 0].astype(np.float32)
    fits = bool((single == times[times % 1 != 0]).all())
    return fits and any(float(str(time)) != float(time) for time in single)


def _row_keys(times: list[float]) -> list[tuple[float, int]]:
    """Each row's time, and how often that time came before."""
    seen: Counter[float] = Counter()
    keys = []
    for time in times:
        keys.append((time, seen[time]))
        seen[time] += 1
    return keys


def _merged_dates(
    series: Sequence[Any], times: list[list[float]], keys: list[tuple[float, int]]
) -> list[Any] | None:
    if any(one.dates is None for one in series):
        return None
    dates: dict[float, Any] = {}
    for one, own in zip(series, times, strict=True):
        for time, date in zip(own, one.dates, strict=True):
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
