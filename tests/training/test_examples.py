"""Short versions of the examples in scripts/training."""

import importlib
from pathlib import Path

import pytest
import torch

import torch_etpf as etpf
from tests.oracles import unshipped

pytestmark = pytest.mark.slow


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts" / "training")
    return importlib.import_module


def test_the_niles_variances_are_learned(example):
    nile = example("nile")
    published = nile.exact_log_likelihood(*torch.tensor([15099.0, 1469.1], dtype=torch.float64))
    assert published.item() == pytest.approx(-638.812, abs=1e-3)
    assert nile.learn("default", seed=0)["below the maximum"] < 0.05


def test_the_parameters_of_lorenz63_come_much_closer(example):
    scores = example("lorenz63_parameters").learn("default", seed=0, series=8, epochs=8)
    assert max(scores[f"{name} %"] for name in ("sigma", "rho", "beta")) < 15


def test_the_rates_of_lynx_and_hare_are_learned(example):
    scores = example("lynx_hare").learn(unshipped("hudson-bay-lynx-hare.csv"), "default", seed=0)
    assert scores["worst %"] < 15


def test_the_true_coefficients_make_the_polynomial_lorenz96(example):
    script, x = example("lorenz96"), 3 * torch.randn(5, 40, dtype=torch.float64)
    field = script.Polynomial(x)
    true = x.new_tensor([script.TRUE.get(term, 0.0) for term in script.TERMS])
    assert field.coefficients.tolist() == [0] * 18
    field.weights.data = torch.linalg.solve(field.whitening, true)
    torch.testing.assert_close(field(0.0, x), etpf.Lorenz96()(0.0, x))


def test_the_faulty_model_lacks_only_the_xz_term(example):
    x = torch.randn(5, 3, dtype=torch.float64)
    missing = etpf.Lorenz63()(0.0, x) - example("lorenz63_networks").without_xz(0.0, x)
    torch.testing.assert_close(missing, (x[:, :1] * x[:, 2:]) * x.new_tensor([0, -1, 0]))


@pytest.mark.parametrize("task", ["neural", "residual"])
def test_adam_learns_lorenz63_as_a_network(example, task):
    script = example("lorenz63_networks")
    field = script.trained_field(task, "esrf", seed=0, series=128)
    states = script.data(series=8, rows=50, members=2, seed=1)[1].truth
    true = etpf.Lorenz63()(0.0, states)
    assert (field(0.0, states) - true).norm() < 0.03 * true.norm()
