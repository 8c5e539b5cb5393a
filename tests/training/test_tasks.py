"""Short versions of the tanks, two modes, Van der Pol and double well in scripts/training."""

import importlib
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_etpf as etpf
from scripts.known_answers import plain
from scripts.known_answers.models import growth
from scripts.known_answers.problem import Gaussian, Problem
from tests.oracles import unshipped

pytestmark = pytest.mark.slow


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts" / "training")
    return importlib.import_module


def pumped_record(model, rows):
    """The model's own readings and levels, where each voltage acts in the step after its row."""
    volts = 2.5 + 2.5 * (torch.arange(rows, dtype=torch.float64) / 9).sin().unsqueeze(-1)
    levels = [torch.tensor([[0.6, 0.5]], dtype=torch.float64)]
    with torch.no_grad():
        for one in volts[:-1]:
            levels.append(model.dynamics.transition(0.0, levels[-1], one))
        readings = model.likelihood.operator(torch.cat(levels))
    return etpf.Observations(torch.arange(rows), readings, inputs=volts), torch.cat(levels)


def test_a_piece_has_the_inputs_that_lead_to_each_of_its_readings(example):
    tanks = example("tanks")
    model = tanks.build("default")
    whole, levels = pumped_record(model, 300)
    pieces = tanks.pieces(whole)
    starts = (whole.values == pieces.values[0].T).int().argmax(0)
    members = levels[starts].unsqueeze(-2)
    for inputs, readings in zip(pieces.inputs[1:], pieces.values[1:], strict=True):
        members = model.dynamics.transition(0.0, members, inputs)
        torch.testing.assert_close(model.likelihood.operator(members).squeeze(-2), readings)
    assert starts[0] == 0
    assert pieces.values[-1, -1] == whole.values[-1]


def test_the_simulation_follows_the_inputs_and_sees_only_the_first_readings(example):
    tanks = example("tanks")
    model = tanks.build("default")
    whole, _ = pumped_record(model, 100)
    blank = whole.values.index_fill(0, torch.arange(50, 100), 0.0)
    simulated = tanks.simulation(model, etpf.Observations(whole.times, blank, inputs=whole.inputs))
    assert torch.equal(simulated, tanks.simulation(model, whole))
    # A shift by one row would miss by more than 0.05.
    assert whole.values[50:].diff(dim=0).abs().max() > 0.05
    assert (simulated - whole.values[50:]).abs().max() < 0.025


def test_the_tanks_training_record_is_simulated_much_better(example):
    tanks = example("tanks")
    training = tanks.record(unshipped("cascaded-tanks.csv"), "Est")
    assert len(training) == 1024
    # The untrained model misses by 0.77 V.
    assert tanks.simulation_rmse(tanks.trained(training, "default", 0, epochs=7), training) < 0.35


def test_the_two_mode_score_is_that_of_another_grid_filter(example):
    script = example("two_modes")
    sensor = Gaussian(lambda x, xp: x**2 / 20, 1.0)
    problem = Problem("two modes", growth, [10], sensor, [0], [5**0.5], rows=15)
    series = problem.series(seed=0)
    expected = plain.grid_filter(problem, series, (-50, 50), points=1001).log_likelihood
    observations = etpf.Observations(np.arange(1, 16), series[:, None])
    score = script.grid_log_likelihood(script.TRUE, observations)
    assert 15 * score.item() == pytest.approx(expected.item(), abs=1e-3)


def test_the_two_mode_coefficients_come_much_closer(example):
    script = example("two_modes")
    learned = script.trained(script.simulated(40, seed=0), "default", seed=0)
    for name in "abc":
        assert learned[name] == pytest.approx(script.TRUE[name], rel=0.15)


def test_van_der_pol_is_learned_from_x_alone(example):
    script = example("van_der_pol")
    # A model without a hidden velocity stays 0.4 above the true one, and a new network 2.
    assert script.learn("esrf", 0, epochs=3)["above the true model"] < 0.3


def test_a_diffusion_is_learned_from_irregular_series(example):
    script = example("double_well")
    members, observations = script.experiment(40, 24, seed=0)
    noise = etpf.GaussianNoise(diffusion=script.Network(torch.nn.Softplus())).double()
    noise.diffusion.layers[-2].bias.data -= 3
    dynamics = etpf.ODEDynamics(script.TRUTH.vector_field, 0.1, "rk4", noise)
    model, wells = etpf.Filter(dynamics, script.LIKELIHOOD), torch.tensor([[-1.0], [1.0]]).double()
    assert noise.diffusion(0.0, wells).max() < 0.15
    optimizer = torch.optim.Adam(model.parameters(), 0.04, betas=(0.5, 0.9))
    with warnings.catch_warnings(action="ignore", category=etpf.FilterWarning):
        etpf.fit(model, model.init(members), observations[:8], optimizer, epochs=12, window=8)
    # The true one is 0.58 there.
    assert (noise.diffusion(0.0, wells) - 0.58).abs().max() < 0.25
