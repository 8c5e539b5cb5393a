import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_etpf as etpf
from tests.oracles import kalman_filter, kalman_smoother, lorenz63, randn, still, tensor, twin
from torch_etpf.filtering.scoring.results import RESULTS

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("analysis", [etpf.ESRF(), etpf.EnsembleTransform(), None])
def test_it_agrees_with_the_kalman_smoother(analysis):
    dynamics = etpf.MapDynamics(lambda t, x: 0.9 * x, noise=etpf.GaussianNoise(0.3))
    likelihood, one = etpf.GaussianLikelihood(1.0), np.eye(1)
    values = etpf.simulate(dynamics, likelihood, [0.0], range(1, 13)).values
    values[5] = np.nan
    smoother = etpf.FixedLagSmoother(etpf.Filter(dynamics, likelihood, analysis), lag=3)
    run = smoother(smoother.init(randn(4, 600, 1)), etpf.Observations(range(1, 13), values))
    means, covariances, _ = kalman_filter([0.0], one, values, 0.9 * one, 0.3 * one, one, one)
    for k in range(12):
        mean, covariance = kalman_smoother(
            means[: k + 4], covariances[: k + 4], 0.9 * one, 0.3 * one
        )
        assert_close(run.mean[k].mean(0), tensor(mean[k]), rtol=0, atol=0.08)
        assert_close(run.variance[k].mean(0), tensor(covariance[k, 0]), rtol=0.2, atol=0)


def test_it_beats_the_filter_on_lorenz63():
    likelihood = etpf.GaussianLikelihood(8.0)
    observations, particles = twin(
        lorenz63(), likelihood, tensor([1, 1, 20]), 0.12, 400, 40, [1, 2, 3, 4]
    )
    model = etpf.Filter(lorenz63(), likelihood)
    smoother = etpf.FixedLagSmoother(model, lag=4)
    filtered, smoothed = (
        one(one.init(particles), observations).rmse[100:] for one in (model, smoother)
    )
    assert smoothed.mean() < 0.85 * filtered.mean()
    with pytest.raises(ValueError, match=r"smoother\.init"):
        smoother(model.init(particles), observations)


def test_its_run_exports_one_state_per_row():
    smoother = etpf.FixedLagSmoother(etpf.Filter(still(), etpf.GaussianLikelihood(1.0)), lag=2)
    run = smoother(smoother.init(randn(30, 2)), etpf.Observations([1, 2, 3], randn(3, 2)))
    assert run.to_pandas(["a", "b"])["mean_b"].tolist() == run.mean[:, 1].tolist()


def walk_smoother(lag, variance=1.0):
    dynamics, likelihood = still(etpf.GaussianNoise(0.3)), etpf.GaussianLikelihood(variance)
    rows = etpf.simulate(dynamics, etpf.GaussianLikelihood(1.0), [0.0, 1.0], range(1, 151))
    return etpf.FixedLagSmoother(etpf.Filter(dynamics, likelihood, etpf.ESRF()), lag), rows


def test_without_a_lag_every_result_is_the_filters():
    smoother, rows = walk_smoother(0)
    model = etpf.Filter(smoother.model.dynamics, smoother.model.likelihood, etpf.ESRF())
    found, expected = (
        one(one.init(randn(20, 2)), rows, keep=RESULTS, quantiles=[0.3])
        for one in (smoother, model)
    )
    for name in RESULTS:
        assert_close(getattr(found, name), getattr(expected, name))


@pytest.mark.parametrize("count", [0, 2, 150])
def test_steps_give_the_members_that_a_run_keeps_and_scores(count):
    smoother, rows = walk_smoother(3)
    rows, state = rows[:count], smoother.init(randn(20, 2))
    run = smoother(state, rows, keep=["particles", "rmse", "chi_squared"])
    expected = torch.empty(count, 20, 2, dtype=torch.float64)
    for index, row in enumerate(rows):
        state, cycle = smoother.step(state, row)
        for age, members in enumerate(cycle.analysis.particles.chunk(4, -1)[: index + 1]):
            expected[index - age] = members
    assert run.particles.equal(expected)
    assert_close(run.rmse, (expected.mean(1) - rows.truth).square().mean(-1).sqrt())
    assert run.state.ensemble.particles.equal(state.ensemble.particles)
    assert run.mean is None
    assert run.chi_squared.shape == (count,)


@pytest.mark.parametrize("loss", [None, lambda run: run.rmse.square().mean()])
def test_fit_trains_it(loss, tmp_path):
    smoother, rows = walk_smoother(2, etpf.Positive(15.0))
    optimizer = torch.optim.Adam(smoother.parameters(), lr=0.2)
    state = smoother.init(randn(30, 2))
    etpf.fit(smoother, state, rows, optimizer, epochs=3, window=15, loss=loss, directory=tmp_path)
    fresh = etpf.load_parameters(walk_smoother(2, etpf.Positive(15.0))[0], tmp_path)
    assert 0.5 < fresh.model.likelihood.variance.value < 2
