"""`--device` with workers. The GPUs are mocks, and the workers are threads of this process."""

import contextlib
import threading

import pytest
import torch

from tests.experiments.support import command, refusal, summary, thread_cluster, write_config
from torch_etpf.experiments.runs import cluster
from torch_etpf.experiments.runs.job import Filtering

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def three_workers():
    with thread_cluster(3) as workers:
        yield workers


@pytest.fixture
def given(monkeypatch):
    """Each worker's name, with the device on which it is told to run a job."""
    given = set()

    def note(work, job, report):
        given.add((distributed.get_worker().name, work.problem.device))

    monkeypatch.setattr(Filtering, "__call__", note)
    monkeypatch.setattr(torch.cuda, "device", lambda device: contextlib.nullcontext())
    return given


def test_the_machine_that_submits_needs_no_gpu(tmp_path, three_workers, given, monkeypatch):
    def gpus():
        with contextlib.suppress(ValueError):
            return distributed.get_worker() and 2
        return 0

    monkeypatch.setattr(torch.cuda, "device_count", gpus)
    run = ("run", write_config(tmp_path), "--scheduler", three_workers.scheduler_address)
    command(*run, "--device", "cuda", "--out", tmp_path / "a", code=1)
    assert [device for _, device in given] == ["cuda"]
    command(*run, "--device", "cuda:2", "--out", tmp_path / "b", code=1)
    message = summary(tmp_path / "b").message[0]
    assert "On the worker at" in message and "'cuda:2' is not available" in message
    assert "not a device" in refusal(*run, "--device", "cuda:x")


@pytest.mark.parametrize(("device", "gpus"), [("cuda", [0, 1, 0]), ("cuda:1", [1, 1, 1])])
def test_local_workers_share_out_the_gpus(
    tmp_path, three_workers, given, monkeypatch, device, gpus
):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr("torch_etpf.experiments.runs.runner.check_jobs", lambda *_, here: 40)
    monkeypatch.setattr(cluster.Workers, "_started", lambda *_: distributed.Client(three_workers))
    # Each job holds its worker until all three have one.
    busy = threading.Barrier(3, timeout=60)
    monkeypatch.setattr(torch.cuda, "device", lambda device: contextlib.nullcontext(busy.wait()))
    config = write_config(tmp_path, seeds={"range": 3}, seeds_per_batch=1)
    command("run", config, "--workers", 3, "--device", device, "--out", tmp_path / "a", code=1)
    assert given == {(worker, f"cuda:{gpu}") for worker, gpu in enumerate(gpus)}


@pytest.mark.parametrize("arguments", [("run", "nile"), ("train", "nile-variances"), ("paper",)])
def test_mps_is_refused_with_the_reason(arguments):
    assert "no float64" in refusal(*arguments, "--device", "mps")
