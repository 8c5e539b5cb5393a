"""PyTorch's ways to differentiate a scalar function of a vector, and finite differences."""

import torch
from torch import func
from torch.autograd import forward_ad, functional


def backward(function, point):
    point = point.clone().requires_grad_()
    function(point).backward()
    return point.grad


def dual(function, point):
    with forward_ad.dual_level():
        duals = (forward_ad.make_dual(point, way) for way in torch.eye(len(point)).to(point))
        tangents = [forward_ad.unpack_dual(function(one)).tangent for one in duals]
        return torch.stack([point.new_zeros(()) if one is None else one for one in tangents])


def dual_of_backward(function, point):
    rows = []
    for way in torch.eye(len(point)).to(point):
        with forward_ad.dual_level():
            own = forward_ad.make_dual(point.clone().requires_grad_(), way)
            rows.append(forward_ad.unpack_dual(torch.autograd.grad(function(own), own)[0]).tangent)
    return torch.stack(rows)


def backward_of_func(function, point):
    return functional.jacobian(func.grad(function), point)


def jvp_by_two_passes(function, point):
    ways = torch.eye(len(point)).to(point)
    return torch.stack([functional.jvp(function, point, way)[1] for way in ways])


FIRST = {
    "backward": backward,
    "create_graph": lambda f, x: functional.jacobian(f, x, create_graph=True),
    "vectorize": lambda f, x: functional.jacobian(f, x, vectorize=True),
    "dual": dual,
    "dual under no_grad": torch.no_grad()(dual),
    "func.grad": lambda f, x: func.grad(f)(x),
    "func.jacrev": lambda f, x: func.jacrev(f)(x),
    "func.jacfwd": lambda f, x: func.jacfwd(f)(x),
    "functional.jvp": jvp_by_two_passes,
}
SECOND = {
    "hessian": functional.hessian,
    "vectorized hessian": lambda f, x: functional.hessian(f, x, vectorize=True),
    "dual of backward": dual_of_backward,
    "backward of func": backward_of_func,
    "func.hessian": lambda f, x: func.hessian(f)(x),
    "jacrev twice": lambda f, x: func.jacrev(func.jacrev(f))(x),
    "jacfwd twice": lambda f, x: func.jacfwd(func.jacfwd(f))(x),
    "jacrev of jacfwd": lambda f, x: func.jacrev(func.jacfwd(f))(x),
}


def differences(function, point, step=1e-6):
    shifts = step * torch.eye(len(point)).to(point)
    return torch.stack([(function(point + s) - function(point - s)) / (2 * step) for s in shifts])
