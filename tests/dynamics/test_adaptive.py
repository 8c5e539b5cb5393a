import math

import pytest
import torch
from torch import nn

import torch_etpf as etpf
from torch_etpf.dynamics.ode.integration import ADAPTIVE_METHODS

SINGLE, DOUBLE = torch.float32, torch.float64
WITH_GRADIENT = [method for method in ADAPTIVE_METHODS if method != "scipy_solver"]


class Timed(nn.Module):
    """A slow decay, beside a component that keeps the time."""

    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(1e-4, dtype=DOUBLE))
        self.times, self.kept = [], []

    def forward(self, t, x):
        self.times.append(t.item())
        self.kept.append(x[0, 1].item())
        return torch.stack([-self.rate * x[..., 0], torch.ones_like(x[..., 1])], -1)


@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE])
@pytest.mark.parametrize("method", ADAPTIVE_METHODS)
def test_neither_the_time_nor_the_members_pass_the_end(method, dtype):
    field = Timed()
    etpf.ODEDynamics(field, method=method)(torch.tensor([[1.0, 2.0]], dtype=dtype), 2.0, 2.7)
    assert 2.0 <= min(field.times) <= max(field.times) <= 2.7
    assert max(field.kept) <= 2.7 + 1e-5


@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE])
@pytest.mark.parametrize("method", WITH_GRADIENT)
def test_the_adjoint_stays_inside_the_gap(method, dtype):
    field = Timed()
    dynamics = etpf.ODEDynamics(field, 0.5, method, adjoint=True)
    dynamics(torch.tensor([[1.0, 2.0]], dtype=dtype), 2.0, 2.7)[0, 0].backward()
    assert 2.0 <= min(field.times) <= max(field.times) <= 2.7
    assert min(field.kept) >= 2.0 - 1e-5
    assert field.rate.grad.item() == pytest.approx(-0.7 * math.exp(-0.7e-4), rel=1e-5)


@pytest.mark.parametrize("onset", [0.0, 1.5])
@pytest.mark.parametrize("method", ADAPTIVE_METHODS)
def test_a_field_that_is_nan_fails_its_own_entry(method, onset):
    broken = torch.tensor([0.5, math.nan, 1.0], dtype=DOUBLE)[:, None, None]
    dynamics = etpf.ODEDynamics(
        lambda t, x: -x * (broken if t >= onset else broken.nan_to_num()), 0.1, method, rtol=1e-4
    )
    model = etpf.Filter(dynamics, etpf.GaussianLikelihood(1.0))
    state = model.init(torch.ones(3, 4, 1, dtype=DOUBLE))
    run = model(state, etpf.Observations([1, 2], [math.nan] * 2), on_failure="continue")
    assert [failure.entry for failure in run.state.failures] == [(1,)]
    assert run.mean[-1, ::2, 0].tolist() == pytest.approx([math.exp(-1), math.exp(-2)], rel=1e-2)


@pytest.mark.parametrize("method", ["dopri5", "scipy_solver"])
def test_a_blow_up_within_the_gap_names_its_entry(method):
    x = torch.tensor([0.1, 2.0, 0.2], dtype=DOUBLE)[:, None, None]
    with pytest.raises(etpf.NumericalError, match="blows up") as caught:
        etpf.ODEDynamics(lambda t, x: x * x, method=method, rtol=1e-3)(x, 0, 1)
    assert caught.value.entries.tolist() == [False, True, False]


@pytest.mark.parametrize("method", ["dopri5", "bosh3", "scipy_solver"])
def test_one_member_among_many_meets_the_tolerance(method):
    x, swing = torch.ones(10, 100, 1, dtype=DOUBLE), torch.zeros(10, 100, 1, dtype=DOUBLE)
    swing[0, 0] = 3
    dynamics = etpf.ODEDynamics(lambda t, x: swing * torch.cos(3 * t) * x, None, method, rtol=1e-5)
    assert dynamics(x, 0, 1)[0, 0].item() == pytest.approx(math.exp(math.sin(3)), rel=2e-5)


def test_a_trial_step_outside_the_domain_is_shortened():
    dynamics = etpf.ODEDynamics(lambda t, x: -x.sqrt(), method="dopri5", rtol=1e-3)
    moved = dynamics(torch.ones(1, 1, dtype=DOUBLE), 0, 1.9)
    assert moved.item() == pytest.approx(0.05**2, rel=0.02)


def test_steps_do_not_creep_along_the_edge_of_the_domain():
    dynamics = etpf.ODEDynamics(lambda t, x: 0 * (x - 1000).sqrt() - 1, method="dopri5")
    with pytest.raises(etpf.NumericalError, match="not finite"):
        dynamics(torch.full((1, 1), 1000.5), 0, 1)


@pytest.mark.parametrize("method", ADAPTIVE_METHODS)
def test_step_size_bounds_the_step_and_so_finds_a_pulse(method):
    times = []

    def pulse(t, x):
        times.append(t.item())
        return 50.0 * (0.61 < t < 0.63) + 0 * x

    dynamics = etpf.ODEDynamics(pulse, 0.02, method, rtol=1e-5, atol=1e-5)
    assert dynamics(torch.zeros(1, 1, dtype=DOUBLE), 0, 1).item() == pytest.approx(1, abs=0.01)
    # torchdiffeq passes SciPy's times through float32.
    assert torch.tensor([0, *sorted(times), 1], dtype=DOUBLE).diff().max() <= 0.02 + 1e-7


class Kinked(nn.Module):
    """A decay whose gradient is NaN while `broken`, though its value never is."""

    def __init__(self, where):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(1.0, dtype=DOUBLE))
        self.where, self.broken = where, True

    def forward(self, t, x):
        kink = (0 * (x if self.where == "members" else self.rate)).sqrt() if self.broken else 0
        return kink - self.rate * x


@pytest.mark.filterwarnings("ignore::torch_etpf.FilterWarning")
@pytest.mark.parametrize("where", ["members", "parameter"])
@pytest.mark.parametrize("method", ["dopri5", "rk4"])
def test_fit_skips_a_step_whose_adjoint_is_nan(method, where):
    field, rates = Kinked(where), []

    def mend(step):
        field.broken = False
        rates.append(field.rate.item())

    dynamics = etpf.ODEDynamics(field, 0.5, method, adjoint=True, rtol=1e-4)
    model = etpf.Filter(dynamics, etpf.GaussianLikelihood(1.0), etpf.ESRF())
    observations = etpf.Observations([0.5, 1.0], [0.9, 0.8])
    members = torch.randn(8, 1, dtype=DOUBLE) + 1
    result = etpf.fit(model, model.init(members), observations, epochs=2, callbacks=[mend])
    assert result.skipped == {1: "The gradient is not finite."}
    assert rates[0] == 1 != rates[1]
