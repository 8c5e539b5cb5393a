"""The one table of what a run can report. `Run` has a field for each, and `scores` a formula."""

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
    """

    dimensions: tuple[str, ...] = ()
    default: bool = True
    needs_truth: bool = False
    of_row: bool = False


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
    "particles": Result(("member", "component"), default=False),
    "log_weights": Result(("member",), default=False),
    "quantiles": Result(("quantile", "component"), default=False),
}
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
    """The results to compute: `names` or the default ones, and quantiles if there are levels."""
    chosen = DEFAULT_RESULTS if names is None else (names,) if isinstance(names, str) else (*names,)
    for name in chosen:
        if name not in RESULTS:
            nearest = difflib.get_close_matches(str(name), RESULTS, 1, 0.0)[0]
            raise ValueError(f"A run has no result {name!r}. Did you mean {nearest!r}?")
    if not all(0 <= level <= 1 for level in levels):
        raise ValueError(f"quantiles must lie between 0 and 1, not {tuple(levels)}.")
    if "quantiles" in chosen and not len(levels):
        raise ValueError("To keep quantiles, give their levels, as in quantiles=(0.05, 0.95).")
    return tuple(dict.fromkeys((*chosen, "quantiles") if len(levels) else chosen))
