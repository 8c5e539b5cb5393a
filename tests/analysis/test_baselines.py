import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torch_etpf as etpf
from tests.oracles import kalman_update, randn, tensor

SCHEMES = ["multinomial", "systematic", "stratified", "residual"]


def linear_problem(size, dimension, count, weighted):
    prior = etpf.Ensemble(randn(size, dimension), randn(size, seed=1) if weighted else None)
    operator, root = randn(count, dimension, seed=2), randn(count, count, seed=3)
    errors, y = root @ root.T / count + torch.eye(count), randn(count, seed=4)
    y[1] = np.nan
    bound = etpf.GaussianLikelihood(covariance=errors, operator=lambda x: x @ operator.T).given(y)
    return prior, bound, kalman_update(prior.mean, prior.covariance, y, operator, errors)


@pytest.mark.parametrize("shape", [(40, 3, 2), (5, 3, 12), (5, 9, 4)])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("analysis", [etpf.ESRF(), etpf.ESRF(rotate=True), etpf.EnKF()])
def test_kalman_layers_give_the_kalman_update(shape, weighted, analysis):
    prior, bound, (mean, covariance, evidence) = linear_problem(*shape, weighted)
    update = analysis(prior, bound)
    assert_close(update.ensemble.mean, tensor(mean), rtol=0, atol=1e-11)
    assert update.log_evidence.item() == pytest.approx(evidence, abs=1e-10)
    if isinstance(analysis, etpf.ESRF):
        assert_close(update.ensemble.covariance, tensor(covariance), rtol=0, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("analysis", [etpf.EnKF(), etpf.RankHistogramFilter()])
@pytest.mark.parametrize("weighted", [False, True])
def test_many_members_approach_the_kalman_update(analysis, weighted):
    prior, bound, (mean, covariance, _) = linear_problem(3000, 2, 3, weighted)
    posterior = analysis(prior, bound).ensemble
    assert_close(posterior.mean, tensor(mean), rtol=0, atol=0.06)
    assert_close(posterior.covariance, tensor(covariance), rtol=0.1, atol=0.04)


@pytest.mark.parametrize(("size", "count"), [(200_000, 2), (10, 200_000)])
def test_the_esrf_forms_no_square_of_the_larger_size(size, count):
    prior = etpf.Ensemble(randn(size, 1))
    likelihood = etpf.GaussianLikelihood(count, operator=lambda x: x.expand(size, count))
    posterior = etpf.ESRF(rotate=True)(prior, likelihood.given(torch.ones(count))).ensemble
    assert_close(posterior.variance, 1 / (1 + 1 / prior.variance))


def test_the_esrf_keeps_its_accuracy_in_float32_with_precise_observations():
    prior = etpf.Ensemble(randn(20, 3).float())
    posterior = etpf.ESRF()(prior, etpf.GaussianLikelihood(1e-6).given([1, 2, 3])).ensemble
    assert_close(posterior.variance, torch.full((3,), 1e-6), rtol=0.01, atol=0)


def test_the_rank_histogram_filter_follows_a_skewed_posterior():
    levels = np.arange(1, 501) / 501
    prior = etpf.Ensemble(stats.gamma(2).ppf(levels)[:, None])
    counts = etpf.DistributionLikelihood(torch.distributions.Poisson).given([1.0])
    members = etpf.RankHistogramFilter()(prior, counts).ensemble.particles[:, 0]
    assert_close(members, tensor(stats.gamma(3, scale=0.5).ppf(levels)), rtol=0.03, atol=0.01)


@pytest.mark.parametrize("analysis", [*map(etpf.Resampling, SCHEMES), etpf.TransportResampling()])
def test_resampling_is_unbiased_and_leaves_equal_weights(analysis):
    members, weights = tensor([[0], [1], [2], [3]]), tensor([0.1, 0.2, 0.3, 0.4])
    bound = etpf.DensityLikelihood(lambda y, x: weights.log()[x.long()]).given(0)
    posterior = analysis(etpf.Ensemble(members.expand(20_000, 4, 1)), bound).ensemble
    counts = (posterior.particles == members.T).sum(1).double()
    assert_close(counts.mean(0), 4 * weights, rtol=0, atol=0.025)
    assert_close(posterior.weights, torch.full_like(counts, 0.25))
    if getattr(analysis, "scheme", None) in ("systematic", "residual"):
        assert (counts >= (4 * weights).floor()).all()


@pytest.mark.parametrize("count", [3, 60])
@pytest.mark.parametrize("spread", [1e3, 1e6])
def test_the_esrf_stays_exact_under_a_very_wide_prior(count, spread):
    y = randn(count, seed=1)
    bound = etpf.GaussianLikelihood(1.0, operator=lambda x: x.expand(50, count)).given(y)
    posterior = etpf.ESRF()(etpf.Ensemble(spread * randn(50, 1)), bound).ensemble
    assert posterior.mean.item() == pytest.approx(y.mean().item(), abs=1e-3)
    assert posterior.variance.item() == pytest.approx(1 / count, rel=1e-3)


def test_one_nearly_exact_sensor_does_not_spoil_the_others():
    prior, errors = etpf.Ensemble(randn(50, 3)), np.array([1, 1, 1e-16])
    posterior = etpf.ESRF()(prior, etpf.GaussianLikelihood(errors).given([1, 2, 3])).ensemble
    mean, _, _ = kalman_update(
        prior.mean, prior.covariance, [1, 2, 3.0], np.eye(3), np.diag(errors)
    )
    assert_close(posterior.mean, tensor(mean))
