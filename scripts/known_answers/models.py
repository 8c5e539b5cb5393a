"""The test models. The default's constants were chosen on `TUNING`, and never on `ASIDE`."""

import math

import numpy as np
from scipy import special, stats
from torch import distributions as families

from .problem import Family, Gaussian, Problem


def decay(rate):
    return lambda t, x, xp: rate * x


def by_component(function):
    """A step or an operator from a function of `xp` and the components, which gives a list."""

    def joined(*arguments):
        *_, x, xp = arguments
        return xp.stack(function(xp, *(x[..., k] for k in range(x.shape[-1]))), -1)

    return joined


def whole(x, xp):
    return x


def first(x, xp):
    return x[..., :1]


def growth(t, x, xp):
    return x / 2 + 25 * x / (1 + x**2) + 8 * math.cos(1.2 * t)


def wells(t, x, xp):
    return x + 0.1 * (x - x**3)


def pendulum(h, damping=0.0):
    def swing(xp, angle, speed):
        speed = speed - h * (9.81 * xp.sin(angle) + damping * speed)
        return [angle + h * speed, speed]

    return by_component(swing)


def lorenz(xp, x, y, z, h=0.01):
    return [x + 10 * h * (y - x), y + h * (x * (28 - z) - y), z + h * (x * y - 8 / 3 * z)]


def epidemic(xp, healthy, ill, spread, recovery):
    """The SIR model with its two rates, all in logarithms."""
    gained = xp.exp(spread + healthy) - xp.exp(recovery)
    return [healthy - xp.exp(spread + ill), ill + gained, spread, recovery]


def accelerations(variance):
    """The noise of a nearly constant velocity in the plane, for the state (x, y, u, v)."""
    return variance * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))


def student(scale, freedom=4.0, columns=slice(None)):
    return Family(
        lambda x: stats.t(freedom, x[..., columns], scale),
        lambda x: families.StudentT(freedom, x[..., columns], scale),
    )


def counts(rate, columns=slice(None)):
    return Family(
        lambda x: stats.poisson(rate * np.exp(x[..., columns])),
        lambda x: families.Poisson(rate * x[..., columns].exp()),
    )


def trials(count):
    return Family(
        lambda x: stats.binom(count, special.expit(x)),
        lambda x: families.Binomial(count, logits=x),
    )


cruise = by_component(lambda xp, x, y, u, v: [x + u, y + v, u, v])
radar = by_component(lambda xp, x, y, u, v: [xp.hypot(x, y), xp.arctan2(y, x)])
volatility = Family(
    lambda x: stats.norm(0, np.exp(x / 2)), lambda x: families.Normal(0.0, (x / 2).exp())
)
sine = Gaussian(lambda x, xp: xp.sin(x[..., :1]), 0.1)

# fmt: off
TUNING = [
    Problem("two modes", growth, [10], Gaussian(lambda x, xp: x**2 / 20, 1.0), [0], [2]),
    Problem("two modes, seen directly", growth, [1], Gaussian(whole, 4.0), [0], [2], 50),
    Problem("two wells", wells, [0.1], Gaussian(whole, 1.0), [0], [1], 50),
    Problem("two wells, sharp sensor", wells, [0.1], Gaussian(whole, 0.01), [0], [1]),
    Problem("two wells, rare rows", wells, [0.03], Gaussian(whole, 0.5), [0], [1], stride=5),
    Problem("volatility", decay(0.97), [0.03], volatility, [0], [0.7]),
    Problem("rough volatility", decay(0.9), [0.5], volatility, [0], [1.6], 50),
    Problem("counts", decay(0.9), [0.1], counts(1.0), [0], [0.7], 50),
    Problem("large counts", decay(0.9), [0.1], counts(50.0), [0], [0.7]),
    Problem("outliers", decay(1.0), [0.05], student(1.0), [0], [1]),
    Problem("pendulum", pendulum(0.1), [1e-4, 0.01], sine, [1.5, 0], [0.3, 0.3]),
    Problem("pendulum, no noise", pendulum(0.05, 0.1), [0, 0], sine, [1, 0], [0.2, 0.3], rows=100),
    Problem("target", cruise, accelerations(0.01), Gaussian(radar, [1.0, 4e-4]),
            [100, 20, 0.5, 1], [3, 3, 0.3, 0.3], rows=100),
    Problem("target, wide bearings", cruise, accelerations(0.001), Gaussian(radar, [0.25, 0.01]),
            [60, 0, 0.5, 0.3], [4, 4, 0.1, 0.1], rows=100),
    Problem("target with outliers", cruise, accelerations(0.02), student(1.0, columns=slice(2)),
            [0, 0, 1, 0], [1, 1, 0.3, 0.3], rows=100),
    Problem("unknown constant", by_component(lambda xp, x, a: [a * x, a]), [0.5, 0],
            Gaussian(first, 0.5), [0, 0.6], [1, 0.2]),
    Problem("counts with a trend", by_component(lambda xp, x, v: [0.9 * x + v, 0.8 * v]),
            [0.01, 0.005], counts(5.0, slice(1)), [0, 0], [0.5, 0.1]),
    Problem("Van der Pol",
            by_component(lambda xp, x, v: [x + 0.1 * v, v + 0.1 * ((1 - x**2) * v - x)]),
            [0.005, 0.005], Gaussian(first, 0.5), [1, 0], [0.5, 0.5], 50, stride=2),
    Problem("Lorenz-63 with noise", by_component(lorenz), [0.02] * 3, Gaussian(first, 4.0),
            [1, 1, 20], [1, 1, 1], rows=100, stride=15),
    Problem("wells with hidden noise", wells, [0.1], Gaussian(whole, 0.5), [0], [1], hidden=True),
    Problem("walk with hidden noise", decay(0.95), [0.3, 0.3], Gaussian(whole, 0.2),
            [0, 0], [1, 1], 50, hidden=True),
    Problem("distance from a beacon", decay(0.98), [0.02, 0.02],
            Gaussian(by_component(lambda xp, x, y: [xp.hypot(x - 2, y), y]), [0.02, 1.0]),
            [0, 0], [0.7, 0.7]),
    Problem("sharp curved sensor", decay(0.9), [0.05], Gaussian(lambda x, xp: xp.exp(x), 4e-4),
            [0], [0.5], 50),
    Problem("target, sharp range", cruise, accelerations(0.05), Gaussian(radar, [1e-4, 0.0025]),
            [40, 0, 0.8, 0.3], [2, 2, 0.2, 0.2], rows=40),
    Problem("six series, one curved sensor", decay(0.9), [0.1] * 6,
            Gaussian(lambda x, xp: xp.concatenate([x[..., :5], xp.exp(x[..., 5:])], -1), 0.5),
            [0] * 6, [0.7] * 6, rows=100),
    Problem("ring", decay(0.99), [0.01, 0.01],
            Gaussian(by_component(lambda xp, x, y: [x**2 + y**2]), 0.05), [0, 0], [1, 1], rows=50),
    Problem("one range", decay(1.0), [0.01, 0.01],
            Gaussian(by_component(lambda xp, x, y: [xp.hypot(x, y)]), 0.01), [3, 0], [2, 2],
            rows=50),
    Problem("product", decay(1.0), [0.003, 0.003],
            Gaussian(by_component(lambda xp, x, y: [x * y]), 0.01), [1.5, 1.5], [0.7, 0.7],
            rows=50),
    Problem("nearly constant", lambda t, x, xp: x + 1e-4 * xp.sin(x), [0], Gaussian(whole, 1.0),
            [0], [1], rows=100),
    Problem("epidemic", by_component(epidemic), [0] * 4, Gaussian(lambda x, xp: x[..., 1:2], 0.04),
            [0, -6, -0.7, -1.6], [0.01, 0.4, 0.2, 0.2], rows=50),
    Problem("slow drift with outliers", decay(1.0), [2e-4, 2e-4], student(0.5), [0, 0], [1, 1], 60),
]

ASIDE = [
    Problem("Ricker with counts", lambda t, x, xp: x + 2.2 - xp.exp(x), [0.09], counts(10.0),
            [0.5], [0.4]),
    Problem("theta-logistic", lambda t, x, xp: x + 0.15 - 0.12 * xp.exp(0.1 * x), [0.22],
            Gaussian(whole, 0.15), [0], [1], 50),
    Problem("binomial trials", decay(0.97), [0.1], trials(20), [0], [1], 60),
    Problem("cubic sensor", decay(0.9), [0.2], Gaussian(lambda x, xp: x**3, 0.3), [0], [1], 80),
    Problem("Duffing",
            by_component(lambda xp, x, v: [x + 0.1 * v, v + 0.1 * (x - x**3 - 0.4 * v)]),
            [0, 0.02], Gaussian(first, 0.3), [0.5, 0], [0.4, 0.4], 80, stride=3),
    Problem("predator and prey",
            by_component(lambda xp, p, q: [p + 0.2 * (1 - xp.exp(q) - 0.1 * xp.exp(p)),
                                           q + 0.2 * (xp.exp(p) - 1)]),
            [0.005, 0.005], Gaussian(lambda x, xp: xp.exp(x[..., :1]), 0.05), [0.3, 0], [0.3, 0.3]),
    Problem("unknown frequency",
            by_component(lambda xp, c, s, w: [0.98 * (c * xp.cos(w) - s * xp.sin(w)),
                                              0.98 * (c * xp.sin(w) + s * xp.cos(w)), w]),
            [0.02, 0.02, 0], Gaussian(first, 0.2), [1, 0, 0.4], [0.5, 0.5, 0.1]),
    Problem("three series, Laplace errors", decay(0.9), [0.2] * 3,
            Family(lambda x: stats.laplace(x, 0.7), lambda x: families.Laplace(x, 0.7)),
            [0] * 3, [1] * 3, rows=100),
    Problem("terrain", lambda t, x, xp: x + 0.3, [0.02],
            Gaussian(lambda x, xp: xp.sin(x) + 0.5 * xp.sin(2.3 * x), 0.05), [0], [1], rows=100),
    Problem("two bearings", cruise, accelerations(0.002),
            Gaussian(by_component(lambda xp, x, y, u, v: [xp.arctan2(y - 15, x + 10),
                                                          xp.arctan2(y + 15, x + 10)]), 1e-3),
            [20, 0, 0.4, 0], [2, 2, 0.1, 0.1], 60, rows=100),
]
# fmt: on
