import signal

import pandas as pd
import pytest
from scipy import stats

import torch_etpf as etpf
from tests.experiments.support import (
    accident,
    command,
    dynamics,
    logged,
    process,
    refusal,
    summary,
    write_config,
)
from torch_etpf.experiments.config.reading import as_document, read_config, shipped_configs

TRUE_LIKELIHOOD = {"type": "GaussianLikelihood", "variance": 1.0}
LEARNED = {"type": "GaussianLikelihood", "variance": {"type": "Positive", "value": 6.0}}
TRAINING = {"epochs": 2, "series": 4, "optimizer": {"type": "Adam", "lr": 0.3}}


def learning_config(folder, transition=None, **training):
    learner = {"name": "Learned", "analysis": "EnsembleTransform", "likelihood": LEARNED}
    if transition:
        learner["dynamics"] = transition
    return write_config(
        folder,
        members=30,
        seeds=0,
        methods=[learner, {"name": "True", "analysis": "EnsembleTransform"}],
        training=TRAINING | training,
    )


@pytest.mark.slow
def test_what_train_saves_loads_into_a_filter_and_a_config(tmp_path):
    scheduler = {"type": "ExponentialLR", "gamma": 0.5}
    config = learning_config(
        tmp_path, epochs=3, cycles=60, validation_cycles=10, scheduler=scheduler
    )
    printed = command("train", config, "--out", tmp_path / "out").stdout
    rows = summary(tmp_path / "out")
    variance = rows["likelihood.variance"][0]
    assert variance == pytest.approx(1.0, abs=0.4)
    assert f"{variance:.5g}" in printed
    assert rows.steps[0] == 15
    assert rows.rmse[0] < 1.1 * rows.rmse[1]

    model = etpf.Filter(
        etpf.MapDynamics(lambda t, x: x), etpf.GaussianLikelihood(variance=etpf.Positive(9.0))
    )
    etpf.load_parameters(model, tmp_path / "out/trained/Learned", part="likelihood")
    assert model.likelihood.variance.value.item() == pytest.approx(variance, rel=1e-12)

    method = {"name": "Learned", "analysis": "EnsembleTransform", "trained": "out/trained/Learned"}
    again = write_config(
        tmp_path,
        "again.toml",
        members=30,
        seeds=0,
        likelihood=LEARNED,
        methods=[method],
        simulation={
            "initial_state": [0.0, 0.0],
            "interval": 1.0,
            "cycles": 40,
            "likelihood": TRUE_LIKELIHOOD,
        },
    )
    command("run", again, "--out", tmp_path / "again")
    assert summary(tmp_path / "again").rmse[0] == rows.rmse[0]


@pytest.mark.slow
def test_the_nile_variances_in_short(tmp_path):
    document = as_document(read_config(shipped_configs()["nile-variances"]))
    document |= {"members": 300, "seeds": 1, "methods": document["methods"][:1], "simulation": None}
    document["training"]["epochs"] = document["training"]["scheduler"]["T_max"] = 15
    document["training"]["optimizer"]["lr"] = 0.5
    command("train", write_config(tmp_path, **document), "--out", tmp_path / "out")
    learned = summary(tmp_path / "out").iloc[0]
    error, walk = learned["likelihood.variance"], learned["dynamics.noise.variance"]
    mean, variance, exact = 1100.0, 40000.0, 0.0
    for flow in pd.read_csv(document["observations"]["path"]).volume:
        exact += stats.norm.logpdf(flow, mean, (variance + error) ** 0.5)
        gain = variance / (variance + error)
        mean, variance = mean + gain * (flow - mean), gain * error + walk
    assert exact > -638.812 - 1.0  # it starts 12 below its maximum
    assert (tmp_path / "out" / "figures" / "training.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize("action", ["interrupt", "kill_while_writing"])
def test_training_resumes_bit_for_bit(tmp_path, action):
    config = learning_config(tmp_path, accident(tmp_path, action), checkpoint_every=1)
    cut, whole = tmp_path / "cut", tmp_path / "whole"
    if action == "interrupt":
        command("train", config, "--out", cut, code=130)
    else:
        assert process("train", config, "--out", cut).returncode == -signal.SIGKILL
    assert (cut / "trained/Learned/last.pt").exists()
    command("train", config, "--out", cut, "--resume")
    command("train", config, "--out", whole)
    for name in ("summary.csv", "trained/Learned/history.csv"):
        assert (cut / name).read_bytes() == (whole / name).read_bytes()
    assert [step for step, _ in logged(cut / "trained/Learned", "training/loss")] == [*range(1, 9)]
    assert "`torch-etpf train` wrote it" in refusal("run", config, "--out", cut, "--resume")


@pytest.mark.slow
def test_torchrun_takes_the_steps_of_one_process(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    config = learning_config(tmp_path)
    torchrun = ("-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1")
    torchrun += ("--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0")
    result = process("train", config, "--out", tmp_path / "two", launcher=torchrun)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("Summary:") == 1
    command("train", config, "--out", tmp_path / "one")
    pd.testing.assert_frame_equal(summary(tmp_path / "two"), summary(tmp_path / "one"), rtol=1e-7)


def test_a_part_can_have_its_own_learning_rate(tmp_path):
    noisy = {**dynamics(), "noise": {"type": "GaussianNoise", "variance": LEARNED["variance"]}}
    config = learning_config(tmp_path, noisy, epochs=1, learning_rates={"dynamics.noise": 1e-9})
    command("train", config, "--out", tmp_path / "out")
    learned = summary(tmp_path / "out").iloc[0]
    assert learned["dynamics.noise.variance"] == pytest.approx(6.0)
    assert learned["likelihood.variance"] < 3.0


@pytest.mark.parametrize(
    ("training", "message"),
    [
        ({"optimizer": "Adan"}, "training.optimizer: Unknown name 'Adan'. Did you mean 'Adam'?"),
        ({"optimizer": {"type": "Adam", "lrr": 1}}, "optimizer.lrr: Unknown key for Adam. Did you"),
        ({"learning_rates": {"likelihod": 0.1}}, "Did you mean 'likelihood'?"),
        ({"validation_cycles": 40}, "use up all 40 cycles"),
    ],
)
def test_a_mistake_gets_one_line(tmp_path, training, message):
    assert message in refusal(
        "train", learning_config(tmp_path, **training), "--out", tmp_path / "o"
    )


def test_a_config_with_nothing_to_train(tmp_path):
    assert "Did you mean `run`?" in refusal("train", write_config(tmp_path))
    assert "Nothing is learnable" in refusal("train", write_config(tmp_path, training={}))
