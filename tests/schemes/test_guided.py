"""The locally optimal proposal."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torch_etpf as etpf
from tests.oracles import kalman_filter, randn, standardised, still, tensor

pytestmark = pytest.mark.filterwarnings("ignore:The log-likelihood rests on collapsed")

INNER = {
    "transform": etpf.EnsembleTransform,
    "resampling": etpf.Resampling,
    "deferred": lambda: etpf.Deferred(etpf.Resampling()),
}
THREE, NOISE = np.eye(3), np.array([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 2.0]])


def sharp(analysis, size, runs=8):
    dynamics, likelihood = (
        still(etpf.GaussianNoise(covariance=NOISE)),
        etpf.GaussianLikelihood(0.01),
    )
    values = etpf.simulate(dynamics, likelihood, [0.0] * 3, range(1, 21)).values.clone()
    values[3], values[7, 1] = np.nan, np.nan
    model = etpf.Filter(dynamics, likelihood, analysis)
    run = model(
        model.init(0.1 * standardised(runs, size, 3)), etpf.Observations(range(1, 21), values)
    )
    return run, kalman_filter([0] * 3, 0.01 * THREE, values, THREE, NOISE, THREE, 0.01 * THREE)


@pytest.mark.parametrize("name", INNER)
def test_a_sharp_sensor_wastes_no_members(name):
    run, (means, covariances, evidence) = sharp(etpf.Guided(INNER[name]()), 200)
    variances = tensor(covariances.diagonal(axis1=1, axis2=2).copy())
    assert ((run.mean.mean(1) - tensor(means)) / variances.sqrt()).abs().max() < 0.2
    assert_close(run.variance.mean(1), variances, rtol=0.2, atol=0)
    assert run.log_likelihood.sum(0).mean().item() == pytest.approx(evidence.sum(), abs=0.3)
    assert sharp(INNER[name](), 200)[0].log_likelihood.sum(0).mean() < evidence.sum() - 20


def test_around_a_kalman_step_it_is_the_kalman_filter():
    run, (means, _, evidence) = sharp(etpf.Guided(etpf.ESRF()), 7, runs=1)
    assert_close(run.mean[:, 0], tensor(means), rtol=0, atol=1e-8)
    assert_close(run.log_likelihood[:, 0], tensor(evidence), rtol=0, atol=1e-8)


class Proportional(torch.nn.Module):
    def forward(self, particles, start, end, context):
        return context.add_noise(particles, etpf.GaussianLaw(0.1 + 0.2 * particles.square()))


@pytest.mark.parametrize("name", INNER)
@pytest.mark.parametrize("case", ["curved sensor", "proportional noise"])
def test_elsewhere_its_weights_make_it_right(name, case):
    members, grid = 0.5 * randn(400, 1).numpy(), np.linspace(-3, 4, 7001)
    if case == "curved sensor":
        dynamics, operator, variances = still(etpf.GaussianNoise(0.1)), torch.exp, 0.1
    else:
        dynamics, operator, variances = Proportional(), torch.clone, 0.1 + 0.2 * members**2
    density = stats.norm(members, variances**0.5).pdf(grid).mean(0)
    density *= stats.norm(operator(tensor(grid)), 0.1).pdf(1.5)
    likelihood = etpf.GaussianLikelihood(0.01, operator=operator)
    model = etpf.Filter(dynamics, likelihood, etpf.Guided(INNER[name]()))
    state = model.init(tensor(members).expand(16, -1, -1))
    run = model(state, etpf.Observations([1], [1.5]))
    assert run.mean.mean().item() == pytest.approx(density @ grid / density.sum(), abs=0.01)
    exact = np.trapezoid(density, grid)
    assert run.log_likelihood.exp().mean().item() == pytest.approx(exact, rel=0.06)


def test_it_keeps_its_analysiss_bounds():
    analysis = etpf.Guided(etpf.Bounded(etpf.EnsembleTransform(), 0.0))
    model = etpf.Filter(still(etpf.GaussianNoise(0.5)), etpf.GaussianLikelihood(0.1), analysis)
    run = model(
        model.init(randn(50, 1).abs()), etpf.Observations([1, 2], [0, 0]), keep=["particles"]
    )
    assert run.particles.min() >= 0


@pytest.mark.parametrize(
    ("dynamics", "likelihood", "inner", "message"),
    [
        (still(), etpf.GaussianLikelihood(1.0), etpf.Resampling(), "last step adds Gaussian noise"),
        (
            still(etpf.GaussianNoise(1.0)),
            etpf.DistributionLikelihood(lambda x: torch.distributions.Laplace(x, 1.0)),
            etpf.Resampling(),
            "needs Gaussian errors",
        ),
        (
            still(etpf.GaussianNoise(1.0)),
            etpf.GaussianLikelihood(1.0, operator=torch.exp),
            etpf.Inflated(etpf.Resampling(), 1.1),
            "moved them first",
        ),
    ],
)
def test_what_it_cannot_guide_is_named(dynamics, likelihood, inner, message):
    model = etpf.Filter(dynamics, likelihood, etpf.Guided(inner))
    with pytest.raises(ValueError, match=message):
        model(model.init(randn(20, 1)), etpf.Observations([1], [0.5]))


def test_it_cannot_be_localised():
    with pytest.raises(ValueError, match="cannot be Localized"):
        etpf.Guided(etpf.Localized(etpf.ESRF(), torch.eye(2)))
