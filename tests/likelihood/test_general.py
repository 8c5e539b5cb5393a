import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions
from torch.testing import assert_close

import torch_etpf as etpf
from tests.oracles import randn, still, tensor

FAMILIES = {
    "laplace": (lambda x: distributions.Laplace(x, 0.7), lambda x: stats.laplace(x, 0.7).logpdf),
    "student": (lambda x: distributions.StudentT(3, x, 0.5), lambda x: stats.t(3, x, 0.5).logpdf),
    "cauchy": (lambda x: distributions.Cauchy(x, 0.5), lambda x: stats.cauchy(x, 0.5).logpdf),
    "poisson": (
        lambda x: distributions.Poisson(x.exp()),
        lambda x: stats.poisson(np.exp(x)).logpmf,
    ),
    "volatility": (
        lambda x: distributions.Normal(0, (x / 2).exp()),
        lambda x: stats.norm(0, np.exp(x / 2)).logpdf,
    ),
    "log-normal": (
        lambda x: distributions.LogNormal(x, 0.5),
        lambda x: stats.lognorm(0.5, scale=np.exp(x)).logpdf,
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_missing_components_drop_out_with_finite_gradients(name):
    family, reference = FAMILIES[name]
    particles = randn(6, 2).requires_grad_()
    log_prob = etpf.DistributionLikelihood(family).given([3.0, np.nan]).log_prob(particles)
    assert_close(log_prob, tensor(reference(particles.detach().numpy()[:, 0])(3.0)))
    (gradient,) = torch.autograd.grad(log_prob.sum(), particles)
    assert gradient.isfinite().all()
    assert (gradient[:, 1] == 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_the_default_filter_agrees_with_a_filter_on_a_grid(name):
    family, reference = FAMILIES[name]
    dynamics = etpf.MapDynamics(lambda t, x: 0.9 * x, noise=etpf.GaussianNoise(0.3))
    likelihood = etpf.DistributionLikelihood(family)
    observations = etpf.simulate(dynamics, likelihood, [0.0], range(1, 41), seed=2)
    model = etpf.Filter(dynamics, likelihood)
    run = model(model.init(randn(2000, 1)), observations)

    grid = np.linspace(-8, 8, 801)
    step = stats.norm(0.9 * grid, 0.3**0.5).pdf(grid[:, None]) * 0.02
    mass, means, total = stats.norm.pdf(grid) * 0.02, [], 0.0
    for y in observations.values[:, 0].numpy():
        mass = step @ mass * np.exp(reference(grid)(y))
        total += np.log(mass.sum())
        mass /= mass.sum()
        means.append(mass @ grid)
    assert (run.mean[:, 0] - tensor(means)).abs().mean() < 0.04
    assert run.log_likelihood.sum().item() == pytest.approx(total, abs=0.7)


def test_members_that_cannot_have_made_the_observation_get_no_weight():
    likelihood = etpf.DistributionLikelihood(lambda x: distributions.Uniform(x - 1, x + 1))
    prior = etpf.Ensemble([[0.0], [2.5], [3.5]])
    update = etpf.ImportanceWeighting()(prior, likelihood.given([3.0]))
    assert_close(update.ensemble.weights, tensor([0, 0.5, 0.5]))
    assert etpf.Recommended()(
        etpf.Ensemble(3 * randn(200, 1)), likelihood.given([3.0])
    ).ensemble.mean.item() == pytest.approx(2.9, abs=0.3)
    with pytest.raises(RuntimeError, match="zero for every member"):
        etpf.ImportanceWeighting()(prior, likelihood.given([30.0]))


def test_kalman_layers_match_moments_or_refuse():
    prior = etpf.Ensemble([[-1.0], [0.0], [1.0]])
    laplace = etpf.DistributionLikelihood(lambda x: distributions.Laplace(x, 2**0.5))
    assert etpf.ESRF()(prior, laplace.given([1.0])).ensemble.mean.item() == pytest.approx(0.2)
    cauchy = etpf.DistributionLikelihood(FAMILIES["cauchy"][0])
    for likelihood in (cauchy, etpf.DensityLikelihood(lambda y, x: -(y - x).abs())):
        with pytest.raises(ValueError, match="Kalman layers need"):
            etpf.ESRF()(prior, likelihood.given([1.0]))


def test_a_joint_density_refuses_a_partly_missing_row():
    likelihood = etpf.DensityLikelihood(lambda y, x: -(y - x).norm(dim=-1))
    particles = randn(4, 2)
    assert_close(likelihood.given([0.0, 0.0]).log_prob(particles), -particles.norm(dim=-1))
    with pytest.raises(ValueError, match="joint density"):
        likelihood.given([0.0, np.nan]).log_prob(particles)


@pytest.mark.slow
def test_simulated_counts_are_seeded_per_entry_and_leave_the_global_generator():
    likelihood = etpf.DistributionLikelihood(distributions.Poisson)
    before = torch.get_rng_state()
    batch = etpf.simulate(still(), likelihood, [[5.0], [9.0]], range(1, 301), seed=[3, 4])
    alone = etpf.simulate(still(), likelihood, [9.0], range(1, 301), seed=4)
    assert torch.get_rng_state().equal(before)
    assert batch.values[:, 1].equal(alone.values)
    assert_close(batch.values.mean(0), tensor([[5.0], [9.0]]), rtol=0.1, atol=0)


def test_a_bound_likelihood_of_ones_own_needs_only_log_prob():
    class Sharp(etpf.BoundLikelihood):
        def log_prob(self, particles):
            return -50 * (particles[..., 0] - 1).square()

    posterior = etpf.Recommended()(etpf.Ensemble(randn(1000, 1)), Sharp()).ensemble
    assert posterior.mean.item() == pytest.approx(100 / 101, abs=0.02)
    assert posterior.variance.item() == pytest.approx(1 / 101, rel=0.2)
