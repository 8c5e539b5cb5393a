"""Many float32 members far from zero are analysed and scored as the same members in float64."""

import math

import numpy as np
import pytest
import torch

import torch_etpf as etpf
from torch_etpf.analysis.algebra.factors import inverse_spread

SIZE, CENTRE = 100_000, 1_000_555.0


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("components", "spread"), [(1, 1.0), (5, 0.5), (20, 0.25)])
def test_scores_are_those_of_the_members(components, spread, weighted):
    members = CENTRE + spread * torch.randn(SIZE, components)
    log_weights = torch.randn(SIZE) if weighted else None
    truth = torch.full((1, components), CENTRE)
    model = etpf.Filter(etpf.MapDynamics(lambda t, x: x), etpf.GaussianLikelihood(1.0))
    run = model(
        model.init(etpf.Ensemble(members, log_weights)),
        etpf.Observations([1.0], torch.full_like(truth, math.nan), truth=truth),
        keep=["mean", "forecast_mean", "variance", "rmse", "forecast_rmse", "crps"],
    )

    errors = members.double().numpy() - CENTRE
    weights = log_weights.double().softmax(0).numpy() if weighted else np.full(SIZE, 1 / SIZE)
    bias = weights @ errors
    variance = weights @ (errors - bias) ** 2 / (1 - weights @ weights)
    for mean in (run.mean, run.forecast_mean):
        assert mean[0].tolist() == (CENTRE + bias).astype(np.float32).tolist()
    assert run.variance[0].tolist() == pytest.approx(variance, rel=1e-5)
    for rmse in (run.rmse, run.forecast_rmse):
        assert rmse.item() == pytest.approx(np.sqrt(np.mean(bias**2)), rel=1e-3)
    # The members lie on a grid of sixteenths, where ∫(F − step)² is a sum.
    masses = [np.bincount((16 * e + 128).astype(int), weights, 256) for e in errors.T]
    crps = ((np.cumsum(masses, -1) - (np.arange(256) >= 128)) ** 2).sum(-1).mean() / 16
    assert run.crps.item() == pytest.approx(crps, rel=1e-4)


def far_members():
    draws = torch.randn(SIZE, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return (1_000_000.3 + draws).float()


def test_members_are_standardised_by_their_own_spread():
    members = far_members()
    expected = 1 / members.double().numpy().std(0)
    assert inverse_spread(members)[0].tolist() == pytest.approx(expected, rel=1e-5)


def test_the_rank_histogram_filter_regresses_on_the_members_covariance():
    members = far_members()
    likelihood = etpf.DistributionLikelihood(lambda x: torch.distributions.Laplace(x, 1.0))
    bound = likelihood.given([1_000_002.0, math.nan, math.nan])
    moved = etpf.RankHistogramFilter()(etpf.Ensemble(members), bound).ensemble.particles
    shift = (moved - members).double().mean(0).numpy()
    covariance = np.cov(members.double().numpy().T)[0]
    assert shift[0] > 0.5
    assert shift == pytest.approx(shift[0] * covariance / covariance[0], abs=0.005)


def test_ranks_and_quantiles_count_every_member():
    size = 3_000_000
    model = etpf.Filter(etpf.MapDynamics(lambda t, x: x), etpf.GaussianLikelihood(1.0))
    run = model(
        model.init(torch.arange(1.0, size + 1).unsqueeze(-1)),
        etpf.Observations([1.0], [math.nan], truth=[size - 0.5]),
        keep=["ranks"],
        quantiles=[0.5, 1.0],
    )
    assert run.ranks.item() == size - 1
    assert run.quantiles.flatten().tolist() == [size / 2, size]
