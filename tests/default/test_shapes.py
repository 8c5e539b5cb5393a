"""Ensembles that are not Gaussian get Bayes's rule, and their modes stay apart."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torch_etpf as etpf
from tests.oracles import kalman_filter, randn, still, tensor
from torch_etpf.schemes.default.shape import clearly_not_gaussian

ONE = np.eye(1)
LEVELS = (np.arange(400) + 0.5) / 400
PRIORS = {
    "two modes": np.where(LEVELS < 0.5, -2, 2) + 0.3 * randn(400).numpy(),
    "lognormal": stats.lognorm(1).ppf(LEVELS),
    "uniform": stats.uniform(-1, 2).ppf(LEVELS),
    "one absurd member": np.append(randn(399).numpy(), 1e19),
}


def shares(model, state, rows):
    found = []
    run = model(state, rows, callbacks=[lambda _, cycle: found.append(cycle.diagnostics["power"])])
    return run, torch.stack(found)


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.parametrize("noise", [0.0, 0.05])
@pytest.mark.parametrize("alone", [False, True])
def test_a_first_ensemble_that_is_not_gaussian_gets_bayes_rule(name, noise, alone):
    members, variance = PRIORS[name], 0.25
    # Each member with its noise is a Gaussian, so the posterior is a mixture of them.
    densities = stats.norm(members, (noise + variance) ** 0.5).pdf(1.0)
    weights, gain = densities / densities.sum(), noise / (noise + variance)
    centres = members + gain * (1 - members)
    mean = weights @ centres
    spread = weights @ (centres - mean) ** 2 + gain * variance
    likelihood, particles = etpf.GaussianLikelihood(variance), tensor(members[:, None])
    if alone:
        noisy = etpf.Ensemble(particles + noise**0.5 * randn(400, 1, seed=3))
        update = etpf.Recommended()(noisy, likelihood.given([1.0]))
        found, evidence = update.ensemble, update.log_evidence
    else:
        model = etpf.Filter(still(etpf.GaussianNoise(noise)), likelihood)
        state, cycle = model.step(model.init(particles), etpf.Observation(1.0, [1.0]))
        found, evidence = state.ensemble, cycle.log_likelihood
    slack = 5 if alone else 1
    assert found.mean.item() == pytest.approx(mean, abs=0.03 * slack * spread**0.5)
    assert found.variance.item() == pytest.approx(spread, rel=0.04 * slack)
    assert evidence.item() == pytest.approx(np.log(densities.mean()), abs=0.03 * slack)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(5, 2), (20, 1), (100, 4), (12, 30)])
def test_gaussian_draws_seldom_fail_the_test_of_their_shape(shape):
    assert clearly_not_gaussian(randn(10_000, *shape), 1e-3).sum() <= 15


def test_modes_along_a_diagonal_are_seen():
    along, across = 5 * randn(200, 1), randn(200, 1, seed=1).sign() + 0.1 * randn(200, 1, seed=2)
    members = torch.cat([along + across, along - across], -1)
    assert clearly_not_gaussian(members, 1e-5)
    assert not clearly_not_gaussian(members[:, :1], 1e-5)


def test_kalman_steps_return_once_noise_has_washed_the_first_shape_out():
    model = etpf.Filter(still(etpf.GaussianNoise(0.3)), etpf.GaussianLikelihood(1.0))
    rows = etpf.Observations(range(1, 31), randn(30, 1))
    _, power = shares(model, model.init(PRIORS["two modes"][:, None]), rows)
    assert power[0] == 1
    assert not power[-10:].any()


def test_an_entry_whose_first_rows_are_missing_is_tested_later():
    model = etpf.Filter(still(), etpf.GaussianLikelihood(1.0))
    rows = etpf.Observations([1, 2], [[[0.0], [np.nan]], [[0.0], [1.0]]])
    members = torch.stack([randn(400), tensor(PRIORS["uniform"])]).unsqueeze(-1)
    assert shares(model, model.init(members), rows)[1][1].tolist() == [0, 1]


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "size"), [(0.05**2, 1000), (0.05**2, 100), (0.0, 200)])
def test_separate_modes_keep_their_own_spread(noise, size):
    likelihood = etpf.GaussianLikelihood(0.01, operator=torch.abs)
    model = etpf.Filter(still(etpf.GaussianNoise(noise)), likelihood)
    rows = etpf.simulate(model.dynamics, likelihood, [5.0], range(1, 51))
    distances = 5 + 0.1 * randn(size, 1)
    signs = torch.where(torch.arange(size) < 0.3 * size, -1, 1).unsqueeze(-1)
    run = model(model.init(signs * distances), rows)
    _, variances, evidence = kalman_filter(
        [5], 0.01 * ONE, rows.values, ONE, noise * ONE, ONE, 0.01 * ONE
    )
    last = run.state.ensemble
    for sign in (-1, 1):
        mine = sign * last.particles[:, 0] > 0
        mode = etpf.Ensemble(last.particles[mine], last.log_weights[mine])
        assert mode.variance.sqrt().item() == pytest.approx(variances[-1].item() ** 0.5, rel=0.25)
    assert run.log_likelihood.sum().item() == pytest.approx(evidence.sum(), abs=1)
    assert last.weights[last.particles[:, 0] < 0].sum().item() == pytest.approx(0.3, abs=0.15)


def test_a_sharp_reading_that_makes_modes_leaves_no_member_between_them():
    likelihood = etpf.GaussianLikelihood(1e-3, operator=torch.square)
    model = etpf.Filter(still(etpf.GaussianNoise(0.1)), likelihood)
    state, cycle = model.step(model.init(0.3 + randn(8, 300, 1)), etpf.Observation(1.0, [1.0]))
    members, prior = state.ensemble.particles[..., 0], stats.norm(0.3, 1.1**0.5)
    assert (members.abs() - 1).abs().max() < 0.1
    right = (state.ensemble.weights * (members > 0)).sum(-1).mean().item()
    assert right == pytest.approx(prior.pdf(1) / prior.pdf([-1, 1]).sum(), abs=0.08)
    evidence = np.log(prior.pdf([-1, 1]).sum() / 2)
    assert cycle.log_likelihood.mean().item() == pytest.approx(evidence, abs=0.1)


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_the_surrogate_gives_the_posterior_means_slope_with_modes_and_extra_children(noise):
    def mean(shift):
        likelihood = etpf.GaussianLikelihood(0.3, operator=torch.square)
        model = etpf.Filter(still(etpf.GaussianNoise(noise)), likelihood)
        members = shift + tensor(stats.norm.ppf(LEVELS)[:, None]) * 1.5
        return model.step(model.init(members), etpf.Observation(1.0, [4.0]))[0].ensemble.mean[0]

    def exact(shift):
        grid = np.linspace(-6, 6, 4001)
        density = stats.norm(shift, (2.25 + noise) ** 0.5).pdf(grid)
        density *= stats.norm(grid**2, 0.3**0.5).pdf(4)
        return density @ grid / density.sum()

    shift = tensor(0.3).requires_grad_()
    slope = (exact(0.31) - exact(0.29)) / 0.02
    found = mean(shift)
    assert found.item() == pytest.approx(exact(0.3), abs=0.1)
    assert torch.autograd.grad(found, shift)[0].item() == pytest.approx(slope, rel=0.25)


@pytest.mark.parametrize("noise", [0.0, 0.5])
def test_entries_that_take_different_ways_do_not_feel_each_other(noise):
    def operator(x):
        return torch.where(x < 50, x, (x - 100).square())

    model = etpf.Filter(
        etpf.MapDynamics(
            lambda t, x: torch.where(x < -50, x + 0.5 * x.sin(), x), noise=etpf.GaussianNoise(noise)
        ),
        etpf.GaussianLikelihood(0.2, operator=operator),
    )
    members = randn(3, 60, 2) + tensor([0, -100, 100])[:, None, None]
    values = 0.3 * randn(8, 3, 2, seed=1) + tensor([0, -100, 4])[:, None]
    together = model(model.init(members, seed=[0, 1, 2]), etpf.Observations(range(1, 9), values))
    for entry in range(3):
        rows = etpf.Observations(range(1, 9), values[:, entry])
        alone = model(model.init(members[entry], seed=entry), rows)
        assert_close(together.mean[:, entry], alone.mean, rtol=0, atol=1e-6)
        assert_close(together.log_likelihood[:, entry], alone.log_likelihood, rtol=0, atol=1e-6)


@pytest.mark.parametrize("wrap", [lambda inner: inner, lambda inner: etpf.Bounded(inner, -50, 50)])
def test_what_the_dynamics_did_in_a_row_without_data_is_seen(wrap):
    def step(t, x):
        return 3 * x.sign() if t == 2 else x

    dynamics = etpf.MapDynamics(step, noise=etpf.GaussianNoise(0.01))
    model = etpf.Filter(dynamics, etpf.GaussianLikelihood(1.0), wrap(etpf.Recommended()))
    run = model(model.init(randn(100, 1)), etpf.Observations([1, 2, 3, 4], [0, 0, np.nan, 1.5]))
    assert run.mean[-1].item() == pytest.approx(2.97, abs=0.05)


def test_a_family_that_is_gaussian_in_one_entry_alone_is_so_in_a_batch():
    family = etpf.DistributionLikelihood(lambda x: torch.distributions.Normal(x, 0.3 + x.relu()))
    model = etpf.Filter(still(etpf.GaussianNoise(0.1)), family)
    centres = tensor([-20, 0])[:, None, None]
    members, values = centres + randn(2, 40, 1), centres[:, 0] + 0.3 * randn(5, 2, 1, seed=1)
    together, power = shares(
        model, model.init(members, seed=[0, 1]), etpf.Observations(range(1, 6), values)
    )
    assert_close(power, tensor([[0, 1]] * 5))
    for entry in range(2):
        rows = etpf.Observations(range(1, 6), values[:, entry])
        alone = model(model.init(members[entry], seed=entry), rows)
        assert_close(together.mean[:, entry], alone.mean, rtol=0, atol=1e-8)


def test_a_wild_count_is_followed_far_and_the_run_says_so():
    counts = etpf.DistributionLikelihood(lambda x: torch.distributions.Poisson(x.exp()))
    model = etpf.Filter(still(etpf.GaussianNoise(0.02)), counts)
    grid = np.linspace(0, 8, 8001)
    density = np.exp(
        stats.norm(0, 0.11**0.5).logpdf(grid) + stats.poisson(np.exp(grid)).logpmf(200)
    )
    with pytest.warns(etpf.FilterWarning, match="wild reading"):
        run = model(model.init(0.3 * randn(16, 100, 1)), etpf.Observations([1], [200]))
    assert run.mean.median().item() == pytest.approx(density @ grid / density.sum(), abs=1)
    assert run.collapsed_cycles.all()


def test_a_likelihood_never_sees_another_number_of_members():
    scales = torch.full((30, 1), 0.05, dtype=torch.float64)
    sharp = etpf.DistributionLikelihood(lambda x: torch.distributions.Laplace(x, scales))
    model = etpf.Filter(still(etpf.GaussianNoise(1.0)), sharp)
    run = model(model.init(randn(30, 1)), etpf.Observations([1], [0.5]))
    assert run.mean.item() == pytest.approx(0.5, abs=0.03)
