import pandas as pd
import pytest

from tests.experiments.support import command, summary
from torch_etpf.experiments import paper
from torch_etpf.experiments.config.reading import (
    as_document,
    read_config,
    shipped_configs,
    validated,
)


def test_the_paper_config_tunes_and_scores_on_different_seeds():
    experiment = read_config(shipped_configs()["paper"])
    assert experiment.members == [10, 20, 40, 60, 80, 100]
    assert len(set(experiment.seeds) - set(experiment.tuning.seeds)) == 8
    assert experiment.dynamics["method"] == "implicit_midpoint"


@pytest.mark.slow
def test_the_tables_and_figures(tmp_path, monkeypatch):
    quick = paper.shortened

    def tiny(experiment):
        document = as_document(quick(experiment)) | {"members": [40], "burn_in": 10}
        document["simulation"]["cycles"] = 30
        return validated(document)

    monkeypatch.setattr(paper, "shortened", tiny)
    printed = command("paper", "--quick", "--out", tmp_path).stdout
    tables = pd.read_csv(tmp_path / "tables.csv")
    assert len(tables) == 24
    assert (tables.value - tables.published).abs().max() < 1.5e-4
    assert "2.3205" in printed
    assert len(list((tmp_path / "figures").glob("figure-*.png"))) == 4
    assert summary(tmp_path).groupby("method").size().tolist() == [8] * 5
