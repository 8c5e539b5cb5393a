"""Counting the steps between two times."""

import math

MAX_STEPS = 10_000_000


def checked_gap(start: float, end: float) -> float:
    """The time from `start` to `end`, which must be finite and not negative."""
    gap = end - start
    if not 0 <= gap < math.inf:
        raise ValueError(
            f"The dynamics run forward between finite times, not from t={start:.15g} to "
            f"t={end:.15g}."
        )
    return gap


def count_steps(start: float, end: float, step_size: float) -> int:
    """The fewest equal steps that cover the gap and are no longer than `step_size`."""
    ratio, slack = _steps_and_slack(start, end, step_size)
    return max(1, math.ceil(ratio - slack))


def count_whole_steps(start: float, end: float, step_size: float) -> int:
    """The number of steps of exactly `step_size` in the gap, which must be whole."""
    ratio, slack = _steps_and_slack(start, end, step_size)
    if abs(ratio - round(ratio)) > slack:
        raise ValueError(
            f"The gap from t={start:.15g} to t={end:.15g} is {ratio:.6g} steps of {step_size:g}, "
            "and a map takes a whole number of steps. Choose a step_size that divides every gap."
        )
    return round(ratio)


def _steps_and_slack(start: float, end: float, step_size: float) -> tuple[float, float]:
    """The gap in steps, and how much of that may be the round-off of the two times."""
    ratio = checked_gap(start, end) / step_size
    if ratio > MAX_STEPS:
        raise ValueError(
            f"The forecast from t={start:.15g} to t={end:.15g} takes {ratio:.3g} steps of "
            f"{step_size:g}, and the limit is {MAX_STEPS:,}. Check the state's time and the unit "
            "of time, or use a larger step_size."
        )
    rounding = 2 * (_spacing(start) + _spacing(end)) / step_size
    # A large round number only looks like float32, so one such time is forgiven less than two.
    limit = 0.1 if _fits_float32(start) and _fits_float32(end) else 0.005
    return ratio, min(limit, 1e-5 + 2e-7 * ratio + rounding)


def _fits_float32(time: float) -> bool:
    return (math.frexp(time)[0] * 2**24).is_integer()


def _spacing(time: float) -> float:
    return math.ulp(time) * (2**29 if _fits_float32(time) else 1)
