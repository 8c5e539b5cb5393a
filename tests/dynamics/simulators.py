"""Functions of one member, in a module that another process can import."""

import random
import time

import numpy as np
import torch


class SolverError(Exception):
    """Its `args` do not fit its constructor, so pickle alone cannot bring it back."""

    def __init__(self, code, step):
        super().__init__(f"code {code} in step {step}")
        self.code = code


def noisy(t, x, rng):
    return x + rng.normal(size=x.shape)


def forced(t, x, inputs, rng):
    inputs *= 0.5
    x += inputs + 0.1 * t
    return x + rng.normal(size=x.shape)


def diverging(t, x):
    if x[0] == 1:
        raise FloatingPointError("overflow")
    if x[0] == 2:
        raise SolverError(7, 12)
    if x[0] == 3:
        raise FileNotFoundError(2, "No such file", "deck.txt")
    return x


def globally_noisy(t, x):
    time.sleep(0.002)  # so that every worker gets members
    return [np.random.normal(), torch.randn(()).item(), random.random()]  # noqa: NPY002


def seed_alike():
    random.seed(0)
    np.random.seed(0)  # noqa: NPY002
    torch.manual_seed(0)
