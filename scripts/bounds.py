"""Measure two ways of keeping a state within bounds, against a filter on a grid.

The default mirrors members at a bound. The alternative runs the same analysis on the logarithm or
the logit. A bootstrap filter, which never leaves the range, is the peer.

    python -m scripts.bounds [MEMBERS]
"""

import math
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor, nn
from torch.distributions import Binomial, Distribution, Normal, Poisson

import torch_etpf as etpf

_ROWS, _CELLS = 40, 1000


class Case(NamedTuple):
    """x′ = `decay`·x + noise, reflected at 0 and `upper`. The grid ends at `top`."""

    prior: Any
    family: Callable[[Tensor], Distribution]
    truth: float
    top: float
    decay: float = 1.0
    noise: float = 0.0
    upper: float = math.inf


class Errors(NamedTuple):
    """Root mean squares over rows and seeds, in posterior deviations; then the log-likelihood's."""

    mean: float
    deviation: float
    log_likelihood: float
    bias: float


def _gaussian(deviation: float) -> Callable[[Tensor], Distribution]:
    return lambda x: Normal(x, deviation)


CASES = {
    "a rare event's rate": Case(stats.gamma(1), Poisson, 0.1, 8),
    "a rate with no event": Case(stats.gamma(1), Poisson, 0.0, 8),
    "a share near 1": Case(stats.uniform(), lambda p: Binomial(5, p), 0.98, 1, upper=1),
    "a constant near 0": Case(stats.gamma(2, scale=0.5), _gaussian(0.5), 0.03, 6),
    "a decaying store": Case(stats.gamma(2, scale=0.3), _gaussian(0.3), 0.5, 5, 0.8, 0.05),
    "the same, sharply seen": Case(stats.gamma(2, scale=0.3), _gaussian(0.06), 0.5, 5, 0.8, 0.05),
    "a wandering rate": Case(stats.gamma(1), Poisson, 0.5, 8, 0.9, 0.1),
    "a wandering share": Case(stats.uniform(), _gaussian(0.2), 0.5, 1, 1.0, 0.02, 1),
    "a level far from 0": Case(stats.norm(10, 1), _gaussian(0.7), 10.0, 20, 1.0, 0.1),
}


class Unbounded(etpf.Wrapper):
    """The default, on the logarithm of a positive state or the logit of a share."""

    def __init__(self, upper: float) -> None:
        super().__init__(etpf.Recommended())
        self.out, self.back = (torch.logit, torch.sigmoid) if upper == 1 else (torch.log, torch.exp)

    def model_noise_sampler(self) -> Any:
        return self.analysis.model_noise_sampler()

    def analyse(self, ensemble: etpf.Ensemble, bound: Any, context: etpf.Context) -> etpf.Update:
        free = ensemble.with_particles(self.out(ensemble.particles).clamp(-300, 30))
        update = self.inner(free, bound.composed(self.back), context.with_layout(etpf.Layout()))
        return update.with_particles(self.back(update.ensemble.particles))


def on_a_grid(case: Case, ys: Tensor) -> tuple[Tensor, Tensor, float]:
    """The exact means, deviations and log-likelihood."""
    x = (np.arange(_CELLS) + 0.5) * case.top / _CELLS
    kernel = np.eye(_CELLS)
    if case.noise:
        images = [x, -x, 2 * case.upper - x]
        kernel = sum(stats.norm.pdf(z, case.decay * x[:, None], case.noise**0.5) for z in images)
        kernel /= kernel.sum(1, keepdims=True)
    mass, moments, total = case.prior.pdf(x) / case.prior.pdf(x).sum(), [], 0.0
    for likelihood in case.family(torch.from_numpy(x)).log_prob(ys).exp().numpy():
        mass = mass @ kernel * likelihood
        total, mass = total + math.log(mass.sum()), mass / mass.sum()
        moments.append([mass @ x, math.sqrt(mass @ (x - mass @ x) ** 2)])
    means, deviations = torch.tensor(moments).unsqueeze(-1).unbind(1)
    return means, deviations, total


def errors(case: Case, analysis: nn.Module, members: int, seeds: int) -> Errors:
    """Those of `seeds` runs on one simulated series."""
    noise = etpf.GaussianNoise(case.noise) if case.noise else None
    dynamics = etpf.MapDynamics(lambda t, x: case.decay * x, noise=noise)
    likelihood, kinds = etpf.DistributionLikelihood(case.family), {"x": (0, case.upper)}
    rows = etpf.simulate(dynamics, likelihood, [case.truth], range(1, _ROWS + 1), components=kinds)
    means, deviations, total = on_a_grid(case, rows.values)
    model = etpf.Filter(dynamics, likelihood, analysis, components=kinds)
    run = model(model.init(case.prior.rvs((seeds, members, 1), random_state=1)), rows)
    misses = [
        (run.mean[..., 0] - means) / deviations,
        run.variance[..., 0].sqrt() / deviations - 1,
        run.log_likelihood.sum(0) - total,
    ]
    mean, deviation, evidence = (miss.square().mean().sqrt().item() for miss in misses)
    return Errors(mean, deviation, evidence, misses[-1].mean().item())


def main(members: int = 100) -> None:
    warnings.simplefilter("ignore", etpf.FilterWarning)
    print("Errors of the mean, the deviation and the log-likelihood, and the last one's bias")
    print(f"{'':24}" + "".join(f"{name:>26}" for name in ("mirrored", "log or logit", "bootstrap")))
    table = []
    for name, case in CASES.items():
        methods = etpf.Recommended(), Unbounded(case.upper), etpf.Resampling()
        table.append([errors(case, method, members, seeds=64) for method in methods])
        cells = ("{:8.3f}{:6.3f}{:6.2f}{:+6.2f}".format(*one) for one in table[-1])
        print(f"{name:24}" + "".join(cells))
    medians = np.median(np.abs(table), 0)
    print(f"{'median':24}" + "".join("{:8.3f}{:6.3f}{:6.2f}{:6.2f}".format(*m) for m in medians))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
