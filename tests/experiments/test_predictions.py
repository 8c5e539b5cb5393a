"""A config that keeps the predictions of y, and the yardstick of an angle."""

import math
from types import SimpleNamespace

import pandas as pd
import pytest

import torch_etpf as etpf
from tests.experiments.support import LEAN, command, refusal, write_config
from tests.oracles import randn
from torch_etpf.experiments.runs.job import _climatology


@pytest.mark.slow
def test_they_reach_the_table_and_a_figure(tmp_path):
    keep = ["predicted_mean", "predicted_variance"]
    output = {**LEAN, "keep": keep, "quantiles": [0.05, 0.95], "csv": True, "figures": True}
    command("run", write_config(tmp_path, output=output), "--out", tmp_path / "out")
    (path,) = (tmp_path / "out" / "results").glob("*/estimates.csv")
    table = pd.read_csv(path)
    assert len(table) == 80
    assert 0.6 < (table["innovation_y1"] ** 2 / table["predicted_variance_y1"]).mean() < 1.6
    assert (table["predicted_q0.05_y0"] < table["predicted_mean_y0"]).all()
    assert len(list((tmp_path / "out" / "figures").glob("prediction *.png"))) == 1


def test_the_climatology_of_an_angle_is_that_of_its_twin():
    job = SimpleNamespace(parts={"dynamics": SimpleNamespace(spec="Still")}, seeds=[0, 1])
    line = 3 + 0.3 * randn(50, 2, 2)
    line[3] = math.nan
    circle = line.clone()
    circle[..., 1] = (line[..., 1] + math.pi) % math.tau - math.pi
    found, twin = (
        _climatology(etpf.Observations(range(50), line, truth), job, angles)
        for truth, angles in ((circle, (1,)), (line, ()))
    )
    assert found == pytest.approx(twin)


def test_their_quantiles_need_levels(tmp_path):
    config = write_config(tmp_path, output={**LEAN, "keep": ["predicted_quantiles"]})
    assert "output.quantiles" in refusal("run", config, "--out", tmp_path / "out")
