"""Threads, interruption and start-up."""

import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import torch

from tests.coupling.oracles import random_problem
from torch_etpf import ExactCoupling
from torch_etpf.core.errors import NumericalError
from torch_etpf.core.jit import kernel
from torch_etpf.coupling import exact
from torch_etpf.coupling.host import run_batch


@pytest.mark.parametrize(("entries", "dimension"), [(37, 3), (3001, 1)])
def test_any_number_of_threads_gives_the_same_bits(monkeypatch, entries, dimension):
    problem = random_problem(50, dimension, batch=(entries,), sharpness=20)
    problem.particles.mul_(4).round_()  # Ties, where the order of work could show.
    problem.posterior_weights.requires_grad_()

    def run(threads):
        monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
        coupling = ExactCoupling()(problem)
        moved = coupling.transport(problem.particles)
        (gradient,) = torch.autograd.grad(moved.square().sum(), problem.posterior_weights)
        return coupling.rows, coupling.columns, moved, gradient

    assert all(map(torch.equal, run(1), run(3)))


def test_ctrl_c_tells_a_long_kernel_to_stop():
    heard = threading.Event()

    def long_kernel(first, last, stop):
        if first < last:
            signal.raise_signal(signal.SIGINT)
            for _ in range(3000):
                if stop[0]:
                    return heard.set()
                time.sleep(0.01)
        return None

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run_batch(long_kernel, 1, 1e12)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert heard.wait(30)


def test_a_stopped_solve_certifies_nothing(monkeypatch):
    def stopped(kernel, entries, work, *arguments):
        kernel(0, entries, np.ones(1, np.int64), *arguments)

    monkeypatch.setattr(exact, "run_batch", stopped)
    with pytest.raises(NumericalError):
        ExactCoupling()(random_problem(20))


def test_a_kernel_works_with_nowhere_to_cache_it():
    namespace = {}
    exec("def double(x): return 2 * x", namespace)
    assert kernel(namespace["double"])(21) == 42


@pytest.mark.slow
def test_a_new_process_finds_the_kernels_on_disk_and_needs_no_geomloss():
    problem = random_problem(5)
    ExactCoupling()(problem)
    script = """
import sys, torch, torch_etpf as etpf
assert "numba" not in sys.modules
etpf.ExactCoupling()(etpf.TransportProblem(torch.randn(5, 3), torch.rand(5)))
from torch_etpf.coupling.kernels.simplex import solve_batch
assert solve_batch.stats.cache_hits and not solve_batch.stats.cache_misses
assert "geomloss" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
