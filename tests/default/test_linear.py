"""On a linear Gaussian model the default is the Kalman filter."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from torch.testing import assert_close

import torch_etpf as etpf
from tests.oracles import kalman_filter, kalman_smoother, randn, still, tensor

pytestmark = pytest.mark.filterwarnings("ignore:The filter has probably lost")


def linear(transition, noise, operator, errors, analysis=None):
    matrix, seen = tensor(transition), tensor(operator)
    law = etpf.GaussianNoise(covariance=noise) if np.any(noise) else None
    likelihood = etpf.GaussianLikelihood(covariance=errors, operator=lambda x: x @ seen.T)
    return etpf.Filter(etpf.MapDynamics(lambda t, x: x @ matrix.T, noise=law), likelihood, analysis)


def moments(members):
    return members.mean(0).numpy(), np.atleast_2d(np.cov(members.numpy().T))


def assert_kalman(run, members, values, *matrices):
    means, covariances, evidence = kalman_filter(*moments(members), values, *matrices)
    variances = covariances.diagonal(axis1=1, axis2=2)
    deviations = np.sqrt(variances.clip(1e-12))
    assert np.abs((run.mean.numpy() - means) / deviations).max() < 1e-6
    np.testing.assert_allclose(run.variance, variances, rtol=1e-6, atol=1e-12)
    assert run.log_likelihood.sum().item() == pytest.approx(evidence.sum(), rel=1e-9, abs=1e-6)


def check(members, values, *matrices, analysis=None):
    model = linear(*matrices, analysis)
    run = model(model.init(members), etpf.Observations(range(1, len(values) + 1), values))
    assert_kalman(run, members, values, *matrices)
    assert run.guard_trips == run.collapsed_cycles == 0


def series(transition, noise, operator, errors, rows, random):
    state, values = random.standard_normal(len(noise)), []
    for _ in range(rows):
        state = random.multivariate_normal(transition @ state, noise)
        values.append(random.multivariate_normal(operator @ state, errors))
    return np.array(values)


@pytest.mark.slow
@settings(max_examples=60)
@given(
    size=st.integers(1, 7),
    count=st.integers(1, 9),
    rank=st.integers(0, 7),
    spare=st.sampled_from([0, 1, 30, 200]),
    sharpness=st.sampled_from([10.0, 1.0, 1e-4]),
    vagueness=st.sampled_from([1.0, 100.0]),
    seed=st.integers(0, 10_000),
    esrf=st.booleans(),
)
def test_any_linear_model(size, count, rank, spare, sharpness, vagueness, seed, esrf):
    random = np.random.default_rng(seed)
    transition = 0.97 * np.linalg.qr(random.standard_normal((size, size)))[0]
    noise, errors = random.standard_normal((size, rank)), random.standard_normal((count, count))
    matrices = (
        transition,
        noise @ noise.T / 10,
        random.standard_normal((count, size)),
        sharpness * (errors @ errors.T + np.eye(count)),
    )
    values = series(*matrices, 20, random)
    values[random.random(values.shape) < 0.2] = np.nan
    values[random.integers(20)], values[12] = np.nan, values[12] + 15 * sharpness**0.5
    members = vagueness * randn(2 * size + 1 + spare, size, seed=seed)
    check(members, values, *matrices, analysis=etpf.ESRF() if esrf else None)


CRUISE = np.kron([[1, 1], [0, 1]], np.eye(2))
ONE, TWO, THREE = map(np.eye, (1, 2, 3))


@pytest.mark.parametrize(
    ("matrices", "deviation", "size", "rows"),
    [
        ((THREE, THREE, THREE, 0.01 * THREE), 1, 100, 50),
        ((TWO, 0.1 * TWO, TWO, TWO), 300, 100, 30),
        ((CRUISE, 0.01 * np.eye(4), np.eye(2, 4), TWO), 10, 200, 30),
        ((CRUISE, np.diag([0, 0, 0.01, 0.01]), np.eye(2, 4), TWO), 10, 9, 30),
        ((TWO, np.diag([1.0, 0.0]), np.eye(1, 2), ONE), 1, 100, 400),
        ((np.diag([0.9, 0.0]), np.diag([1.0, 0.0]), np.ones((1, 2)), ONE), 1, 20, 10),
        ((TWO, np.ones((2, 2)), TWO, TWO), 0, 5, 10),
        ((np.full((2, 2), 0.5), TWO, TWO, TWO), 1, 100, 20),
        (
            (np.array([[0.5, 0.3, 0], [1, 0, 0], [0, 1, 0]]), np.diag([1.0, 0, 0]), THREE[:1], ONE),
            0,
            100,
            20,
        ),
    ],
    ids=[
        "sharp",
        "vague",
        "cruise",
        "fewest",
        "hidden constant",
        "dying",
        "known start",
        "mixing",
        "lags",
    ],
)
def test_ordinary_models(matrices, deviation, size, rows):
    values = series(*matrices, rows, np.random.default_rng(0))
    check(deviation * randn(size, len(matrices[0])), values, *matrices)


@pytest.mark.parametrize("noise", [0.01, 0.0])
def test_one_wild_reading_does_not_drag_the_estimate(noise):
    values = 0.1 * randn(60, 1).numpy()
    values[50] = 15
    check(randn(100, 1), values, ONE, noise * ONE, ONE, ONE)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda inner: etpf.Bounded(inner, -1e3, 1e3),
        lambda inner: etpf.Inflated(inner, 1.0),
        lambda inner: etpf.Localized(inner, torch.ones(2, 1)),
    ],
)
def test_it_stays_exact_inside_the_wrappers(wrap):
    matrices = np.array([[0.9, 0.3], [0, 0.8]]), 0.2 * TWO, np.eye(1, 2), ONE
    check(randn(30, 2), randn(12, 1, seed=1).numpy(), *matrices, analysis=wrap(etpf.Recommended()))


def test_noise_at_every_step_of_a_gap_does_not_look_nonlinear():
    transition, values, members = np.array([[0.9, 0.3], [-0.2, 0.8]]), randn(8, 2), randn(5, 2)
    model = linear(transition, 0.2 * TWO, TWO, TWO)
    run = model(model.init(members), etpf.Observations(range(12, 97, 12), values))
    powers = [np.linalg.matrix_power(transition, k) for k in range(13)]
    noise = sum(0.2 * power @ power.T for power in powers[:-1])
    assert_kalman(run, members, values, powers[-1], noise, TWO, TWO)


def test_a_linear_differential_equation():
    field, values, members = np.array([[0, 1], [-1, -0.1]]), randn(10, 2), randn(20, 2, seed=1)
    dynamics = etpf.ODEDynamics(
        lambda t, x: x @ tensor(field).T, 0.01, "rk4", noise=etpf.GaussianNoise(0.3)
    )
    model = etpf.Filter(dynamics, etpf.GaussianLikelihood(1.0))
    run = model(model.init(members), etpf.Observations(0.5 * np.arange(1, 11), values))
    assert_kalman(run, members, values, expm(0.5 * field), 0.15 * TWO, TWO, TWO)


def test_a_normal_family_counts_as_gaussian():
    values, members = randn(10, 3), randn(20, 3, seed=1)
    family = etpf.DistributionLikelihood(lambda x: torch.distributions.Normal(x, 0.1))
    model = etpf.Filter(still(etpf.GaussianNoise(1.0)), family)
    run = model(model.init(members), etpf.Observations(range(1, 11), values))
    assert_kalman(run, members, values, THREE, THREE, THREE, 0.01 * THREE)


@pytest.mark.parametrize("analysis", [etpf.Recommended, lambda: etpf.Hybrid(ess_floor=0.999)])
def test_the_evidence_keeps_a_constant_that_the_gaussian_form_lacks(analysis):
    class Shifted(etpf.BoundLikelihood):
        plain = etpf.GaussianLikelihood(0.1).given([0.5])

        def log_prob(self, particles):
            return self.plain.log_prob(particles) - 7

        def gaussian(self):
            return self.plain.gaussian()

    prior = etpf.Ensemble(randn(50, 1))
    found, plain = (analysis()(prior, one).log_evidence for one in (Shifted(), Shifted.plain))
    assert_close(found, plain - 7, rtol=0, atol=1e-9)


def test_the_smoother_is_the_kalman_smoother():
    matrices, values, members = (0.8 * ONE, 0.4 * ONE, ONE, ONE), randn(6, 1), randn(40, 1, seed=1)
    smoother = etpf.FixedLagSmoother(linear(*matrices), lag=5)
    run = smoother(smoother.init(members), etpf.Observations(range(1, 7), values))
    filtered = kalman_filter(*moments(members), values, *matrices)
    means, covariances = kalman_smoother(*filtered[:2], *matrices[:2])
    assert_close(run.mean, tensor(means), rtol=0, atol=1e-6)
    assert_close(run.variance, tensor(covariances[:, 0]), rtol=1e-6, atol=0)


def test_a_long_lag_leaves_the_smoothers_likelihood_exact():
    matrices, values, members = (0.8 * TWO, 0.4 * TWO, TWO, TWO), randn(12, 2), randn(20, 2, seed=1)
    smoother = etpf.FixedLagSmoother(linear(*matrices), lag=10)
    with pytest.warns(etpf.FilterWarning, match="too few"):
        run = smoother(smoother.init(members), etpf.Observations(range(1, 13), values))
    exact = kalman_filter(*moments(members), values, *matrices)[2]
    assert_close(run.log_likelihood, tensor(exact), rtol=0, atol=1e-6)


@pytest.mark.parametrize("size", [5, 100])
def test_the_gradient_is_the_kalman_filters(size):
    values, members = randn(15, 1), randn(size, 2, seed=1)

    def matrices(rate, noise, error, library):
        transition = rate * library(np.array([[1, 0.5], [0, 0.9]]))
        return transition, noise * library(np.array([[1, 0.3], [0.3, 0.5]])), error * library(ONE)

    def exact(point):
        transition, noise, error = matrices(*point, np.asarray)
        return kalman_filter(*moments(members), values, transition, noise, TWO[:1], error)[2].sum()

    point = tensor([0.9, 0.3, 0.05]).requires_grad_()
    transition, noise, error = matrices(*point, tensor)
    dynamics = etpf.MapDynamics(
        lambda t, x: x @ transition.T, noise=etpf.GaussianNoise(covariance=noise)
    )
    likelihood = etpf.GaussianLikelihood(covariance=error, operator=lambda x: x[..., :1])
    model = etpf.Filter(dynamics, likelihood)
    run = model(model.init(members), etpf.Observations(range(1, 16), values))
    at, steps = point.detach().numpy(), 1e-6 * THREE
    slopes = [(exact(at + step) - exact(at - step)) / 2e-6 for step in steps]
    (found,) = torch.autograd.grad(run.log_likelihood.sum(), point)
    assert_close(found, tensor(slopes), rtol=1e-6, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "noise", "error", "deviation"), [(3, 1.0, 0.01, 1.0), (2, 0.1, 1.0, 300.0)]
)
def test_fit_climbs_the_kalman_filters_likelihood(size, noise, error, deviation):
    identity, members = np.eye(size), deviation * randn(100, size)
    values = series(
        identity, noise * identity, identity, error * identity, 50, np.random.default_rng(1)
    )

    def exact(variance):
        matrices = identity, noise * identity, identity, variance * identity
        return kalman_filter(*moments(members), values, *matrices)[2].sum()

    likelihood = etpf.GaussianLikelihood(etpf.Positive(error))
    model = etpf.Filter(still(etpf.GaussianNoise(noise)), likelihood)
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    rows = etpf.Observations(range(1, 51), values)
    etpf.fit(model, model.init(members), rows, optimizer=optimizer, epochs=8, window=50)
    learned = likelihood.variance().item()
    assert exact(learned) > exact(error)
    assert error / 2 < learned < 2 * error


@pytest.mark.parametrize("bend", [0.0, 1e-6])
def test_round_off_or_a_trace_of_nonlinearity_changes_nothing(bend):
    matrices, members = (
        (CRUISE[::2, ::2], 0 * TWO, TWO[:1], ONE),
        (1 if bend else 1e6) * randn(50, 2),
    )
    values = np.random.default_rng(0).standard_normal((60, 1))
    dynamics = etpf.MapDynamics(lambda t, x: x @ tensor(matrices[0]).T + bend * x.sin())
    likelihood = etpf.GaussianLikelihood(1.0, operator=lambda x: x[..., :1])
    default, esrf = (
        model(model.init(members), etpf.Observations(range(1, 61), values))
        for model in (etpf.Filter(dynamics, likelihood, one) for one in (None, etpf.ESRF()))
    )
    assert_close(default.variance, esrf.variance, rtol=1e-6, atol=0)


def test_float32_takes_kalman_steps_too():
    model = etpf.Filter(still(etpf.GaussianNoise(1.0)), etpf.GaussianLikelihood(0.01))
    values, members = 100 + randn(30, 3), 100 + randn(50, 3, seed=1)
    run = model(model.init(members.float()), etpf.Observations(range(1, 31), values))
    exact = kalman_filter(*moments(members), values, THREE, THREE, THREE, 0.01 * THREE)
    assert run.log_likelihood.sum().item() == pytest.approx(exact[2].sum(), abs=0.01)
