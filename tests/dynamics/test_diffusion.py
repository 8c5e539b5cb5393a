import math

import pytest
import torch
from torch import nn

import torch_etpf as te


def sde(drift, diffusion, step=0.02, method="rk4"):
    return te.ODEDynamics(drift, step, method, te.GaussianNoise(diffusion=diffusion))


def still(t, x):
    return torch.zeros_like(x)


@pytest.mark.parametrize("method", ["euler", "midpoint", "rk4", "dopri5"])
def test_geometric_brownian_motion_has_itos_moments(method):
    start = torch.ones(40_000, 1, dtype=torch.float64)
    end = sde(lambda t, x: 0.1 * x, lambda t, x: 0.5 * x, method=method)(start, 0.0, 1.0)
    # Stratonovich's mean is 1.25.
    assert end.mean() == pytest.approx(math.exp(0.1), abs=0.015)
    assert end.log().var() == pytest.approx(0.25, abs=0.01)


def test_a_diffusion_gets_the_time_and_the_inputs():
    dynamics = sde(still, lambda t, x, inputs: inputs * t, 0.01)
    end = dynamics(torch.zeros(20_000, 1), 1.0, 2.0, te.Context(torch.tensor([2.0])))
    assert end.var() == pytest.approx(4 * 7 / 3, rel=0.04)


MATRIX = torch.tensor([[1.0, 0.0, 0.5], [0.6, -0.3, 0.0]], dtype=torch.float64)


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("size", [1, 2, 3, 7])
@pytest.mark.parametrize("width", [1, 2, 3])
def test_a_matrix_is_told_from_deviations_for_any_number_of_members(batch, size, width):
    matrix, members = MATRIX[:, :width], torch.rand(*batch, size, 2, dtype=torch.float64)

    def covariance(diffusion):
        law = te.GaussianNoise(diffusion=diffusion).law(0.0, members, 0.5)
        return law.covariance(members).expand(*batch, size, 2, 2)

    wanted = (matrix @ matrix.T / 2).expand(*batch, size, 2, 2)
    torch.testing.assert_close(covariance(lambda t, x: matrix), wanted)
    scale = members[..., :1, None]
    torch.testing.assert_close(
        covariance(lambda t, x: x[..., :1, None] * matrix), wanted * scale**2
    )
    torch.testing.assert_close(covariance(lambda t, x: x), (members**2 / 2).diag_embed())
    first = (members[..., :1] ** 2 / 2).expand_as(members).diag_embed()
    torch.testing.assert_close(covariance(lambda t, x: x[..., :1]), first)


def test_a_map_takes_the_diffusion_before_its_step():
    noise = te.GaussianNoise(diffusion=lambda t, x: x)
    end = te.MapDynamics(lambda t, x: x.zero_(), noise=noise)(torch.full((20_000, 1), 3.0), 0, 1)
    assert end.std() == pytest.approx(3.0, rel=0.03)


@pytest.mark.parametrize(
    "diffusion", [lambda t, x: 0.7, lambda t, x: 0.7 * torch.ones_like(x), lambda t, x: 0.7 + 0 * t]
)
def test_a_constant_diffusion_gives_the_kalman_filter(diffusion):
    model = te.Filter(sde(lambda t, x: -x, diffusion, 0.1, "euler"), te.GaussianLikelihood(0.2))
    values = torch.randn(6).double()
    members = te.Ensemble(torch.special.ndtri((torch.arange(20.0).double()[:, None] + 0.5) / 20))
    run = model(model.init(members), te.Observations([0.3 * k for k in range(1, 7)], values))
    mean, variance = 0.0, float(members.variance)
    for row, value in enumerate(values.tolist()):
        for _ in range(3):
            mean, variance = 0.9 * mean, 0.81 * variance + 0.049
        gain = variance / (variance + 0.2)
        mean, variance = mean + gain * (value - mean), (1 - gain) * variance
        assert run.mean[row, 0] == pytest.approx(mean, abs=1e-8)
        assert run.variance[row, 0] == pytest.approx(variance, abs=1e-8)


def test_an_analysis_is_told_the_variance_that_a_diffusion_added():
    seen = []

    class Watching(te.ESRF):
        def forward(self, ensemble, bound, context):
            seen.append(context.noise_variance())
            return super().forward(ensemble, bound, context)

    dynamics = sde(still, lambda t, x: t * x.new_tensor([1.0, 2.0]), 0.025)
    model = te.Filter(dynamics, te.GaussianLikelihood(1.0), Watching())
    model(model.init(torch.randn(9, 2).double()), te.Observations([1.0], [[0.0, 0.0]]))
    total = sum((k / 40) ** 2 for k in range(40)) / 40
    assert seen[0].tolist() == pytest.approx([total, 4 * total])


def test_a_learned_diffusion_has_the_gradient_of_finite_differences():
    class Diffusion(nn.Module):
        def __init__(self):
            super().__init__()
            self.slope = nn.Parameter(torch.tensor(0.0, dtype=torch.float64))

        def forward(self, t, x):
            return 0.5 + self.slope * x.tanh()

    diffusion, members = Diffusion(), torch.randn(12, 2, dtype=torch.float64)
    model = te.Filter(sde(lambda t, x: -x, diffusion, 0.1), te.GaussianLikelihood(0.3), te.EnKF())
    observations = te.Observations([0.3, 0.6], torch.randn(2, 2).double())

    def value(slope):
        diffusion.slope.data.fill_(slope)
        return model(model.init(members), observations).log_likelihood.sum()

    wanted = (value(1e-6) - value(-1e-6)) / 2e-6
    assert list(model.parameters()) == [diffusion.slope]
    torch.testing.assert_close(torch.autograd.grad(value(0.0), diffusion.slope)[0], wanted)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: te.GaussianNoise(1.0, diffusion=still), "either"),
        (lambda: te.GaussianNoise(diffusion=0.3), "function or a module"),
        (lambda: sde(still, still, None, "dopri5"), "needs a step_size"),
        (lambda: sde(still, lambda t, x: x[..., 0])(torch.ones(5, 2), 0, 1), r"x\[\.\.\., :1\]"),
        (lambda: sde(still, lambda t, x: x.numpy())(torch.ones(5, 2), 0, 1), "not a tensor"),
    ],
)
def test_bad_diffusions_are_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
