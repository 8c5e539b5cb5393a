import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Gamma, Laplace, Normal, Poisson

import torch_etpf as etpf
from scripts import bounds
from tests.analysis.catalogue import ANALYSES
from tests.oracles import kalman_filter, randn, standardised, still, tensor

REFLECTING = pytest.mark.filterwarnings("ignore:The model often takes")


def rows(values):
    return etpf.Observations(range(1, len(values) + 1), tensor(values).reshape(len(values), -1))


EVENTS = rows([float(row in (4, 12)) for row in range(20)])


@pytest.mark.filterwarnings("error")
def test_a_poisson_rate_gets_its_gamma_posterior():
    model = etpf.Filter(still(), etpf.DistributionLikelihood(Poisson), components={"r": "positive"})
    run = model(model.init(stats.expon.rvs(size=(8, 500, 1), random_state=0)), EVENTS)
    exact = stats.gamma(3, scale=1 / 21)
    assert run.mean[-1].mean() == pytest.approx(exact.mean(), rel=0.03)
    assert run.variance[-1].mean() == pytest.approx(exact.var(), rel=0.1)
    assert run.log_likelihood.sum(0).mean() == pytest.approx(math.log(2 / 21**3), abs=0.1)
    members = run.state.ensemble
    lowest = (members.weights * (members.particles[..., 0] < exact.ppf(0.05))).sum(-1)
    assert 0.03 < lowest.mean() < 0.08


def test_an_undeclared_rate_gets_an_error_that_names_the_remedy():
    model = etpf.Filter(still(), etpf.DistributionLikelihood(Poisson))
    with pytest.raises(ValueError, match=r"Filter\(components="):
        model(model.init(stats.expon.rvs(size=(500, 1), random_state=0)), EVENTS)


@pytest.mark.slow
@REFLECTING
@pytest.mark.parametrize("name", bounds.CASES)
def test_the_default_agrees_with_a_grid_at_a_bound(name):
    errors = bounds.errors(bounds.CASES[name], etpf.Recommended(), members=500, seeds=8)
    assert errors.mean < 0.15 and errors.deviation < 0.1
    assert abs(errors.bias) < 0.3


@pytest.mark.filterwarnings("error")
def test_a_distant_bound_leaves_the_kalman_filter_exact():
    ys, one = 50 + randn(20, 1), np.eye(1)
    model = etpf.Filter(
        still(etpf.GaussianNoise(0.2)), etpf.GaussianLikelihood(1.0), components={"x": "positive"}
    )
    run = model(model.init(50 + standardised(20, 1)), rows(ys.tolist()))
    means, _, evidence = kalman_filter(50 * one[0], one, ys, one, 0.2 * one, one, one)
    np.testing.assert_allclose(run.mean, means, atol=1e-8)
    np.testing.assert_allclose(run.log_likelihood, evidence, atol=1e-8)
    assert run.brought_back == 0


def test_a_reading_beyond_the_bound_draws_the_members_to_it():
    """Mirroring a Kalman step would leave them as far inside as the reading is outside."""
    model = etpf.Filter(still(), etpf.GaussianLikelihood(0.01), components={"x": "positive"})
    members = stats.truncnorm.rvs(-2, np.inf, 1, 0.5, size=(8, 1000, 1), random_state=0)
    exact = stats.truncnorm(0.25 * 104**0.5, np.inf, -0.25, 104**-0.5)
    assert model(model.init(members), rows([-0.3])).mean.mean() == pytest.approx(
        exact.mean(), abs=0.015
    )


@pytest.mark.filterwarnings("ignore::torch_etpf.FilterWarning")
@pytest.mark.parametrize("name", ANALYSES)
def test_no_analysis_shows_the_model_a_value_out_of_range(name):
    seen = []

    def watched(x):
        seen.append(x.detach().reshape(-1, 3).clone())
        return x

    dynamics = etpf.MapDynamics(lambda t, x: 0.9 * watched(x), 0.5, etpf.GaussianNoise(0.05))
    kinds = {"a": "positive", "b": (0, 0.2), "c": (None, 1)}
    likelihood = etpf.GaussianLikelihood(0.05, operator=watched)
    model = etpf.Filter(dynamics, likelihood, ANALYSES[name](), components=kinds)
    start = torch.rand(30, 3, dtype=torch.float64) * tensor([1, 0.2, 1])
    run = model(model.init(start), rows([[0.0, 0.2, 1.0]] * 4), keep=["particles", "chi_squared"])
    members = torch.cat([*seen, *run.particles])
    assert (members[:, :2] > 0).all() and (members[:, 1:] < tensor([0.2, 1])).all()


def test_a_solver_shows_the_field_no_value_out_of_range():
    dynamics = etpf.ODEDynamics(lambda t, x: -x.sqrt(), 0.1, "rk4")
    model = etpf.Filter(dynamics, etpf.GaussianLikelihood(1.0), components={"store": "positive"})
    start = tensor([1.0, *[9.0] * 9])[:, None]
    members = model.forecast(model.init(start), [1.0, 3.0], keep=["particles"]).particles
    # Torricelli's law: the root of the level falls by t/2, until the tank is empty.
    torch.testing.assert_close(
        members[:, :2, 0], tensor([[0.25, 6.25], [0, 2.25]]), atol=0.01, rtol=0
    )


def test_the_default_keeps_a_total_of_positive_components():
    def step(t, x):
        flows = torch.stack([1.5 * x[..., 0] * x[..., 1], 0.4 * x[..., 1]], -1)
        return x + 0.5 * flows @ tensor([[-1, 1, 0], [0, -1, 1]])

    likelihood = etpf.GaussianLikelihood(1e-4, operator=lambda x: x[..., 1:2])
    model = etpf.Filter(
        etpf.MapDynamics(step), likelihood, components=dict.fromkeys("SIR", "positive")
    )
    data = etpf.simulate(model.dynamics, likelihood, [0.997, 0.002, 0.001], range(1, 21))
    start = stats.dirichlet.rvs([30, 0.5, 0.5], 100, random_state=0)
    members = model(model.init(start), data, keep=["particles"]).particles
    assert members.min() >= 0
    assert (members.sum(-1) - 1).abs().max() < 1e-8


@pytest.mark.filterwarnings("error")
def test_members_that_leave_are_counted_and_frequent_ones_warned_of():
    dynamics = etpf.MapDynamics(lambda t, x: x - tensor([0.0, 1.0]))
    model = etpf.Filter(
        dynamics, etpf.GaussianLikelihood(1.0), components={"a": "real", "b": (0, 99)}
    )
    levels = torch.stack([torch.arange(20.0) + 0.75, torch.full((20,), 50.0)]).double()
    state = model.init(levels.unsqueeze(-1).expand(2, 20, 2))
    run = model.forecast(state, [1.0], keep=["particles"])
    assert run.brought_back.tolist() == [1, 0]
    assert run.particles[0, 0, 0].tolist() == [0.75, 0.25]
    with pytest.warns(etpf.FilterWarning, match="often takes 'b'.*batch entry 0") as caught:
        run = model.forecast(run.state, range(2, 11))
    assert len(caught) == 1
    assert etpf.FilterState.from_dict(run.state.to_dict()).brought_back.tolist() == [55, 0]


@REFLECTING
def test_noise_far_wider_than_an_interval_fills_it_evenly():
    model = etpf.Filter(
        still(etpf.GaussianNoise(25.0)), etpf.GaussianLikelihood(1.0), components={"p": (2, 3)}
    )
    members = model.forecast(model.init(torch.full((2000, 1), 2.1)), [1.0]).state.ensemble.particles
    assert stats.kstest(members[:, 0], stats.uniform(2, 1).cdf).pvalue > 0.01


def test_an_overflow_is_not_hidden_by_a_bound():
    for kind in ("count", (0, 1)):
        dynamics = etpf.MapDynamics(lambda t, x: x - torch.inf)
        model = etpf.Filter(dynamics, etpf.GaussianLikelihood(1.0), components={"x": kind})
        with pytest.raises(etpf.NumericalError, match="not finite"):
            model.forecast(model.init(torch.ones(5, 1)), [1.0])


@REFLECTING
def test_the_exact_gradient_at_a_bound_is_that_of_finite_differences():
    start = torch.rand(12, 1, dtype=torch.float64)

    def log_likelihood(decay):
        dynamics = etpf.MapDynamics(lambda t, x: decay * x, noise=etpf.GaussianNoise(0.1))
        analysis = etpf.Recommended(gradient="exact")
        model = etpf.Filter(
            dynamics, etpf.GaussianLikelihood(0.05), analysis, components={"x": "positive"}
        )
        return model(model.init(start), rows([0.1, 0.0, 0.3])).log_likelihood.sum()

    assert torch.autograd.gradcheck(
        log_likelihood, tensor(0.7).requires_grad_(), eps=1e-7, atol=1e-4
    )


def test_a_localised_rate_stays_positive():
    likelihood, kinds = etpf.DistributionLikelihood(Poisson), dict.fromkeys("abc", "positive")
    model = etpf.Filter(
        still(), likelihood, etpf.Localized(etpf.Recommended(), torch.eye(3)), components=kinds
    )
    members = stats.expon.rvs(size=(200, 3), random_state=0) * 30
    run = model(model.init(members), rows([[0.0, 1.0, 4.0]] * 5))
    exact = tensor([1, 6, 21]) / (5 + 1 / 30)
    assert ((run.mean[-1] - exact).abs() < 0.7 * (exact / 5).sqrt()).all()


def test_a_kalman_step_past_the_bound_gets_a_warning():
    likelihood = etpf.GaussianLikelihood(0.01)
    model = etpf.Filter(still(), likelihood, etpf.ESRF(), components={"store": "positive"})
    with pytest.warns(etpf.FilterWarning, match="mean of 'store' beyond its bound"):
        run = model(model.init(torch.rand(20, 1)), rows([-0.5]))
    assert run.state.ensemble.particles.min() > 0


def test_a_localised_operator_keeps_its_rates_valid():
    likelihood = etpf.DistributionLikelihood(Poisson, operator=lambda x: 2 * x[..., :1])
    analysis = etpf.Localized(etpf.Recommended(), torch.ones(1, 1))
    model = etpf.Filter(still(), likelihood, analysis, components={"x": "positive"})
    run = model(model.init(stats.expon.rvs(size=(200, 1), random_state=0) * 15), rows([0.0] * 5))
    assert run.mean[-1] == pytest.approx(1 / (10 + 1 / 15), rel=0.7)


def test_a_bound_elsewhere_leaves_a_localised_real_component_free():
    likelihood = etpf.DistributionLikelihood(lambda z: Laplace(z, 0.05), lambda x: x[..., :1])
    analysis = etpf.Localized(etpf.Tempered(etpf.ESRF()), tensor([[1.0], [0.0]]))
    model = etpf.Filter(still(), likelihood, analysis, components={"T": "real", "k": (0, 1)})
    members = tensor([2, 0.5]) + tensor([0.7, 0.01]) * standardised(50, 2)
    assert members.min() > 0
    assert model(model.init(members), rows([-0.5])).mean[0, 0] == pytest.approx(-0.474, abs=0.02)


def test_an_empty_population_stays_empty():
    """Half of the members are at 0, and the others grow to 1, which the readings rule out."""

    def grow(t, x, context):
        return x * (0.4 * (1 - x) + 0.05 * context.normal("shocks", x.shape, x)).exp()

    likelihood, ys = etpf.GaussianLikelihood(0.09), 0.3 * randn(30, seed=2)
    model = etpf.Filter(etpf.MapDynamics(grow), likelihood, components={"n": "positive"})
    start = 0.01 + 0.04 * torch.rand(2, 100, 1, dtype=torch.float64)
    start[0, ::2] = 0
    run = model(model.init(start, seed=[0, 1]), rows(ys.tolist()))
    exact = math.log(0.5) + stats.norm.logpdf(ys, 0, 0.3).sum()
    assert run.log_likelihood[:, 0].sum() == pytest.approx(exact, abs=0.05)
    assert run.mean[-1, 0] < 1e-12
    torch.testing.assert_close(
        run.mean[:, 1], model(model.init(start[1], seed=1), rows(ys.tolist())).mean
    )


def test_a_store_that_overflows_can_be_trained():
    inflow = tensor(0.3).requires_grad_()
    dynamics = etpf.MapDynamics(lambda t, x: (x + inflow * x.flip(-1)).clamp(0, 1))
    model = etpf.Filter(
        dynamics, etpf.GaussianLikelihood(0.02), components={"a": (0, 1), "b": (0, 1)}
    )
    run = model(
        model.init(torch.rand(200, 2, dtype=torch.float64)), rows([[0.9, 0.2], [1, 0.3], [1, 0.4]])
    )
    run.log_likelihood.sum().backward()
    assert (run.state.ensemble.particles[:, 0] == 1).sum() > 50
    assert -100 < inflow.grad < 0


@pytest.mark.slow
def test_a_density_with_a_pole_has_an_unbiased_evidence():
    """A variance that is drawn afresh in every row makes each reading's law a known integral."""
    dynamics = etpf.MapDynamics(lambda t, x, context: context.sample("v", Gamma(0 * x + 0.3, 1.0)))
    likelihood = etpf.DistributionLikelihood(lambda v: Normal(0, v.sqrt()))
    ys = [0.002, 0.5, -0.004, 0.01, 1.5, 0.003]
    variances = stats.gamma(0.3).ppf((np.arange(10**6) + 0.5) / 10**6)
    exact = sum(np.log(stats.norm.pdf(y, 0, variances**0.5).mean()) for y in ys)
    model = etpf.Filter(dynamics, likelihood, components={"v": "positive"})
    run = model(model.init(torch.rand(8, 1000, 1, dtype=torch.float64)), rows(ys))
    assert run.log_likelihood.sum(0).mean() == pytest.approx(exact, abs=0.3)


@pytest.mark.slow
@REFLECTING
def test_guided_noise_covers_the_reflected_paths():
    case = bounds.CASES["the same, sharply seen"]
    errors = bounds.errors(case, etpf.Guided(etpf.Resampling()), members=1000, seeds=8)
    assert abs(errors.bias) < 0.3 and errors.mean < 0.1


def test_float32_members_stay_so_under_another_default_dtype():
    model = etpf.Filter(still(), etpf.DistributionLikelihood(Poisson), components={"r": "positive"})
    state, usual = model.init(torch.rand(50, 1, dtype=torch.float32)), torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        assert model(state, EVENTS).state.ensemble.particles.dtype == torch.float32
    finally:
        torch.set_default_dtype(usual)
