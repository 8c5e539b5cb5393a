import copy
import itertools
import math
import pickle

import pytest
import torch
from scipy.integrate import solve_ivp

import torch_etpf as etpf
from torch_etpf.dynamics.ode.integration import ADAPTIVE_METHODS, FIXED_METHODS
from torch_etpf.dynamics.steps import count_steps, count_whole_steps

DOUBLE = torch.float64


def column(*values, dtype=DOUBLE):
    return torch.tensor(values, dtype=dtype).reshape(-1, 1, 1)


def forced_decay(t, x):
    return torch.cos(t) - x


def forced_decay_solution(x, t):
    return (x - 0.5) * math.exp(-t) + (math.cos(t) + math.sin(t)) / 2


def rigid_body(t, x):
    return torch.linalg.cross(x, x * x.new_tensor([1.0, 2.0, 3.5]))


class Clock:
    def __init__(self):
        self.times = []

    def __call__(self, t, x):
        self.times.append(t.item())
        return torch.ones_like(x)


@pytest.mark.parametrize(
    ("method", "order"), [("midpoint", 2), ("implicit_midpoint", 2), ("rk4", 4)]
)
def test_order_of_convergence(method, order):
    x = column(2.0)
    errors = [
        (etpf.ODEDynamics(forced_decay, h, method)(x, 0, 1) - forced_decay_solution(x, 1)).item()
        for h in (0.05, 0.025)
    ]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Unexpected arguments")
@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
@pytest.mark.parametrize("method", FIXED_METHODS + ADAPTIVE_METHODS)
def test_every_method_follows_its_input(method, dtype):
    x = torch.randn(2, 1, 4, 2, dtype=dtype)
    before = x.clone()
    with torch.device("meta" if method != "scipy_solver" else "cpu"):
        moved = etpf.ODEDynamics(forced_decay, 0.005, method)(x, 0, 0.05)
    assert moved.dtype == dtype
    assert torch.equal(x, before)
    torch.testing.assert_close(moved, forced_decay_solution(x, 0.05), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("field", "equations", "start"),
    [
        (
            etpf.Lorenz63(),
            lambda x, y, z: [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z],
            [1.0, 2.0, 20.0],
        ),
        (
            etpf.Lorenz96(7.0),
            lambda *x: [(x[(i + 1) % 5] - x[i - 2]) * x[i - 1] - x[i] + 7 for i in range(5)],
            [1.0, -2.0, 3.0, 0.5, 4.0],
        ),
        (
            etpf.LotkaVolterra(0.5, 0.03, 0.8, 0.02),
            lambda u, v: [0.5 * u - 0.03 * u * v, 0.02 * u * v - 0.8 * v],
            [30.0, 4.0],
        ),
    ],
)
def test_built_in_models_agree_with_scipy(field, equations, start):
    expected = solve_ivp(lambda t, x: equations(*x), (0, 0.2), start, rtol=1e-11, atol=1e-11)
    moved = etpf.ODEDynamics(field, 0.002, "rk4", compiled=False)(start, 0, 0.2)
    assert moved.tolist() == pytest.approx(expected.y[:, -1], abs=1e-5)


def test_lotka_volterra_in_logarithms_is_the_same_model():
    x = torch.tensor([[30.0, 4.0]], dtype=DOUBLE)
    plain, logged = (
        etpf.ODEDynamics(etpf.LotkaVolterra(0.5, 0.03, 0.8, 0.02, log=log), 0.02, "rk4")
        for log in (False, True)
    )
    torch.testing.assert_close(logged(x.log(), 0, 1).exp(), plain(x, 0, 1))


def test_the_implicit_rule_conserves_a_quadratic_invariant():
    x = torch.randn(5, 3, dtype=DOUBLE)

    def drift(method):
        moved = etpf.ODEDynamics(rigid_body, 0.05, method)(x, 0, 2)
        return (moved.norm(dim=-1) - x.norm(dim=-1)).abs().max()

    assert drift("implicit_midpoint") < 1e-11
    assert drift("midpoint") > 1e-5


def test_the_implicit_rule_resolves_components_in_any_unit():
    x = torch.tensor([[1e9, 1e-9]], dtype=DOUBLE)
    rates = torch.tensor([0.0, -10.0], dtype=DOUBLE)
    moved = etpf.ODEDynamics(lambda t, x: rates * x, 0.1, "implicit_midpoint")(x, 0, 0.1)
    assert (moved / x).flatten().tolist() == pytest.approx([1, 1 / 3], rel=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["implicit_midpoint", "dopri5"])
def test_a_blow_up_names_its_entry_and_failed_entries_are_ignored(method):
    dynamics = etpf.ODEDynamics(lambda t, x: x * x, 0.05, method, rtol=1e-5)
    x = column(0.1, 1e3, 0.2)
    with pytest.raises(etpf.NumericalError, match="dynamics") as caught:
        dynamics(x, 0, 0.1)
    assert caught.value.entries.tolist() == [False, True, False]
    moved = dynamics(x, 0, 0.1, etpf.Context(failed=caught.value.entries))
    torch.testing.assert_close(moved[::2], (x / (1 - 0.1 * x))[::2], atol=1e-5, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
def test_an_implicit_step_does_not_depend_on_batch_mates(dtype):
    dynamics = etpf.ODEDynamics(etpf.Lorenz63(), 0.01, "implicit_midpoint", compiled=False)
    x = torch.randn(2, 8, 3, dtype=dtype) * column(0.1, 40.0, dtype=dtype)
    assert torch.equal(dynamics(x, 0, 0.05)[0], dynamics(x[0], 0, 0.05))


@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
def test_rounded_times_do_not_add_a_step(dtype):
    times = (0.12 * torch.arange(20_001, dtype=dtype)).tolist()
    for count in (count_steps, count_whole_steps):
        assert {count(a, b, 0.01) for a, b in itertools.pairwise(times)} == {12}


def test_a_gap_is_cut_into_equal_steps_no_longer_than_asked():
    clock = Clock()
    etpf.ODEDynamics(clock, 0.1, "euler")(column(0.0), 1.0, 1.21)
    assert clock.times == pytest.approx([1.0, 1.07, 1.14])


def test_large_times_do_not_stall_in_float32():
    clock = Clock()
    moved = etpf.ODEDynamics(clock, 0.25, "euler")(column(0.0, dtype=torch.float32), 2e9, 2e9 + 1)
    assert moved.item() == 1
    assert [time - 2e9 for time in clock.times] == [0, 0.25, 0.5, 0.75]


def test_equal_times_move_nothing_and_integers_are_not_truncated():
    dynamics = etpf.ODEDynamics(lambda t, x: -x, 0.1, "euler", etpf.GaussianNoise(0.0))
    assert dynamics(column(1.0), 2, 2).item() == 1
    assert dynamics(torch.tensor([[1]]), 0, 0.1).item() == pytest.approx(0.9)


def test_inputs_reach_a_field_that_declares_them():
    dynamics = etpf.ODEDynamics(lambda t, x, inputs: inputs.expand_as(x), 0.1)
    context = etpf.Context(inputs=torch.tensor([3.0], dtype=DOUBLE))
    assert dynamics(column(1.0), 0, 0.5, context).item() == pytest.approx(2.5)
    with pytest.raises(ValueError, match="needs inputs"):
        dynamics(column(1.0), 0, 0.5)


def test_dynamics_can_be_copied_and_pickled():
    dynamics = etpf.ODEDynamics(etpf.Lorenz63(etpf.Positive(9.0)), 0.01)
    x = torch.randn(4, 3)
    for twin in (copy.deepcopy(dynamics), pickle.loads(pickle.dumps(dynamics))):
        assert torch.equal(twin(x, 0, 0.02), dynamics(x, 0, 0.02))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"step_size": 0}, "step_size must be"),
        ({"step_size": math.nan}, "step_size must be"),
        ({"step_size": None}, "needs a step_size"),
        ({"method": "rk5"}, "method must be one of"),
        ({"noise": 0.1}, "GaussianNoise"),
        ({"noise_interval": 0.1}, "needs a noise"),
        ({"vector_field": etpf.Lorenz63}, "module instance"),
        ({"adjoint": True, "checkpoint": True}, "Choose one"),
        ({"adjoint": True, "method": "implicit_midpoint"}, "checkpoint=True"),
        ({"adjoint": True, "method": "dopri5", "step_size": None}, "needs a step_size"),
        ({"vector_field": lambda t, x, context: x, "checkpoint": True}, "own noise"),
        ({"vector_field": lambda t, x, context: x, "method": "implicit_adams"}, "own noise"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        etpf.ODEDynamics(**{"vector_field": forced_decay, "step_size": 0.1, **settings})


@pytest.mark.parametrize(
    ("field", "end", "message"),
    [
        (forced_decay, -1, "run forward"),
        (forced_decay, 1e9, "limit"),
        (lambda t, x: x[..., :1], 1, "returned shape"),
        (lambda t, x: x.numpy(), 1, "BlackBox"),
        (etpf.Lorenz63(), 1, "3 components"),
        (etpf.Lorenz96([1.0, 2.0, 3.0]), 1, "forcing has shape"),
        (etpf.LotkaVolterra([1.0] * 4), 1, "growth has shape"),
    ],
)
def test_bad_calls_are_named(field, end, message):
    with pytest.raises(ValueError, match=message):
        etpf.ODEDynamics(field, 0.1)(torch.ones(4, 2), 0, end)
