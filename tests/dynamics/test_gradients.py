import math
import weakref

import pytest
import torch
from torch import nn
from torch.autograd import gradcheck

import torch_etpf as etpf

DOUBLE = torch.float64


def learnable(value):
    return torch.tensor(value, dtype=DOUBLE, requires_grad=True)


@pytest.mark.slow
@pytest.mark.parametrize("checkpoint", [False, True])
@pytest.mark.parametrize("method", ["midpoint", "implicit_midpoint"])
def test_lorenz63_gradients_match_finite_differences(method, checkpoint):
    def forecast(x, sigma, rho, beta):
        field = etpf.Lorenz63(sigma, rho, beta)
        return etpf.ODEDynamics(field, 0.02, method, checkpoint=checkpoint)(x, 0, 0.06)

    x = (5 * torch.randn(2, 40, 3, dtype=DOUBLE)).requires_grad_()
    settings = learnable(10.0), learnable([28.0, 20.0]), learnable(2.0)
    assert gradcheck(forecast, (x, *settings), fast_mode=True)


def test_the_other_models_gradients_match_finite_differences():
    def forecasts(x, forcing, rates):
        fields = etpf.Lorenz96(forcing), etpf.LotkaVolterra(*rates)
        return tuple(etpf.ODEDynamics(field, 0.05, "rk4")(x, 0, 0.1) for field in fields)

    x = torch.rand(3, 2, dtype=DOUBLE, requires_grad=True)
    assert gradcheck(forecasts, (x, learnable([8.0, 7.0]), learnable([1.0, 0.5, 0.8, 0.2])))


def test_the_implicit_gradient_is_right_where_the_iteration_stops_at_once():
    x = learnable([[0.0]])
    etpf.ODEDynamics(lambda t, x: -10 * x, 0.1, "implicit_midpoint")(x, 0, 0.1).backward()
    assert x.grad.item() == pytest.approx(1 / 3, rel=1e-10)


def test_an_implicit_gradient_that_does_not_converge_is_an_error():
    moved = etpf.ODEDynamics(lambda t, x: -30 * x, 0.1, "implicit_midpoint")(
        learnable([[0.0]]), 0, 0.1
    )
    with pytest.raises(etpf.NumericalError, match="gradient did not converge"):
        moved.backward()


def test_the_implicit_rule_takes_a_field_that_ignores_the_state():
    speed = learnable(2.0)
    dynamics = etpf.ODEDynamics(lambda t, x: speed.expand_as(x), 0.1, "implicit_midpoint")
    dynamics(torch.zeros(1, 1, dtype=DOUBLE), 0, 0.3).backward()
    assert speed.grad.item() == pytest.approx(0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"method": "rk4", "adjoint": True},
        {"method": "dopri5", "adjoint": True},
        {"method": "dopri5", "checkpoint": True},
        {"method": "dopri5"},
    ],
)
def test_gradients_reach_captured_tensors_and_inputs(settings):
    log_rate, drive, x = learnable(0.3), learnable([0.7]), learnable([[2.0]])
    rate = log_rate.exp()
    dynamics = etpf.ODEDynamics(lambda t, x, inputs: inputs - rate * x, 0.05, **settings)
    moved = dynamics(x, 3.0, 3.5, etpf.Context(inputs=drive))
    found = torch.autograd.grad(moved, (log_rate, drive, x), retain_graph=True)
    exact = drive / rate + (x - drive / rate) * torch.exp(-rate * 0.5)
    expected = torch.autograd.grad(exact, (log_rate, drive, x))
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)


@pytest.mark.slow
def test_the_adjoint_stays_right_where_integrating_backwards_is_unstable():
    level = learnable(2.0)
    dynamics = etpf.ODEDynamics(lambda t, x: 20 * (level - x**2), 0.005, "rk4", adjoint=True)
    dynamics(torch.ones(1, 1, dtype=DOUBLE), 0, 1).backward()
    assert level.grad.item() == pytest.approx(0.5 / 2**0.5, rel=1e-3)


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, 3)).double()

    def forward(self, t, x):
        return self.layers(x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("option", "tolerance"), [({"adjoint": True}, 1e-6), ({"checkpoint": True}, 1e-13)]
)
def test_saving_memory_keeps_the_gradient_also_with_noise(option, tolerance):
    field, x = Network(), torch.randn(20, 3, dtype=DOUBLE)

    def gradient_and_saved_numbers(**settings):
        torch.manual_seed(1)
        noise = etpf.GaussianNoise(etpf.Positive(0.1))
        dynamics = etpf.ODEDynamics(field, 0.02, "rk4", noise, noise_interval=0.2, **settings)
        alive = weakref.WeakSet()

        def pack(tensor):
            alive.add(saved := tensor.detach())
            return saved

        with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
            loss = dynamics(x, 0, 0.4).square().sum()
        size = sum(tensor.numel() for tensor in alive)
        return torch.autograd.grad(loss, list(dynamics.parameters())), size

    expected, plain_size = gradient_and_saved_numbers()
    found, size = gradient_and_saved_numbers(**option)
    torch.testing.assert_close(found, expected, atol=tolerance, rtol=tolerance)
    assert 0 < size < plain_size / 20


@pytest.mark.parametrize("option", ["adjoint", "checkpoint"])
def test_parameters_that_are_swapped_before_the_backward_pass_are_refused(option):
    dynamics = etpf.ODEDynamics(Network(), 0.1, **{option: True})
    swapped = {name: 2 * value for name, value in dynamics.named_parameters()}
    moved = torch.func.functional_call(dynamics, swapped, (torch.ones(2, 3).double(), 0, 0.1))
    with pytest.raises(RuntimeError, match="replaced"):
        moved.sum().backward()


def test_scipy_says_that_it_has_no_gradient():
    rate = learnable(1.0)
    dynamics = etpf.ODEDynamics(lambda t, x: -rate * x, method="scipy_solver")
    with pytest.raises(RuntimeError, match="no gradient"):
        dynamics(torch.ones(1, 1, dtype=DOUBLE), 0, 0.1).backward()


def test_the_adjoint_finds_a_tensor_that_is_used_only_later():
    late = learnable(1.0)
    dynamics = etpf.ODEDynamics(
        lambda t, x: x * (late * (t - 0.5) if t > 0.5 else 0), 0.1, "rk4", adjoint=True
    )
    dynamics(torch.ones(1, 1, dtype=DOUBLE), 0, 1).backward()
    assert late.grad.item() == pytest.approx(0.125 * torch.e**0.125, rel=1e-5)


def test_a_second_derivative_is_right_or_refused():
    def curvature(**option):
        rate = learnable(0.5)
        dynamics = etpf.ODEDynamics(lambda t, x: -rate * x, 0.05, "rk4", **option)
        loss = dynamics([1.0], 0, 1).sum() + rate**2
        (slope,) = torch.autograd.grad(loss, rate, create_graph=True)
        assert slope.item() == pytest.approx(1 - math.exp(-0.5))
        return torch.autograd.grad(slope, rate)[0].item()

    assert curvature(checkpoint=True) == pytest.approx(2 + math.exp(-0.5))
    with pytest.raises(RuntimeError, match="adjoint=True has no gradient"):
        curvature(adjoint=True)


def test_the_adjoint_refuses_dropout():
    dynamics = etpf.ODEDynamics(lambda t, x: nn.functional.dropout(x), 0.1, adjoint=True)
    with pytest.raises(ValueError, match="random"):
        dynamics(torch.ones(50, 1, requires_grad=True), 0, 0.1)
