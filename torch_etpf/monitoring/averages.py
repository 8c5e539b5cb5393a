"""Means that skip NaN, which marks a missing row or a failed entry."""

import numpy as np


def batch_mean(values: np.ndarray) -> np.ndarray:
    """The mean of `(T, entries)` over entries, as `(T, 1)`."""
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.where(known, values, 0).sum(1, keepdims=True) / known.sum(1, keepdims=True)


class TrailingMean:
    """The mean of the last `window` rows, for rows that arrive in blocks."""

    def __init__(self, window: int) -> None:
        self._window = window
        self._earlier: np.ndarray | None = None

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The mean up to each row of `values`, or NaN where the row itself is."""
        rows = values.astype(np.float64)
        if self._earlier is not None and self._earlier.shape[1:] == rows.shape[1:]:
            rows = np.concatenate([self._earlier, rows])
        self._earlier = rows[-self._window :].copy()
        known = np.isfinite(rows)
        sums = np.stack([np.where(known, rows, 0), known]).cumsum(1)
        sums[:, self._window :] -= sums[:, : -self._window].copy()
        means = np.where(known, sums[0] / np.maximum(sums[1], 1), np.nan)
        return means[len(rows) - len(values) :]


class StrideMean:
    """The mean of the rows since the last picked one, for rows that arrive in blocks."""

    def __init__(self) -> None:
        self._open: np.ndarray | None = None  # the sums and counts since the last pick

    def __call__(self, values: np.ndarray, picked: np.ndarray) -> np.ndarray:
        """A mean for each of the `picked` rows of `values`, or NaN if none since was known."""
        known = ~np.isnan(values)
        rows = np.stack([np.where(known, values, 0), known], 1).astype(np.float64)
        if self._open is not None and self._open.shape == rows.shape[1:]:
            rows[0] += self._open
        rows = np.concatenate([rows, np.zeros_like(rows[:1])])  # in case the last row is picked
        with np.errstate(invalid="ignore", over="ignore"):
            sums = np.add.reduceat(rows, [0, *(picked + 1)])
            self._open = sums[-1]
            return sums[:-1, 0] / sums[:-1, 1]
