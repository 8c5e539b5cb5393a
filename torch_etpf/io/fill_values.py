"""The marks of a missing value in NetCDF that xarray does not apply."""

from typing import Any

import numpy as np

# What the library leaves where nothing was written, by the stored type. Bytes have no such value.
_UNWRITTEN = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def with_gaps(variable: Any) -> np.ndarray:
    """A decoded variable's values, with NaN where they were never written or are not valid."""
    values, encoding = variable.values, variable.encoding
    if values.dtype.kind not in "iuf":
        return values
    dtype = np.dtype(encoding.get("dtype", values.dtype))
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    stored = (values.astype(np.float64) - offset) / scale
    stored = stored.round() if dtype.kind in "iu" else stored
    gaps = np.zeros(values.shape, bool)
    is_stored = dtype.kind == "f" or "dtype" in encoding
    if is_stored and "_FillValue" not in encoding and dtype.str[1:] in _UNWRITTEN:
        gaps |= np.isclose(stored, _UNWRITTEN[dtype.str[1:]], rtol=1e-6, atol=0)
    if dtype == np.float32:  # a mark that is declared in double precision equals no value
        for mark in np.ravel(encoding.get("missing_value", [])):
            gaps |= isinstance(mark, np.floating) and stored == np.float32(mark)
    attributes = variable.attrs
    given = attributes.get(
        "valid_range", (attributes.get("valid_min"), attributes.get("valid_max"))
    )
    for bound, beyond in zip(np.ravel(given), (np.less, np.greater), strict=False):
        if isinstance(bound, int | float | np.number):
            # A packed variable's bounds are in stored units, unless they have another type.
            is_packed = dtype.kind == "f" or not isinstance(bound, float | np.floating)
            gaps |= beyond(stored if is_packed else values, bound)
    return np.where(gaps, np.nan, values) if gaps.any() else values
