import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions
from torch.testing import assert_close

import torch_etpf as etpf
from tests.oracles import kalman_update, randn, tensor, twin

RING = etpf.gaspari_cohn(range(8), [0.5, 2, 3, 6.5, 7], half_width=1.2, period=8)
OPERATOR = randn(5, 8, seed=3)
Y = tensor([0.5, np.nan, -1.0, 2.0, 0.0])
VARIANCE = tensor([1.0, 2.0, 3.0, 4.0, 5.0])


def observe(x):
    return x @ OPERATOR.T


def published_taper(r):
    near = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    far = r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * r + 1e-300)
    return np.where(r <= 1, near, np.where(r < 2, far, 0))


def test_the_taper_in_two_dimensions_with_one_periodic():
    sites, places = 3 * randn(30, 2).numpy(), 3 * randn(20, 2, seed=1).numpy()
    gaps = np.abs(sites[:, None] - places)
    gaps[..., 0] = np.minimum(gaps[..., 0] % 5, 5 - gaps[..., 0] % 5)
    taper = etpf.gaspari_cohn(sites, places, half_width=1.5, period=[5, None])
    assert taper.is_sparse
    assert_close(taper.to_dense(), tensor(published_taper(np.linalg.norm(gaps, axis=-1) / 1.5)))
    assert (etpf.gaspari_cohn(sites, half_width=0.1).to_dense().diagonal() == 1).all()


def test_the_local_esrf_is_a_kalman_update_with_tapered_precision():
    prior = etpf.Ensemble(randn(6, 8))
    bound = etpf.GaussianLikelihood(VARIANCE, operator=observe).given(Y)
    update = etpf.Localized(etpf.ESRF(), RING)(prior, bound)
    for site, weights in enumerate(RING.to_dense()):
        y, errors = Y.masked_fill(weights == 0, np.nan), (VARIANCE / weights).diag()
        mean, covariance, _ = kalman_update(prior.mean, prior.covariance, y, OPERATOR, errors)
        assert update.ensemble.mean[site].item() == pytest.approx(mean[site])
        assert update.ensemble.variance[site].item() == pytest.approx(covariance[site, site])
    predicted = observe(prior.particles)
    own = stats.norm(predicted.mean(0), (predicted.var(0) + VARIANCE).sqrt()).logpdf(Y)
    assert update.log_evidence.item() == pytest.approx(np.nansum(own))


@pytest.mark.parametrize(
    "likelihood",
    [
        etpf.GaussianLikelihood(VARIANCE, operator=observe),
        etpf.DistributionLikelihood(lambda z: distributions.Laplace(z, VARIANCE), observe),
        etpf.DensityLikelihood(lambda y, z: -(y - z).abs() / VARIANCE, observe),
    ],
)
def test_the_local_transform_is_one_dimensional_with_tapered_weights(likelihood):
    prior, bound = etpf.Ensemble(randn(2, 20, 8)), likelihood.given(Y)
    moved = etpf.Localized(etpf.EnsembleTransform(), RING.to_dense())(prior, bound).ensemble
    for site, weights in enumerate(RING.to_dense()):
        log_weights = bound.tapered(weights).log_prob(prior.particles)
        expected = etpf.ensemble_transform(prior.particles[..., site, None], log_weights)
        assert_close(moved.particles[..., site, None], expected)


def test_a_normal_family_is_localised_like_the_gaussian_likelihood():
    family = etpf.DistributionLikelihood(
        lambda z: distributions.Normal(z, VARIANCE.sqrt()), observe
    )
    gaussian = etpf.GaussianLikelihood(VARIANCE, operator=observe)
    analysis, prior = etpf.Localized(etpf.Hybrid(ess_floor=0.8), RING), etpf.Ensemble(randn(20, 8))
    found, expected = (analysis(prior, one.given(Y)) for one in (family, gaussian))
    assert_close(found.ensemble.particles, expected.ensemble.particles, rtol=0, atol=1e-5)
    assert_close(found.log_evidence, expected.log_evidence)


@pytest.mark.parametrize(
    "analysis", [etpf.ESRF(rotate=True), etpf.EnKF(), etpf.Rejuvenated(etpf.ESRF(), 0.5)]
)
def test_sites_share_their_draws(analysis):
    pair = randn(10, 2)
    prior = etpf.Ensemble(pair[:, [0, 0, 1]])
    # The first two sites are alike, but hold the one informative observation in different slots.
    bound = etpf.GaussianLikelihood([1e20, 1.0, 1e20]).given([0.0, 1.0, 0.0])
    members = etpf.Localized(analysis, [[1, 1, 0], [0, 1, 1], [0, 1, 1]])(prior, bound).ensemble
    assert_close(members.particles[:, 0], members.particles[:, 1])
    assert members.particles.T.corrcoef()[0, 2].abs() < 0.95


@pytest.mark.parametrize(
    ("analysis", "likelihood", "cause"),
    [
        (etpf.ESRF(), etpf.GaussianLikelihood(covariance=np.eye(3) + 0.5), "correlated"),
        (etpf.ImportanceWeighting(), etpf.GaussianLikelihood(1), "equal weights"),
        (
            etpf.EnsembleTransform(),
            etpf.DensityLikelihood(lambda y, x: -(x.roll(1, -1) ** 2)),
            "alone",
        ),
    ],
)
def test_what_cannot_be_localised_is_refused(analysis, likelihood, cause):
    with pytest.raises(ValueError, match=cause):
        etpf.Localized(analysis, np.eye(3))(etpf.Ensemble(randn(9, 3)), likelihood.given([0, 0, 0]))


def test_a_taper_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"taper has shape \(8, 5\)"):
        etpf.Localized(etpf.ESRF(), RING)(
            etpf.Ensemble(randn(9, 3)), etpf.GaussianLikelihood(1).given([0, 0, 0])
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("members", "half_width", "limit", "build"),
    [
        (10, 7.3, 0.26, lambda taper: etpf.Inflated(etpf.Localized(etpf.ESRF(), taper), 1.03)),
        (
            40,
            3.5,
            0.36,
            lambda taper: etpf.Rejuvenated(etpf.Localized(etpf.EnsembleTransform(), taper), 0.3),
        ),
    ],
)
def test_local_filters_track_lorenz96(members, half_width, limit, build):
    dynamics = etpf.ODEDynamics(etpf.Lorenz96(), step_size=0.05, method="rk4")
    likelihood = etpf.GaussianLikelihood(1.0)
    observations, particles = twin(
        dynamics, likelihood, tensor([8.0] * 40), 0.05, 300, members, [1, 2, 3]
    )
    model = etpf.Filter(
        dynamics, likelihood, build(etpf.gaspari_cohn(range(40), half_width=half_width, period=40))
    )
    assert model(model.init(particles), observations).rmse[100:].mean(0).median() < limit


def test_a_site_without_data_sheds_its_weights_too():
    prior = etpf.Ensemble(randn(20, 2), randn(20, seed=1))
    analysis = etpf.Localized(etpf.EnsembleTransform(weights="equal"), np.eye(2))
    posterior = analysis(prior, etpf.GaussianLikelihood(1).given([1, np.nan])).ensemble
    assert_close(posterior.mean[1], prior.mean[1])


@pytest.mark.filterwarnings("ignore::torch_etpf.FilterWarning")
def test_a_missing_sensor_moves_no_member():
    members = (0.5 * randn(60, 2)).exp()

    def analysed(second):
        likelihood = etpf.DistributionLikelihood(
            torch.distributions.Poisson,
            lambda x: torch.stack([x[..., 0].abs(), second(x)], -1).abs(),
        )
        analysis = etpf.Localized(etpf.EnsembleTransform(second_order=True), torch.ones(2, 2))
        update = analysis(etpf.Ensemble(members), likelihood.given([9.0, torch.nan]))
        return update.ensemble.particles

    torch.testing.assert_close(analysed(lambda x: x[..., 1]), analysed(lambda x: x.prod(-1).exp()))
