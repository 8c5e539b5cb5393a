"""The command on a full disk, in a narrow encoding, and stopped as it loads."""

import contextlib
import os
import signal
import subprocess
import sys
from unittest import mock

import pytest
from typer.testing import CliRunner

from tests.experiments.support import ROOT, command, refusal, summary, write_config
from tests.io.disks import full_disk
from torch_etpf.experiments.cli import app
from torch_etpf.experiments.runs.cluster import Workers


def test_the_table_is_printed_in_any_encoding(tmp_path):
    config = write_config(tmp_path, methods=[{"name": "ESRF σ=1 é", "analysis": "ESRF"}])
    out = tmp_path / "σ"
    result = CliRunner(charset="cp1252").invoke(app, ["run", str(config), "--out", str(out)])
    assert result.exit_code == 0, result.output
    assert "ESRF \\u03c3=1 é" in result.stdout
    assert summary(out).method[0] == "ESRF σ=1 é"


def test_a_full_disk_names_the_file_and_the_run_resumes(tmp_path):
    config, out = write_config(tmp_path), tmp_path / "out"
    with full_disk():
        assert f"{out / 'manifest.pt'}: No space left" in refusal("run", config, "--out", out)
    with full_disk("run.pt"):
        failed = command("run", config, "--out", out, code=1)
    assert f"{out / 'results/ESRF/run.pt'}: No space left" in failed.stderr
    command("run", config, "--out", out, "--resume")
    assert (out / "results/ESRF/run.pt").exists()


@pytest.mark.parametrize("launch", [["-m", "torch_etpf"], ["torch-etpf"], ["mine.py"]])
def test_ctrl_c_during_start_up_is_quiet_for_the_command_alone(tmp_path, launch):
    (tmp_path / "torch.py").write_text("import signal\nsignal.raise_signal(signal.SIGINT)\n")
    for script in ("torch-etpf", "mine.py"):
        (tmp_path / script).write_text("from torch_etpf.experiments.cli import main\nmain()\n")
    result = subprocess.run(
        [sys.executable, *launch, "run", "nile"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        check=False,
    )
    if launch == ["mine.py"]:
        assert "KeyboardInterrupt" in result.stderr
    else:
        assert (result.returncode, result.stderr) == (130, "")


@pytest.mark.skipif(sys.platform == "win32", reason="It has no signal masks.")
def test_ctrl_c_spares_workers_that_are_starting_and_then_closes_them(monkeypatch):
    distributed, codes, cluster = pytest.importorskip("distributed"), [], mock.MagicMock()
    cluster.__exit__.return_value = False

    def start(**settings):
        worker = "import signal; signal.raise_signal(signal.SIGINT)"
        codes.append(subprocess.run([sys.executable, "-c", worker], check=False).returncode)
        signal.raise_signal(signal.SIGINT)
        return cluster

    monkeypatch.setattr(distributed, "LocalCluster", start)
    monkeypatch.setattr(distributed, "Client", lambda cluster: contextlib.nullcontext(mock.Mock()))
    with pytest.raises(KeyboardInterrupt), Workers(2).cluster():
        pytest.fail("The jobs must not start.")
    assert codes == [0]
    cluster.__exit__.assert_called_once()
