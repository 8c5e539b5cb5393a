"""Gradients of whole runs, against finite differences and the Kalman filter."""

import pytest
import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import torch_etpf as etpf
from tests.training.problems import DOUBLE, flat, kalman_log_likelihood, linear_data

pytestmark = pytest.mark.slow


def exact(**settings):
    return etpf.EnsembleTransform(gradient="exact", **settings)


def assert_gradient_matches_finite_differences(model, state, observations, tolerance=2e-4):
    def log_likelihood():
        return model(state, observations, keep=("log_likelihood",)).log_likelihood.sum()

    parameters = list(model.parameters())
    gradient = flat(torch.autograd.grad(log_likelihood(), parameters))
    centre, differences = parameters_to_vector(parameters).detach(), []
    # The optimal plan jumps where the basis changes, so the step must be too small to reach there.
    step = 1e-8
    for direction in torch.eye(len(centre), dtype=DOUBLE):
        ends = []
        for sign in (1, -1):
            vector_to_parameters(centre + sign * step * direction, parameters)
            with torch.no_grad():
                ends.append(log_likelihood())
        differences.append((ends[0] - ends[1]) / (2 * step))
    assert gradient.abs().min() > 1e-4
    torch.testing.assert_close(gradient, torch.stack(differences), atol=tolerance, rtol=tolerance)


ANALYSES = {
    "transform": exact,
    "wrapped": lambda: etpf.Inflated(
        etpf.Rejuvenated(exact(), etpf.Positive(0.3)), etpf.Positive(1.05)
    ),
    "second order": lambda: exact(second_order=True),
    "esrf": lambda: etpf.ESRF(rotate=True),
    "recommended": lambda: etpf.Recommended(gradient="exact"),
}


@pytest.mark.parametrize(
    ("analysis", "settings"),
    [
        *((name, {"method": "midpoint"}) for name in ANALYSES),
        ("transform", {"method": "implicit_midpoint"}),
        ("transform", {"method": "implicit_midpoint", "checkpoint": True}),
    ],
)
def test_a_lorenz63_run_matches_finite_differences(analysis, settings):
    field = etpf.Lorenz63(etpf.Positive(9.0), etpf.Positive(27.0), etpf.Positive(2.5))
    noise = etpf.GaussianNoise(etpf.Positive(2.0))
    dynamics = etpf.ODEDynamics(field, 0.02, noise=noise, **settings)
    model = etpf.Filter(dynamics, etpf.GaussianLikelihood(etpf.Positive(8.0)), ANALYSES[analysis]())
    start, times = torch.tensor([1.0, 1.0, 20.0], dtype=DOUBLE), 0.12 * torch.arange(1, 9)
    truth = etpf.ODEDynamics(etpf.Lorenz63(), 0.01)
    observations = etpf.simulate(truth, etpf.GaussianLikelihood(8.0), start, times)
    observations.values[2, 1] = observations.values[4] = torch.nan
    state = model.init(start + 2 * torch.randn(40, 3, dtype=DOUBLE))
    assert_gradient_matches_finite_differences(model, state, observations)


def test_a_localised_lorenz96_run_matches_finite_differences():
    noise = etpf.GaussianNoise(etpf.Positive(1.0))
    dynamics = etpf.ODEDynamics(etpf.Lorenz96(etpf.Positive(7.0)), 0.05, "rk4", noise)
    taper = etpf.gaspari_cohn(torch.arange(40), half_width=3.0, period=40)
    model = etpf.Filter(dynamics, etpf.GaussianLikelihood(1.0), etpf.Localized(exact(), taper))
    start = 3 * torch.randn(40, dtype=DOUBLE)
    with torch.no_grad():
        observations = etpf.simulate(dynamics, model.likelihood, start, 0.05 * torch.arange(1, 5))
    state = model.init(start + torch.randn(20, 40, dtype=DOUBLE))
    assert_gradient_matches_finite_differences(model, state, observations)


@pytest.mark.parametrize(("size", "members"), [(1, 2000), (2, 150)])
@pytest.mark.parametrize("analysis", ["exact", "moments", "esrf"])
def test_the_mean_gradient_over_seeds_is_the_kalman_score(analysis, size, members):
    seeds = 24
    _, observations = linear_data(series=(), rows=12, size=size)
    point = torch.tensor([0.6, 0.8, 1.5], dtype=DOUBLE, requires_grad=True)
    (score,) = torch.autograd.grad(kalman_log_likelihood(observations.values, *point), point)

    # Each seed has its own copy of the parameters, so one pass gives every seed's gradient.
    copies = point.detach().repeat(seeds, 1).requires_grad_()
    factor, noise, error = copies.split(1, -1)
    model = etpf.Filter(
        etpf.MapDynamics(lambda t, x: factor.unsqueeze(-1) * x, noise=etpf.GaussianNoise(noise)),
        etpf.GaussianLikelihood(error),
        etpf.ESRF() if analysis == "esrf" else etpf.EnsembleTransform(gradient=analysis),
    )
    state = model.init(torch.randn(seeds, members, size, dtype=DOUBLE))
    model(state, observations, keep=("log_likelihood",)).log_likelihood.sum().backward()
    standard_error = copies.grad.std(0) / seeds**0.5
    assert standard_error.norm() < 0.06 * score.norm()
    # Four standard errors, and 2% for the bias of a finite ensemble.
    assert ((copies.grad.mean(0) - score).abs() < 4 * standard_error + 0.02 * score.abs()).all()
