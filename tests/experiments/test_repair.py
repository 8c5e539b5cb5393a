"""`--resume` in a folder that has lost files."""

import shutil
import tomllib
from pathlib import Path

import pytest
import tomli_w
import torch

import torch_etpf as etpf
from tests.experiments.support import (
    LEAN,
    accident,
    command,
    listing,
    logged,
    refusal,
    summary,
    write_config,
)

SHORT = {"initial_state": [0.0, 0.0], "interval": 1.0, "cycles": 8}
METHODS = [{"name": "A", "analysis": "ESRF"}, {"name": "B", "analysis": "EnKF"}]
LEARNED = {"type": "GaussianLikelihood", "variance": {"type": "Positive", "value": 6.0}}


def cut(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def delete(path):
    path.unlink()


def written(out):
    """When each job's results were written."""
    return {path: path.stat().st_mtime_ns for path in out.glob("**/results/*/*")}


def contents(out):
    """Every file that is the same whenever it is written."""
    files = (path for path in out.rglob("*.*") if path.suffix in (".pt", ".csv", ".toml"))
    named = {path.relative_to(out): path for path in files}
    return {
        name: path.read_bytes()
        for name, path in named.items()
        if name.parts[0] != "replaced" and name.name not in ("checkpoint.pt", "last.pt", "best.pt")
    }


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    output = {"figures": False, "csv": True}
    config = write_config(folder, "run.toml", simulation=SHORT, methods=METHODS, output=output)
    command("run", config, "--out", folder / "run")
    config = write_config(
        folder,
        "train.toml",
        seeds=0,
        simulation=SHORT,
        methods=[METHODS[0] | {"likelihood": LEARNED}],
        training={"epochs": 2, "window": 3, "validation_cycles": 2},
    )
    command("train", config, "--out", folder / "train")
    return folder


@pytest.fixture
def copied(originals, tmp_path):
    """A finished folder, and the arguments that resume it."""

    def copied(name):
        out = shutil.copytree(originals / name, tmp_path / "out")
        return out, (name, originals / f"{name}.toml", "--out", out, "--resume")

    return copied


@pytest.mark.parametrize("damage", [cut, delete])
@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("results/A/run.pt", "The job runs again"),
        ("results/A/state.pt", "It is rebuilt from run.pt"),
        ("results/A/estimates.csv", "It is rebuilt from run.pt"),
    ],
)
def test_a_finished_jobs_lost_file_is_rebuilt(copied, name, remedy, damage):
    out, resume = copied("run")
    before, other = contents(out), (out / "results/B/checkpoint.pt").stat().st_mtime_ns
    curve = logged(out / "tensorboard/A", "rmse/analysis")
    damage(path := min(out.glob(name)))
    assert f"{path} is missing or damaged. {remedy}" in command(*resume).stderr
    assert contents(out) == before
    assert logged(out / "tensorboard/A", "rmse/analysis") == curve
    assert (out / "results/B/checkpoint.pt").stat().st_mtime_ns == other
    assert "missing" not in command(*resume).stderr


def test_a_damaged_checkpoint_costs_only_its_job_and_no_file(copied):
    out, resume = copied("run")
    before = contents(out)
    (out / "results/A/notes.txt").write_text("mine")
    for count in (1, 2):
        cut(checkpoint := out / "results/A/checkpoint.pt")
        told, kept = command(*resume).stderr, out / f"replaced/{count}"
        assert f"{checkpoint} is missing or damaged" in told and f"kept in {kept}" in told
        assert listing(kept / "results/A") == [
            "checkpoint.pt",
            "estimates.csv",
            "run.pt",
            "state.pt",
        ]
    assert contents(out) == before
    assert (out / "results/A/notes.txt").read_text() == "mine"


def test_a_deleted_checkpoint_costs_no_file(copied):
    out, resume = copied("run")
    before = contents(out)
    (out / "results/A/estimates.csv").write_text("mine")
    delete(checkpoint := out / "results/A/checkpoint.pt")
    assert f"{checkpoint} is missing or damaged" in command(*resume).stderr
    assert listing(kept := out / "replaced/1/results/A") == ["estimates.csv", "run.pt", "state.pt"]
    assert (kept / "estimates.csv").read_text() == "mine"
    assert contents(out) == before


def test_a_job_that_never_began_has_lost_nothing(copied):
    out, resume = copied("run")
    shutil.rmtree(out / "results/A")
    assert "Warning" not in command(*resume).stderr
    assert not (out / "replaced").exists()


def test_a_checkpoint_from_a_newer_release_is_left_alone(copied):
    out, resume = copied("run")
    torch.save(torch.load(path := out / "results/A/checkpoint.pt") | {"version": 99}, path)
    assert "Upgrade torch-etpf" in refusal(*resume)
    assert not (out / "replaced").exists()


def test_a_stopped_job_that_lost_its_early_rows_starts_anew(tmp_path):
    methods = [METHODS[0] | {"dynamics": accident(tmp_path, "crash", time=4)}]
    config, out = write_config(tmp_path, simulation=SHORT, methods=methods), tmp_path / "out"
    command("run", config, "--out", out, code=1)
    cut(min(out.glob("results/A/parts/*")))
    command("run", config, "--out", out, "--resume")
    assert etpf.Run.load(out / "results/A/run.pt").times.tolist() == [*range(1, 9)]


def test_a_lost_state_is_rebuilt_where_no_results_are_kept(tmp_path):
    config, out = (
        write_config(tmp_path, simulation=SHORT, output=LEAN | {"keep": []}),
        tmp_path / "o",
    )
    command("run", config, "--out", out)
    delete(state := out / "results/ESRF/state.pt")
    command("run", config, "--out", out, "--resume")
    assert etpf.FilterState.load(state).cycle == 8


@pytest.mark.parametrize(
    ("names", "damage"),
    [
        ("trained/A/best.pt", delete),
        ("trained/A/best.pt", cut),
        ("trained/A/last.pt trained/A/best.pt", delete),
        ("trained/A/last.pt trained/A/best.pt", cut),
        ("trained/A/history.csv", cut),
        ("results/A/run.pt", delete),
        ("results/A/checkpoint.pt", cut),
        ("manifest.pt", cut),
    ],
)
def test_a_trainings_lost_file_is_rebuilt(copied, names, damage):
    out, resume = copied("train")

    def parameters():
        saved = (torch.load(out / "trained/A" / file)["model"] for file in ("best.pt", "last.pt"))
        return [{name: value.tolist() for name, value in model.items()} for model in saved]

    before = contents(out), parameters()
    for name in names.split():
        damage(out / name)
    told, name = command(*resume).stderr, names.split()[0]
    assert f"Warning: {out / name} " in told and ("trained again" in told) == ("last" in name)
    assert (contents(out), parameters()) == before


@pytest.mark.parametrize("damage", [cut, delete])
def test_a_finished_training_needs_no_last_checkpoint(copied, damage):
    out, resume = copied("train")
    best = out / "trained/A/best.pt"
    before = written(out), best.stat().st_mtime_ns
    damage(out / "trained/A/last.pt")
    assert "Warning" not in command(*resume).stderr
    delete(out / "trained/A/history.csv")
    assert "Without last.pt it cannot be rebuilt" in command(*resume).stderr
    assert (written(out), best.stat().st_mtime_ns) == before


def test_deleted_curves_cost_no_results(tmp_path):
    analysis = ["ESRF", {"type": "Rejuvenated", "scale": {"sweep": [0.1, 0.2]}}]
    config = write_config(
        tmp_path,
        simulation=SHORT,
        methods=[{"name": "A", "analysis": analysis}],
        tuning={"seeds": [5, 6]},
        output={"figures": False},
    )
    command("run", config, "--out", out := tmp_path / "out")
    before = written(out), contents(out)
    for logs in ("tensorboard", "tuning/tensorboard"):
        shutil.rmtree(out / logs)
    command("run", config, "--out", out, "--resume")
    assert (written(out), contents(out)) == before


@pytest.mark.parametrize("damage", [cut, delete])
def test_the_config_stands_in_for_a_lost_manifest(copied, tmp_path, damage):
    out, resume = copied("run")
    before = contents(out)
    damage(out / "manifest.pt")
    changed = write_config(tmp_path, simulation=SHORT, methods=METHODS, members=13)
    assert "members[1] has changed" in refusal("run", changed, *resume[2:])
    (out / "config.toml").rename(moved := tmp_path / "moved.toml")
    assert f"copy the config to {out / 'config.toml'}" in refusal(*resume)
    moved.rename(out / "config.toml")
    assert "is rebuilt from config.toml" in command(*resume).stderr
    assert contents(out) == before


def test_an_edited_config_survives_new_methods(copied):
    out, _ = copied("run")
    document = tomllib.loads((config := out / "config.toml").read_text())

    def with_method(name):
        document["methods"].append({"name": name, "analysis": "EnKF"})
        return "# mine\n" + tomli_w.dumps(document)

    config.write_text(text := with_method("C"))
    command("run", config, "--out", out, "--resume")
    assert config.read_text() == text
    (other := out.with_name("other.toml")).write_text(with_method("D"))
    command("run", other, "--out", out, "--resume")
    assert (out / "replaced/1/config.toml").read_text() == text
    assert list(summary(out).method.unique()) == ["A", "B", "C", "D"]


def test_a_new_method_cannot_take_an_earlier_ones_folder(tmp_path):
    def arguments(*names):
        methods = [{"name": name, "analysis": "ESRF"} for name in names]
        config = write_config(tmp_path, simulation=SHORT, methods=methods)
        return "run", config, "--out", tmp_path / "out", "--resume"

    command(*arguments("a/b"))
    assert "methods has changed" in refusal(*arguments("A:B", "a/b"))
    command(*arguments("a-b", "a/b", "A:B"))
    assert listing(tmp_path / "out/results") == ["A_B~2", "a-b", "a_b"]


def test_another_configs_folder_without_a_manifest_is_passed_over(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command("run", config := write_config(tmp_path, "e.toml", simulation=SHORT))
    command("run", write_config(tmp_path, "e-2.toml", simulation=SHORT, members=9))
    delete(tmp_path / "runs/e-2/manifest.pt")
    assert f"Writing to {Path('runs/e')}\n" in command("run", config, "--resume").output
    shutil.rmtree("runs/e")
    assert "as its manifest.pt is lost" in refusal("run", config, "--resume")


@pytest.mark.parametrize("lost", ["results", "trained"])
def test_a_training_without_a_manifest_is_still_known_as_one(copied, lost):
    out, resume = copied("train")
    before = contents(out)
    delete(out / "manifest.pt")
    shutil.rmtree(out / lost)
    assert "`torch-etpf train` wrote it" in refusal("run", *resume[1:])
    command(*resume)
    assert contents(out) == before


def test_a_folder_without_manifest_and_checkpoints_is_still_ours(copied):
    out, resume = copied("run")
    before = contents(out)
    for path in (out / "manifest.pt", *out.glob("results/*/checkpoint.pt")):
        delete(path)
    command(*resume)
    assert contents(out) == before
    assert (out / "replaced/1/results/A/run.pt").exists()
