import pytest
import torch
from torch.autograd import gradcheck

import torch_etpf as etpf
from torch_etpf.core.streams import RandomStreams

DOUBLE = torch.float64
FULL = torch.tensor([[2.0, 0.6], [0.6, 0.5]], dtype=DOUBLE)


def seeded(seed=0):
    return etpf.Context(streams=RandomStreams(seed, 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"variance": 2.0}, [[2, 0], [0, 2]]),
        ({"variance": [0.0, 3.0]}, [[0, 0], [0, 3]]),
        ({"covariance": FULL}, FULL.tolist()),
        ({"covariance": etpf.PositiveDefinite(FULL)}, FULL.tolist()),
        ({"covariance": [[1.0, 2.0], [2.0, 4.0]]}, [[1, 2], [2, 4]]),
        ({"covariance": [[0.0, 0.0], [0.0, 4.0]]}, [[0, 0], [0, 4]]),
    ],
)
@pytest.mark.parametrize("kind", ["map", "ode", "ode in stretches"])
@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
def test_noise_is_per_unit_of_time(settings, expected, kind, dtype):
    noise = etpf.GaussianNoise(**settings)
    if kind == "map":
        dynamics = etpf.MapDynamics(lambda t, x: x, 0.25, noise)
    else:
        interval = None if kind == "ode" else 0.2
        dynamics = etpf.ODEDynamics(lambda t, x: 0 * x, 1.0, noise=noise, noise_interval=interval)
    x, expected = torch.zeros(20_000, 2, dtype=dtype), 0.5 * torch.tensor(expected, dtype=dtype)
    with torch.device("meta"):
        moved, variance = dynamics(x, 1.0, 1.5, seeded()), dynamics.noise_variance(1.0, 1.5, x)
    torch.testing.assert_close(moved.T.cov(), expected, atol=0.02, rtol=0.04)
    torch.testing.assert_close(x[0] + variance, expected.diagonal())


def test_frequent_noise_approaches_the_stochastic_equation():
    noise = etpf.GaussianNoise(2.0)
    dynamics = etpf.ODEDynamics(lambda t, x: -x, 0.02, noise=noise, noise_interval=0.02)
    variance = dynamics(torch.zeros(20_000, 1), 0, 2).var().item()
    assert variance == pytest.approx(1 - torch.e**-4, rel=0.05)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (DOUBLE, 1e-13)])
def test_a_singular_covariance_adds_nothing_outside_its_range(dtype, tolerance):
    noise = etpf.GaussianNoise(covariance=torch.eye(3, dtype=dtype) - 1 / 3)
    assert noise(torch.zeros(100, 3, dtype=dtype), 1.0).sum(-1).abs().max() < tolerance


def test_components_in_tiny_units_keep_their_noise():
    units = torch.tensor([1e9, 1e-9], dtype=DOUBLE)
    x = torch.zeros(5, 2, dtype=DOUBLE)
    scaled = etpf.GaussianNoise(covariance=FULL * units.outer(units))(x, 1.0, seeded())
    plain = etpf.GaussianNoise(covariance=FULL)(x, 1.0, seeded())
    torch.testing.assert_close(scaled / units, plain)


@pytest.mark.parametrize(
    ("start", "settings"),
    [
        ([0.5, 1.0, 2.0], lambda v: {"variance": v}),
        ([0.5, 0.0, 2.0], lambda v: {"variance": v * v}),
        ([[1.0, 0, 0], [0, 1, 0], [0, 0, 1]], lambda v: {"covariance": v @ v.T}),
        ([[1.0], [2.0], [-0.5]], lambda v: {"covariance": v @ v.T}),
        ([[1.0, 0.3], [2.0, 0.0], [-0.5, 1.0]], lambda v: {"covariance": v @ v.T}),
    ],
)
def test_gradients_match_finite_differences(start, settings):
    def noisy(value):
        x = torch.zeros(4, 3, dtype=DOUBLE)
        return etpf.GaussianNoise(**settings(value))(x, 0.3, seeded())

    assert gradcheck(noisy, torch.tensor(start, dtype=DOUBLE, requires_grad=True))


def test_a_zero_covariance_has_a_finite_gradient():
    covariance = torch.zeros(2, 2, requires_grad=True)
    etpf.GaussianNoise(covariance=covariance)(torch.ones(3, 2), 1.0).sum().backward()
    assert torch.equal(covariance.grad, torch.zeros(2, 2))


def test_each_entry_has_its_own_seed_and_variance():
    x = torch.zeros(2, 2, 3, dtype=DOUBLE)
    before = torch.get_rng_state()
    both = etpf.GaussianNoise([[1.0], [4.0]])(x, 1.0, seeded((5, 6)))
    torch.testing.assert_close(both[1], etpf.GaussianNoise(4.0)(x[1], 1.0, seeded(6)))
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "either"),
        ({"variance": 1.0, "covariance": FULL}, "either"),
        ({"variance": -1.0}, "variance must be non-negative"),
        ({"variance": torch.nan}, "variance must be finite"),
        ({"variance": [1.0, 2.0, 3.0]}, "variance has shape"),
        ({"covariance": 1.0}, "square"),
        ({"covariance": [[1.0, 2.0], [2.0, 1.0]]}, "semi-definite"),
        ({"covariance": [[1.0]]}, "covariance has shape"),
    ],
)
def test_impossible_noise_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        etpf.GaussianNoise(**settings)(torch.zeros(3, 2), 1.0)


def test_a_variance_in_place_of_a_law_is_named():
    with pytest.raises(ValueError, match="GaussianLaw"):
        etpf.Context().add_noise(torch.zeros(3, 1), torch.ones(1))
