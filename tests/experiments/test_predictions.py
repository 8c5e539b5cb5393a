"""A config that keeps the predictions of y."""

import pandas as pd
import pytest

from tests.experiments.support import LEAN, command, refusal, write_config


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


def test_their_quantiles_need_levels(tmp_path):
    config = write_config(tmp_path, output={**LEAN, "keep": ["predicted_quantiles"]})
    assert "output.quantiles" in refusal("run", config, "--out", tmp_path / "out")
