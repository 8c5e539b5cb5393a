"""A field is asked only about its own gap, so a switch at a row's time is felt from then on."""

import itertools

import numpy as np
import pytest
import torch

import torch_etpf as etpf
from torch_etpf.dynamics.ode.integration import ADAPTIVE_METHODS, FIXED_METHODS

SINGLE, DOUBLE = torch.float32, torch.float64
METHODS = [method for method in FIXED_METHODS + ADAPTIVE_METHODS if method != "euler"]


def path(dynamics, times, dtype=DOUBLE):
    """Where a member that starts from 0 is at each later time."""
    members = [torch.zeros(1, 1, dtype=dtype)]
    for start, end in itertools.pairwise(times):
        members.append(dynamics(members[-1], start, end))
    return [member.item() for member in members[1:]]


@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE])
@pytest.mark.parametrize("compare", [torch.ge, torch.gt])
@pytest.mark.parametrize("method", METHODS)
def test_a_switch_at_a_row_is_felt_from_then_on(method, compare, dtype):
    dynamics = etpf.ODEDynamics(lambda t, x: compare(t, 1.0) + 0 * x, 0.2, method)
    before, after = path(dynamics, [0, 1, 2], dtype)
    assert before == 0
    assert after == pytest.approx(1, abs=1e-5 if dtype == SINGLE else 1e-12)


@pytest.mark.parametrize("compare", [torch.ge, torch.gt])
@pytest.mark.parametrize(
    "times",
    [0.1 * np.arange(1001), np.full(1001, 0.1).cumsum() - 0.1, 0.1 * torch.arange(1001.0)],
    ids=["multiplied", "summed", "float32"],
)
def test_a_switch_survives_the_round_off_of_times(times, compare):
    noise = etpf.GaussianNoise(0.0)
    for row in (1, 3, 7, 15, 333, 999):
        dynamics = etpf.ODEDynamics(
            lambda t, x, row=row: compare(t, row / 10) + 0 * x,
            0.02,
            "rk4",
            noise,
            noise_interval=0.04,
        )
        assert path(dynamics, times[row - 1 : row + 2]) == pytest.approx([0, 0.1], abs=1e-5)


@pytest.mark.parametrize("compare", [torch.ge, torch.gt])
@pytest.mark.parametrize("time", [0.3, 0.7, 64.0])
def test_float32_members_may_compare_times_in_float32(time, compare):
    dynamics = etpf.ODEDynamics(lambda t, x: compare(t, torch.tensor([time])) + 0 * x, 0.1, "rk4")
    assert path(dynamics, [time - 0.2, time, time + 0.2], SINGLE) == pytest.approx([0, 0.2])


@pytest.mark.parametrize("start", [0.0, 1.0, 1.7e9])
def test_a_smooth_field_loses_no_accuracy(start):
    dynamics = etpf.ODEDynamics(lambda t, x: (t - start) ** 2 + 0 * x, 0.25, "rk4")
    tolerance = 1e-5 if start > 1 else 1e-13
    assert path(dynamics, [start, start + 1]) == pytest.approx([1 / 3], abs=tolerance, rel=0)


@pytest.mark.parametrize("method", ["rk4", "dopri5"])
@pytest.mark.parametrize("option", ["adjoint", "checkpoint"])
def test_the_gradient_feels_the_switch_at_the_same_time(option, method):
    on, off = (torch.ones((), dtype=DOUBLE, requires_grad=True) for _ in range(2))
    dynamics = etpf.ODEDynamics(
        lambda t, x: (on * (t > 1) + off * (t >= 2)).expand_as(x), 0.25, method, **{option: True}
    )
    dynamics(torch.zeros(1, 1, dtype=DOUBLE), 1, 2).backward()
    assert (on.grad.item(), off.grad.item()) == pytest.approx((1, 0), abs=1e-12)


def test_a_switched_model_agrees_with_the_compiled_one_on_each_side():
    low, high = etpf.Lorenz96(5.0), etpf.Lorenz96(9.0)
    switched = etpf.ODEDynamics(lambda t, x: (high if t >= 0.3 else low)(t, x), 0.05, "rk4")
    x = torch.randn(3, 6, dtype=DOUBLE)
    for field, start, end in ((low, 0.1, 0.3), (high, 0.3, 0.5)):
        expected = etpf.ODEDynamics(field, 0.05, "rk4")(x, start, end)
        torch.testing.assert_close(switched(x, start, end), expected, atol=1e-12, rtol=0)


@pytest.mark.parametrize(("method", "expected"), [("euler", [1, 4]), ("midpoint", [2, 6])])
def test_rules_that_avoid_the_end_of_a_step_get_exact_times(method, expected):
    table = {0.0: 1.0, 0.5: 2.0, 1.0: 3.0, 1.5: 4.0}
    dynamics = etpf.ODEDynamics(lambda t, x: table[float(t)] + 0 * x, 1.0, method)
    assert path(dynamics, [0, 1, 2]) == expected
