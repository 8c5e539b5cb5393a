"""What the model predicts for one series, beside what was observed."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import torch

from torch_etpf.core.global_generators import seeded_globally
from torch_etpf.training.objective import Objective
from torch_etpf.training.series import Batch

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 90
_CANDIDATES = 8
_LEVELS = (0.05, 0.5, 0.95)


def picture(objective: Objective, batch: Batch, first_row: int, title: str) -> Figure:
    """Two thirds of the rows are predicted one row ahead, and the rest with no more readings.

    Large noise makes any model look good one row ahead. Only the free forecast shows the dynamics.
    """
    from torch_etpf.monitoring.images import prediction  # loads matplotlib

    series, stop = batch.series, first_row + _MOST_ROWS
    observed = series.observed[first_row:stop] > 0
    chosen = max(batch.chosen[:_CANDIDATES], key=lambda place: observed[:, place].sum())
    length = int(observed[:, chosen].nonzero()[0][-1]) + 1
    rows, seen = series.rows([chosen], first_row, first_row + length), length - length // 3
    hidden = rows.values.clone()
    hidden[seen:] = torch.nan
    with (
        objective.modules.in_mode(training=False),
        torch.no_grad(),
        seeded_globally(0, objective.device),
        warnings.catch_warnings(action="ignore"),
    ):
        run = objective.modules.model(
            objective.state_before(batch, [chosen], first_row),
            replace(rows, values=hidden),
            keep=["predicted_quantiles"],
            quantiles=_LEVELS,
        )
    return prediction(run, rows, seen, title)
