"""Names and angles in the plots and in TensorBoard, and the plot of predictions."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

import torch_etpf as etpf
from tests.monitoring.support import curve, tags
from tests.oracles import randn
from torch_etpf.monitoring.images import figures

KEEP = ["mean", "variance", "ranks", "predicted_mean", "predicted_variance"]


def axes():
    return Figure().subplots()


@pytest.fixture(scope="module")
def case():
    """A heading that wraps three times."""
    turn = torch.tensor([1.0, 0.0], dtype=torch.float64)
    dynamics = etpf.MapDynamics(lambda t, x: x + turn, noise=etpf.GaussianNoise(0.01))
    likelihood = etpf.GaussianLikelihood(0.04, period=[math.tau, math.inf])
    rows = etpf.simulate(dynamics, likelihood, 0 * turn, range(1, 21))
    dates = pd.date_range("2020-01-01", periods=20, freq="6h")
    rows = etpf.Observations(
        rows.times, rows.values, rows.truth, names=["compass", "log"], dates=dates
    )
    model = etpf.Filter(dynamics, likelihood, components={"heading": "angle", "speed": "real"})
    members = 0.2 * randn(30, 2)
    return model, members, rows, model(model.init(members), rows, keep=KEEP)


def assert_never_crosses_the_axis(ax):
    for line in ax.lines:
        assert np.nanmax(np.abs(line.get_ydata())) < math.pi + 1.5
        if line.get_linestyle() != "None":
            assert np.nanmax(np.abs(np.diff(line.get_ydata()))) < 1.5
    assert len(ax.collections[0].get_paths()) == 4


def test_an_angle_breaks_where_it_wraps(case):
    *_, rows, run = case
    ax = etpf.plot_estimate(run, -2, truth=rows.truth, observed=rows.values[:, 0], ax=axes())
    assert_never_crosses_the_axis(ax)
    assert_never_crosses_the_axis(etpf.plot_prediction(run, "compass", ax=axes()))
    ax.figure.draw_without_rendering()


def test_plots_take_and_show_names(case):
    model, members, rows, run = case
    ax = etpf.plot_estimate(run, "speed", ax=axes())
    assert ax.get_ylabel() == "speed" and (ax.lines[0].get_ydata() == run.mean[:, 1].numpy()).all()
    assert "heading" in etpf.plot_rank_histogram(run, 0, ax=axes()).get_xlabel()
    with pytest.raises(ValueError, match=r"one of \('heading', 'speed'\), not 'sped'"):
        etpf.plot_estimate(run, "sped")
    smoother = etpf.FixedLagSmoother(model, 1)
    _, cycle = smoother.step(smoother.init(members), rows[0])
    names = cycle.layout.names
    ax = etpf.plot_analysis(cycle.forecast, cycle.analysis, ["speed", 2], names=names, ax=axes())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("speed", "heading, lag 1")
    coupling = etpf.ExactCoupling()(etpf.TransportProblem(members, randn(30).softmax(0)))
    ax = etpf.plot_coupling(coupling, members, component="speed", names=names, ax=axes())
    assert ax.get_xlabel().endswith("by speed")


def test_predictions_are_drawn_against_the_data_and_before_a_forecast(case):
    model, _, rows, run = case
    ahead = model.forecast(run.state, [21, 24])
    ax = etpf.plot_prediction(run, "log", forecast=ahead, ax=axes())
    predicted, forecast, observed = ax.lines
    np.testing.assert_allclose(predicted.get_ydata(), run.predicted_mean[:, 1])
    np.testing.assert_allclose(forecast.get_ydata(), ahead.predicted_mean[:, 1])
    np.testing.assert_allclose(observed.get_ydata(), rows.values[:, 1])
    assert forecast.get_xdata()[-1] == rows.dates[-1] + pd.Timedelta(days=1)
    assert ax.get_ylabel() == "log"
    one = etpf.plot_prediction(model.forecast(run.state, [21]), 1, ax=axes())
    assert [line.get_marker() for line in one.lines] == ["o"]
    with pytest.raises(ValueError, match="'predicted_mean' in keep"):
        etpf.plot_prediction(replace(run, predicted_mean=None))


def test_observed_columns_are_found_by_name(case):
    *_, rows, run = case

    def dots(columns, names):
        observed = etpf.Observations(rows.times, rows.values[:, columns], names=names)
        return etpf.plot_prediction(run, "log", observed=observed, ax=axes()).lines[-1].get_ydata()

    for columns, names in [([1, 0], ["log", "compass"]), ([1], ["log"]), ([0, 1], None)]:
        np.testing.assert_allclose(dots(columns, names), rows.values[:, 1])
    with pytest.raises(ValueError, match="no column 'log'"):
        dots([0, 0], ["compass", "wind"])


def test_a_median_stands_for_the_mean_and_unnamed_sensors_are_numbered():
    model = etpf.Filter(etpf.MapDynamics(lambda t, x: x), etpf.GaussianLikelihood(1.0))
    options = {"keep": ["predicted_quantiles"], "quantiles": [0.05, 0.5, 0.95]}
    run = model.forecast(model.init(randn(20, 2)), [1, 2], **options)
    (line,) = etpf.plot_prediction(run, "y1", ax=axes()).lines
    np.testing.assert_allclose(line.get_ydata(), run.predicted_quantiles[:, 1, 1])


@pytest.mark.parametrize("way", ["run", "step", "smoother"])
def test_tensorboard(case, way, tmp_path):
    model, members, rows, _ = case
    model = etpf.FixedLagSmoother(model, 2) if way == "smoother" else model
    state = model.init(members)
    with etpf.TensorBoardLogger(tmp_path) as logger:
        if way == "step":
            for row in rows:
                state, cycle = model.step(state, row)
                logger(state, cycle)
        else:
            model(state, rows, [logger])
    named = {tag.split("/")[1] for tag in tags(tmp_path) if tag.endswith("/q50")}
    assert named == {"heading", "speed"}
    width = curve(tmp_path, "state/heading/q95")[1] - curve(tmp_path, "state/heading/q05")[1]
    assert 0 < width.min() < width.max() < 1
    if way != "smoother":
        assert curve(tmp_path, "rmse/analysis")[1].max() < 0.5
    panels = dict(figures(logger._report._history, None))["state/trajectory"].axes
    assert [ax.texts[0].get_text() for ax in panels] == ["heading", "speed"]
    assert len(panels[0].collections[0].get_paths()) == 4
