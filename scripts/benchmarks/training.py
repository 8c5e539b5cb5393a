"""A training step beside the ESRF's, and padded series beside regular ones."""

from functools import partial

import numpy as np
import torch
from torch import nn

import torch_etpf as etpf
from benchmarks.measure import Call, Row, best_times, peak_megabytes

ROWS, MEMBERS, GAP = 10, 32, 0.2
LIKELIHOOD = etpf.GaussianLikelihood(0.04, operator=lambda state: state[..., :1])
GAPS = {
    "uniform": lambda rng: rng.uniform(GAP / 2, 3 * GAP / 2, ROWS),
    "exponential": lambda rng: rng.exponential(GAP, ROWS),
}


def _van_der_pol(t, state):
    x, v = state.unbind(-1)
    return torch.stack([v, (1 - x**2) * v - x], -1)


TRUTH = etpf.ODEDynamics(_van_der_pol, 0.05, "rk4", etpf.GaussianNoise(0.02))


def _draws(*shape: int) -> torch.Tensor:
    return (1.5 * torch.randn(*shape, 2, dtype=torch.float64)).clamp(-3, 3)


def _network(trained: bool) -> nn.Module:
    """Two hidden layers of 32. A regression on the true field stands in for a whole training."""
    layers = nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 2)
    network = nn.Sequential(*layers).double()
    optimizer = torch.optim.Adam(network.parameters(), 0.01)
    for _ in range(1000 if trained else 0):
        states = _draws(256)
        optimizer.zero_grad()
        (network(states) - _van_der_pol(None, states)).square().mean().backward()
        optimizer.step()
    return network


def _row(work: str, beside: str, ours: Call, theirs: Call) -> Row:
    times = best_times([ours, theirs], repeats=20)
    return Row(work, beside, *times, f"{times[0] / times[1]:.2f} of its time", peak_megabytes(ours))


def step(trained: bool) -> Row:
    """Forward, backward and Adam on 16 series of x alone, with one rk4 step a row."""
    torch.manual_seed(0)
    network, members = _network(trained), _draws(16, MEMBERS)
    rows = etpf.simulate(TRUTH, LIKELIHOOD, _draws(16), GAP * np.arange(1, 2 * ROWS + 1))
    dynamics = etpf.ODEDynamics(lambda t, x: network(x), GAP, "rk4", etpf.GaussianNoise(0.02))
    optimizer = torch.optim.Adam(network.parameters(), 0.0)

    def setting(analysis: nn.Module) -> Call:
        model = etpf.Filter(dynamics, LIKELIHOOD, analysis)
        state = model(model.init(members), rows[:ROWS]).state.detach()

        def one_step() -> None:
            optimizer.zero_grad()
            (-model(state, rows[ROWS:], keep=["log_likelihood"]).log_likelihood.mean()).backward()
            optimizer.step()

        return one_step

    work = f"A training step of the default, with a {'trained' if trained else 'new'} network"
    return _row(work, "`ESRF`", setting(etpf.Recommended()), setting(etpf.ESRF()))


def padded(gaps: str) -> Row:
    """The default on 64 series whose gaps have the regular ones' mean."""
    torch.manual_seed(0)
    model, rng, starts = etpf.Filter(TRUTH, LIKELIHOOD), np.random.default_rng(0), _draws(64)
    state = model.init(_draws(64, MEMBERS))
    series = [
        etpf.simulate(TRUTH, LIKELIHOOD, start, GAPS[gaps](rng).cumsum(), seed)
        for seed, start in enumerate(starts)
    ]
    regular = etpf.simulate(TRUTH, LIKELIHOOD, starts, GAP * np.arange(1, ROWS + 1))
    runs = (partial(model, state, rows) for rows in (etpf.Observations.pad(series), regular))
    return _row(f"64 padded series, {gaps} gaps", "Regular times", *runs)
