import ot
import pytest
import torch

from tests.coupling.oracles import assert_feasible, random_problem
from torch_etpf import ExactCoupling, SinkhornCoupling, TransportProblem
from torch_etpf.core.errors import FilterWarning, NumericalError
from torch_etpf.coupling import entropic

pytestmark = pytest.mark.filterwarnings("error")


def test_plan_matches_pots_sinkhorn():
    problem = random_problem(30, prior=True)
    (posterior, prior), cost = problem.marginals(), problem.cost_matrix()
    epsilon = 0.05 * float(prior @ cost @ prior)
    arrays = posterior.numpy(), prior.numpy(), cost.numpy()
    expected = ot.sinkhorn(*arrays, epsilon, stopThr=1e-13, numItermax=100_000)
    found = SinkhornCoupling(0.05)(problem).dense()
    torch.testing.assert_close(found, torch.from_numpy(expected), rtol=0, atol=1e-10)


def test_less_regularization_approaches_the_exact_cost():
    problem = random_problem(40)
    least = ExactCoupling()(problem).cost
    excess = [SinkhornCoupling(value)(problem).cost / least - 1 for value in (0.1, 0.01, 0.001)]
    assert excess[0] > excess[1] > excess[2] > 0
    assert excess[2] < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("sharpness", [0, 1, 30, 1e4])
@pytest.mark.parametrize("layout", ["normal", "two modes", "outlier", "one point"])
def test_it_converges_and_the_mean_is_exact(dtype, sharpness, layout):
    base = random_problem(50, batch=(4,), sharpness=sharpness)
    particles = base.particles
    if layout == "two modes":
        particles[:, ::2] += 10
    elif layout == "outlier":
        particles[:, 0] += 1e6
    elif layout == "one point":
        particles[:] = 3
    coupling = SinkhornCoupling()(TransportProblem(particles.to(dtype), base.posterior_weights))
    assert coupling.converged.all()
    assert_feasible(coupling, 8 * torch.finfo(dtype).eps)


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_units_and_origin_do_not_change_the_plan(scale, shift):
    problem = random_problem(20)
    moved = TransportProblem(scale * problem.particles + shift, problem.posterior_weights)
    solver = SinkhornCoupling()
    torch.testing.assert_close(solver(moved).dense(), solver(problem).dense(), rtol=0, atol=1e-9)


def test_a_warm_start_does_not_depend_on_its_batch_mates():
    problem = random_problem(20, batch=(2,))
    problem.particles[1, 0] += 30
    alone = TransportProblem(problem.particles[0], problem.posterior_weights[0])
    solver = SinkhornCoupling()
    torch.testing.assert_close(solver.potential(problem)[0], solver.potential(alone))


def test_an_unconverged_plan_is_repaired_and_says_so(monkeypatch):
    monkeypatch.setattr(entropic, "_NEWTON_STEPS", 1)
    with pytest.warns(FilterWarning, match="did not converge"):
        coupling = SinkhornCoupling(0.001, iterations=2)(random_problem(30))
    assert not coupling.converged
    assert_feasible(coupling)


def test_gradients_stay_off_under_no_grad():
    problem = random_problem(5)
    problem.particles.requires_grad_()
    with torch.no_grad():
        assert not SinkhornCoupling()(problem).dense().requires_grad
        assert not torch.is_grad_enabled()


@pytest.mark.parametrize("part", ["particles", "posterior_weights"])
def test_unchecked_nan_names_its_entry(part):
    problem = random_problem(5, batch=(2,))
    getattr(problem, part)[1, 0] = torch.nan
    with pytest.raises(NumericalError, match="not finite") as caught:
        SinkhornCoupling()(problem)
    assert caught.value.entries.tolist() == [False, True]


@pytest.mark.parametrize("setting", [{"regularization": 0}, {"iterations": 0}])
def test_impossible_settings_are_refused(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        SinkhornCoupling(**setting)
