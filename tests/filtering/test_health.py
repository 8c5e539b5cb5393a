import warnings

import pytest
import torch

import torch_etpf as etpf
from tests.oracles import randn, still

GAUSSIAN = etpf.GaussianLikelihood(1.0)


def student():
    return etpf.DistributionLikelihood(lambda x: torch.distributions.StudentT(3.0, x, 1.0))


def lost(likelihood, values, members=None, noise=0.01, analysis=None):
    model = etpf.Filter(still(etpf.GaussianNoise(noise)), likelihood, analysis or etpf.ESRF())
    state = model.init(0.3 * randn(50, 1) if members is None else members)
    with warnings.catch_warnings(record=True, action="always") as caught:
        run = model(state, etpf.Observations(range(1, len(values) + 1), values))
    return run, [str(item.message) for item in caught if "lost the track" in str(item.message)]


def test_a_few_enormous_innovations_warn():
    values = randn(8, 1)
    values[5:] += 207
    run, (message,) = lost(GAUSSIAN, values)
    assert run.chi_squared[5] == pytest.approx(39_000, rel=0.1)
    assert "by cycle 6," in message
    assert f"{run.chi_squared[5]:,.0f}" in message


@pytest.mark.parametrize("noise", [0.01, 1.0, 100.0])
def test_one_wild_reading_does_not(noise):
    values = randn(60, 1)
    values[30] = 15 * (1 + noise) ** 0.5
    run, messages = lost(GAUSSIAN, values, noise=noise)
    assert run.chi_squared.max() > 150
    assert not messages


@pytest.mark.parametrize(("wild", "count"), [([30], 0), ([30, 31, 32, 33], 1)])
def test_with_heavy_tails_it_takes_several(wild, count):
    values = torch.distributions.StudentT(3.0).sample((300, 1)).double()
    values[wild] = 400.0
    run, messages = lost(student(), values, analysis=etpf.Resampling())
    assert run.chi_squared.max() > 39_000
    assert len(messages) == count


@pytest.mark.parametrize("sensors", [2, 30])
def test_a_vague_prior_with_several_sensors_has_the_right_chi_squared(sensors):
    likelihood = etpf.GaussianLikelihood(1.0, operator=lambda x: x.expand(*x.shape[:-1], sensors))
    values = randn(1, sensors, seed=1)
    run, messages = lost(likelihood, values, 1e9 * (members := randn(10, 1)) - 1e9 * members.mean())
    assert run.chi_squared.item() == pytest.approx(values.var(correction=0).item(), rel=1e-4)
    assert not messages
