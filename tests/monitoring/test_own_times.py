"""Plots and logs of series that each keep their own times."""

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torch_etpf as etpf
from tests.monitoring.support import curve
from tests.training.problems import linear_filter, listed

SERIES = listed([3, 6], uneven=True)


def filtered(**options):
    model = linear_filter().requires_grad_(False)
    return model, model(model.init(torch.randn(2, 9, 1)), etpf.Observations.pad(SERIES), **options)


@pytest.mark.parametrize("plot", [etpf.plot_estimate, etpf.plot_rmse, etpf.plot_prediction])
@pytest.mark.parametrize("entry", [0, 1, (1,)])
def test_an_entry_is_drawn_at_its_own_times(plot, entry):
    _, run = filtered(keep=["mean", "variance", "rmse", "predicted_mean", "predicted_variance"])
    ax = plot(run, entry=entry, ax=Figure().subplots())
    assert np.unique(ax.lines[0].get_xdata()).tolist() == SERIES[np.ravel(entry)[0]].times.tolist()


def test_a_forecast_and_the_readings_have_their_own_times_too():
    model, run = filtered(keep=["predicted_mean", "predicted_variance"])
    ahead = model.forecast(run.state, run.state.time + torch.tensor([[1], [2]]))
    rows = etpf.Observations.pad(SERIES)
    ax = etpf.plot_prediction(run, forecast=ahead, observed=rows, entry=0, ax=Figure().subplots())
    assert (ax.lines[1].get_xdata() - SERIES[0].times[-1].item()).tolist() == [1, 2]
    assert ax.lines[2].get_xdata()[:3].tolist() == SERIES[0].times.tolist()


def test_the_logger_draws_the_longest_series_and_leaves_out_the_padding(tmp_path):
    with etpf.TensorBoardLogger(tmp_path) as logger:
        _, run = filtered(callbacks=[logger])
    assert logger._report._history.track(None)[0].tolist() == SERIES[1].times.tolist()
    logged = curve(tmp_path, "skill/log_likelihood")[1]
    np.testing.assert_allclose(logged[3:], run.log_likelihood[3:, 1], rtol=1e-6)
