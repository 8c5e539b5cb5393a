"""The compiled twin of `Lorenz96`. Its coefficients are each site's forcing."""

import numpy as np

from torch_etpf.core.jit import kernel, step
from torch_etpf.dynamics.kernels.steps import Array, Rule, integrate


@step
def _field(state: Array, forcing: Array, slope: Array) -> None:
    sites = len(forcing)
    width = len(state) // sites
    for n in range(sites):
        here, ahead = np.uint64(n * width), np.uint64((n + 1) % sites * width)
        behind, far_behind = np.uint64((n - 1) % sites * width), np.uint64((n - 2) % sites * width)
        push = forcing[n]
        for m in range(np.uint64(width)):
            advection = (state[ahead + m] - state[far_behind + m]) * state[behind + m]
            slope[here + m] = advection - state[here + m] + push


@kernel
def advance(members: Array, coefficients: Array, rule: Rule, unsolved: Array) -> bool:
    return integrate(_field, members, coefficients, rule, unsolved)
