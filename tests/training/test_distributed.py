import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.training.two_processes import FORMS, fitted, plain_loop_gradients


@pytest.mark.slow
@pytest.mark.skipif(not torch.distributed.is_available(), reason="PyTorch was built without gloo")
def test_two_processes_under_torchrun_get_the_gradients_of_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}", "--local-addr=127.0.0.1"]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    launch = subprocess.run(
        [*command, "-m", "tests.training.two_processes", str(tmp_path)],
        cwd=Path(__file__).parents[2],
        env={**os.environ, "GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert launch.returncode == 0, launch.stderr
    alone = {form: fitted(tmp_path / "alone", form) for form in FORMS}
    alone["loop"] = plain_loop_gradients()
    for rank in range(2):
        results = torch.load(tmp_path / f"rank{rank}.pt")
        torch.testing.assert_close(
            {name: results[name] for name in alone}, alone, atol=1e-12, rtol=0
        )
        assert all(torch.equal(results[f"resumed {form}"], results[form]) for form in FORMS)
    assert len(list((tmp_path / "whole" / "batch").glob("events.*"))) == 1
