"""What a test model is. Its functions take the array library, `xp`, as their last argument."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Gaussian:
    """y = operator(x) + independent Gaussian errors."""

    operator: Callable
    variance: float | Sequence[float]

    def log_density(self, y, x):
        variance = np.asarray(self.variance)
        squares = (y - self.operator(x, np)) ** 2 / variance
        return -0.5 * (squares + np.log(2 * np.pi * variance)).sum(-1)

    def sample(self, x, random):
        return random.normal(self.operator(x, np), np.sqrt(self.variance))


@dataclass(frozen=True)
class Family:
    """y from another family, written once with `scipy.stats` and once with PyTorch's."""

    scipy: Callable
    torch: Callable

    def log_density(self, y, x):
        law = self.scipy(x)
        return (law.logpmf(y) if hasattr(law.dist, "pmf") else law.logpdf(y)).sum(-1)

    def sample(self, x, random):
        return np.atleast_1d(self.scipy(x).rvs(random_state=random)).astype(float)


@dataclass(frozen=True)
class Problem:
    """x ← step(t, x) + noise, with a row after every `stride` steps.

    Attributes:
        noise: Each component's variance per step, or their covariance matrix.
        mean: That of the Gaussian prior at time 0.
        deviation: The prior's.
        hidden: Whether the package's model draws its own noise, out of the method's sight.
    """

    name: str
    step: Callable
    noise: Sequence
    sensor: Gaussian | Family
    mean: Sequence[float]
    deviation: Sequence[float]
    members: int = 100
    rows: int = 150
    stride: int = 1
    hidden: bool = False

    @property
    def covariance(self):
        noise = np.asarray(self.noise, float)
        return np.diag(noise) if noise.ndim == 1 else noise

    @property
    def root(self):
        values, vectors = np.linalg.eigh(self.covariance)
        return (vectors * np.sqrt(values.clip(0))).T

    def prior(self, random, *shape):
        return random.normal(self.mean, self.deviation, (*shape, len(self.mean)))

    def advance(self, x, row, random):
        """The states moved on to row `row`, counted from 0, with independent noise."""
        for time in range(row * self.stride, (row + 1) * self.stride):
            x = self.step(time, x, np) + random.standard_normal(x.shape) @ self.root
        return x

    def series(self, seed):
        """Simulated observations, `(rows, K)`."""
        random = np.random.default_rng([seed, 0])
        x, rows = self.prior(random), []
        for row in range(self.rows):
            x = self.advance(x, row, random)
            rows.append(self.sensor.sample(x, random))
        return np.array(rows)
