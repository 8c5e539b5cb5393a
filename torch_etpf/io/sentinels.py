"""Numbers such as −999 and 99.00, with which agencies mark a missing value."""

from collections.abc import Sequence

import numpy as np

from torch_etpf.io.cells import Column
from torch_etpf.io.table import Key

_RUNS = [
    float(f"{sign}0{'9' * whole}.{'9' * decimals}")
    for sign in "+-"
    for whole in range(10)
    for decimals in range(7)
    if whole + decimals > 1 and (whole or sign == "-")
]
# A data frame may hold them in single precision.
_CODES = {float(np.float32(run)): run for run in _RUNS if abs(run) > 1e-3} | {r: r for r in _RUNS}
_STORED = np.array(list(_CODES))


def sentinel_warnings(read: Sequence[tuple[Key, Column, np.ndarray]]) -> list[str]:
    """A warning of runs of nines that lie far outside their column's other values."""
    suspects = {key: codes for key, _, values in read if (codes := _outlying(values))}
    if not suspects:
        return []
    key, column, values = next(one for one in read if one[0] in suspects)
    every = sorted({code for codes in suspects.values() for code in codes})
    # 99 may mark a missing speed, and be a true direction in the next column.
    is_shared = all(
        set(numbers[np.isin(numbers, every)].tolist()) <= set(suspects.get(own, ()))
        for own, _, numbers in read
    )
    advice = _listed(every) if is_shared else {k: _listed(c) for k, c in suspects.items()}
    return [
        f"{column.locate(int(np.isin(values, suspects[key]).argmax()))} is read as a number. If "
        f"it marks a missing value, set missing={advice}."
    ]


def _outlying(values: np.ndarray) -> list[float]:
    is_run = np.isin(values, _STORED)
    if not is_run.any():
        return []
    codes, counts = np.unique(values[is_run], return_counts=True)
    others = values[~is_run & ~np.isnan(values)]
    if not len(others):
        is_sole = len(codes) == 1 and counts[0] > 1
        return [code for code in codes.tolist() if is_sole or code < -99]
    low, high = others.min(), others.max()
    gaps = np.maximum(low - codes, codes - high)
    is_far = np.where(codes > 0, high < 0.4 * codes, low > codes / 2)
    # One such value must stand well apart. The same one again and again need not.
    apart = gaps > np.maximum((high - low) * np.where(counts > 2, 0.25, 1.5), np.abs(codes) / 5)
    is_evident = (np.abs(codes) >= 99) | (counts > 1) | (len(others) >= 10)
    return codes[(is_far | (apart & (len(others) > 2))) & is_evident].tolist()


def _listed(codes: list[float]) -> list[float]:
    runs = [_CODES[code] for code in codes]
    return [int(run) if run.is_integer() else run for run in runs]
