"""Each step with a backward pass of its own, under every one of PyTorch's ways to differentiate."""

import functools

import pytest
import torch
from torch import func

import torch_etpf as etpf
from tests.oracles import randn, tensor
from tests.transforms import FIRST, SECOND, backward, differences
from torch_etpf.analysis.algebra.power import bearable_power
from torch_etpf.core.spectral import kalman_factors, polar_factor, symmetric_root

POINT = tensor([0.8, 0.6])


def bent(p, *shape):
    return randn(*shape) * p[0] + (randn(*shape, seed=1) * p[1]).sin()


def gram(p, rows):
    return bent(p, 2, rows, 3).mT @ bent(p, 2, rows, 3)


def near_identity(p):
    """The identity at POINT, where eigenvectors have no derivative."""
    return torch.eye(3).double() + bent(p, 3, 3) - bent(POINT, 3, 3)


def repeated(p):
    return near_identity(p).mT @ near_identity(p)


def power(p):
    scores, limit = 3 * bent(p, 3, 20), tensor([1.0, 1.0, 0.01]) * p[0]
    return [bearable_power(bent(p, 3, 20).log_softmax(-1) / 9, scores, p[1], limit, True)]


def coupled(solver, p):
    posterior, prior = bent(p, 2, 7).softmax(-1), bent(p.flip(0), 2, 7).flip(-1).softmax(-1)
    coupling = solver(etpf.TransportProblem(bent(p, 2, 7, 2), posterior, prior))
    # These values depend on the weights too, and must not be counted twice.
    return coupling.transport(bent(p, 2, 7, 3) * posterior[..., None]), coupling.cost


LIMITED = {
    "polar": lambda p: [polar_factor(bent(p, 2, 5, 3))],
    "polar, repeated": lambda p: [polar_factor(near_identity(p))],
    "kalman": lambda p: kalman_factors(gram(p, 5), False),
    "kalman, singular": lambda p: kalman_factors(gram(p, 1), False),
    "kalman, diagonal": lambda p: kalman_factors(repeated(p), diagonal=p.tolist() == [0.8, 0.6]),
    "root": lambda p: [symmetric_root(repeated(p), 1e-16)],
    "root, singular": lambda p: [symmetric_root(gram(p, 2), 1e-15)],
    "power": power,
    "sinkhorn": functools.partial(coupled, etpf.SinkhornCoupling(0.1)),
}
STEPS = {**LIMITED, "exact plan": functools.partial(coupled, etpf.ExactCoupling())}


def scalar(name):
    def function(p):
        return sum((one + randn(*one.shape, seed=2)).sin().sum() for one in STEPS[name](p))

    return function


@pytest.mark.parametrize("name", STEPS)
def test_every_way_agrees_with_finite_differences(name):
    function = scalar(name)
    slope = differences(function, POINT)
    curvature = differences(functools.partial(backward, function), POINT)
    for ways, expected in ((FIRST, slope), (SECOND, curvature)):
        for way, derivative in ways.items():
            assert (derivative(function, POINT) - expected).norm() < 1e-6 * expected.norm(), way


def by_graphs(function):
    return lambda p: torch.autograd.functional.jacobian(function, p, create_graph=True)


THIRD = {
    "autograd": (by_graphs, by_graphs, by_graphs),
    "reverse": (func.jacrev, func.jacrev, func.jacrev),
    "forward": (func.jacfwd, func.jacfwd, func.jacfwd),
    "forward last": (func.jacrev, func.jacrev, func.jacfwd),
    "reverse last": (func.jacfwd, func.jacfwd, func.jacrev),
    "reverse between": (func.jacfwd, func.jacrev, func.jacfwd),
    "forward between": (func.jacrev, func.jacfwd, func.jacrev),
}


def third(name, way):
    return functools.reduce(lambda f, wrap: wrap(f), THIRD[way], scalar(name))(POINT)


@pytest.mark.parametrize("way", THIRD)
@pytest.mark.parametrize("name", ["polar", "kalman", "root", "power", "sinkhorn"])
def test_a_third_derivative_is_refused(name, way):
    with pytest.raises(RuntimeError, match="no third derivative"):
        third(name, way)


def test_the_exact_plan_has_every_order():
    expected = differences(functools.partial(SECOND["hessian"], scalar("exact plan")), POINT)
    torch.testing.assert_close(third("exact plan", "autograd"), expected, rtol=1e-5, atol=1e-5)


def test_an_outer_transform_is_seen_where_the_inner_one_has_no_part():
    def mixed(outer):
        return func.grad(lambda inner: inner * scalar("exact plan")(outer))(tensor(1.0))

    expected = backward(scalar("exact plan"), POINT)
    torch.testing.assert_close(func.grad(mixed)(POINT), expected)
    torch.testing.assert_close(func.jacfwd(mixed)(POINT), expected)
