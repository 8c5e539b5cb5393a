"""TensorBoard's HParams table."""

import math
import numbers
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch_etpf.io.stored import PathLike


def log_sweep(
    log_dir: PathLike,
    settings: Mapping[str, Mapping[str, Any]],
    scores: Mapping[str, Mapping[str, float]],
) -> None:
    """Fill TensorBoard's HParams table, with one row for each run.

    Call it after the runs' loggers are closed. Runs need not have the same settings or scores.

    Args:
        log_dir: The folder that holds the runs.
        settings: Each run's settings, under the name of its folder within `log_dir`.
        scores: Each run's final scores, under the same name. A failed run may have none.
    """
    from torch.utils.tensorboard.summary import hparams

    from torch_etpf.monitoring.events import EventFile, run_folder

    if unknown := sorted(set(scores) - set(settings)):
        raise ValueError(f"The run {unknown[0]!r} has scores but no settings.")
    rows = _uniform_columns(settings)
    # TensorBoard takes the table's columns from any one run, so each run declares them all.
    columns = {name: value for row in rows.values() for name, value in row.items()}
    tags = {f"summary/{name}": 0.0 for row in scores.values() for name in row}
    choices = {
        name: sorted({row[name] for row in rows.values() if name in row})
        for name, value in columns.items()
        if isinstance(value, str)
    }
    table, _, _ = hparams(columns, tags, choices)
    for run, row in rows.items():
        file = EventFile(run_folder(Path(log_dir).expanduser(), run))
        _, start, end = hparams(row, {})
        for summary in (table, start, end):
            file.add_summary(summary)
        for name, value in scores.get(run, {}).items():
            if value is not None and not math.isnan(value):
                file.add_scalars({f"summary/{name}": float(value)}, 0)
        file.commit()


def _uniform_columns(settings: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    """A column holds numbers or text, never both."""
    rows = {
        run: {name: value for name, value in row.items() if value is not None}
        for run, row in settings.items()
    }
    text = {
        name
        for row in rows.values()
        for name, value in row.items()
        if isinstance(value, bool) or not isinstance(value, numbers.Real)
    }
    return {
        run: {name: str(value) if name in text else float(value) for name, value in row.items()}
        for run, row in rows.items()
    }
