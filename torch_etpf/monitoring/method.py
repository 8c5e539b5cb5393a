"""What the analysis did, as arrays `(T, entries)` with NaN where there is nothing to show."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch

if TYPE_CHECKING:
    from torch_etpf.filtering import Cycle


def transform_shares(cycles: Sequence[Cycle]) -> np.ndarray:
    """The diagnostic `power`, where a cycle has it."""
    shares = np.full((len(cycles), cycles[0].analysis.batch_shape.numel()), np.nan)
    for row, cycle in zip(shares, cycles, strict=True):
        power = cycle.diagnostics.get("power")
        # A user's analysis may mean something else by that name.
        if isinstance(power, torch.Tensor) and power.shape == cycle.analysis.batch_shape:
            informed = None if cycle.likelihood is None else cycle.likelihood.informed_entries()
            if informed is not None:
                power = torch.where(informed.to(power.device), power, torch.nan)
            row[:] = power.numpy(force=True).ravel()
        if cycle.failed is not None:
            row[cycle.failed.numpy(force=True).ravel()] = np.nan
    return shares


def tripped_rows(cycles: Sequence[Cycle], trips: Sequence[tuple[float, ...]]) -> list[int]:
    """The places of the cycles in which the guard tripped, given its counts after each."""
    rows = [row for row in range(1, len(cycles)) if trips[row] != trips[row - 1]]
    first = cycles[0].diagnostics.get("guarded")
    return [0, *rows] if isinstance(first, torch.Tensor) and first.any() else rows


def trip_counts(cycles: Sequence[Cycle], trips: Sequence[tuple[float, ...]]) -> np.ndarray:
    """The guard's counts after these cycles. A failed entry keeps its own."""
    entries = cycles[0].analysis.batch_shape.numel()
    return np.array([counts if len(counts) == entries else (0.0,) * entries for counts in trips])
