"""A simulator that takes 50 ms a member, on two processes and on none."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial

import numpy as np
import torch

import torch_etpf as etpf
from benchmarks.measure import Row, best_times

SECONDS, MEMBERS, CYCLES = 0.05, 20, 3


def waiting(t, x, rng):
    """As when another program does the work."""
    time.sleep(SECONDS)
    return 0.9 * x + rng.normal(size=x.shape)


def computing(t, x, rng):
    """Keeps one core busy."""
    end = time.thread_time() + SECONDS
    while time.thread_time() < end:
        sum(range(1000))
    return 0.9 * x + rng.normal(size=x.shape)


def _filter(simulator: Callable, executor: Executor | None) -> etpf.Run:
    dynamics = etpf.MapDynamics(etpf.BlackBox(simulator, per_member=True, executor=executor))
    model = etpf.Filter(dynamics, etpf.GaussianLikelihood(variance=1.0))
    members = np.random.default_rng(0).standard_normal((MEMBERS, 3))
    return model(model.init(members), etpf.Observations(range(1, CYCLES + 1), np.ones((CYCLES, 3))))


def two_processes(simulator: Callable) -> Row:
    """One cycle of the default filter, always by the wall clock."""
    with ProcessPoolExecutor(2) as pool:
        calls = [partial(_filter, simulator, executor) for executor in (pool, None)]
        torch.testing.assert_close(*(call().mean for call in calls), rtol=0, atol=0)
        ours, theirs = best_times(calls, repeats=3, own_clock=time.perf_counter)
    work = f"{MEMBERS} members of 50 ms, {simulator.__name__}, on two processes"
    result = f"{theirs / ours:.2f}×"
    return Row(work, "No executor", ours / CYCLES, theirs / CYCLES, result, math.nan)
