"""What every analysis must do."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_etpf as etpf
from tests.analysis.catalogue import ADDED_SPREAD, ANALYSES
from tests.oracles import kalman_update, randn, standardised, still, tensor
from torch_etpf.core.streams import RandomStreams

LIKELIHOOD = etpf.GaussianLikelihood([0.5, 1.0, 2.0])
pytestmark = pytest.mark.parametrize("name", ANALYSES)


def seeded(seed=0):
    return etpf.Context(streams=RandomStreams(seed, 1))


def prior(*batch, weighted=False, dtype=torch.float64):
    log_weights = 0.5 * randn(*batch, 12, seed=1) if weighted else None
    return etpf.Ensemble(randn(*batch, 12, 3).to(dtype), log_weights)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("batch", [(), (2, 3)])
@pytest.mark.parametrize("weighted", [False, True])
def test_shapes_dtypes_and_inputs(name, dtype, batch, weighted):
    ensemble, y = prior(*batch, weighted=weighted, dtype=dtype), tensor([1.0, 0.0, -1.0])
    before = [ensemble.particles.clone(), ensemble.log_weights.clone(), y.clone()]
    update = ANALYSES[name]()(ensemble, LIKELIHOOD.given(y))
    posterior = update.ensemble
    assert posterior.particles.shape == (*batch, 12, 3)
    assert update.log_evidence.shape == batch
    assert posterior.particles.dtype == posterior.log_weights.dtype == dtype
    assert update.log_evidence.dtype == dtype
    assert posterior.particles.isfinite().all()
    assert_close(posterior.weights.sum(-1), torch.ones(batch, dtype=dtype))
    assert all(map(torch.equal, before, [ensemble.particles, ensemble.log_weights, y]))


@torch.no_grad()
def test_a_gaussian_prior_gets_the_kalman_update(name):
    y, (factor, of_forecast, of_posterior) = [1.0, -1.5, 2.0], ADDED_SPREAD.get(name, (1, 0, 0))
    mean, covariance, evidence = kalman_update(
        np.zeros(3), factor**2 * np.eye(3), y, np.eye(3), np.diag([0.5, 1.0, 2.0])
    )
    variance = covariance.diagonal() * (1 + of_posterior) + of_forecast
    ensemble = etpf.Ensemble(standardised(4 if name == "sinkhorn" else 16, 300, 3))
    update = ANALYSES[name]()(ensemble, LIKELIHOOD.given(y), seeded())
    # The update moves each mean by about 0.7, and takes a third or more off each variance.
    assert_close(update.ensemble.mean.mean(0), tensor(mean), rtol=0, atol=0.08)
    assert_close(update.ensemble.variance.mean(0), tensor(variance), rtol=0.2, atol=0)
    assert update.log_evidence.mean().item() == pytest.approx(evidence, abs=0.1)


@pytest.mark.slow
def test_batch_entries_are_independent(name):
    ensemble, analysis = prior(4), ANALYSES[name]()
    y = tensor([[0.1, 0, 0], [9, 9, -9], [1, np.nan, 2], [np.nan] * 3])
    together = analysis(ensemble, LIKELIHOOD.given(y), seeded((5, 6, 7, 8)))
    for entry in range(4):
        own = etpf.Ensemble(ensemble.particles[entry])
        alone = analysis(own, LIKELIHOOD.given(y[entry]), seeded(5 + entry))
        assert_close(
            together.ensemble.particles[entry], alone.ensemble.particles, rtol=0, atol=1e-10
        )
        assert_close(together.ensemble.weights[entry], alone.ensemble.weights)
        assert_close(together.log_evidence[entry], alone.log_evidence)
    assert together.ensemble.particles[3].equal(ensemble.particles[3])
    assert together.log_evidence[3] == 0


@pytest.mark.slow
def test_copies_give_the_same_result_without_the_global_generator(name):
    analysis, bound = ANALYSES[name](), LIKELIHOOD.given([1.0, 0.0, -1.0])
    before = torch.get_rng_state()
    expected = analysis(prior(), bound, seeded()).ensemble.particles
    copies = [copy.deepcopy(analysis)]
    if name != "own cost":  # a lambda cannot be pickled
        copies.append(pickle.loads(pickle.dumps(analysis)))
    for other in copies:
        assert other(prior(), bound, seeded()).ensemble.particles.equal(expected)
    assert torch.get_rng_state().equal(before)


@pytest.mark.slow
def test_a_missing_component_is_one_that_was_never_observed(name):
    if name.startswith("local"):
        likelihood = LIKELIHOOD
        reference = etpf.GaussianLikelihood(
            [0.5, 1.0, 2.0], operator=lambda x: x * tensor([1, 1, 0])
        )
        y = [1.0, 2.0, np.nan]
    else:
        likelihood = etpf.GaussianLikelihood(
            covariance=[[1, 0.5, 0.4], [0.5, 2, 0.3], [0.4, 0.3, 1]]
        )
        reference = etpf.GaussianLikelihood(
            covariance=[[1, 0.5], [0.5, 2]], operator=lambda x: x[..., :2]
        )
        y = [1.0, 2.0]
    analysis = ANALYSES[name]()
    found = analysis(prior(), likelihood.given([1.0, 2.0, np.nan]), seeded())
    expected = analysis(prior(), reference.given(y), seeded())
    assert_close(found.ensemble.mean, expected.ensemble.mean)
    assert_close(found.log_evidence, expected.log_evidence)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "case", ["far observation", "identical", "constant component", "one", "two", "dead"]
)
def test_degenerate_priors_give_finite_results(name, case, dtype):
    particles, log_weights, y = randn(12, 3), None, [1.0, 0.0, -1.0]
    if case == "far observation":
        y = [1000.0] * 3
    elif case == "identical":
        particles = particles[:1].expand(12, 3)
    elif case == "constant component":
        particles[:, 1] = 0
    elif case == "dead":
        log_weights = [0.0] * 6 + [-np.inf] * 6
    else:
        particles = particles[: 1 if case == "one" else 2]
    update = ANALYSES[name]()(etpf.Ensemble(particles.to(dtype), log_weights), LIKELIHOOD.given(y))
    assert update.ensemble.particles.isfinite().all()
    assert update.log_evidence.isfinite()


def filtered(name, device):
    model = etpf.Filter(still(etpf.GaussianNoise(0.1)), LIKELIHOOD, ANALYSES[name]())
    model = copy.deepcopy(model).to(device)
    values = tensor([[1.0, 0.0, -1.0], [np.nan, 9.0, 9.0], [np.nan] * 3])
    observations = etpf.Observations([1, 2, 3], values, truth=randn(3, 3)).to(device)
    return model, model.init(prior(2), seed=[1, 2]).to(device), observations


@pytest.mark.slow
def test_no_tensor_is_made_without_its_device(name):
    model, state, observations = filtered(name, "cpu")
    state = model.init(state.ensemble.particles.requires_grad_(), seed=[1, 2])
    expected = model(state, observations, quantiles=[0.5])
    with torch.device("meta"):
        run = model(state, observations, quantiles=[0.5])
    assert run.mean.equal(expected.mean)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_results_stay_on_cuda(name):
    model, state, observations = filtered(name, "cuda")
    run = model(state, observations)
    assert run.mean.is_cuda
    assert run.state.ensemble.particles.is_cuda
    assert run.mean.isfinite().all()
