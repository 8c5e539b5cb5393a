import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torch_etpf as etpf
from tests.oracles import kalman_update, randn, tensor


def given(y, variance=1.0):
    return etpf.GaussianLikelihood(variance).given(y)


def test_inflation_scales_the_forecast_covariance():
    prior = etpf.Ensemble(randn(9, 2), randn(9, seed=1))
    update = etpf.Inflated(etpf.ESRF(), 1.5)(prior, given([1, 2]))
    expected = kalman_update(prior.mean, 2.25 * prior.covariance, [1, 2.0], np.eye(2), np.eye(2))
    found = (update.ensemble.mean, update.ensemble.covariance, update.log_evidence)
    assert_close(found, tuple(map(tensor, expected)))


@pytest.mark.parametrize("source", ["forecast", "analysis"])
@pytest.mark.parametrize("shape", [(12, 2), (3, 4)])
def test_rejuvenation_is_centred_and_has_its_covariance(source, shape):
    prior, bound = etpf.Ensemble(randn(*shape).expand(8000, *shape)), given([1] * shape[1])
    plain = etpf.ESRF()(prior, bound).ensemble
    noisy = etpf.Rejuvenated(etpf.ESRF(), 0.5, source)(prior, bound).ensemble
    assert_close(noisy.mean, plain.mean)
    added = etpf.Ensemble(noisy.particles - plain.particles).covariance.mean(0)
    expected = 0.25 * (prior if source == "forecast" else plain).covariance[0]
    assert_close(added, expected, rtol=0, atol=0.04 * expected.max())


def test_orthogonal_noise_adds_no_sampling_error():
    prior, bound = etpf.Ensemble(randn(7, 3)), given([1, 1, 1])
    noisy = etpf.Rejuvenated(etpf.ESRF(), 0.5, "analysis", orthogonal=True)(prior, bound).ensemble
    assert_close(noisy.covariance, 1.25 * etpf.ESRF()(prior, bound).ensemble.covariance)


def test_weights_are_carried_only_while_they_are_healthy():
    prior = etpf.Ensemble(randn(30, 1).expand(2, 30, 1))
    bound = etpf.GaussianLikelihood([[50.0], [0.1]]).given([1.0])
    posterior = etpf.Deferred(etpf.EnsembleTransform(weights="equal"))(prior, bound).ensemble
    weighted = etpf.ImportanceWeighting()(prior, bound).ensemble
    assert posterior.particles[0].equal(prior.particles[0])
    assert_close(posterior.weights, torch.stack([weighted.weights[0], prior.weights[1]]))
    assert_close(posterior.mean, weighted.mean)


@pytest.mark.parametrize("variance", [1.0, 1e-3, 1e-9])
def test_the_hybrid_splits_at_its_floor_and_uses_the_observation_once(variance):
    prior, bound = etpf.Ensemble(randn(3000, 1)), given([2.0], variance)
    update = etpf.Hybrid(ess_floor=0.7)(prior, bound)
    half = etpf.ImportanceWeighting()(prior, bound.tempered(update.diagnostics["power"]))
    assert half.ensemble.effective_size.item() == pytest.approx(0.7 * 3000)
    assert update.ensemble.mean.item() == pytest.approx(2 / (1 + variance), abs=0.05)
    assert update.ensemble.variance.item() == pytest.approx(variance / (1 + variance), rel=0.05)
    exact = stats.norm(0, (1 + variance) ** 0.5).logpdf(2)
    assert update.log_evidence.item() == pytest.approx(exact, abs=0.1)
    assert update.diagnostics["evidence_size"].item() == pytest.approx(0.7 * 3000)


def test_the_guard_sleeps_until_the_innovation_is_too_large():
    prior, guarded = etpf.Ensemble(0.1 * randn(4000, 2)), etpf.Guarded(etpf.ESRF())
    calm = given([1.0, -1.0], [1.0, 4.0])
    assert guarded(prior, calm).ensemble.particles.equal(
        etpf.ESRF()(prior, calm).ensemble.particles
    )

    errors = np.array([1.0, 4.0])
    far = given([6.0, 12.0], errors)
    update = guarded(prior, far)
    added = errors * (0.3 * 36 / 1.01 - 1 - 4 * (0.35 / 2) ** 0.5) / 2
    assert_close(
        update.ensemble.variance, tensor(added * errors / (added + errors)), rtol=0.04, atol=0
    )
    assert_close(update.log_evidence, etpf.ESRF()(prior, far).log_evidence)


def test_bounds_hold_for_the_plain_transform_and_for_the_bounded_default():
    prior, bound = etpf.Ensemble(0.01 + randn(50, 40, 2).abs()), given([-1.0, 1.0], 0.1)
    assert (etpf.EnsembleTransform()(prior, bound).ensemble.particles > 0).all()
    assert (etpf.Recommended()(prior, bound).ensemble.particles < 0).any()
    bounded = etpf.Bounded(etpf.Recommended(), lower=0, upper=[np.inf, 1.2])
    members = bounded(prior, bound).ensemble.particles
    assert members.min() >= 0
    assert members[..., 1].max() <= 1.2


def test_a_bounded_analysis_never_shows_the_likelihood_a_negative_rate():
    counts = etpf.DistributionLikelihood(torch.distributions.Poisson).given([0.0])
    prior = etpf.Ensemble(stats.expon(scale=30).rvs((2000, 1), random_state=0))
    posterior = etpf.Bounded(etpf.Recommended(), lower=0)(prior, counts).ensemble
    assert posterior.mean.item() == pytest.approx(30 / 31, rel=0.15)


def test_tempering_finds_both_modes_and_the_evidence():
    likelihood = etpf.GaussianLikelihood(0.05, operator=torch.square)
    analysis = etpf.Tempered(
        etpf.EnsembleTransform(), log_prior=lambda x: -0.5 * (x[..., 0] - 0.3) ** 2
    )
    update = analysis(etpf.Ensemble(0.3 + randn(8, 2000, 1)), likelihood.given([4.0]))

    grid = np.linspace(-6, 6, 24_001)
    density = stats.norm(0.3).pdf(grid) * stats.norm(grid**2, 0.05**0.5).pdf(4)
    right = (update.ensemble.particles > 0).double().mean().item()
    assert right == pytest.approx(density[grid > 0].sum() / density.sum(), abs=0.03)
    assert update.log_evidence.mean().item() == pytest.approx(
        np.log(np.trapezoid(density, grid)), abs=0.06
    )
    assert (update.ensemble.particles.abs() - 2).abs().quantile(0.99) < 0.2
    assert update.diagnostics["steps"].min() > 2


def test_the_guard_does_not_drag_unobserved_components_after_the_innovation():
    prior = etpf.Ensemble(randn(200, 2) @ tensor([[0.1, 3.0], [0.0, 1.0]]))
    bound = etpf.GaussianLikelihood(1.0, operator=lambda x: x[..., :1]).given([10.0])
    guarded = etpf.Guarded(etpf.ESRF())(prior, bound).ensemble.mean
    assert guarded[0] > 9
    # A regression on the observed component would put it near 280.
    assert guarded[1].abs() < 3


def test_with_few_members_the_guards_noise_fills_their_span():
    prior = etpf.Ensemble(0.01 * randn(6, 20).expand(4000, 6, 20))
    update = etpf.Guarded(etpf.ImportanceWeighting())(prior, given([10.0] * 20))
    noise = etpf.Ensemble(update.ensemble.particles - prior.particles)
    span = torch.linalg.pinv(prior.anomalies[0], rtol=1e-9) @ prior.anomalies[0]
    excess = (0.3 * 100 - 1 - 4 * (0.35 / 20) ** 0.5) / 2
    assert_close(noise.covariance.mean(0) / excess, span, rtol=0, atol=0.03)


def test_tempering_is_given_its_mixing_step():
    def mix(ensemble, bound, remaining, context):
        left.append(remaining.item())
        return ensemble.with_particles(ensemble.particles + 100 * (remaining == 0))

    left, bound = [], etpf.GaussianLikelihood(0.01).given([1.0])
    update = etpf.Tempered(etpf.ESRF(), mix=mix)(etpf.Ensemble(randn(200, 1)), bound)
    assert left == sorted(left, reverse=True)
    assert len(left) == update.diagnostics["steps"] > 1
    assert update.ensemble.mean.item() == pytest.approx(101, abs=0.02)
    with pytest.raises(ValueError, match="not both"):
        etpf.Tempered(etpf.ESRF(), log_prior=torch.sum, mix=mix)
