"""Predictions and weights in a run's tables and files."""

import math
from dataclasses import replace

import pandas as pd
import pytest
import torch

import torch_etpf as etpf

KEEP = ["mean", "variance", "predicted_mean", "predicted_variance"]


@pytest.fixture
def case():
    likelihood = etpf.GaussianLikelihood(1.0, operator=lambda x: x[..., :2])
    walk = etpf.MapDynamics(lambda t, x: x, noise=etpf.GaussianNoise(0.1))
    model = etpf.Filter(walk, likelihood, components={"a": "real", "b": "real", "c": "angle"})
    members = torch.randn(2, 20, 3, generator=torch.Generator().manual_seed(0)) / 2
    rows = etpf.Observations([1, 2], [[0.1, math.nan], [0.3, 0.4]], names=["north", "south"])
    return model, model.init(members), rows


def test_tables_use_the_observations_names(case, tmp_path):
    model, state, rows = case
    run = model(state, rows, keep=KEEP, quantiles=[0.05, 0.95])
    table = run.to_pandas()
    assert table["mean_c"].tolist() == run.mean[..., 2].flatten().tolist()
    assert (
        table["predicted_q0.95_south"].tolist()
        == run.predicted_quantiles[..., 1, 1].flatten().tolist()
    )
    assert table["innovation_south"].isna().tolist() == [True, True, False, False]
    total = table["innovation_north"] + table["predicted_mean_north"]
    assert total.tolist() == pytest.approx([0.1, 0.1, 0.3, 0.3], abs=1e-6)
    run.to_csv(tmp_path / "run.csv")
    assert "predicted_variance_north" in pd.read_csv(tmp_path / "run.csv")
    assert "predicted_mean_y1" in model.forecast(run.state, [3]).to_pandas()
    pytest.importorskip("xarray")
    data = run.to_xarray()
    assert data["predicted_quantiles"].dims == ("time", "entry", "quantile", "sensor")
    assert data["sensor"].values.tolist() == ["north", "south"]


def test_a_saved_run_has_them(case, tmp_path):
    model, state, rows = case
    run = replace(model(state, rows, keep=KEEP, quantiles=[0.5]), sensor_periods=(1.0, math.inf))
    run.save(tmp_path / "run.pt")
    loaded = etpf.Run.load(tmp_path / "run.pt")
    pd.testing.assert_frame_equal(loaded.to_pandas(), run.to_pandas())
    assert (loaded.angles, loaded.sensor_periods) == ((2,), (1.0, math.inf))


def test_a_forecast_joins_a_run_with_or_without_predictions(case):
    model, state, rows = case
    for keep in (KEEP, KEEP[:2]):
        run = model(state, rows, keep=keep)
        joined = etpf.Run.concatenate([run, model.forecast(run.state, [3])])
        assert joined.mean.shape == (3, 2, 3) and joined.angles == (2,)
        assert ("innovation_south" in joined.to_pandas()) == (keep is KEEP)
    assert model(state, rows[:0], keep=KEEP).predicted_mean.shape == (0, 2, 2)


def test_particles_bring_their_weights(case):
    model, state, rows = case
    model.analysis = etpf.ImportanceWeighting()
    run = model(state, rows, keep=["particles"])
    assert run.log_weights[-1].equal(run.state.ensemble.log_weights)
    smoother = etpf.FixedLagSmoother(model, 1)
    smoothed = smoother(smoother.init(state.ensemble), rows, keep=["particles"])
    assert smoothed.log_weights[0].equal(smoothed.state.ensemble.log_weights)
