"""The compiled twin of `Lorenz63`. Its coefficients are σ, ρ and β."""

import numpy as np

from torch_etpf.core.jit import kernel, step
from torch_etpf.dynamics.kernels.steps import Array, Rule, integrate


@step
def _field(state: Array, coefficients: Array, slope: Array) -> None:
    sigma, rho, beta = coefficients[0], coefficients[1], coefficients[2]
    # Unsigned indices spare the test for negative ones, which stops vectorisation.
    width = np.uint64(len(state) // 3)
    for m in range(width):
        x, y, z = state[m], state[width + m], state[width + width + m]
        slope[m] = sigma * (y - x)
        slope[width + m] = x * (rho - z) - y
        slope[width + width + m] = x * y - beta * z


@kernel
def advance(members: Array, coefficients: Array, rule: Rule, unsolved: Array) -> bool:
    return integrate(_field, members, coefficients, rule, unsolved)
