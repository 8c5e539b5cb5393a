import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torch_etpf as etpf
from tests.oracles import kalman_filter, randn, still, tensor

A = [[-1.0], [0.0], [1.0]]
B = [[1.0, 0.0], [-1.0, 0.0], [0.0, 1.0], [0.0, -1.0]]
NAN = np.nan


def run(analysis, members, times, values, variance=1.0, dynamics=None, **rows):
    model = etpf.Filter(dynamics or still(), etpf.GaussianLikelihood(variance), analysis)
    return model(model.init(members), etpf.Observations(times, values, **rows))


def test_evidence_with_carried_weights():
    result = run(etpf.ImportanceWeighting(), [[0.0], [1.0]], [1, 2], [0, 1])
    assert result.log_likelihood.sum().item() == pytest.approx(-2.337877, abs=1e-6)


def test_a_variance_is_not_a_deviation():
    result = run(etpf.ESRF(), A, [1], [1], variance=4)
    assert (result.mean.item(), result.variance.item()) == pytest.approx((0.2, 0.8))


@pytest.mark.parametrize(
    "rows", [{"variance": [1, NAN, 4]}, {"covariance": [[[1]], [[NAN]], [[4]]]}]
)
def test_noise_that_changes_in_time(rows):
    model = etpf.Filter(still(), etpf.GaussianLikelihood(99.0), etpf.ESRF())
    result = model(model.init(A), etpf.Observations([1, 2, 2], [1, NAN, 1], **rows))
    assert (result.mean[-1].item(), result.variance[-1].item()) == pytest.approx((5 / 9, 4 / 9))


def test_one_component_missing():
    assert run(etpf.ESRF(), B, [1], [[1, NAN]]).mean[0].tolist() == pytest.approx([0.4, 0])


def test_no_inflation_without_data():
    class Spreading(torch.nn.Module):
        def forward(self, ensemble, bound, context=None):
            return etpf.Update(etpf.Ensemble(2 * ensemble.particles), ensemble.mean[..., 0] + 1)

    for analysis in (etpf.Inflated(etpf.ESRF(), 1.1), Spreading()):
        values = np.stack([[NAN] * 50, [0.0] * 50], 1)[..., None]
        for result in (
            run(analysis, [A, A], range(50), values),
            run(analysis, [A], range(50), [NAN] * 50),
        ):
            assert result.variance[:, 0, 0].tolist() == pytest.approx([1] * 50, abs=1e-15)
            assert (result.log_likelihood[:, 0] == 0).all()


def test_the_forecast_comes_before_the_analysis_and_is_skipped_at_the_states_time():
    drift = etpf.ODEDynamics(lambda t, x: torch.ones_like(x), step_size=0.1)
    assert run(etpf.ESRF(), A, [1], [1], dynamics=drift).mean.item() == pytest.approx(1)
    assert run(etpf.ESRF(), A, [0], [1], dynamics=drift).mean.item() == pytest.approx(0.5)
    with pytest.raises(ValueError, match=r"cycle 1, t=-1.*before the state's"):
        run(etpf.ESRF(), A, [-1], [1], dynamics=drift)


def test_inputs_reach_the_model_and_the_operator():
    dynamics = etpf.MapDynamics(lambda t, x, inputs: x + inputs)
    likelihood = etpf.GaussianLikelihood(1.0, operator=lambda x, inputs: x - inputs)
    model = etpf.Filter(dynamics, likelihood, etpf.ESRF())
    result = model(model.init(A), etpf.Observations([2, 3], [5, 10], inputs=[5, 7]))
    assert result.mean[:, 0].tolist() == pytest.approx([10, 17])


@pytest.mark.slow
@pytest.mark.parametrize("analysis", [etpf.EnsembleTransform(), None])
def test_the_transform_converges_to_the_kalman_filter(analysis):
    transition, operator = np.array([[0.9, 0.3], [-0.2, 0.8]]), np.array([[1.0, 0.0]])
    dynamics = etpf.MapDynamics(
        lambda t, x: x @ tensor(transition).T, noise=etpf.GaussianNoise(0.5)
    )
    likelihood = etpf.GaussianLikelihood(1.0, operator=lambda x: x[..., :1])
    observations = etpf.simulate(dynamics, likelihood, [0.0, 0.0], range(1, 21))
    means, covariances, evidence = kalman_filter(
        np.zeros(2),
        np.eye(2),
        observations.values,
        transition,
        0.5 * np.eye(2),
        operator,
        np.eye(1),
    )
    model = etpf.Filter(dynamics, likelihood, analysis)
    few, many = (model(model.init(randn(4, size, 2)), observations) for size in (50, 800))
    errors = [(one.mean - tensor(means)[:, None]).square().mean().sqrt() for one in (few, many)]
    assert errors[1] < min(errors[0] / 2.5, 0.08)
    variances = tensor(covariances).diagonal(dim1=1, dim2=2)
    assert_close(many.variance.mean((0, 1)), variances.mean(0), rtol=0.05, atol=0)
    assert many.log_likelihood.sum(0).mean().item() == pytest.approx(evidence.sum(), abs=0.4)


def test_steps_equal_the_whole_run():
    model = etpf.Filter(still(etpf.GaussianNoise(1.0)), etpf.GaussianLikelihood(1.0))
    observations = etpf.Observations([1, 2, 4], [0.5, NAN, 2])
    state = model.init(randn(20, 1))
    whole = model(state, observations)
    for index, row in enumerate([(1, 0.5), (2, NAN), (4, [2])]):
        state, cycle = model.step(state, etpf.Observation(*row))
        assert cycle.number == index + 1
        assert cycle.log_likelihood == whole.log_likelihood[index]
    assert state.ensemble.particles.equal(whole.state.ensemble.particles)


def test_a_forecast_has_the_quantiles_of_a_random_walk():
    model = etpf.Filter(still(etpf.GaussianNoise(1.0)), etpf.GaussianLikelihood(1.0))
    ahead = model.forecast(model.init(randn(20_000, 1)), [3, 8], quantiles=[0.1, 0.9])
    expected = tensor(stats.norm(0, [[2], [3]]).ppf([0.1, 0.9]))
    assert_close(ahead.quantiles[..., 0], expected, rtol=0.04, atol=0)


def test_series_of_different_lengths_share_a_batch():
    series = [etpf.Observations([1, 2, 5], [1, 2, 3]), etpf.Observations([3], [-1])]
    model = etpf.Filter(still(), etpf.GaussianLikelihood(1.0), etpf.Inflated(etpf.ESRF(), 1.2))
    together = model(model.init([A, A]), etpf.Observations.stack(series))
    for entry, one in enumerate(series):
        alone = model(model.init(A), one)
        assert_close(together.mean[-1, entry], alone.mean[-1])
        assert_close(together.log_likelihood[:, entry].sum(), alone.log_likelihood.sum())


def test_the_filter_never_gets_the_truths_noise():
    dynamics, likelihood = still(etpf.GaussianNoise(1.0)), etpf.GaussianLikelihood(1.0)
    observations = etpf.simulate(dynamics, likelihood, [0.0], [1], seed=3)
    model = etpf.Filter(dynamics, likelihood)
    _, cycle = model.step(model.init(tensor([[0.0]] * 5), seed=3), observations[0])
    assert not torch.isin(cycle.forecast.particles, observations.truth).any()


@pytest.mark.slow
def test_a_lost_track_gives_one_warning_and_a_healthy_run_none():
    model = etpf.Filter(still(), etpf.GaussianLikelihood(1.0), etpf.ESRF())
    values = randn(600, 1)
    with warnings.catch_warnings(action="error"):
        state = model(model.init(A), etpf.Observations(range(600), values)).state
    shifted = etpf.Observations(range(600, 1200), values + 8)
    with pytest.warns(etpf.FilterWarning, match=r"lost the track by cycle 6[01]\d") as caught:
        model(model(state, shifted[:300]).state, shifted[300:])
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("values", "rows", "cause"),
    [
        ([[1, 2]], {}, "cycle 1, t=1: The observation has 2 components"),
        ([[[1], [2], [3]]], {}, "batch"),
        ([1], {"truth": [[1, 2]]}, "truth has shape"),
    ],
)
def test_rows_of_the_wrong_shape_are_named(values, rows, cause):
    with pytest.raises(ValueError, match=cause):
        run(None, A, [1], values, **rows)
