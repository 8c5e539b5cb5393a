"""Which methods ask for stratified noise, and what it is."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torch_etpf as etpf
from tests import manual
from tests.oracles import kalman_filter, randn, still, tensor
from torch_etpf.analysis.stratified import stratified_choice, stratified_draws
from torch_etpf.core.streams import RandomStreams

UNIT = etpf.GaussianLaw(1.0)


def draws(ensemble, cycle=1, degree=3):
    return stratified_draws(ensemble, UNIT, etpf.Context(streams=RandomStreams(0, cycle)), degree)


def forecast_mean(analysis):
    model = etpf.Filter(still(etpf.GaussianNoise(1.0)), etpf.GaussianLikelihood(1.0), analysis)
    members = randn(30, 1)
    cycle = model.step(model.init(members), etpf.Observation(1.0, [0.0]))[1]
    return (cycle.forecast.mean - members.mean()).abs().item()


@pytest.mark.parametrize(
    "analysis",
    [
        etpf.Recommended(),
        etpf.ESRF(),
        etpf.EnsembleTransform(),
        etpf.Hybrid(),
        etpf.Inflated(etpf.Localized(etpf.Guarded(etpf.ESRF()), torch.eye(1)), 1.1),
    ],
)
def test_these_ask_for_it(analysis):
    assert forecast_mean(analysis) < 1e-12


@pytest.mark.parametrize(
    "analysis",
    [
        etpf.Resampling(),
        etpf.TransportResampling(),
        etpf.ImportanceWeighting(),
        etpf.EnsembleTransform(gradient="exact"),
        etpf.Recommended(gradient="exact"),
        manual.Jittered(),
    ],
)
def test_these_keep_independent_noise(analysis):
    assert forecast_mean(analysis) == forecast_mean(etpf.EnKF()) > 1e-3


@pytest.mark.parametrize(
    "analysis",
    [etpf.Resampling(), etpf.ImportanceWeighting(), etpf.Guided(etpf.Resampling())],
)
@pytest.mark.filterwarnings("ignore:The log-likelihood rests on collapsed")
def test_their_likelihood_is_unbiased_with_four_members(analysis):
    values, one = randn(4, 1), np.eye(1)
    model = etpf.Filter(still(etpf.GaussianNoise(0.5)), etpf.GaussianLikelihood(1.0), analysis)
    state = model.init(randn(40_000, 4, 1, seed=1))
    run = model(state, etpf.Observations(range(1, 5), values), keep=["log_likelihood"])
    errors = (
        run.log_likelihood.sum(0)
        - kalman_filter([0], one, values, one, 0.5 * one, one, one)[2].sum()
    )
    assert errors.exp().mean().item() == pytest.approx(1, abs=0.015)
    assert errors.mean() < -0.03, "its logarithm is biased, so the test has the power to tell"


@pytest.mark.parametrize(("size", "dimension"), [(3, 1), (7, 3), (100, 2), (64, 12)])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("degree", [1, 3])
def test_its_moments_are_exact(size, dimension, weighted, degree):
    size += 3 * weighted
    members = etpf.Ensemble(
        randn(2, size, dimension).exp(), 0.3 * randn(2, size, seed=1) if weighted else None
    )
    both = members.with_particles(torch.cat([draws(members, 1, degree), members.particles], -1))
    expected = torch.eye(dimension, 2 * dimension, dtype=torch.float64).expand(2, -1, -1)
    assert_close(both.covariance[:, :dimension], expected, rtol=0, atol=1e-10)
    assert both.mean[:, :dimension].abs().max() < 1e-12


@pytest.mark.parametrize("size", [1, 2, 5, 30])
@pytest.mark.parametrize("case", ["plain", "identical", "one survivor"])
def test_it_has_unit_variance_on_any_ensemble(size, case):
    members = randn(300, size, 8) * (case != "identical")
    log_weights = -1e3 * torch.arange(size) if case == "one survivor" else None
    assert draws(etpf.Ensemble(members, log_weights)).square().mean() == pytest.approx(1, abs=0.21)


def test_each_draw_is_normal_and_fresh_in_every_cycle():
    members = etpf.Ensemble(randn(200, 1).expand(2000, 200, 1))
    first, second = draws(members, 1)[..., 0], draws(members, 2)[..., 0]
    assert stats.kstest(first[:, 17], "norm").pvalue > 1e-3
    assert (first * second).mean(-1).std() < 2 * 200**-0.5


def test_it_integrates_a_rough_function_better_than_independent_draws():
    members = etpf.Ensemble(randn(128, 1).expand(500, 128, 1))

    def error(noise):
        return (3 * (members.particles + noise)).cos().mean((-2, -1)).std()

    assert error(draws(members)) < 0.7 * error(randn(500, 128, 1, seed=1))


def test_a_stratified_choice_is_unbiased_and_even():
    members, weights = randn(12, 2).expand(4000, 12, 2), randn(12, seed=1).softmax(-1)
    chosen = stratified_choice(members, weights.expand(4000, 12), 5, etpf.Context())
    counts = torch.nn.functional.one_hot(chosen, 12).sum(-2)
    assert_close(counts.double().mean(0), 5 * weights, rtol=0, atol=0.03)
    assert (counts - 5 * weights).abs().max() < 1


def test_it_does_not_depend_on_the_units():
    members = randn(50, 3)
    scaled = etpf.Ensemble(members * tensor([1e-8, 1, 1e8]))
    assert_close(draws(scaled), draws(etpf.Ensemble(members)), rtol=0, atol=1e-9)


def test_round_off_does_not_decide_which_duplicate_gets_which_draw():
    copies = randn(10, 2).repeat(4, 1)
    first, second = (draws(etpf.Ensemble(copies + 1e-15 * randn(40, 2, seed=k))) for k in (1, 2))
    assert_close(first, second, rtol=0, atol=1e-9)
