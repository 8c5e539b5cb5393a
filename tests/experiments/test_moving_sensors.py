import pytest

from tests.experiments.support import command, dynamics, summary, write_config

MODULE = """
import torch_etpf as etpf

def reading(x, inputs):
    return x[:, inputs.astype(int)]

def taper(inputs):
    return etpf.gaspari_cohn([0, 1], inputs, half_width=0.4)
"""


@pytest.mark.slow
def test_a_config_names_a_taper_function(tmp_path):
    (tmp_path / "roving_gauge.py").write_text(MODULE)
    (tmp_path / "gauge.csv").write_text("time,place,level\n1,0,0.5\n2,1,-1\n3,1,0\n4,0,2\n")
    operator = {"type": "BlackBox", "function": "roving_gauge:reading"}
    local = ["ESRF", {"type": "Localized", "taper": "roving_gauge:taper"}]
    config = write_config(
        tmp_path,
        import_paths=None,
        simulation=None,
        burn_in=0,
        # The two components are independent, so localising loses nothing.
        dynamics=dynamics({"type": "Linear", "matrix": [[0.9, 0.0], [0.0, 0.5]]}),
        likelihood={"type": "GaussianLikelihood", "variance": 1.0, "operator": operator},
        observations={"path": "gauge.csv", "columns": "level", "inputs": "place"},
        prior={"mean": [0.0, 0.0], "variance": 0.0},
        methods=[{"name": "local", "analysis": local}, {"name": "global", "analysis": "ESRF"}],
    )
    command("run", config, "--out", tmp_path / "out")
    evidence = summary(tmp_path / "out").log_likelihood
    assert len(evidence) == 4
    assert evidence.max() == pytest.approx(evidence.min())
