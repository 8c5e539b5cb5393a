"""Every kind of likelihood, beside SciPy's law of its two components. A new one needs a line."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats
from torch import distributions, nn

import torch_etpf as etpf
from tests import manual


class Own(nn.Module):
    """Binds a class of the user's own, which knows nothing of missing values."""

    def __init__(self, kind):
        super().__init__()
        self.kind, self.scale = kind, etpf.Positive(0.8)

    def given(self, y, time=None, inputs=None):
        return self.kind(torch.as_tensor(y), self.scale())


class Duck:
    """Laplace errors, with no base class."""

    def __init__(self, y, scale, weights=1.0):
        self.y, self.scale, self.weights = y, scale, weights

    def log_prob(self, particles):
        terms = -(self.y.unsqueeze(-2) - particles).abs() / self.scale - (2 * self.scale).log()
        return (self.weights * terms).sum(-1)


class OnlyLogProb(Duck, etpf.BoundLikelihood):
    pass


class WithTaper(OnlyLogProb):
    def tapered(self, weights):
        return type(self)(self.y, self.scale, self.weights * weights.unsqueeze(-2))

    def gaussian(self):
        # Its author forgot exact=False.
        return etpf.GaussianForm(self.y, lambda x: x, 2 * self.scale**2)


class WithForm(OnlyLogProb):
    def log_prob(self, particles):
        return distributions.Normal(particles, self.scale).log_prob(self.y.unsqueeze(-2)).sum(-1)

    def gaussian(self):
        return etpf.GaussianForm(self.y, lambda x: x, self.scale**2)


class OnLogarithms(nn.Module):
    def __init__(self):
        super().__init__()
        self.errors = etpf.GaussianLikelihood(0.64)

    def given(self, y, time=None, inputs=None):
        return self.errors.given(torch.as_tensor(y).log())


@dataclass
class Case:
    """`law(x)` is that of each component of `seen(y)`. The flags say what the likelihood offers."""

    make: Callable
    law: Callable
    seen: Callable = np.asarray
    moments: bool = True
    terms: bool = True
    partly_missing: bool = True


def normal(x):
    return stats.norm(x, 0.8)


def laplace(x):
    return stats.laplace(x, 0.8)


def laplace_density(y, x):
    return -(y - x).abs() / 0.8 - math.log(1.6)


# So long that the wrapped normal is the normal, to round-off.
TURNS = [30.0, math.inf]


def turned(x):
    return torch.stack([x[..., 0].remainder(TURNS[0]), x[..., 1]], -1)


LIKELIHOODS = {
    "gaussian": Case(lambda: etpf.GaussianLikelihood(0.64), normal),
    "variances": Case(
        lambda: etpf.GaussianLikelihood(etpf.Positive([0.25, 4.0]), operator=lambda x: 2 * x),
        lambda x: stats.norm(2 * x, [0.5, 2.0]),
    ),
    "covariance": Case(lambda: etpf.GaussianLikelihood(covariance=0.64 * np.eye(2)), normal),
    "periodic": Case(lambda: etpf.GaussianLikelihood(0.64, None, turned, period=TURNS), normal),
    "periodic covariance": Case(
        lambda: etpf.GaussianLikelihood(None, 0.64 * np.eye(2), turned, period=TURNS), normal
    ),
    "family": Case(
        lambda: etpf.DistributionLikelihood(lambda x: distributions.Laplace(x, 0.8)), laplace
    ),
    "counts": Case(
        lambda: etpf.DistributionLikelihood(lambda z: distributions.Poisson(z.exp()), torch.clone),
        lambda x: stats.poisson(np.exp(x)),
    ),
    "density": Case(lambda: etpf.DensityLikelihood(laplace_density), laplace, moments=False),
    "manual's": Case(lambda: manual.Logistic(0.5), lambda x: stats.logistic(x, 0.5)),
    "on logarithms": Case(OnLogarithms, normal, np.log),
    "own form": Case(lambda: Own(WithForm), normal, partly_missing=False),
    "own taper": Case(lambda: Own(WithTaper), laplace, partly_missing=False),
    "only log_prob": Case(
        lambda: Own(OnlyLogProb), laplace, moments=False, terms=False, partly_missing=False
    ),
    "no base class": Case(
        lambda: Own(Duck), laplace, moments=False, terms=False, partly_missing=False
    ),
}
