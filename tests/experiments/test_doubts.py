from tests.experiments.support import accident, command, write_config


def test_the_summary_shows_each_doubt_once_also_after_a_resume(tmp_path):
    wrong = {"type": "GaussianLikelihood", "variance": 1e-3}
    methods = [
        {"name": "bootstrap", "analysis": "Resampling", "dynamics": accident(tmp_path, "crash")},
        {"name": "guarded", "analysis": ["ESRF", "Guarded"], "dynamics": _without_noise()},
    ]
    config, out = write_config(tmp_path, methods=methods, likelihood=wrong), tmp_path / "out"
    command("run", config, "--out", out, code=1)
    shown = command("run", config, "--out", out, "--resume").stderr
    assert shown.count("Warning: bootstrap: The log-likelihood rests on collapsed weights") == 1
    assert shown.count("Warning: guarded: The guard against divergence tripped") == 1


def _without_noise():
    return {"type": "MapDynamics", "transition": "RandomWalk"}
