"""GaussianLikelihood(period=): its density, and every layer against the unwrapped twin."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.testing import assert_close

import torch_etpf as etpf
from tests.analysis.catalogue import ANALYSES
from tests.emulated_device import DEVICE, emulated_device
from tests.experiments.support import command, write_config
from tests.oracles import kalman_filter, randn, standardised, still, tensor
from torch_etpf.core.angles import TURN, wrapped
from torch_etpf.likelihood.bound_gaussian import around_angles

PERIOD = [TURN, math.inf, TURN]
CORRELATED = np.array([[1.0, 0.5, -0.3], [0.5, 2.0, 0.2], [-0.3, 0.2, 0.6]])


def sensor(x):
    return torch.where(tensor(PERIOD).isfinite(), wrapped(x), x)


def summed(errors, covariance):
    """The wrapped normal log-density under PERIOD, as a long sum. NaN is missing."""
    seen = ~np.isnan(errors[0])
    turns = [
        range(-12, 13) if there and one == TURN else [0]
        for one, there in zip(PERIOD, seen, strict=True)
    ]
    shifts = TURN * np.array(list(itertools.product(*turns)))
    law = stats.multivariate_normal(np.zeros(seen.sum()), covariance[np.ix_(seen, seen)])
    return tensor(special.logsumexp(law.logpdf((errors[:, None] + shifts)[..., seen]), -1))


@pytest.mark.parametrize("deviation", [0.01, 0.5, 1.88, 1.89, 4.0, 1e3])
@pytest.mark.parametrize("full", [False, True])
def test_the_density_is_normalised_on_the_circle(deviation, full):
    errors = {"covariance": [[(deviation * 24 / TURN) ** 2]]}
    errors = errors if full else {"variance": errors["covariance"][0]}
    hours = torch.arange(1500, dtype=torch.float64).unsqueeze(-1) * 24 / 1500
    density = etpf.GaussianLikelihood(**errors, period=24).given([55.0]).log_prob(hours).exp()
    assert density.mean().item() * 24 == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize("scale", [0.3, 1.0, 5.0])
@pytest.mark.parametrize("y", [[3.0, 9.0, -20.0], [np.nan, 9.0, 1.0], [3.0, np.nan, 1.0]])
def test_the_density_is_the_wrapped_normal(scale, y):
    x, full = 4 * randn(30, 3), scale * CORRELATED
    errors, own = np.array(y) - x.numpy(), etpf.GaussianLikelihood(7.0, period=PERIOD)
    diagonal = summed(errors, np.diag(full.diagonal()))
    assert_close(own.given(y, variance=full.diagonal()).log_prob(x), diagonal, rtol=1e-12, atol=0)
    bound = own.given(y, covariance=full)
    assert_close(bound.log_prob(x), summed(errors, full))
    assert_close(bound.tempered(0.3).log_prob(x), 0.3 * summed(errors, full))


@pytest.mark.parametrize("full", [False, True])
def test_gradients_agree_with_finite_differences(full):
    def density(x, y, scales):
        covariance = scales.outer(scales) * tensor(CORRELATED)
        errors = {"covariance": covariance} if full else {"variance": covariance.diagonal()}
        gaps = tensor([[0.0, 0.0, 0.0], [np.nan, 0.0, 0.0]])
        return etpf.GaussianLikelihood(1.0, period=PERIOD).given(y + gaps, **errors).log_prob(x)

    inputs = 3 * randn(2, 4, 3), randn(3, seed=1), tensor([0.9, 1.0, 3.0])
    assert torch.autograd.gradcheck(density, [one.requires_grad_() for one in inputs])


def twins(analysis, errors, dtype=torch.float64):
    """Runs of a sensor that wraps and of one that does not, on states that straddle the cut."""
    dynamics = still(etpf.GaussianNoise(0.01))
    start = (tensor([math.pi, 40.0, -math.pi]) + 0.15 * randn(2, 24, 3)).to(dtype)
    ys = tensor([math.pi, 40.0, -math.pi]) + 0.1 * randn(3, 2, 3, seed=1)
    ys[1, 0, 0] = math.nan
    periodic = etpf.GaussianLikelihood(**errors, operator=sensor, period=PERIOD)
    for likelihood, values in ((periodic, sensor(ys)), (etpf.GaussianLikelihood(**errors), ys)):
        model = etpf.Filter(dynamics, likelihood, analysis()).to(dtype)
        yield model(model.init(start, seed=[1, 2]), etpf.Observations([1, 2, 3], values))


def check_twins(*arguments, tolerance=1e-7):
    run, twin = twins(*arguments)
    for name in ("mean", "variance", "log_likelihood", "chi_squared", "effective_size"):
        assert_close(getattr(run, name), getattr(twin, name), rtol=tolerance, atol=tolerance)


LAYERS = {
    **{name: make for name, make in ANALYSES.items() if name != "metropolis"},
    "default": etpf.Recommended,
    "guided": lambda: etpf.Guided(etpf.Resampling()),
    "local hybrid": lambda: etpf.Localized(etpf.Hybrid(ess_floor=0.9), torch.eye(3)),
    "local tempered": lambda: etpf.Localized(ANALYSES["tempered"](), torch.eye(3)),
}


@pytest.mark.filterwarnings("ignore::torch_etpf.FilterWarning")
@pytest.mark.parametrize("name", LAYERS)
def test_a_concentrated_angle_gets_its_twins_result(name):
    check_twins(LAYERS[name], {"variance": 0.02})
    if "local" not in name:
        check_twins(LAYERS[name], {"covariance": 0.02 * CORRELATED})


def test_float32_gets_its_twins_result():
    check_twins(etpf.Recommended, {"variance": 0.02}, torch.float32, tolerance=1e-3)


def test_the_default_is_the_kalman_filter_on_a_turning_phase():
    step, noise = np.array([[1.0, 1.0], [0.0, 1.0]]), np.diag([1e-3, 1e-4])
    dynamics = etpf.MapDynamics(
        lambda t, x: x @ tensor(step).T, noise=etpf.GaussianNoise([1e-3, 1e-4])
    )
    ys = 0.7 * torch.arange(1, 31).double().unsqueeze(-1) + 0.1 * randn(30, 1)
    model = etpf.Filter(
        dynamics, etpf.GaussianLikelihood(0.01, None, lambda x: x[..., 0], period=TURN)
    )
    start = model.init(tensor([0.0, 0.7]) + 0.1 * standardised(40, 2))
    run = model(start, etpf.Observations(range(1, 31), wrapped(ys)))
    means, _, evidence = kalman_filter(
        np.array([0, 0.7]), 0.01 * np.eye(2), ys, step, noise, [[1.0, 0.0]], [[0.01]]
    )
    assert_close(run.mean, tensor(means))
    assert_close(run.log_likelihood, tensor(evidence))


def test_a_kalman_step_keeps_members_together_when_y_lies_opposite():
    prior = etpf.Ensemble(0.2 * standardised(50, 1))
    update = etpf.ESRF()(prior, etpf.GaussianLikelihood(0.04, period=TURN).given([-3.1]))
    assert_close(update.ensemble.mean, tensor([-3.1 / 2]))
    assert_close(update.ensemble.variance, tensor([0.02]))


def test_predictions_that_fill_the_circle_each_go_nearest_to_y():
    x = torch.linspace(-9, 9, 100, dtype=torch.float64).unsqueeze(-1)
    form = etpf.GaussianLikelihood(1.0, period=TURN).given([3.0]).gaussian()
    assert_close(form.whiten(etpf.Ensemble(x))[0], wrapped(3.0 - x))


@pytest.mark.parametrize("deviation", [0.2, 2.0])
@pytest.mark.parametrize("spread", [0.1, 2.0])
def test_guided_takes_errors_and_priors_of_any_width(deviation, spread):
    likelihood = etpf.GaussianLikelihood(deviation**2, period=TURN)
    dynamics = still(etpf.GaussianNoise(spread**2 / 2))
    model = etpf.Filter(dynamics, likelihood, etpf.Guided(etpf.ImportanceWeighting()))
    start = model.init(spread / math.sqrt(2) * randn(20, 500, 1))
    run = model(start, etpf.Observations([1], [0.4 + TURN]))
    images = stats.norm.pdf(0.4 + TURN * np.arange(-4, 5), 0, math.hypot(deviation, spread))
    assert run.log_likelihood.exp().mean().item() == pytest.approx(images.sum(), rel=0.05)


def bearing(x):
    return torch.atan2(x[..., 1], x[..., 0])


@pytest.mark.slow
@pytest.mark.parametrize("deviation", [0.2, 1.5])
@pytest.mark.parametrize("analysis", [etpf.Recommended, etpf.EnsembleTransform])
def test_a_prior_around_the_sensor_gets_the_bayes_update(analysis, deviation):
    grid = np.stack(np.meshgrid(*[np.linspace(-6, 6, 400)] * 2), -1).reshape(-1, 2)
    errors = 3.0 - np.arctan2(grid[:, 1], grid[:, 0]) + TURN * np.arange(-4, 5)[:, None]
    joint = stats.norm.pdf(errors, 0, deviation).sum(0) * stats.norm.pdf(grid).prod(-1)
    likelihood = etpf.GaussianLikelihood(deviation**2, operator=bearing, period=TURN)
    model = etpf.Filter(still(), likelihood, analysis())
    run = model(model.init(randn(16, 300, 2)), etpf.Observations([1], [3.0]))
    assert_close(run.mean[0].mean(0), tensor(joint @ grid / joint.sum()), rtol=0, atol=0.1)
    assert run.log_likelihood.mean().item() == pytest.approx(-math.log(TURN), abs=0.15)


@pytest.mark.filterwarnings("ignore::torch_etpf.FilterWarning")
@pytest.mark.parametrize("name", ["default", "hybrid", "rank histogram", "local recommended"])
def test_an_entry_that_fills_the_circle_leaves_the_others_alone(name):
    likelihood = etpf.GaussianLikelihood(0.3, period=PERIOD)
    model = etpf.Filter(still(etpf.GaussianNoise(0.01)), likelihood, LAYERS[name]())
    start = tensor([0.1, 3.0]).view(2, 1, 1) * randn(2, 40, 3)
    rows = etpf.Observations([1, 2, 3], 0.3 * randn(3, 3, seed=1))
    both = model(model.init(start, seed=[0, 1]), rows)
    for entry in range(2):
        alone = model(model.init(start[entry], seed=entry), rows)
        assert_close(both.mean[:, entry], alone.mean)
        assert_close(both.log_likelihood[:, entry], alone.log_likelihood)


def test_an_entrys_wide_covariance_leaves_the_others_alone():
    x, y = 4 * randn(2, 30, 3), randn(2, 3, seed=1)
    matrices, own = (
        tensor(np.stack([0.1 * CORRELATED, 9 * CORRELATED])),
        etpf.GaussianLikelihood(1.0, period=TURN),
    )
    both = own.given(y, covariance=matrices).log_prob(x)
    assert_close(both[0], own.given(y[0], covariance=matrices[0]).log_prob(x[0]))


def test_samples_follow_the_density():
    likelihood = etpf.GaussianLikelihood(4.0, period=TURN)
    rows = etpf.simulate(still(), likelihood, torch.full((20_000, 1), 3.0).double(), [1])
    grid = torch.arange(100).double().unsqueeze(-1) * TURN / 100
    expected = TURN * (likelihood.given([3.0]).log_prob(grid).exp() * grid[:, 0].cos()).mean()
    assert rows.values.abs().max() <= math.pi
    assert rows.values.cos().mean().item() == pytest.approx(expected.item(), abs=0.02)


def test_it_moves_to_a_device():
    with emulated_device():
        for errors in ({"variance": [0.1, 1.0, 9.0]}, {"covariance": CORRELATED}):
            model = etpf.Filter(still(), etpf.GaussianLikelihood(**errors, period=PERIOD))
            rows = etpf.Observations([1], [[0.0, np.nan, 1.0]]).to(DEVICE)
            run = model.to(DEVICE)(model.init(randn(30, 3).to(DEVICE)), rows)
            assert run.log_likelihood.isfinite().all() and run.chi_squared.isfinite().all()


def test_only_a_period_is_stored():
    assert etpf.GaussianLikelihood(1.0).period is None
    assert not etpf.GaussianLikelihood(1.0).state_dict()
    assert etpf.GaussianLikelihood(1.0, period=360).state_dict() == {"period": 360.0}


def test_a_subclass_may_have_a_period_of_another_kind():
    class Seasonal(etpf.GaussianLikelihood):
        def __init__(self):
            super().__init__(1.0)
            self.period = 12

    x = 20 * randn(5, 1)
    assert_close(Seasonal().given([0.0]).log_prob(x), tensor(stats.norm.logpdf(x[:, 0])))


@pytest.mark.parametrize("period", [0, -1.0, math.nan, [], [[1.0]], "pi", etpf.Positive(1.0)])
def test_a_bad_period_is_an_error(period):
    with pytest.raises(ValueError, match="period"):
        etpf.GaussianLikelihood(1.0, period=period)


def test_periods_that_do_not_fit_are_an_error():
    with pytest.raises(ValueError, match="3 periods, but the observation has 2"):
        etpf.GaussianLikelihood(1.0, period=PERIOD).given([0.0, 0.0])
    wide = etpf.GaussianLikelihood(covariance=1e4 * CORRELATED, period=TURN)
    with pytest.raises(ValueError, match=r"too wide.*variance per component"):
        wide.given([0.0] * 3).log_prob(randn(4, 3))


@pytest.mark.slow
def test_a_config_takes_a_period(tmp_path):
    likelihood = {"type": "GaussianLikelihood", "variance": 1.0, "period": [360, math.inf]}
    config = write_config(tmp_path, likelihood=likelihood)
    command("run", config, "--out", tmp_path / "out")
    command("run", config, "--out", tmp_path / "out", "--resume")


def test_a_state_that_is_seen_directly_lends_its_angles():
    x, y = 4 * randn(9, 3), [3.0, 1.0, np.nan]
    for errors in ({"variance": 0.5}, {"covariance": CORRELATED}):
        lent = around_angles(etpf.GaussianLikelihood(**errors).given(y), (0, 2))
        own = etpf.GaussianLikelihood(**errors, period=PERIOD).given(y)
        assert lent.log_prob(x).equal(own.log_prob(x))
    for likelihood in (
        etpf.GaussianLikelihood(0.5, period=math.inf),
        etpf.GaussianLikelihood(0.5, operator=torch.sin),
        etpf.DistributionLikelihood(lambda x: torch.distributions.Normal(x, 1.0)),
    ):
        bound = likelihood.given(y)
        assert around_angles(bound, (0, 2)) is bound
