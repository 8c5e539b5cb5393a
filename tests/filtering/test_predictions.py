"""The predicted mean, variance and quantiles of y, against closed forms and SciPy."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import (
    Categorical,
    Cauchy,
    ExpTransform,
    Gamma,
    Laplace,
    MultivariateNormal,
    Normal,
    Poisson,
    StudentT,
    TransformedDistribution,
    VonMises,
)

import torch_etpf as etpf
from tests.emulated_device import DEVICE, emulated_device

MOMENTS = ["predicted_mean", "predicted_variance"]
LEVELS = [0.05, 0.5, 0.95]
NAN = math.nan
STILL = etpf.MapDynamics(lambda t, x: x)


def randn(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def autoregression():
    return etpf.MapDynamics(lambda t, x: 0.9 * x, noise=etpf.GaussianNoise(0.3))


def predicted(likelihood, members, levels=LEVELS, keep=MOMENTS):
    model = etpf.Filter(STILL, likelihood)
    return model.forecast(model.init(members), [1], quantiles=levels, keep=keep)


class Sampler(etpf.DensityLikelihood):
    """Has a `sample` and no moments."""

    def __init__(self, draw):
        super().__init__(lambda y, x: -(y - x).abs())
        self.draw = draw

    def sample(self, particles, time, context):
        return self.draw(particles, context)


@pytest.mark.parametrize("errors", ["variance", "covariance", "own variance", "own covariance"])
def test_moments_are_the_kalman_filters(errors):
    a, h = double([[0.9, 0.3], [-0.2, 0.8]]), double([[1, 0], [1, -2], [0.5, 0.5]])
    usual = torch.diag(double([0.5, 1.0, 2.0])) + (0.2 if "covariance" in errors else 0.0)
    own = usual * (1 + torch.arange(6.0)[:, None, None] * ("own" in errors))
    given = {"covariance": usual} if "covariance" in errors else {"variance": usual.diag()}
    rows = {
        "own variance": {"variance": own.diagonal(dim1=1, dim2=2)},
        "own covariance": {"covariance": own},
    }.get(errors, {})
    values = randn(6, 3, seed=1)
    values[2], values[4, 1] = NAN, NAN
    dynamics = etpf.MapDynamics(lambda t, x: x @ a.T, noise=etpf.GaussianNoise(0.3))
    model = etpf.Filter(dynamics, etpf.GaussianLikelihood(**given, operator=lambda x: x @ h.T))
    state = model.init(randn(40, 2))
    run = model(state, etpf.Observations(range(1, 7), values, **rows), keep=MOMENTS)
    mean, cov = state.ensemble.mean, state.ensemble.covariance
    for row, y in enumerate(values):
        mean, cov = a @ mean, a @ cov @ a.T + 0.3 * torch.eye(2, dtype=torch.float64)
        total, seen = h @ cov @ h.T + own[row], ~y.isnan()
        torch.testing.assert_close(run.predicted_mean[row], h @ mean, atol=1e-10, rtol=0)
        torch.testing.assert_close(run.predicted_variance[row], total.diag(), atol=1e-10, rtol=0)
        torch.testing.assert_close(run.innovation[row], y - h @ mean, equal_nan=True)
        gain = cov @ h[seen].T @ total[seen][:, seen].inverse()
        mean, cov = mean + gain @ (y - h @ mean)[seen], cov - gain @ h[seen] @ cov


def test_a_blank_error_of_a_missing_value_is_the_likelihoods_own():
    model = etpf.Filter(STILL, etpf.GaussianLikelihood(7.0))
    rows = etpf.Observations([1], [[1.0, NAN]], variance=[[2.0, NAN]])
    state = model.init(randn(30, 2))
    errors = model(state, rows, keep=MOMENTS).predicted_variance[0] - state.ensemble.variance
    assert errors.tolist() == pytest.approx([2, 7])


def test_weighted_members_stand_for_their_posterior():
    grid = torch.linspace(-8, 8, 2001, dtype=torch.float64)[:, None]
    ensemble = etpf.Ensemble(grid, Normal(1.0, 0.8).log_prob(grid[:, 0]))
    run = predicted(etpf.GaussianLikelihood(0.36), ensemble)
    assert run.predicted_mean.item() == pytest.approx(1.0)
    assert run.predicted_variance.item() == pytest.approx(1.0, abs=0.003)
    expected = stats.norm(1.0).ppf(LEVELS)
    np.testing.assert_allclose(run.predicted_quantiles.flatten(), expected, atol=0.02)


def test_poisson_counts_of_a_gamma_rate_are_negative_binomial():
    rates = double(stats.gamma(4, scale=3).ppf((np.arange(2000) + 0.5) / 2000))[:, None]
    run, law = predicted(etpf.DistributionLikelihood(Poisson), rates), stats.nbinom(4, 0.25)
    assert run.predicted_mean.item() == pytest.approx(law.mean(), rel=1e-3)
    assert run.predicted_variance.item() == pytest.approx(law.var(), rel=1e-2)
    assert run.predicted_quantiles.equal(run.predicted_quantiles.round())
    np.testing.assert_allclose(run.predicted_quantiles.flatten(), law.ppf(LEVELS), atol=1)


@pytest.mark.parametrize(
    ("likelihood", "law"),
    [
        (Sampler(lambda x, c: x - c.uniform("e", x.shape, x).log()), stats.expon(2)),
        (Sampler(lambda x, c: x + torch.rand_like(x)), stats.uniform(2)),
        (Sampler(lambda x, c: x + torch.ones(25, 1) * torch.rand(25, 1)), stats.uniform(2)),
        (lambda x: Gamma(x, 1.0), stats.gamma(2)),
        (lambda x: MultivariateNormal(x, 4 * torch.eye(1).to(x)), stats.norm(2, 2)),
        (
            lambda x: TransformedDistribution(Normal(x, 0.3), ExpTransform()),
            stats.lognorm(0.3, scale=math.exp(2)),
        ),
    ],
)
def test_any_likelihood_that_can_be_sampled(likelihood, law):
    if not isinstance(likelihood, Sampler):
        likelihood = etpf.DistributionLikelihood(likelihood)
    run = predicted(likelihood, torch.full((25, 1), 2.0, dtype=torch.float64))
    assert run.predicted_mean.item() == pytest.approx(law.mean(), abs=0.06 * law.std())
    assert run.predicted_variance.item() == pytest.approx(law.var(), rel=0.15)
    np.testing.assert_allclose(law.cdf(run.predicted_quantiles.flatten()), LEVELS, atol=0.025)


def test_categories_have_the_moments_of_their_numbers():
    chances = double([0.2, 0.3, 0.5])
    family = etpf.DistributionLikelihood(lambda x: Categorical(chances.expand(*x.shape, 3)))
    run = predicted(family, randn(20, 1))
    assert run.predicted_mean.item() == pytest.approx(1.3, abs=0.05)
    assert run.predicted_quantiles[0, [0, 2], 0].tolist() == [0, 2]


def test_stated_moments_are_used_only_if_they_are_those_of_y():
    class Scaled(etpf.GaussianLikelihood):
        def given(self, y, time=None, inputs=None):
            return super().given(y, time, inputs, variance=3.0 * time)

    class Logarithmic(etpf.Likelihood):
        def given(self, y, time=None, inputs=None):
            return etpf.GaussianLikelihood(0.01).given(y.log())

        def sample(self, particles, time, context):
            return (particles + 0.1 * context.normal("e", particles.shape, particles)).exp()

    members = torch.full((20, 1), 2.0, dtype=torch.float64)
    assert predicted(Scaled(1.0), members).predicted_variance.item() == pytest.approx(3.0)
    mean = predicted(Logarithmic(), members).predicted_mean.item()
    assert mean == pytest.approx(math.exp(2.005), rel=0.01)


def test_moments_that_do_not_exist_are_not_numbers():
    members = torch.zeros(20, 1, dtype=torch.float64)
    run = predicted(etpf.DistributionLikelihood(lambda x: Cauchy(x, 1.0)), members)
    assert run.predicted_mean.isnan().all() and run.predicted_variance.isinf().all()
    np.testing.assert_allclose(
        stats.cauchy.cdf(run.predicted_quantiles[0, :, 0]), LEVELS, atol=0.025
    )
    run = predicted(etpf.DistributionLikelihood(lambda x: StudentT(2.0, x)), members)
    assert run.predicted_mean.item() == 0 and run.predicted_variance.isinf().all()
    drawn = Sampler(lambda x, c: x + (math.pi * c.uniform("e", x.shape, x)).tan())
    with pytest.warns(etpf.FilterWarning, match="heavy tails"):
        predicted(drawn, members)
    predicted(drawn, members, keep=["predicted_quantiles"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("likelihood", "members", "most"),
    [
        (etpf.GaussianLikelihood(0.001), 20, 0.92),
        (etpf.GaussianLikelihood(0.1), 50, 0.92),
        (etpf.DistributionLikelihood(lambda x: Laplace(x, 0.3)), 20, 0.92),
        (etpf.DistributionLikelihood(Poisson, operator=lambda x: (x + 3).exp()), 20, 0.96),
    ],
    ids=["sharp", "Gaussian", "Laplace", "counts"],
)
@pytest.mark.filterwarnings("ignore::torch_etpf.FilterWarning")
def test_intervals_cover(likelihood, members, most):
    dynamics = autoregression()
    rows = etpf.simulate(dynamics, likelihood, randn(100, 1), range(1, 41), seed=3)
    model = etpf.Filter(dynamics, likelihood)
    state = model.init(randn(100, members, 1, seed=1))
    run = model(state, rows, keep=["predicted_quantiles"], quantiles=[0.05, 0.95])
    lower, upper = run.predicted_quantiles.unbind(-2)
    assert 0.88 <= ((lower <= rows.values) & (rows.values <= upper)).double().mean() <= most


@pytest.mark.parametrize(
    "likelihood",
    [
        etpf.GaussianLikelihood(0.5),
        etpf.DistributionLikelihood(Poisson, operator=torch.Tensor.exp_),
        Sampler(lambda x, c: x.add_(torch.randn_like(x))),
    ],
)
def test_predictions_change_nothing_else_and_resume_bit_for_bit(likelihood):
    dynamics = autoregression()
    rows = etpf.simulate(dynamics, likelihood, randn(2, 2), range(1, 8))
    model = etpf.Filter(dynamics, likelihood)
    state = model.init(randn(2, 30, 2), seed=[4, 5])
    options = {"keep": ["mean", "chi_squared", *MOMENTS], "quantiles": LEVELS}
    generator = torch.get_rng_state()
    whole, plain = model(state, rows, **options), model(state, rows, quantiles=LEVELS)
    assert torch.get_rng_state().equal(generator)
    assert plain.predicted_quantiles is None and plain.innovation is None
    for name in ("mean", "chi_squared", "quantiles"):
        exactly = {"rtol": 0, "atol": 0, "equal_nan": True}
        torch.testing.assert_close(getattr(whole, name), getattr(plain, name), **exactly)
    first = model(state, rows[:3], **options)
    joined = etpf.Run.concatenate([first, model(first.state, rows[3:], **options)])
    for name in (*MOMENTS, "predicted_quantiles", "innovation"):
        assert getattr(joined, name).equal(getattr(whole, name))
    if not isinstance(likelihood, Sampler):
        own = etpf.Observations(rows.times, rows.values[:, 1])
        alone = model(model.init(state.ensemble.particles[1], seed=5), own, **options)
        torch.testing.assert_close(alone.predicted_quantiles, whole.predicted_quantiles[:, 1])


def test_another_device_gives_the_same():
    likelihood = etpf.GaussianLikelihood(0.5, period=[6.0, math.inf])
    ensemble = etpf.Ensemble(randn(20, 2), randn(20, seed=1))
    expected = predicted(likelihood, ensemble)
    with emulated_device():
        found = predicted(likelihood, ensemble.to(DEVICE))
        for name in (*MOMENTS, "predicted_quantiles"):
            torch.testing.assert_close(getattr(found, name).cpu(), getattr(expected, name))


def test_a_failed_entry_has_no_predictions():
    growth = double([1.0, math.inf])[:, None, None]
    dynamics = etpf.MapDynamics(lambda t, x: x * growth if t > 0.5 else x)
    model = etpf.Filter(dynamics, etpf.GaussianLikelihood(1.0))
    rows = etpf.Observations([1, 2, 3], [0.0, 0.1, 0.2])
    state = model.init(randn(2, 20, 1))
    run = model(state, rows, keep=MOMENTS, quantiles=LEVELS, on_failure="continue")
    assert run.predicted_quantiles[:, 0].isfinite().all()
    assert run.predicted_quantiles[0].isfinite().all() and run.innovation[1:, 1].isnan().all()


def test_gradients_agree_with_differences():
    rows = etpf.Observations([1, 2, 3], [0.3, NAN, -0.4])

    def results(gain):
        likelihood = etpf.GaussianLikelihood(0.5, operator=lambda x: gain * x)
        model = etpf.Filter(autoregression(), likelihood, etpf.ESRF())
        run = model(model.init(randn(10, 1)), rows, keep=MOMENTS)
        return run.predicted_variance, run.innovation.nan_to_num()

    assert torch.autograd.gradcheck(results, double(1.3).requires_grad_())


def test_a_forecast_predicts_whenever_it_can():
    def forecast(likelihood, **options):
        model = etpf.Filter(STILL, likelihood)
        return model.forecast(model.init(randn(20, 3).float()), [1, 2], **options)

    run = forecast(etpf.GaussianLikelihood(1.0, operator=lambda x: x[..., :2]), quantiles=LEVELS)
    assert run.predicted_quantiles.shape == (2, 3, 2) and run.innovation is None
    assert run.predicted_quantiles.dtype == torch.float32
    assert forecast(etpf.GaussianLikelihood(1.0), keep=("mean", "variance")).predicted_mean is None
    driven = etpf.GaussianLikelihood(1.0, operator=lambda x, inputs: x * inputs)
    variance = forecast(driven, inputs=[1.0, 0.0]).predicted_variance
    assert variance[1].tolist() == pytest.approx([1, 1, 1])
    ending = etpf.GaussianLikelihood(1.0, operator=lambda x, time: x * [0, 1][int(time)])
    for likelihood, error, message in [
        (etpf.DensityLikelihood(lambda y, x: -(y - x).abs()), ValueError, "method sample"),
        (driven, ValueError, "cycle 1.*asks for inputs"),
        (ending, IndexError, "out of range"),
    ]:
        run = forecast(likelihood)
        assert run.predicted_mean is None and run.mean.shape == (2, 3)
        with pytest.raises(error, match=message):
            forecast(likelihood, keep=MOMENTS)


def test_bad_requests():
    model = etpf.Filter(STILL, etpf.GaussianLikelihood(1.0))
    state = model.init(randn(20, 3))
    with pytest.raises(ValueError, match="give their levels"):
        model.forecast(state, [1], keep=["predicted_quantiles"])
    with pytest.raises(ValueError, match="has 2 components, but the likelihood predicts 3"):
        model(state, etpf.Observations([1], [[NAN, NAN]]), keep=MOMENTS)
    with pytest.raises(ValueError, match="sample must give a tensor"):
        predicted(Sampler(lambda x, c: x[..., 0]), randn(20, 3))
    wide = etpf.Filter(STILL, etpf.GaussianLikelihood(1.0, operator=lambda x: x.tile(30_000)))
    with pytest.raises(ValueError, match="GiB"):
        wide.forecast(state, range(1, 100_000), keep=MOMENTS)


def test_the_smoother_predicts_from_earlier_rows_only():
    model = etpf.Filter(autoregression(), etpf.GaussianLikelihood(0.5))
    smoother, members = etpf.FixedLagSmoother(model, 2), randn(60, 1)
    rows = etpf.Observations(range(1, 7), randn(6, seed=1), names=["flow"])
    options = {"keep": ["mean", *MOMENTS], "quantiles": LEVELS}
    smoothed = smoother(smoother.init(members), rows, **options)
    filtered = model(model.init(members), rows, **options)
    for name in (*MOMENTS, "innovation"):
        torch.testing.assert_close(getattr(smoothed, name), getattr(filtered, name))
    assert smoothed.quantiles.shape == smoothed.predicted_quantiles.shape == (6, 3, 1)
    assert "predicted_q0.05_flow" in smoothed.to_pandas()


class Delegating(etpf.GaussianLikelihood):
    def given(self, y, time=None, inputs=None):
        return super().given(y)


@pytest.mark.parametrize(("kind", "slack"), [(etpf.GaussianLikelihood, 1e-9), (Delegating, 0.4)])
def test_a_periodic_sensor_is_predicted_around_the_circle(kind, slack):
    line = randn(40, 2) * 5 + 178
    members = torch.stack([(line[:, 0] + 180) % 360 - 180, line[:, 1]], -1)
    rows, options = etpf.Observations([1], [[-175.0, -175.0]]), {"quantiles": LEVELS}
    model = etpf.Filter(STILL, kind(9.0, period=[360, math.inf]), etpf.ImportanceWeighting())
    with pytest.warns(etpf.FilterWarning):
        run = model(model.init(members), rows, keep=MOMENTS, **options)
    twin = predicted(etpf.GaussianLikelihood(9.0), line)
    assert run.sensor_periods == (360, math.inf) and twin.predicted_mean[0, 0] < 180
    for name in MOMENTS:
        torch.testing.assert_close(getattr(run, name), getattr(twin, name))
    assert (run.predicted_quantiles - twin.predicted_quantiles).abs().max() < slack
    torch.testing.assert_close(run.innovation, double([185, -175]) - twin.predicted_mean)


def test_a_periodic_sensor_is_never_wider_than_its_circle():
    run = predicted(etpf.GaussianLikelihood(100.0, period=1.0), randn(40, 1))
    assert run.predicted_variance.item() == pytest.approx(1 / 12, abs=0.03)
    offsets = (run.predicted_quantiles[0] - run.predicted_mean).flatten()
    np.testing.assert_allclose(offsets, [-0.45, 0, 0.45], atol=0.03)


def test_a_von_mises_family_is_periodic():
    members = torch.full((20, 1), 3.1, dtype=torch.float64)
    run = predicted(etpf.DistributionLikelihood(lambda x: VonMises(x, 25.0)), members)
    law = stats.vonmises(25, loc=3.1)
    assert run.predicted_mean.item() == pytest.approx(3.1, abs=0.02)
    assert run.predicted_variance.item() == pytest.approx(law.var(), rel=0.1)
    np.testing.assert_allclose(run.predicted_quantiles.flatten(), law.ppf(LEVELS), atol=0.03)
