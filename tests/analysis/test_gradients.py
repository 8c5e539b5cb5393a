from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_etpf as etpf
from tests.analysis.catalogue import DIFFERENTIABLE, WITHOUT_GRADIENT, exact
from tests.oracles import randn, tensor
from torch_etpf.core.streams import RandomStreams


def check(analysis, size, dimension, y, weighted=True):
    """Finite differences in the members, weights, observation and variance."""

    def update(particles, log_weights, shift, variance):
        prior = etpf.Ensemble(particles, log_weights if weighted else None)
        bound = etpf.GaussianLikelihood(variance).given(tensor(y) + shift)
        result = analysis(prior, bound, etpf.Context(streams=RandomStreams(0, 1)))
        return result.ensemble.particles, result.ensemble.mean, result.log_evidence

    inputs = [randn(size, dimension), 0.3 * randn(size, seed=1), randn(dimension) * 0]
    inputs = [value.requires_grad_() for value in [*inputs, tensor([1.5] * dimension)]]
    assert gradcheck(update, inputs, fast_mode=True, eps=1e-6, atol=1e-6, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", DIFFERENTIABLE)
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("y", [[1.0, -0.5, 2.0], [1.5, np.nan, -2.0]])
def test_gradients_match_finite_differences(name, weighted, y):
    check(DIFFERENTIABLE[name](), 40, 3, y, weighted)


@pytest.mark.parametrize("name", ["guarded", "recommended"])
def test_gradients_pass_through_a_tripped_guard(name):
    def alerted(ensemble, bound, context=None):
        context = replace(context or etpf.Context(), memory={"analysis.surprise": tensor(2.0)})
        return DIFFERENTIABLE[name]()(ensemble, bound, context)

    y = [9.0, -9.0, 9.0]
    bound = etpf.GaussianLikelihood(1.5).given(y)
    assert alerted(etpf.Ensemble(randn(40, 3)), bound).diagnostics["guarded"]
    check(alerted, 40, 3, y)


@pytest.mark.parametrize("name", ["second order", "rotated esrf", "enkf", "rejuvenated"])
def test_gradients_with_fewer_members_than_components(name):
    check(DIFFERENTIABLE[name](), 6, 9, [0.1] * 9)


@pytest.mark.slow
def test_inflation_rejuvenation_and_covariance_can_be_learned():
    def update(factor, scale, root):
        analysis = etpf.Inflated(etpf.Rejuvenated(exact(), scale), factor)
        bound = etpf.GaussianLikelihood(covariance=root @ root.T).given([1.0, np.nan, 0.5])
        result = analysis(
            etpf.Ensemble(randn(40, 3)), bound, etpf.Context(streams=RandomStreams(0, 1))
        )
        return result.ensemble.particles, result.log_evidence

    inputs = [tensor(1.1), tensor([0.2, 0.3, 0.4]), torch.eye(3) + 0.2 * randn(3, 3)]
    assert gradcheck(update, [value.requires_grad_() for value in inputs])


def test_moments_has_the_exact_value_and_the_affine_maps_gradient():
    particles, probe = randn(40, 3).requires_grad_(), randn(40, 3, seed=5)
    bound = etpf.GaussianLikelihood(2.0).given([1.0, 0.0, -1.0])
    moved = etpf.EnsembleTransform(gradient="moments")(etpf.Ensemble(particles), bound).ensemble
    assert_close(moved.particles, exact()(etpf.Ensemble(particles), bound).ensemble.particles)

    weights = bound.log_prob(particles).softmax(0)
    before = torch.linalg.cholesky(particles.T.cov(correction=0))
    after = torch.linalg.cholesky(particles.T.cov(correction=0, aweights=weights))
    affine = weights @ particles + (particles - particles.mean(0)) @ (after @ before.inverse()).T
    found, expected = (
        torch.autograd.grad((value * probe).sum(), particles)[0]
        for value in (moved.particles, affine)
    )
    assert_close(found, expected)


@pytest.mark.parametrize("gradient", ["exact", "moments"])
@pytest.mark.parametrize("second_order", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradients_stay_finite_as_the_weights_collapse(gradient, second_order, dtype):
    particles = randn(4, 20, 3).to(dtype)
    particles[0, :, 1] = 0
    y = tensor([[1.0], [10.0], [100.0], [1000.0]]).expand(4, 3)
    analysis = etpf.EnsembleTransform(None, second_order, gradient=gradient, cost="scaled")
    analysis = etpf.Rejuvenated(analysis, 0.2, "analysis")
    update = analysis(
        etpf.Ensemble(particles.requires_grad_()), etpf.GaussianLikelihood(1.0).given(y)
    )
    (update.ensemble.particles * randn(20, 3, seed=2)).sum().backward()
    assert particles.grad.abs().max() < 1e4


@pytest.mark.parametrize("name", WITHOUT_GRADIENT)
def test_a_layer_without_a_gradient_says_so(name):
    likelihood = etpf.GaussianLikelihood(etpf.Positive(1.0))
    update = WITHOUT_GRADIENT[name]()(etpf.Ensemble(randn(9, 3)), likelihood.given([0.0] * 3))
    with pytest.raises(RuntimeError, match="has no gradient"):
        update.ensemble.mean.sum().backward()


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(20, 3), (4, 6)])
def test_the_esrfs_gradient_with_very_precise_observations(shape):
    def update(particles):
        bound = etpf.GaussianLikelihood([1e-5] + [1.0] * (shape[1] - 1)).given([0.5] * shape[1])
        result = etpf.ESRF()(etpf.Ensemble(particles), bound)
        return result.ensemble.particles, result.log_evidence

    assert gradcheck(update, [randn(*shape).requires_grad_()], atol=1e-4)


def test_the_defaults_surrogate_stays_small_where_the_noise_has_little_room():
    particles = randn(200, 20, 3).requires_grad_()
    bound = etpf.GaussianLikelihood(1.0).given([1.0, 0.0, -1.0])
    moved = etpf.Recommended()(etpf.Ensemble(particles), bound).ensemble.particles
    probe = randn(200, 20, 3, seed=1)
    (moved * probe).sum().backward()
    assert (particles.grad.norm(dim=(1, 2)) / probe.norm(dim=(1, 2))).max() < 3
