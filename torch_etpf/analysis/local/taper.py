"""Tapers for localisation."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_etpf.core.checks import all_finite, as_float_tensor
from torch_etpf.core.host import as_numpy
from torch_etpf.core.settings import check_sign

MAX_PAIRS = 2**27  # Finding these takes about 15 GB, and analysing them 2 GB for each member.


def gaspari_cohn(
    coordinates: Any,
    observation_coordinates: Any = None,
    *,
    half_width: float,
    period: float | Sequence[float | None] | None = None,
) -> Tensor:
    """The compactly supported taper of Gaspari and Cohn (1999), as a sparse `(N, K)` tensor.

    It falls from 1 at distance 0 to 0 at twice `half_width`. Time and memory grow with the number
    of pairs within that reach.

    Args:
        coordinates: Where each state component lies, `(N,)` or `(N, D)`.
        observation_coordinates: Where each observed component lies; the same places by default.
            NaN marks a sensor that is absent, whose column is 0.
        half_width: Half the reach, in the coordinates' units.
        period: The length after which the domain wraps around: one for all axes, or one per axis
            with None for an axis that does not wrap.
    """
    from scipy.spatial import KDTree

    check_sign(half_width, "half_width", "positive")
    sites = _points(coordinates, "coordinates")
    places = sites
    if observation_coordinates is not None:
        places = _points(observation_coordinates, "observation_coordinates", padded=True)
    if sites.shape[1] != places.shape[1]:
        raise ValueError(
            f"The coordinates have {sites.shape[1]} axes, and the observations' {places.shape[1]}."
        )
    box = _box(period, sites.shape[1])
    present = np.flatnonzero(~np.isnan(places).any(-1))
    first, second = (KDTree(_wrapped(one, box), boxsize=box) for one in (sites, places[present]))
    if len(sites) * len(places) > MAX_PAIRS:
        _check_reach(sites, second, box, 2 * half_width)
    pairs = first.sparse_distance_matrix(second, 2 * half_width, output_type="ndarray")
    weights = _fifth_order(pairs["v"] / half_width)
    kept = weights > 0
    return torch.sparse_coo_tensor(
        torch.from_numpy(np.stack([pairs["i"][kept], present[pairs["j"][kept]]])),
        torch.from_numpy(weights[kept]),
        (len(sites), len(places)),
        device=coordinates.device if isinstance(coordinates, Tensor) else "cpu",
        check_invariants=True,
    ).coalesce()


def _check_reach(sites: np.ndarray, places: Any, box: np.ndarray, reach: float) -> None:
    """Count the pairs without listing them, in ever larger parts, so that a refusal comes early."""
    from scipy.spatial import KDTree

    done = pairs = 0
    while done < len(sites):
        part = sites[done : 2 * done + 1024]
        pairs += int(KDTree(_wrapped(part, box), boxsize=box).count_neighbors(places, reach))
        done += len(part)
        if pairs > MAX_PAIRS:
            raise ValueError(
                f"At least {pairs:,} pairs of a site and an observation lie within twice "
                f"half_width, and the limit is {MAX_PAIRS:,}. Use a smaller half_width, which is "
                "in the coordinates' units."
            )


def _fifth_order(r: np.ndarray) -> np.ndarray:
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    # The outer polynomial with its fourfold root factored out, so that it cannot go negative.
    far = np.maximum(2 - r, 0) ** 4 * (r**2 + 2 * r - 1 / 2) / (12 * np.maximum(r, 1))
    return np.where(r <= 1, near, far)


def _points(values: Any, name: str, padded: bool = False) -> np.ndarray:
    points = as_float_tensor(values, name).detach().cpu().double()
    if points.ndim not in (1, 2) or points.numel() == 0:
        raise ValueError(
            f"{name} must have shape (count,) or (count, axes), not {tuple(points.shape)}."
        )
    if points.isinf().any() if padded else not all_finite(points):
        raise ValueError(f"{name} must be finite{', or NaN for an absent sensor' * padded}.")
    return as_numpy(points.reshape(len(points), -1))


def _box(period: Any, axes: int) -> np.ndarray:
    """Each axis's period, with 0 for none, as SciPy's k-d tree takes it."""
    periods = list(period) if np.ndim(period) else [period] * axes
    if len(periods) != axes or any(p is not None and not 0 < p < math.inf for p in periods):
        raise ValueError(f"period must be positive, and one number or one for each of {axes} axes.")
    return np.array([0.0 if p is None else float(p) for p in periods])


def _wrapped(points: np.ndarray, box: np.ndarray) -> np.ndarray:
    length = np.where(box > 0, box, 1.0)
    # The second remainder catches a tiny negative number, which the first rounds up to the period.
    return np.where(box > 0, points % length % length, points)
