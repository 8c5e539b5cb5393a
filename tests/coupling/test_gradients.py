import pytest
import torch
from torch.autograd import grad, gradcheck, gradgradcheck

from tests.coupling.oracles import random_problem
from torch_etpf import ExactCoupling, SinkhornCoupling, TransportProblem
from torch_etpf.coupling.basis import _plain_transport

SOLVERS = [ExactCoupling(), SinkhornCoupling()]


def leaves(problem):
    parts = problem.particles, problem.posterior_weights, problem.prior_weights
    return tuple(part.clone().requires_grad_() for part in parts)


def outputs(solver, particles, *rest):
    coupling = solver(TransportProblem(particles, *rest))
    return coupling.transport(particles.sin()), coupling.dense(), coupling.cost


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@pytest.mark.parametrize("dimension", [1, 3])
@pytest.mark.parametrize(("size", "fast"), [(5, False), (60, True)])
def test_gradcheck(solver, dimension, size, fast):
    inputs = leaves(random_problem(size, dimension, batch=(2,) if fast else (), prior=True))
    assert gradcheck(lambda *parts: outputs(solver, *parts), inputs, eps=1e-7, fast_mode=fast)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_gradcheck_in_a_users_cost(solver):
    inputs = *leaves(random_problem(8, prior=True)), torch.rand(8, 8).double().requires_grad_()
    assert gradcheck(lambda *parts: outputs(solver, *parts), inputs, eps=1e-7, fast_mode=True)


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("counts", [[1] * 8, [2, 0, 1, 1, 0, 3, 0, 1]])
def test_a_degenerate_optimum_has_its_basis_derivative(dimension, counts):
    particles = random_problem(8, dimension).particles
    posterior = torch.tensor(counts, dtype=torch.float64, requires_grad=True)
    prior = torch.ones(8, dtype=torch.float64, requires_grad=True)
    coupling = ExactCoupling()(TransportProblem(particles, posterior, prior))
    assert (coupling.flows == 0).any()

    rows, columns = (torch.eye(8).double()[:, ends] for ends in (coupling.rows, coupling.columns))
    marginals = torch.cat([posterior / posterior.sum(), prior / prior.sum()])
    flows = torch.linalg.solve(torch.cat([rows, columns])[:-1], marginals[:-1])
    expected = (columns * flows) @ rows.mT @ particles / marginals[8:, None]
    moved, direction = coupling.transport(particles), torch.randn_like(particles)
    torch.testing.assert_close(moved, expected)
    torch.testing.assert_close(
        grad(moved, (posterior, prior), direction), grad(expected, (posterior, prior), direction)
    )


@pytest.mark.parametrize("dimension", [1, 3])
def test_the_path_for_other_devices_matches_the_kernels(dimension):
    problem = random_problem(30, dimension, batch=(2,), prior=True)
    problem.prior_weights[:, 4] = problem.posterior_weights[:, 4] = 0
    inputs, direction = leaves(problem), torch.randn_like(problem.particles)
    coupling = ExactCoupling()(TransportProblem(*inputs))
    with torch.device("meta"):
        by_kernel, by_torch = (
            coupling.transport(inputs[0]),
            _plain_transport(coupling._basis, inputs[0], coupling._padded_flows()),
        )
    torch.testing.assert_close(by_torch, by_kernel)
    torch.testing.assert_close(
        grad(by_torch, inputs, direction), grad(by_kernel, inputs, direction)
    )


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_float32_gradients_agree_with_float64(solver):
    inputs = leaves(random_problem(40, prior=True))
    precise, rough = (
        grad(outputs(solver, *(part.to(dtype) for part in inputs))[0].square().sum(), inputs)
        for dtype in (torch.float64, torch.float32)
    )
    for expected, found in zip(precise, rough, strict=True):
        assert (found - expected).norm() < 0.01 * expected.norm()


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_second_derivatives_match_finite_differences(solver):
    inputs = leaves(random_problem(6, prior=True))
    assert gradgradcheck(lambda *parts: outputs(solver, *parts), inputs)
