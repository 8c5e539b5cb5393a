"""What the curves are called, what they mean, and which of them share a chart."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.custom_scalar import layout_pb2, metadata
from tensorboard.util.tensor_util import make_tensor_proto

# The cycles in a trailing mean.
WINDOW = 500


@dataclass(frozen=True)
class Chart:
    """How one score is shown.

    Attributes:
        tag: The curve of single cycles.
        description: What TensorBoard says about it.
        average: The curve of its trailing mean, if it has one. Single cycles are too noisy to
            compare methods by, so that group is named to sort first and open first.
        thinned: Whether a long run's points are means of several cycles.
    """

    tag: str
    description: str
    average: str = ""
    thinned: bool = True


# By the score's name in a run's results.
CHARTS = {
    "rmse": Chart(
        "rmse/analysis",
        "Error of the analysis mean, at every cycle.",
        average="average/analysis_rmse",
        thinned=False,
    ),
    "forecast_rmse": Chart(
        "rmse/forecast",
        "Error of the forecast mean, before the observation is used.",
        average="average/forecast_rmse",
    ),
    "spread": Chart(
        "health/spread",
        "The filter's own estimate of its RMSE. A fall towards 0 is a collapse.",
        average="average/spread",
    ),
    "chi_squared": Chart(
        "health/chi_squared",
        "Innovation χ² per component. Healthy: near 1 on average. Far above 1: the track is lost, "
        "or the assumed errors are too small.",
        average="average/chi_squared",
    ),
    "effective_size": Chart(
        "health/effective_size", "Members that carry weight. Near 1, the weights have collapsed."
    ),
    "log_likelihood": Chart(
        "skill/log_likelihood", "log p(observation | earlier ones). Higher is better."
    ),
    "crps": Chart("skill/crps", "Continuous ranked probability score. Lower is better."),
}
WORST_RMSE = "rmse/worst_entry"
FAILED = "health/failed_entries"
TRANSFORM_SHARE = "method/transform_share"
GUARD_TRIPS = "method/guard_trips"


def descriptions() -> dict[str, str]:
    """What TensorBoard says about each curve, by its tag."""
    texts = {
        WORST_RMSE: "The largest analysis RMSE in the batch.",
        FAILED: "Batch entries that have failed. They are left out of the other curves.",
        TRANSFORM_SHARE: "The share of the likelihood that the transform took. A Kalman step took "
        "the rest.",
        GUARD_TRIPS: "The guard's trips so far. Each adds spread that the model does not have. "
        "Healthy: flat, or rising by a few in 100 cycles.",
    }
    for chart in CHARTS.values():
        texts[chart.tag] = chart.description
        if chart.average:
            mean = f"The mean of the last {WINDOW} cycles of {chart.tag}."
            texts[chart.average] = f"{mean} {chart.description}"
    return texts


def quantile_tag(name: str, level: float) -> str:
    """The tag of one component's quantile. Tags sort by level."""
    return f"state/{name}/q{100 * level:02g}"


def layout(names: Sequence[str], levels: Sequence[float], has_truth: bool) -> Summary:
    """The charts of the Custom Scalars tab."""
    errors = [CHARTS[name].average for name in ("forecast_rmse", "rmse", "spread")]
    charts = {
        "Accuracy and health": [
            _lines("Forecast RMSE, analysis RMSE, spread" if has_truth else "Spread", *errors),
            _lines("Innovation χ² (healthy near 1)", CHARTS["chi_squared"].average),
            _lines("Effective sample size", CHARTS["effective_size"].tag),
        ]
    }
    if levels:
        charts["State"] = [_band(name, sorted(levels)) for name in names]
    categories = [layout_pb2.Category(title=title, chart=chart) for title, chart in charts.items()]
    # The plugin's own `summary.pb` needs TensorFlow.
    value = Summary.Value(
        tag=metadata.CONFIG_SUMMARY_TAG,
        metadata=metadata.create_summary_metadata(),
        tensor=make_tensor_proto(layout_pb2.Layout(category=categories).SerializeToString()),
    )
    return Summary(value=[value])


def _lines(title: str, *tags: str) -> layout_pb2.Chart:
    patterns = [f"^{re.escape(tag)}$" for tag in tags]
    return layout_pb2.Chart(title=title, multiline=layout_pb2.MultilineChartContent(tag=patterns))


def _band(name: str, levels: Sequence[float]) -> layout_pb2.Chart:
    lower, middle, upper = (quantile_tag(name, levels[i]) for i in (0, len(levels) // 2, -1))
    series = layout_pb2.MarginChartContent.Series(value=middle, lower=lower, upper=upper)
    title = f"{name}, with quantiles {levels[0]:g} to {levels[-1]:g}"
    return layout_pb2.Chart(title=title, margin=layout_pb2.MarginChartContent(series=[series]))
