"""The table of docs/gradients.md, cell by cell, against finite differences."""

import functools
import math

import numpy as np
import pytest
import torch
from torch import func
from torch.autograd import gradgradcheck
from torch.distributions import Normal

import torch_etpf as etpf
from tests.manual import ROOT
from tests.oracles import kalman_filter, randn, standardised, still, tensor
from tests.transforms import FIRST, SECOND, backward, differences
from torch_etpf.analysis import stratified

pytestmark = pytest.mark.filterwarnings("ignore::torch_etpf.FilterWarning")

POINT = tensor([0.8, 0.6])
TAPER = etpf.gaspari_cohn(torch.arange(2.0), half_width=1.0)


def filtered(dynamics, likelihood, analysis, members, values, step=1.0, **options):
    model = etpf.Filter(dynamics, likelihood, analysis, **options)
    rows = etpf.Observations(step * np.arange(1, len(values) + 1), values)
    run = model(model.init(members), rows, keep=["log_likelihood", "mean"])
    return run.log_likelihood.sum() + run.mean[-1].sum()


def mapped(analysis, bend=lambda x: x.flip(-1).mul(2).sin()):
    def function(p):
        dynamics = etpf.MapDynamics(lambda t, x: p[0] * x + bend(x), noise=etpf.GaussianNoise(p[1]))
        values = tensor([[0.9, -0.2], [0.1, 1.1]])
        return filtered(dynamics, etpf.GaussianLikelihood(p[1]), analysis, randn(16, 2), values)

    return function


def two_modes(analysis):
    def function(p):
        dynamics = etpf.MapDynamics(lambda t, x: p[0] * x + 0.3, noise=etpf.GaussianNoise(0.05))
        squares = etpf.GaussianLikelihood(p[1], operator=torch.square)
        return filtered(dynamics, squares, analysis, 2 * randn(40, 1), tensor([[4.0], [3.0]]))

    return function


def integrated(method, **options):
    def function(p):
        field = etpf.ODEDynamics(lambda t, x: p[0] * x.flip(-1).sin(), 0.05, method, **options)
        errors, values = etpf.GaussianLikelihood(p[1]), randn(2, 2, seed=1)
        return filtered(field, errors, etpf.ESRF(), randn(6, 2), values, step=0.05)

    return function


def black_box(p):
    dynamics = etpf.MapDynamics(etpf.BlackBox(lambda t, x: np.sin(x)))
    errors = etpf.GaussianLikelihood(p[1])
    return filtered(dynamics, errors, etpf.ESRF(), p[0] * randn(6, 2), randn(2, 2, seed=1))


exact = functools.partial(etpf.EnsembleTransform, gradient="exact")
ROWS = {
    "The default, on a linear Gaussian model": mapped(None, lambda x: 0.3 * x.flip(-1)),
    "The default, on any other": two_modes(None),
    '`Recommended(gradient="exact")`': two_modes(etpf.Recommended(gradient="exact")),
    "`EnsembleTransform()`": mapped(etpf.EnsembleTransform()),
    '`EnsembleTransform(gradient="exact")`': mapped(exact(second_order=True)),
    "The same with `SinkhornCoupling`": mapped(exact(etpf.SinkhornCoupling(0.1))),
    "`ESRF`": mapped(etpf.ESRF()),
    "`EnKF`": mapped(etpf.EnKF()),
    "`RankHistogramFilter`": mapped(etpf.RankHistogramFilter()),
    "`Localized(ESRF(), taper)`": mapped(etpf.Localized(etpf.ESRF(), TAPER)),
    'Resampling with `gradient="score"`': mapped(etpf.TransportResampling(gradient="score")),
    "Resampling without it": mapped(etpf.Resampling()),
    "An ODE by an explicit method with fixed steps": integrated("rk4"),
    "An ODE by an adaptive method": integrated("dopri5"),
    "An ODE by an implicit method": integrated("implicit_midpoint"),
    "An ODE with `checkpoint=True`": integrated("rk4", checkpoint=True),
    "An ODE with `adjoint=True`": integrated("rk4", adjoint=True),
    "A `BlackBox`": black_box,
}
# Each column's order, and the ways that it stands for.
COLUMNS = {
    "`backward`": (1, [backward]),
    "Second derivatives": (2, [SECOND["hessian"]]),
    "Forward mode": (1, [FIRST["dual"]]),
    "`torch.func`": (1, [FIRST["func.grad"], FIRST["func.jacrev"]]),
    "`torch.func.hessian`": (2, [SECOND["func.hessian"]]),
    "`vmap`": (1, [lambda function, point: func.vmap(function)(torch.stack([point, point]))]),
}
REMEDY = r"(Use|Give|Turn|Write) "


def table():
    page = (ROOT / "docs" / "gradients.md").read_text(encoding="utf-8")
    text = page[page.index("| The run goes through") :].split("\n\n")[0]
    head, _, *rows = ([cell.strip() for cell in row.split("|")[1:-1]] for row in text.split("\n"))
    return {name: dict(zip(head[1:], cells, strict=True)) for name, *cells in rows}


def assert_near(found, expected):
    assert (found - expected).norm() < 1e-6 * expected.norm()


def test_every_cell_has_a_check():
    assert list(table()) == list(ROWS)
    assert all(list(cells) == list(COLUMNS) for cells in table().values())


@pytest.mark.parametrize("name", ROWS)
def test_a_row_of_the_table(name):
    function, slope = ROWS[name], functools.partial(backward, ROWS[name])

    @functools.cache
    def expected(order, cell):
        if cell == "Yes":
            return differences(function if order == 1 else slope, POINT)
        # test_score_gradient.py and test_gradients.py hold these to a grid and a Kalman filter.
        assert cell in ("Surrogate", "Estimate")
        return slope(POINT) if order == 1 else SECOND["hessian"](function, POINT)

    for column, cell in table()[name].items():
        order, ways = COLUMNS[column]
        for way in ways:
            if cell == "No":
                with pytest.raises(RuntimeError, match=REMEDY):
                    way(function, POINT)
            else:
                assert_near(way(function, POINT), expected(order, cell))


def volatility(p):
    dynamics = etpf.MapDynamics(lambda t, x: p[0] * x, noise=etpf.GaussianNoise(0.1))
    returns = etpf.DistributionLikelihood(lambda x: Normal(0.0, p[1] * (x / 2).exp()))
    return filtered(dynamics, returns, SMOOTH, randn(30, 1), 2 * randn(3, 1, seed=2))


def ricker(p):
    """Kalman steps and noise take these members below zero, from where they are mirrored."""
    growth = etpf.MapDynamics(
        lambda t, x: x * (p[0] * (1 - x)).exp(), noise=etpf.GaussianNoise(0.1 * p[1])
    )
    members, values = 0.3 * randn(40, 2).abs(), tensor([[-0.5, 0.1], [-1.0, 0.3], [0.0, -0.4]])
    kinds = {"a": "positive", "b": "positive"}
    return filtered(
        growth, etpf.GaussianLikelihood(p[1]), SMOOTH, members, values, components=kinds
    )


def pendulum(p):
    def swing(t, x):
        return torch.stack([x[..., 0] + x[..., 1], x[..., 1] - p[0] * x[..., 0].sin()], -1)

    compass = etpf.GaussianLikelihood(p[1], operator=lambda x: x[..., :1], period=2 * math.pi)
    dynamics = etpf.MapDynamics(swing, noise=etpf.GaussianNoise(0.05))
    values, kinds = tensor([[3.0], [math.nan], [-3.0]]), {"a": "angle", "b": "real"}
    return filtered(dynamics, compass, SMOOTH, randn(30, 2), values, components=kinds)


def compiled_lorenz(p):
    """Its kernels would drop a tangent. The first stretch has none until the noise brings it."""
    noise = etpf.GaussianNoise(p[0])
    dynamics = etpf.ODEDynamics(etpf.Lorenz63(), 0.05, noise=noise, noise_interval=0.05)
    analysis, errors = etpf.Rejuvenated(exact(), 0.2), etpf.GaussianLikelihood(2.0)
    return p[1] * filtered(dynamics, errors, analysis, randn(10, 3), randn(2, 3, seed=1), step=0.1)


SMOOTH = etpf.Recommended(gradient="exact")


@pytest.mark.parametrize("function", [volatility, ricker, pendulum, compiled_lorenz])
def test_other_models_agree_with_finite_differences(function):
    slope = differences(function, POINT)
    for way in ("backward", "dual under no_grad", "func.jacfwd"):
        assert_near(FIRST[way](function, POINT), slope)
    curvature = differences(functools.partial(backward, function), POINT)
    for way in ("hessian", "func.hessian"):
        assert_near(SECOND[way](function, POINT), curvature)


@pytest.mark.parametrize("analysis", [None, etpf.ESRF()], ids=["default", "esrf"])
def test_the_hessian_of_a_linear_model_is_the_kalman_filters(analysis):
    values, members, one = 2 * randn(6, 1, seed=3), standardised(12, 1), np.eye(1)
    noise, errors = etpf.GaussianNoise(etpf.Positive(1.0)), etpf.Positive(1.0)
    model = etpf.Filter(still(noise), etpf.GaussianLikelihood(errors), analysis)
    arguments = model.init(members), etpf.Observations(np.arange(1, 7), values)
    names = [name for name, _ in model.named_parameters()]

    def computed(logs):
        parameters = dict(zip(names, logs, strict=True))
        return func.functional_call(model, parameters, arguments).log_likelihood.sum()

    def kalman(logs):
        q, r = logs.exp().numpy()
        return tensor(kalman_filter(np.zeros(1), one, values, one, q * one, one, r * one)[2].sum())

    expected = differences(lambda logs: differences(kalman, logs, 1e-4), POINT, 1e-4)
    for way in ("hessian", "func.hessian"):
        assert_near(SECOND[way](computed, POINT), expected)
    assert gradgradcheck(computed, POINT.clone().requires_grad_())


@pytest.mark.parametrize("way", SECOND)
def test_no_way_gets_a_second_derivative_of_the_surrogate(way):
    with pytest.raises(RuntimeError, match="'moments' has no second derivative"):
        SECOND[way](ROWS["`EnsembleTransform()`"], POINT)


@pytest.mark.parametrize("way", FIRST)
def test_every_way_gets_the_same_surrogate(way):
    function = ROWS["`EnsembleTransform()`"]
    assert_near(FIRST[way](function, POINT), backward(function, POINT))


def test_vmap_over_members_gives_the_remedy():
    with pytest.raises(RuntimeError, match="batch dimension"):
        func.vmap(lambda members: etpf.Ensemble(members).mean)(randn(2, 5, 1))
    with pytest.raises(RuntimeError, match="batch dimension"):
        func.vmap(etpf.ensemble_transform)(randn(2, 5, 1), randn(2, 5))


@pytest.mark.parametrize("way", ["func.grad", "func.jacfwd"])
def test_a_filter_may_have_its_first_run_under_a_transform(way):
    """What is made once and kept must be made, and must still serve afterwards."""
    stratified._net.cache_clear()
    function = mapped(etpf.Localized(etpf.ESRF(), TAPER))
    assert_near(FIRST[way](function, POINT), differences(function, POINT))
    assert_near(FIRST[way](function, POINT), backward(function, POINT))


def test_the_defaults_forecast_has_the_derivative_of_the_computed_run():
    def function(p):
        dynamics = etpf.MapDynamics(lambda t, x: (p[0] * x).sin(), noise=etpf.GaussianNoise(p[1]))
        model = etpf.Filter(dynamics, etpf.GaussianLikelihood(1.0))
        return model.forecast(model.init(randn(40, 1)), [1, 2, 3], keep=["mean"]).mean[-1].sum()

    assert_near(backward(function, POINT), differences(function, POINT))


@pytest.mark.parametrize("way", ["dual", "func.grad"])
def test_padded_series_with_a_diffusion(way):
    times = [[0.1, 0.4], [0.25], [0.05, 0.1]] * 3
    rows = etpf.Observations.pad([etpf.Observations(own, np.cos(own)) for own in times])

    def function(p):
        noise = etpf.GaussianNoise(diffusion=lambda t, x: p[1] * x.cos() + t)
        dynamics = etpf.ODEDynamics(lambda t, x: t - p[0] * x, 0.1, noise=noise)
        model = etpf.Filter(dynamics, etpf.GaussianLikelihood(0.3), etpf.EnKF())
        return model(model.init(randn(9, 8, 1)), rows).log_likelihood.sum()

    assert_near(FIRST[way](function, POINT), differences(function, POINT))
