"""Jobs in the threads of one process, as on a Dask worker with several."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier, Event

import torch

from tests.experiments.support import dynamics, write_config
from torch_etpf.experiments.config.problem import Problem
from torch_etpf.experiments.config.reading import read_config
from torch_etpf.experiments.config.sweep import expand
from torch_etpf.experiments.runs.learning import Learning
from torch_etpf.experiments.runs.notes import noted_warnings

MODELS = "tests.experiments.models"


def test_trainings_in_threads_equal_those_in_one(tmp_path):
    likelihood = {"type": "GaussianLikelihood", "variance": {"type": "Positive", "value": 3.0}}
    errors = {"type": "DistributionLikelihood", "family": f"{MODELS}:laplace"}
    config = write_config(
        tmp_path,
        seeds=[0, 1, 2],
        likelihood=likelihood,
        simulation={"initial_state": [0, 0], "interval": 1, "cycles": 8, "likelihood": errors},
        methods=[{"name": "A", "analysis": "EnKF", "dynamics": dynamics(f"{MODELS}:dropout")}],
        training={"window": 4},
    )
    experiment = read_config(config)
    jobs, before = expand(experiment, training=True), torch.get_rng_state()

    def histories(count):
        learning = Learning(Problem(experiment), tmp_path / str(count))
        with ThreadPoolExecutor(count) as threads:
            list(threads.map(lambda job: learning(job, lambda done: None), jobs))
        return [(learning.directory(job) / "history.csv").read_bytes() for job in jobs]

    assert histories(3) == histories(1)
    assert torch.get_rng_state().equal(before)


def test_each_job_gets_its_own_warnings():
    inside, first_left, shown = Barrier(2), Event(), warnings.showwarning

    def job(name):
        with noted_warnings(notes := []):
            inside.wait()
            for text in (name, "both"):
                warnings.warn(text, stacklevel=1)
            inside.wait()
            if name == "second":
                first_left.wait()
                warnings.warn("late", stacklevel=1)
        first_left.set()
        return notes

    with ThreadPoolExecutor(2) as threads:
        notes = list(threads.map(job, ["first", "second"]))
    assert notes == [["first", "both"], ["second", "both", "late"]]
    assert warnings.showwarning is shown
