"""The exact solver."""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np
import torch
from torch import nn

from torch_etpf.core.errors import NumericalError
from torch_etpf.core.lazy import kernels
from torch_etpf.coupling.basis import HostBasis
from torch_etpf.coupling.host import HostProblem, run_batch, to_host
from torch_etpf.coupling.problem import TransportProblem
from torch_etpf.coupling.result import Coupling
from torch_etpf.coupling.sinkhorn import SinkhornCoupling
from torch_etpf.coupling.sparse import SparseCoupling
from torch_etpf.coupling.starts import coarse_level, coarse_sinkhorn_potential, gaussian_potential

Solver = Callable[[TransportProblem], Coupling]
WarmStart = Literal["auto", "gaussian", "coarse_sinkhorn"] | Solver | None

_NAMED_STARTS = {"gaussian": gaussian_potential, "coarse_sinkhorn": coarse_sinkhorn_potential}
_LONGEST_RANKED = 64  # Up to here, the kernel sorts a line faster than NumPy does.
_GUIDING_AXES = 16


class ExactCoupling(nn.Module):
    """The optimal coupling, by a network simplex on shortlists, or by a sort in one dimension.

    Every plan is certified: no pair of members, priced to round-off, can improve it. It has at
    most 2M − 1 non-zeros, and neither it nor the solve takes more than O(M) memory for large M.
    The solve runs on the CPU in float64, on `torch.get_num_threads()` threads over the batch.

    Beside what every `Coupling` has, the result gives its basis as `rows`, `columns` and `flows`,
    each `(*batch, 2M − 1)`, and the work it took as `pivots` and `sweeps`.

    Args:
        warm_start: Where the simplex starts. Every start reaches the same least cost, and a
            sort needs none.

            - `"auto"`: the solver's own plans on ever finer cells of the ensemble. The fastest.
            - `"gaussian"`: the optimal map between Gaussians with the ensemble's moments.
            - `"coarse_sinkhorn"`: geomloss on at most 128 cells, refined as under `"auto"`.
            - A solver, such as `SinkhornCoupling()`: its posterior potential.
            - `None`: no guess, so mass first goes to the nearest members.
        max_sweeps: Give up after pricing all pairs this many times. Ten is typical.

    Raises:
        NumericalError: On a call, if a problem is not finite or its plan is not certified.
    """

    def __init__(self, warm_start: WarmStart = "auto", *, max_sweeps: int = 100_000) -> None:
        super().__init__()
        named = isinstance(warm_start, str) and warm_start in ("auto", *_NAMED_STARTS)
        solver = callable(warm_start) and not isinstance(warm_start, type)
        if not (named or solver or warm_start is None):
            raise ValueError(
                'warm_start must be "auto", "gaussian", "coarse_sinkhorn", None or a solver such '
                f"as SinkhornCoupling(), not {warm_start!r}."
            )
        if not isinstance(max_sweeps, int) or max_sweeps < 1:
            raise ValueError(f"max_sweeps must be a positive integer, not {max_sweeps!r}.")
        self.warm_start = warm_start
        self.max_sweeps = max_sweeps

    def extra_repr(self) -> str:
        return "" if isinstance(self.warm_start, nn.Module) else f"warm_start={self.warm_start!r}"

    def forward(self, problem: TransportProblem) -> SparseCoupling:
        """Solve every problem of the batch."""
        host = HostProblem.of(problem)
        entries, size, dimension = host.points.shape
        edges = 2 * size - 1
        basis = HostBasis(np.empty((entries, 2, edges), np.int32), np.empty((entries, edges)))
        report = np.zeros((3, entries), np.int64)
        if dimension == 1 and problem.cost is None:
            _sort(host, basis, report)
        elif entries:
            guess = self._guess(problem, host)
            given = _narrowed(host) if guess is None else host
            level = coarse_level(size) if self.warm_start == "coarse_sinkhorn" else 0
            arguments = (*given, guess, level, self.max_sweeps, *basis, report)
            work = entries * size**1.5 * (200 + 5 * dimension)
            run_batch(kernels("coupling", "simplex").solve_batch, entries, work, *arguments)
        status = report[kernels("coupling", "plan").STATUS]
        if np.count_nonzero(status):
            raise self._failure(problem, status)
        return SparseCoupling(problem, host, basis, report)

    def _guess(self, problem: TransportProblem, host: HostProblem) -> np.ndarray | None:
        """Return the row potentials to start from, or None for the coarse-to-fine start."""
        start, shape = self.warm_start, host.posterior.shape
        if start == "auto":
            return None
        if start is None or not host.is_valid():  # The kernel will name the entries at fault.
            return np.zeros(shape)
        with torch.no_grad():
            if isinstance(start, str):
                return to_host(_NAMED_STARTS[start](host.as_problem()), shape)
            if type(start) is SinkhornCoupling:
                potential = start.potential(problem)
            else:
                potential = start(problem).posterior_potential
        if potential.shape != problem.posterior_weights.shape:
            raise ValueError(
                f"The warm start's posterior_potential has shape {tuple(potential.shape)}. It "
                f"must match the weights, {tuple(problem.posterior_weights.shape)}."
            )
        return to_host(potential, shape)

    def _failure(self, problem: TransportProblem, status: np.ndarray) -> NumericalError:
        if (status == kernels("coupling", "plan").INVALID).any():
            cause = (
                "has members, weights or costs that are not finite, or no positive weight. Check "
                "the forecast and the likelihood."
            )
        else:
            cause = f"has no certified plan after {self.max_sweeps} sweeps. Raise max_sweeps."
        failed = torch.from_numpy(status != 0).reshape(problem.particles.shape[:-2])
        where = f" in {int(failed.sum())} of {len(status)} batch entries" if failed.ndim else ""
        message = f"The transport problem{where} {cause}"
        return NumericalError(message, entries=failed.to(problem.particles.device))


def _sort(host: HostProblem, basis: HostBasis, report: np.ndarray) -> None:
    line = host.points[..., 0]
    order = np.argsort(line) if line.shape[1] > _LONGEST_RANKED else np.empty((0, 0), np.int64)
    arguments = (line, order, host.posterior, host.prior, *basis, report)
    run_batch(kernels("coupling", "line").solve_lines, len(line), 20 * line.size, *arguments)


def _narrowed(host: HostProblem) -> HostProblem:
    """Where N is far above M, measure the distances once. A few axes still guide the start."""
    entries, size, dimension = host.points.shape
    if dimension <= max(size, 4 * _GUIDING_AXES):
        return host
    matrix = host.matrix
    if not len(matrix):
        matrix = np.empty((entries, size, size))
        work = matrix.size * dimension / 8
        run_batch(kernels("coupling", "cells").measure_pairs, entries, work, host.points, matrix)
    stride = math.ceil(dimension / _GUIDING_AXES)
    return host._replace(points=host.points[..., ::stride].copy(), matrix=matrix)
