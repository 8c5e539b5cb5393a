"""Running the compiled kernels: NumPy views of tensors, threads and Ctrl-C."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_etpf.core.host import as_numpy
from torch_etpf.coupling.problem import TransportProblem

# Work is a rough count of nanoseconds.
_WORTH_THREADS = 1e6
_WORTH_INTERRUPTING = 1e7
_CHUNKS_PER_THREAD = 8
_NEVER_STOP = np.zeros(1, np.int64)
_NO_PRIOR, _NO_MATRIX = np.empty((0, 0)), np.empty((0, 0, 0))


class HostProblem(NamedTuple):
    """A problem as float64 arrays with one batch dimension. What was not given is empty."""

    points: np.ndarray
    matrix: np.ndarray
    posterior: np.ndarray
    prior: np.ndarray

    @classmethod
    def of(cls, problem: TransportProblem) -> "HostProblem":
        """Bring the whole batch to the host."""
        *batch, size, dimension = problem.particles.shape
        members, cost, prior = (math.prod(batch), size), problem.cost, problem.prior_weights
        return cls(
            to_host(problem.particles, (*members, dimension)),
            _NO_MATRIX if cost is None else to_host(cost, (*members, size)),
            to_host(problem.posterior_weights, members),
            _NO_PRIOR if prior is None else to_host(prior, members),
        )

    def as_problem(self) -> TransportProblem:
        """Return the same problem as CPU tensors."""
        return TransportProblem.unchecked(
            torch.from_numpy(self.points),
            torch.from_numpy(self.posterior),
            torch.from_numpy(self.prior) if self.prior.size else None,
            torch.from_numpy(self.matrix) if self.matrix.size else None,
        )

    def is_valid(self) -> bool:
        """Whether all is finite, and all weights can be normalised."""
        return all(np.isfinite(part).all() for part in self) and all(
            (weights >= 0).all() and weights.any(-1).all()
            for weights in (self.posterior, self.prior)
        )


def to_host(tensor: Tensor, shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """Return the tensor as a contiguous array, without a copy where possible."""
    return np.ascontiguousarray(as_numpy(tensor), dtype).reshape(shape)


def to_device(array: np.ndarray, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Return the array as a tensor with the device and dtype of `like`."""
    tensor = torch.from_numpy(array.reshape(shape))
    if like.is_cpu and like.dtype == tensor.dtype:
        return tensor
    return tensor.to(like.device, like.dtype)


def run_batch(kernel: Callable[..., None], entries: int, work: float, *arguments: Any) -> None:
    """Call `kernel(first, last, stop, *arguments)` on ranges that cover the batch.

    Entries do not interact, so the result is the same on any number of threads. Compiled code
    cannot see signals: long work runs off the main thread, which sets `stop[0]` on Ctrl-C.
    """
    threads = min(torch.get_num_threads(), entries) if work > _WORTH_THREADS else 1
    if threads == 1 and work < _WORTH_INTERRUPTING:
        kernel(0, entries, _NEVER_STOP, *arguments)
        return

    stop = np.zeros(1, np.int64)
    kernel(0, 0, stop, *arguments)  # Compile here, where Ctrl-C is heard.
    chunks = min(entries, threads * _CHUNKS_PER_THREAD)
    bounds = [entries * chunk // chunks for chunk in range(chunks + 1)]
    with ThreadPoolExecutor(threads) as pool:
        try:
            jobs = [pool.submit(kernel, *span, stop, *arguments) for span in pairwise(bounds)]
            while wait(jobs, timeout=0.2).not_done:
                pass
        except BaseException:
            stop[0] = 1
            pool.shutdown(cancel_futures=True)
            raise
    for job in jobs:
        job.result()
