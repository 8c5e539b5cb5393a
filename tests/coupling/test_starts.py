from types import SimpleNamespace

import pytest
import torch

from tests.coupling.oracles import assert_optimal, pot_plan, random_problem
from torch_etpf import ExactCoupling, SinkhornCoupling, TransportProblem

STARTS = ["auto", "gaussian", "coarse_sinkhorn", SinkhornCoupling(), ExactCoupling()]


def guessing(potential):
    return lambda problem: SimpleNamespace(posterior_potential=potential)


@pytest.mark.parametrize("start", STARTS, ids=str)
def test_every_start_reaches_the_optimum_in_fewer_pivots(start):
    problem = random_problem(200, prior=True)
    warm, cold = ExactCoupling(start)(problem), ExactCoupling(None)(problem)
    torch.testing.assert_close(warm.dense(), pot_plan(problem), rtol=0, atol=1e-13)
    assert warm.pivots < 0.8 * cold.pivots


def test_sinkhorn_cuts_the_pivots_of_small_problems_too():
    problem = random_problem(40, batch=(20,))
    warm, cold = ExactCoupling(SinkhornCoupling())(problem), ExactCoupling(None)(problem)
    assert warm.pivots.sum() < 0.8 * cold.pivots.sum()


@pytest.mark.slow
def test_coarse_sinkhorn_beats_the_gaussian_map_on_two_modes():
    particles = random_problem(1500).particles
    particles[::2, 0] += 8
    problem = TransportProblem(particles, (-0.03 * particles.square().sum(-1)).softmax(-1))
    coarse, gaussian = (ExactCoupling(name)(problem) for name in ("coarse_sinkhorn", "gaussian"))
    assert coarse.cost.item() == pytest.approx(gaussian.cost.item(), rel=1e-12)
    assert coarse.pivots < 0.5 * gaussian.pivots


@pytest.mark.parametrize("start", STARTS, ids=str)
@pytest.mark.parametrize("size", [1, 2, 9])
def test_starts_survive_collapsed_ensembles(start, size):
    problem = random_problem(size, batch=(2,))
    problem.particles[0] = 1.0
    problem.posterior_weights[1, 1:] = 0.0
    with torch.device("meta"):
        coupling = ExactCoupling(start)(problem)
    assert_optimal(coupling)


@pytest.mark.parametrize("value", [torch.nan, torch.inf, 1e300, -1e100, 1e15])
def test_a_useless_guess_costs_only_time(value):
    problem = random_problem(50)
    potential = torch.randn(50, dtype=torch.float64)
    potential[::3] = value
    assert_optimal(ExactCoupling(guessing(potential))(problem))


def test_a_guess_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="posterior_potential has shape"):
        ExactCoupling(guessing(torch.zeros(4)))(random_problem(5))


@pytest.mark.parametrize("start", ["sinkhorn", 3, SinkhornCoupling])
def test_an_unknown_start_is_refused(start):
    with pytest.raises(ValueError, match="warm_start must be"):
        ExactCoupling(start)


@pytest.mark.parametrize("start", STARTS, ids=str)
@pytest.mark.parametrize("dimension", [2, 70])
def test_starts_work_with_a_users_cost(start, dimension):
    base = random_problem(140, dimension)
    cost = torch.cdist(base.particles, base.particles, p=1)
    problem = TransportProblem(base.particles, base.posterior_weights, cost=cost)
    assert_optimal(ExactCoupling(start)(problem))
