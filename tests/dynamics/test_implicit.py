"""The Adams rules, and the iteration that the implicit rules share."""

import math
import warnings

import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from torch.autograd import gradcheck

import torch_etpf as etpf

SINGLE, DOUBLE = torch.float32, torch.float64
ADAMS = ["explicit_adams", "implicit_adams", "fixed_adams"]
IMPLICIT = ["implicit_midpoint", "implicit_adams"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE])
@pytest.mark.parametrize(("end", "tolerance"), [(0.25, 1e-3), (1.0, 0.03)])
@pytest.mark.parametrize("method", ADAMS)
def test_adams_follows_lorenz63(method, end, tolerance, dtype):
    def equations(t, state):
        x, y, z = state
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]

    start = [1.0, 2.0, 20.0]
    expected = solve_ivp(equations, (0, end), start, rtol=1e-9, atol=1e-9).y[:, -1]
    moved = etpf.ODEDynamics(etpf.Lorenz63(), 0.01, method)(
        torch.tensor(start, dtype=dtype), 0, end
    )
    assert moved.tolist() == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("method", ADAMS[:2])
def test_adams_has_order_four(method):
    def error(step):
        moved = etpf.ODEDynamics(lambda t, x: x * t, step, method)([1.0], 0, 2)
        return moved.item() - math.exp(2)

    assert math.log2(error(0.02) / error(0.01)) == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE])
@pytest.mark.parametrize("end", [0.25, 0.5])
def test_explicit_adams_warns_of_long_steps_on_lorenz63(end, dtype):
    draws = torch.randn(50, 3, dtype=dtype, generator=torch.Generator().manual_seed(0))
    reference = etpf.ODEDynamics(etpf.Lorenz63(), 0.01, "rk4")
    members = reference(5 * draws, 0, 5)
    expected = reference(members, 0, end)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        short = etpf.ODEDynamics(etpf.Lorenz63(), 0.01, "explicit_adams")(members, 0, end)
    with pytest.warns(etpf.FilterWarning, match="smaller step_size"):
        long = etpf.ODEDynamics(etpf.Lorenz63(), 0.05, "explicit_adams")(members, 0, end)
    assert (short - expected).abs().max() < 0.1
    assert (long - expected).abs().max() > 5


@pytest.mark.filterwarnings("error")
def test_explicit_adams_watches_each_component_of_each_live_entry():
    # The rule is stable on a decay while rate·step < 0.3.
    rates = torch.tensor([[[1.0, 2.5]], [[1.0, 5.0]]], dtype=DOUBLE)
    dynamics = etpf.ODEDynamics(lambda t, x: t.sin() - rates * x, 0.1, "explicit_adams")
    x = torch.tensor([1e9, 1.0], dtype=DOUBLE).expand(2, 1, 2)
    with pytest.warns(etpf.FilterWarning, match="smaller step_size"):
        dynamics(x, 0, 3)
    dynamics(x, 0, 3, etpf.Context(failed=torch.tensor([False, True])))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rate", [0.0, 1.0, 2.5])
@pytest.mark.parametrize("width", [0.1, 0.2, math.inf])
def test_explicit_adams_does_not_take_a_switch_for_instability(rate, width):
    starts = torch.arange(0.025, 1, 0.05, dtype=DOUBLE)[:, None, None]

    def field(t, x):
        return ((starts <= t) & (t < starts + width)).double() - rate * x

    etpf.ODEDynamics(field, 0.1, "explicit_adams")(torch.zeros_like(starts), 0, 1)


@pytest.mark.parametrize("count", [1, 2, 3, 4, 5])
def test_explicit_adams_is_exact_for_a_cubic_in_any_number_of_steps(count):
    moved = etpf.ODEDynamics(lambda t, x: x * 0 + 4 * t**3, 0.1, "explicit_adams")(
        [1.0], 1, 1 + 0.1 * count
    )
    assert moved.item() == pytest.approx((1 + 0.1 * count) ** 4, rel=1e-11)


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_implicit_adams_takes_any_number_of_steps(count):
    moved = etpf.ODEDynamics(lambda t, x: -x, 0.05, "implicit_adams")([1.0], 0, 0.05 * count)
    assert moved.item() == pytest.approx(math.exp(-0.05 * count), rel=1e-7)


@pytest.mark.parametrize("rate", [27.5, math.nan])
def test_implicit_adams_names_the_entry_that_does_not_converge(rate):
    rates = torch.tensor([1.0, rate], dtype=DOUBLE)[:, None, None]
    dynamics = etpf.ODEDynamics(lambda t, x: -rates * x, 0.1, "implicit_adams")
    x = torch.ones(2, 1, 1, dtype=DOUBLE)
    with pytest.raises(etpf.NumericalError, match="adams step did not converge") as caught:
        dynamics(x, 0, 1)
    assert caught.value.entries.tolist() == [False, True]
    moved = dynamics(x, 0, 1, etpf.Context(failed=caught.value.entries))
    assert moved[0].item() == pytest.approx(math.exp(-1), rel=1e-5)


@pytest.mark.parametrize("settings", [{}, {"checkpoint": True}, {"adjoint": True}])
@pytest.mark.parametrize("method", ADAMS[:2])
def test_adams_gradients_match_finite_differences(method, settings):
    def forecast(x, rate):
        dynamics = etpf.ODEDynamics(lambda t, x: t - rate * x.sin(), 0.02, method, **settings)
        return dynamics(x, 0, 0.12)

    x, rate = torch.randn(2, 1, dtype=DOUBLE), torch.tensor(2.0, dtype=DOUBLE)
    assert gradcheck(forecast, (x.requires_grad_(), rate.requires_grad_()), rtol=1e-4)


def tf32(x):
    """Rounded to ten bits of mantissa."""
    return ((x.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(SINGLE)


class CoarseProduct(torch.autograd.Function):
    """x @ matrix as a GPU computes it under TF32, also in the backward pass."""

    @staticmethod
    def forward(ctx, x, matrix):
        ctx.matrix = tf32(matrix)
        return tf32(x) @ ctx.matrix

    @staticmethod
    def backward(ctx, grad):
        return tf32(grad) @ ctx.matrix.T, None


def rotation(size):
    matrix = torch.randn(size, size) / size**0.5
    return matrix - matrix.T


@pytest.mark.parametrize("members", [1, 200])
@pytest.mark.parametrize("method", IMPLICIT)
def test_the_iteration_converges_under_tf32(method, members):
    matrix, x, calls = rotation(16), torch.randn(members, 16, requires_grad=True), []

    def field(t, x):
        calls.append(t)
        return CoarseProduct.apply(x, matrix)

    moved = etpf.ODEDynamics(field, 0.05, method)(x, 0, 1)
    moved.sum().backward()
    flow = torch.from_numpy(expm(matrix.numpy()))
    torch.testing.assert_close(moved, x @ flow, atol=0.02, rtol=0)
    torch.testing.assert_close(x.grad, flow.sum(1).expand_as(x), atol=0.02, rtol=0)
    assert len(calls) < 20 * 25


def test_float64_members_converge_in_a_float32_field():
    matrix, x = rotation(16), torch.randn(2000, 16, dtype=DOUBLE)
    moved = etpf.ODEDynamics(lambda t, x: x.float() @ matrix, 0.2, "implicit_midpoint")(x, 0, 2)
    torch.testing.assert_close(moved.norm(dim=-1), x.norm(dim=-1), atol=0, rtol=1e-6)


def test_rounding_that_swamps_the_slope_is_named():
    matrix = rotation(4)
    dynamics = etpf.ODEDynamics(
        lambda t, x: CoarseProduct.apply(x, matrix) - 300 * matrix.sum(0), 0.2, "implicit_midpoint"
    )
    with pytest.raises(etpf.NumericalError, match="TF32"):
        dynamics(300 + torch.randn(200, 4), 0, 1)


@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE])
@pytest.mark.parametrize(
    "field",
    [
        lambda t, x: -20 * (x - 100),
        lambda t, x: -21 * (x - 100),
        lambda t, x: -torch.tanh(100 * (x - 100)),
    ],
    ids=["neutral", "growing", "saturating"],
)
def test_a_small_swing_is_not_taken_for_rounding(field, dtype):
    dynamics = etpf.ODEDynamics(field, 0.1, "implicit_midpoint")
    with pytest.raises(etpf.NumericalError, match="did not converge"):
        dynamics(torch.full((1, 1), 100.01, dtype=dtype), 0, 0.1)
