"""Small configs, and the command called in this process or in its own."""

import logging
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import tomli_w
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from typer.testing import CliRunner

from torch_etpf.experiments.cli import app

ROOT = Path(__file__).parents[2]
FIXTURES = Path(__file__).parent / "fixtures"
LEAN = {"tensorboard": False, "figures": False}
REJUVENATED = ["EnsembleTransform", {"type": "Rejuvenated", "scale": 0.2}]


def dynamics(transition=None):
    return {
        "type": "MapDynamics",
        "transition": transition or {"type": "Linear", "matrix": [[0.9, 0.1], [0.0, 0.9]]},
        "noise": {"type": "GaussianNoise", "variance": 0.5},
    }


def accident(folder, action, time=24):
    """Dynamics to which `action` happens once, in the forecast of cycle `time` + 1."""
    marker = str(folder / "happened")
    name = "tests.experiments.models:Accident"
    return dynamics({"type": name, "action": action, "time": time, "marker": marker})


def write_config(folder, name="small.toml", **changes):
    """A linear Gaussian twin experiment. A change of None removes its key."""
    document = {
        "version": 1,
        "members": 12,
        "seeds": [0, 1],
        "burn_in": 5,
        "import_paths": [str(ROOT)],
        "dynamics": dynamics(),
        "likelihood": {"type": "GaussianLikelihood", "variance": 1.0},
        "simulation": {"initial_state": [0.0, 0.0], "interval": 1.0, "cycles": 40},
        "methods": [{"name": "ESRF", "analysis": "ESRF"}],
        "output": LEAN,
        **changes,
    }
    path = folder / name
    path.write_text(tomli_w.dumps({k: v for k, v in document.items() if v is not None}))
    return path


def command(*arguments, code=0):
    result = CliRunner().invoke(
        app, [str(argument) for argument in arguments], catch_exceptions=False
    )
    assert result.exit_code == code, result.output
    return result


def refusal(*arguments):
    """The one line with which the command refuses."""
    (line,) = command(*arguments, code=2).stderr.splitlines()
    assert line.startswith("Error: ")
    return line


def process(*arguments, launcher=()):
    words = [sys.executable, *launcher, "-m", "torch_etpf", *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, timeout=600, check=False)


def summary(folder):
    return pd.read_csv(folder / "summary.csv")


def logged(folder, tag):
    """The points that TensorBoard shows for a curve."""
    events = EventAccumulator(str(folder), size_guidance={"scalars": 0})
    events.Reload()
    return [(event.step, event.value) for event in events.Scalars(tag)]


def listing(folder):
    return sorted(path.name for path in folder.iterdir())


def thread_cluster(workers, threads=1):
    """A Dask cluster on the loopback address, whose workers are threads of this process."""
    return pytest.importorskip("distributed").LocalCluster(
        n_workers=workers,
        threads_per_worker=threads,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=logging.CRITICAL,
    )
