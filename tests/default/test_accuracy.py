"""A seeded part of scripts/accuracy.py, and checks of its own references."""

import numpy as np
import pytest

from scripts.known_answers import contest, plain, real
from scripts.known_answers.models import ASIDE, TUNING, decay, whole
from scripts.known_answers.problem import Gaussian, Problem
from tests.oracles import kalman_filter, unshipped

pytestmark = pytest.mark.slow

PROBLEMS = {problem.name: problem for problem in TUNING + ASIDE}
CHOSEN = [
    "two wells",
    "volatility",
    "large counts",
    "outliers",
    "cubic sensor",
    "target",
    "ring",
]


def test_the_default_beats_both_plain_peers():
    found = []
    for problem in map(PROBLEMS.get, CHOSEN):
        prepared = contest.prepare(problem, seed=200, runs=16, particles=50_000)
        found.append(contest.ratios(problem, prepared))
    assert np.exp(np.log(found).mean(0)).max() < 0.6
    assert np.max(found) < 1.15


def test_the_references_and_peers_agree_with_the_kalman_filter():
    problem, one = (
        Problem("walk", decay(0.9), [0.3], Gaussian(whole, 0.5), [1], [2], rows=15),
        np.eye(1),
    )
    series, random = problem.series(0), np.random.default_rng(0)
    means, variances, evidence = kalman_filter(
        [1], 4 * one, series, 0.9 * one, 0.3 * one, one, 0.5 * one
    )
    exact = plain.Estimates(means[:, None], variances**0.5, evidence.sum())
    assert contest.errors(plain.reference(problem, series, random), exact).max() < 1e-5
    for peer in plain.peers(problem, series, problem.prior(random, 2, 20_000), random):
        assert contest.errors(peer, exact).max() < 0.1


def test_the_log_likelihood_of_the_exchange_rate():
    exact, default, _ = real.log_likelihoods("gbp-usd.txt", unshipped("gbp-usd.txt"), 0, 3)
    assert exact == pytest.approx(-492.40, abs=0.01)
    assert default.mean() == pytest.approx(exact, abs=0.15)
