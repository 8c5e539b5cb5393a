"""The resampling layers' stop-gradient estimator, against a filter on a grid."""

import copy
import math

import numpy as np
import pytest
import torch
from scipy.stats import norm
from torch import nn

import torch_etpf as etpf
from tests.oracles import randn, still, tensor
from torch_etpf.experiments.config.components import build

GRID = np.linspace(-12, 12, 961)
LAYERS = {
    "systematic": lambda: etpf.Resampling(gradient="score"),
    "multinomial": lambda: etpf.Resampling("multinomial", gradient="score"),
    "residual": lambda: etpf.Resampling("residual", gradient="score"),
    "transport": lambda: etpf.TransportResampling(gradient="score"),
    "deferred": lambda: etpf.Deferred(etpf.Resampling("stratified", gradient="score"), 0.5),
}


def on_the_grid(mean, variance, step, noise, rows):
    """Each row's log-likelihood. A row is its likelihood on the grid."""
    mass = norm.pdf(GRID, mean, variance**0.5) * (GRID[1] - GRID[0])
    kernel = norm.pdf(GRID[:, None], step(GRID), noise**0.5) * (GRID[1] - GRID[0])
    evidence = []
    for row in rows:
        mass = (kernel @ mass) * row
        evidence.append(math.log(mass.sum()))
        mass /= mass.sum()
    return np.array(evidence)


def slopes(function, point, step=1e-4):
    shifts = step * np.eye(len(point))
    return np.array([(function(*(point + s)) - function(*(point - s))) / 2 / step for s in shifts])


def assert_averages_to(estimates, expected, precision):
    """Within four standard errors, which are small enough for that to mean something."""
    error = estimates.std(0) / len(estimates) ** 0.5
    assert (error < precision).all()
    assert ((estimates.mean(0) - tensor(expected)).abs() < 4 * error).all()


def two_mode_slopes(analysis, entries=48, members=4000):
    """x ~ N(μ, 4) is seen as x² = 4, and then as x = 2."""
    mean = torch.full((entries, 1, 1), -1.0, dtype=torch.float64, requires_grad=True)
    sensors = etpf.GaussianLikelihood(0.25, operator=lambda x: torch.cat([x.square(), x], -1))
    model = etpf.Filter(still(etpf.GaussianNoise(0.05)), sensors, analysis)
    rows = etpf.Observations([0.0, 1.0], [[4.0, math.nan], [math.nan, 2.0]])
    strata = (torch.arange(members)[:, None] + torch.rand(entries, members, 1).double()) / members
    run = model(model.init(mean + 2 * torch.special.ndtri(strata)), rows, keep=["log_likelihood"])
    return torch.autograd.grad(run.log_likelihood.sum(), mean)[0].flatten()


@pytest.mark.parametrize("name", LAYERS)
def test_the_slope_follows_the_weight_between_two_modes(name):
    rows = norm.pdf(4, GRID**2, 0.5), norm.pdf(2, GRID, 0.5)
    # The grid adds the noise before the first row too.
    exact = slopes(lambda mean: on_the_grid(mean, 3.95, lambda x: x, 0.05, rows).sum(), [-1.0])
    assert exact == pytest.approx(0.744, abs=1e-3)
    assert_averages_to(two_mode_slopes(LAYERS[name]()), exact, 0.04)


SERIES = [0.9, 2.6, 1.4, math.nan, 0.3, 1.8, 3.1, 0.6]
POINT = np.array([0.7, 0.4, 2.0])


class Bent(nn.Module):
    def __init__(self, rate):
        super().__init__()
        self.rate = nn.Parameter(rate)

    def forward(self, t, x):
        return self.rate * x + 0.2 * x.cos()


def series_on_the_grid(rate, noise, error):
    rows = [norm.pdf(y, GRID**2 / 2, error**0.5) if y == y else 1.0 for y in SERIES]
    return on_the_grid(0, 1, lambda x: rate * x + 0.2 * np.cos(x), noise, rows)


def bent_model(analysis, rate):
    noise, error = (nn.Parameter(tensor(value)) for value in POINT[1:])
    dynamics = etpf.MapDynamics(Bent(rate), noise=etpf.GaussianNoise(noise))
    sensor = etpf.GaussianLikelihood(error, operator=lambda x: x**2 / 2)
    model = etpf.Filter(dynamics, sensor, analysis)
    return model, (dynamics.transition.rate, noise, error)


ROWS = etpf.Observations(np.arange(1.0, 9), np.array(SERIES)[:, None])


@pytest.mark.parametrize("name", LAYERS)
def test_the_gradient_of_a_series_with_a_gap_is_the_grids(name):
    model, parameters = bent_model(LAYERS[name](), tensor(POINT[0]))
    estimates = []
    for seed in range(16):
        state = model.init(randn(4, 1000, 1, seed=seed), seed=seed)
        total = model(state, ROWS, keep=["log_likelihood"]).log_likelihood.sum() / 4
        estimates.append(torch.stack(torch.autograd.grad(total, parameters)))
    exact = slopes(lambda *point: series_on_the_grid(*point).sum(), POINT)
    assert_averages_to(torch.stack(estimates), exact, 0.05)


def test_the_curvature_is_the_grids_too():
    rate = torch.full((64, 1, 1), 0.95, dtype=torch.float64)
    model, (rate, *_) = bent_model(LAYERS["systematic"](), rate)
    run = model(model.init(randn(64, 2000, 1)), ROWS, keep=["log_likelihood"])
    (slope,) = torch.autograd.grad(run.log_likelihood.sum(), rate, create_graph=True)
    around = [series_on_the_grid(0.95 + s, *POINT[1:]).sum() for s in (-1e-3, 0, 1e-3)]
    curvatures = torch.autograd.grad(slope.sum(), rate)[0].flatten()
    assert_averages_to(curvatures, np.diff(around, 2) / 1e-6, 3.0)  # it is −24


def test_an_entry_keeps_its_gradient_where_only_its_batch_mates_resample():
    values = tensor(SERIES)[:, None, None] * tensor([0.2, 1.0, 2.0])[:, None]
    rate, members = torch.full((3, 1, 1), 0.7, dtype=torch.float64), randn(3, 50, 1)

    def gradient(entries, seeds):
        model, (own, *_) = bent_model(LAYERS["deferred"](), rate[entries])
        rows = etpf.Observations(ROWS.times, values[:, entries])
        run = model(model.init(members[entries], seed=seeds), rows)
        return torch.autograd.grad(run.log_likelihood.sum(), own)[0]

    alone = torch.cat([gradient([entry], [entry]) for entry in range(3)])
    torch.testing.assert_close(gradient([0, 1, 2], [0, 1, 2]), alone)


def test_each_window_of_fit_has_the_gradient_of_its_own_rows():
    model, (rate, *_) = bent_model(LAYERS["deferred"](), torch.full((64, 1, 1), 0.7).double())
    seen = []
    rate.register_hook(lambda gradient: seen.append(-64 * gradient.flatten()))
    rows = etpf.Observations(ROWS.times, ROWS.values.unsqueeze(1).expand(-1, 64, -1))
    optimizer = torch.optim.SGD(model.parameters(), lr=0.0)
    etpf.fit(model, model.init(randn(64, 1000, 1)), rows, optimizer, epochs=1, window=4)

    def window(first, rate):
        rates = iter([0.7] * first + [rate] * 8)
        mass, total = norm.pdf(GRID), 0.0
        for index, y in enumerate(SERIES[: first + 4]):
            centres = next(rates) * GRID + 0.2 * np.cos(GRID)
            mass = norm.pdf(GRID[:, None], centres, POINT[1] ** 0.5) @ mass
            mass *= norm.pdf(y, GRID**2 / 2, POINT[2] ** 0.5) if y == y else 1.0
            total += math.log(mass.sum()) * (index >= first)
            mass /= mass.sum()
        return total

    # The loss is per row that has a value, of which the first window has three.
    for first, real, found in zip((0, 4), (3, 4), seen, strict=True):
        wanted = slopes(lambda r, first=first: window(first, r), [0.7])
        assert_averages_to(real * found, wanted, 0.1)


@pytest.mark.parametrize("layer", [etpf.Resampling, etpf.TransportResampling])
def test_the_option_changes_only_the_gradient(layer):
    def run(analysis):
        model, _ = bent_model(analysis, tensor(0.7))
        return model(model.init(randn(30, 1)), ROWS)

    plain, scored = run(layer()), run(layer(gradient="score"))
    assert scored.state.ensemble.particles.equal(plain.state.ensemble.particles)
    torch.testing.assert_close(scored.log_likelihood, plain.log_likelihood, atol=1e-13, rtol=0)
    with torch.no_grad():
        assert run(layer(gradient="score")).log_likelihood.equal(scored.log_likelihood)
    with pytest.raises(RuntimeError, match=r"no gradient.*gradient='score'"):
        plain.log_likelihood.sum().backward()
    with pytest.raises(ValueError, match="'score' or None"):
        layer(gradient="exact")


def test_sites_refuse_since_they_drop_their_weights():
    model, _ = bent_model(etpf.Localized(LAYERS["systematic"](), [[1.0]]), tensor(0.7))
    with pytest.raises(RuntimeError, match="inside Localized has no gradient"):
        model(model.init(randn(30, 1)), ROWS).log_likelihood.sum().backward()


@pytest.mark.parametrize("name", ["Resampling", "TransportResampling"])
def test_a_config_can_ask_for_it(name):
    layer = copy.deepcopy(build({"type": name, "gradient": "score"}, ""))
    assert layer.gradient == "score"
    assert "gradient=score" in repr(layer)
