"""What a forecast predicts unasked, what predictions cost, and what the sensors are called."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import (
    Cauchy,
    ExpTransform,
    Laplace,
    Normal,
    Poisson,
    TransformedDistribution,
)

import torch_etpf as etpf
from tests.oracles import randn, still

LEVELS = [0.05, 0.95]
MOMENTS = ["mean", "variance", "predicted_mean", "predicted_variance"]


def forecast(likelihood, members, components=None, **options):
    model = etpf.Filter(still(), likelihood, components=components)
    return model.forecast(model.init(members), [1, 2], **options)


@pytest.mark.parametrize(
    ("shape", "predicts"), [((20, 64), True), ((20, 65), False), ((8, 20, 9), False)]
)
def test_only_few_sensors_are_predicted_unasked(shape, predicts):
    sizes = []

    def family(x):
        sizes.append(x.shape[-2])
        return Laplace(x, 1.0)

    run = forecast(etpf.DistributionLikelihood(family), randn(*shape), quantiles=LEVELS)
    assert (run.predicted_quantiles is not None) == (sizes != [20]) == predicts


class Own(etpf.Likelihood):
    def given(self, y, time=None, inputs=None):
        return etpf.GaussianLikelihood(1.0, operator=self.operator_at(time, inputs)).given(y)

    def sample(self, particles, time, context):
        predicted = self.operator_at(time, context.inputs)(particles)
        return predicted.add_(context.normal("errors", predicted.shape, predicted))


def test_a_black_box_runs_only_on_request_and_then_once_for_each_member():
    calls = []
    likelihood = Own(etpf.BlackBox(lambda x: calls.append(x) or 2 * x, per_member=True))
    assert forecast(likelihood, torch.ones(20, 1)).predicted_mean is None and not calls
    run = forecast(likelihood, torch.ones(20, 1), keep=MOMENTS, quantiles=LEVELS)
    assert len(calls) == 2 * 20
    np.testing.assert_allclose(
        stats.norm(2).cdf(run.predicted_quantiles[1, :, 0]), LEVELS, atol=0.02
    )


@pytest.mark.parametrize(
    "family",
    [lambda x: Cauchy(x, 1.0), lambda x: TransformedDistribution(Normal(x, 3.0), ExpTransform())],
)
@pytest.mark.filterwarnings("error")
def test_unasked_moments_in_doubt_are_left_out(family):
    run = forecast(etpf.DistributionLikelihood(family), randn(20, 2), quantiles=LEVELS)
    assert run.predicted_mean is None and run.predicted_variance is None
    assert run.predicted_quantiles.shape == (2, 2, 2) and len(run.to_pandas().dropna()) == 2


@pytest.mark.parametrize(
    ("likelihood", "law"),
    [
        (etpf.GaussianLikelihood(1.0), stats.norm()),
        (etpf.DistributionLikelihood(lambda x: Laplace(x, 1.0)), stats.laplace()),
    ],
)
def test_many_sensors_get_fewer_draws_and_still_cover(likelihood, law):
    members = torch.arange(700.0).expand(20, -1)
    for tail in (0.05, 0.005):
        run = forecast(likelihood, members, keep=MOMENTS, quantiles=[tail, 1 - tail])
        lower, upper = law.cdf(run.predicted_quantiles[0] - members[0])
        assert 1 - (upper - lower).mean() == pytest.approx(2 * tail, rel=0.1)


def test_a_forecast_has_no_innovation_until_it_joins_a_run():
    model = etpf.Filter(still(), etpf.GaussianLikelihood(1.0))
    run = model(model.init(randn(20, 1)), etpf.Observations([1], [0.5]), keep=MOMENTS)
    for options in ({}, {"keep": MOMENTS}):
        ahead = model.forecast(run.state, [2], **options)
        assert ahead.innovation is None and len(ahead.to_pandas().dropna()) == 1
        joined = etpf.Run.concatenate([run, ahead]).innovation
        assert joined[0] == run.innovation[0] and joined[1].isnan()


def test_runs_with_different_sensors_join_without_predictions():
    likelihood = etpf.GaussianLikelihood(1.0, operator=lambda x, inputs: x[..., inputs.long()])
    model = etpf.Filter(still(), likelihood)
    first = model.forecast(model.init(randn(20, 3)), [1], inputs=[[0, 1]])
    joined = etpf.Run.concatenate([first, model.forecast(first.state, [2], inputs=[[0, 1, 2]])])
    assert joined.mean.shape == (2, 3) and joined.predicted_mean is None


@pytest.mark.parametrize(
    ("likelihood", "names"),
    [
        (etpf.GaussianLikelihood(covariance=[[1.0, 0.5], [0.5, 1.0]]), ("a", "b")),
        (etpf.DistributionLikelihood(Poisson), ("a", "b")),
        (etpf.DistributionLikelihood(lambda x: Normal(x.flip(-1), 1.0)), None),
        (etpf.DistributionLikelihood(lambda x: Poisson(x.cumsum(-1))), None),
    ],
)
def test_sensors_are_named_for_the_components_that_they_read(likelihood, names):
    for members in (torch.ones(20, 2), randn(20, 2).exp()):
        assert forecast(likelihood, members, ["a", "b"]).sensor_names == names


def test_columns_in_another_order_than_the_components_are_refused():
    rows = etpf.Observations([1], [[5.0, 0.0]], names=["b", "a"])
    model = etpf.Filter(still(), etpf.GaussianLikelihood(1.0), etpf.ESRF(), components=["a", "b"])
    with pytest.raises(ValueError, match="Put both in one order"):
        model(model.init(randn(20, 2)), rows)
    model.likelihood = etpf.GaussianLikelihood(1.0, operator=lambda x: x.flip(-1))
    assert model(model.init(randn(20, 2)), rows).mean[0, 1] > 1
