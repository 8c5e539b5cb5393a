"""What every solver's result promises."""

import copy
import pickle

import pytest
import torch

from tests.coupling.oracles import assert_feasible, pot_plan, random_problem
from torch_etpf import Coupling, ExactCoupling, SinkhornCoupling, TransportProblem

FIELDS = ["cost", "duality_gap", "posterior_potential", "prior_potential"]


@pytest.fixture(
    params=[ExactCoupling(), ExactCoupling("gaussian"), SinkhornCoupling(0.05)], ids=repr
)
def solver(request):
    return request.param


@pytest.fixture(params=[1, 3])
def dimension(request):
    return request.param


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("batch", [(), (2, 3), (0,)])
def test_shapes_dtypes_and_devices_follow_the_particles(solver, dimension, dtype, batch):
    base = random_problem(7, dimension, batch)
    particles = base.particles.to(dtype).requires_grad_()
    weights = base.posterior_weights.requires_grad_()
    uniforms = torch.rand(*batch, 7)
    with torch.device("meta"):
        coupling = solver(TransportProblem(particles, weights))
        results = [getattr(coupling, name) for name in FIELDS]
        results += [coupling.dense(), coupling.transport(particles)]
        drawn, converged = coupling.sample(uniforms), coupling.converged
        results[-1].square().sum().backward()
    for result, tail in zip(results, [(), (), (7,), (7,), (7, 7), (7, dimension)], strict=True):
        assert (result.shape, result.dtype, result.device.type) == ((*batch, *tail), dtype, "cpu")
    assert (drawn.shape, drawn.dtype) == ((*batch, 7), torch.int64)
    assert converged.shape == batch and converged.dtype == torch.bool and converged.all()
    assert weights.grad.isfinite().all()


def test_batch_entries_are_independent(solver, dimension):
    problem = random_problem(20, dimension, batch=(3,), prior=True)
    problem.particles[1] *= 1e4
    problem.particles[2, 0] += 50
    parts = problem.particles, problem.posterior_weights, problem.prior_weights
    alone = [solver(TransportProblem(*entry)).dense() for entry in zip(*parts, strict=True)]
    torch.testing.assert_close(solver(problem).dense(), torch.stack(alone), rtol=0, atol=1e-13)


def test_transport_applies_the_plan_to_any_values(solver, dimension):
    problem = random_problem(15, dimension, batch=(2,), prior=True)
    coupling, values = solver(problem), torch.randn(2, 5, 15, dtype=torch.float64).mT
    assert_feasible(coupling)
    expected = coupling.dense().mT @ values / problem.prior_weights.unsqueeze(-1)
    torch.testing.assert_close(coupling.transport(values), expected)
    with pytest.raises(ValueError, match=r"shape \(2, 15, D\)"):
        coupling.transport(values[0])


@pytest.mark.slow
@pytest.mark.parametrize("light", [0.0, 1e-300, 1e-17])
def test_a_weightless_member_goes_where_a_light_one_would(solver, dimension, light):
    base = random_problem(12, dimension, prior=True)

    def shares(weight):
        prior = base.prior_weights.clone()
        prior[[2, 5]] = weight
        posterior = (base.posterior_weights * (prior > 1e-6)).requires_grad_()
        problem = TransportProblem(base.particles, posterior, prior.requires_grad_())
        result = solver(problem).transport(torch.eye(12, dtype=torch.float64))
        gradients = torch.autograd.grad(result.square().sum(), (posterior, prior))
        assert all(gradient.isfinite().all() for gradient in gradients)
        return result.detach()

    limit = shares(light)
    assert limit.min() >= -1e-16
    torch.testing.assert_close(limit.sum(-1), torch.ones(12, dtype=torch.float64))
    torch.testing.assert_close(
        limit @ base.particles, shares(1e-9) @ base.particles, atol=1e-4, rtol=0
    )


def test_samples_follow_the_columns(solver, dimension):
    draws, base = 400, random_problem(6, dimension, prior=True)
    base.posterior_weights[[0, 5]] = 0
    parts = base.particles, base.posterior_weights, base.prior_weights
    coupling = solver(TransportProblem(*(part.expand(draws, *part.shape) for part in parts)))
    uniforms = torch.linspace(0, 1, draws, dtype=torch.float64)[:, None].expand(draws, 6)
    counts = torch.nn.functional.one_hot(coupling.sample(uniforms), 6).sum(0).mT
    expected = coupling.dense()[0] / base.prior_weights
    torch.testing.assert_close(counts.double() / draws, expected, rtol=0, atol=3 / draws)
    assert counts[[0, 5]].sum() == 0


def test_potentials_bound_the_least_cost(solver, dimension):
    problem = random_problem(20, dimension)
    coupling, cost = solver(problem), problem.cost_matrix()
    rows, columns = coupling.posterior_potential, coupling.prior_potential
    assert (cost - rows[:, None] - columns).min() > -1e-12
    dual = problem.posterior_weights @ rows + columns.mean()
    torch.testing.assert_close(coupling.cost - dual, coupling.duality_gap, rtol=0, atol=1e-12)
    assert dual - 1e-12 <= (pot_plan(problem) * cost).sum() <= coupling.cost + 1e-12


def test_solvers_copy_and_leave_their_inputs_alone(solver):
    problem = random_problem(9, prior=True)
    before, expected = copy.deepcopy(problem), solver(problem).dense()
    for twin in (copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))):
        assert torch.equal(twin(problem).dense(), expected)
    for name in ("particles", "posterior_weights", "prior_weights"):
        assert torch.equal(getattr(problem, name), getattr(before, name))


def test_a_users_plan_becomes_a_coupling():
    problem = random_problem(10)
    exact = ExactCoupling()(problem)
    wrapped = Coupling.from_dense(problem, pot_plan(problem), exact.posterior_potential)
    assert wrapped.converged and wrapped.duality_gap < 1e-12
    torch.testing.assert_close(
        wrapped.transport(problem.particles), exact.transport(problem.particles)
    )
    assert not Coupling.from_dense(problem, exact.dense().mT, exact.prior_potential).converged


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_matches_the_cpu(solver, dimension):
    def run(device):
        base = random_problem(20, dimension, batch=(2,))
        particles = base.particles.to(device).requires_grad_()
        weights = base.posterior_weights.to(device).requires_grad_()
        moved = solver(TransportProblem(particles, weights)).transport(particles)
        return moved, *torch.autograd.grad(moved.square().sum(), (particles, weights))

    for on_device, on_host in zip(run("cuda"), run("cpu"), strict=True):
        assert on_device.is_cuda
        torch.testing.assert_close(on_device.cpu(), on_host)
