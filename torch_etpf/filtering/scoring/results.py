"""The one table of what a run can report. `Run` has a field for each.

Their formulas are in `scores`, and in `predictions` for those of the sensors.
"""

import difflib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Result:
    """One per-cycle result.

    Attributes:
        dimensions: Those after time and the batch. A result without any is a score.
        default: Whether a run keeps it unasked.
        needs_truth: Whether it compares with the true state.
        of_row: Whether it judges the row's observation, and not the estimate of a state.
        brings: The results that are kept with it.
    """

    dimensions: tuple[str, ...] = ()
    default: bool = True
    needs_truth: bool = False
    of_row: bool = False
    brings: tuple[str, ...] = ()


RESULTS = {
    "mean": Result(("component",)),
    "variance": Result(("component",)),
    "log_likelihood": Result(of_row=True),
    "spread": Result(),
    "effective_size": Result(of_row=True),
    "chi_squared": Result(of_row=True),
    "rmse": Result(needs_truth=True),
    "forecast_rmse": Result(needs_truth=True),
    "crps": Result(needs_truth=True),
    "ranks": Result(("component",), needs_truth=True),
    "forecast_mean": Result(("component",), default=False),
    "particles": Result(("member", "component"), default=False, brings=("log_weights",)),
    "log_weights": Result(("member",), default=False),
    "quantiles": Result(("quantile", "component"), default=False),
    "predicted_mean": Result(("sensor",), default=False, of_row=True, brings=("innovation",)),
    "predicted_variance": Result(("sensor",), default=False, of_row=True),
    "predicted_quantiles": Result(("quantile", "sensor"), default=False, of_row=True),
    "innovation": Result(("sensor",), default=False, of_row=True),
}
PREDICTIONS = tuple(name for name, result in RESULTS.items() if "sensor" in result.dimensions)
DEFAULT_RESULTS = tuple(name for name, result in RESULTS.items() if result.default)
# In the order of a summary's columns.
SCORES = (
    "rmse",
    "forecast_rmse",
    "spread",
    "crps",
    "effective_size",
    "chi_squared",
    "log_likelihood",
)


def checked_results(names: Iterable[str] | None, levels: Sequence[float]) -> tuple[str, ...]:
    """The results to compute: `names` or the default ones, and what those and `levels` bring."""
    chosen = DEFAULT_RESULTS if names is None else (names,) if isinstance(names, str) else (*names,)
    for name in chosen:
        if name not in RESULTS:
            nearest = difflib.get_close_matches(str(name), RESULTS, 1, 0.0)[0]
            raise ValueError(f"A run has no result {name!r}. Did you mean {nearest!r}?")
    if not all(0 <= level <= 1 for level in levels):
        raise ValueError(f"quantiles must lie between 0 and 1, not {tuple(levels)}.")
    if not len(levels) and any("quantile" in RESULTS[name].dimensions for name in chosen):
        raise ValueError("To keep quantiles, give their levels, as in quantiles=(0.05, 0.95).")
    brought = [other for name in chosen for other in RESULTS[name].brings]
    if len(levels):
        predicts = any(name in PREDICTIONS for name in chosen)
        brought += ["quantiles", "predicted_quantiles"] if predicts else ["quantiles"]
    return tuple(dict.fromkeys((*chosen, *brought)))
