"""A localised field whose sensors move, beside the same field with sensors at rest."""

from functools import partial

import numpy as np
import torch
from torch import nn

import torch_etpf as etpf
from benchmarks.measure import Row, best_times, peak_megabytes

SIDE, SENSORS, MEMBERS, CYCLES = 24, 40, 40, 20
GRID = torch.cartesian_prod(*[torch.arange(SIDE, dtype=torch.float64)] * 2)


def _drift(t, x):
    field = x.unflatten(-1, (SIDE, SIDE))
    around = sum(field.roll(shift, axis) for shift in (-1, 1) for axis in (-2, -1))
    return (0.55 * field + 0.1 * around).roll(1, -1).flatten(-2)


def _nearest_cell(x, inputs):
    down, across = (inputs.round().long() % SIDE).unbind(-1)
    return x[..., down * SIDE + across]


def _taper(inputs):
    return etpf.gaspari_cohn(GRID, inputs, half_width=3.0, period=SIDE)


@torch.no_grad()
def _setting(analysis: nn.Module, taper, tracks: np.ndarray):
    dynamics = etpf.MapDynamics(_drift, noise=etpf.GaussianNoise(variance=0.1))
    likelihood = etpf.GaussianLikelihood(variance=0.1, operator=_nearest_cell)
    start = np.random.default_rng(1).standard_normal((MEMBERS + 1, SIDE**2))
    rows = etpf.simulate(dynamics, likelihood, start[0], range(1, CYCLES + 1), inputs=tracks)
    model = etpf.Filter(dynamics, likelihood, etpf.Localized(analysis, taper))
    return torch.no_grad()(partial(model, model.init(start[1:]), rows))


def moving(kind: type[nn.Module]) -> Row:
    """One cycle. The sensors move as a fleet, so that both runs have equally crowded sites."""
    rng = np.random.default_rng(0)
    places = rng.uniform(0, SIDE, (SENSORS, 2))
    resting = np.tile(places, (CYCLES, 1, 1))
    fixed = _setting(kind(), _taper(places), resting)
    torch.testing.assert_close(_setting(kind(), _taper, resting)().mean, fixed().mean)
    moved = _setting(kind(), _taper, places + rng.integers(-2, 3, (CYCLES, 1, 2)).cumsum(0))
    ours, theirs = best_times([moved, fixed], repeats=5)
    work = f"A {SIDE} × {SIDE} field, {SENSORS} moving sensors, local `{kind.__name__}`"
    cells = f"{ours / theirs:.2f} of its time", peak_megabytes(moved)
    return Row(work, "Fixed sensors", ours / CYCLES, theirs / CYCLES, *cells)
