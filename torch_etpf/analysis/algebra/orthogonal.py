"""Rejuvenation noise that adds no sampling error to the members' low moments."""

import torch
from torch import Tensor

from torch_etpf.analysis.algebra.factors import inverse_spread
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.linalg import orthonormalise

_RIDGE = 1e-10
# The number of quadratic terms grows as N², and the work as its square.
_MAX_QUADRATIC_DIMENSION = 8


def orthogonalised(draws: Tensor, receiver: Ensemble, surrogate: bool) -> Tensor:
    """Centred draws made uncorrelated with low polynomials of the members, then whitened.

    Being uncorrelated with the members keeps the covariance exact. Being so with their terms of
    degree 2 to 4 keeps the skewness and the tails, to first order in the noise.

    With `surrogate`, the gradient follows the first of these constraints alone. The exact one is
    very large where the terms leave the draws little room.
    """
    members = _whitened((receiver.anomalies * inverse_spread(receiver.particles)).double())
    surrogate = surrogate and members.requires_grad
    noise = _whitened_after(
        _polynomials(members.detach() if surrogate else members), draws.double()
    )
    if surrogate:
        linear = _whitened_after(members, noise)
        noise = noise + (linear - linear.detach())
    return noise.to(draws.dtype)


def _whitened_after(terms: Tensor, draws: Tensor) -> Tensor:
    return _whitened(torch.cat([terms, draws], -1))[..., terms.shape[-1] :]


def _polynomials(members: Tensor) -> Tensor:
    """As many centred terms as M has room for. Their span does not depend on the coordinates."""
    size, dimension = members.shape[-2:]
    if dimension > _MAX_QUADRATIC_DIMENSION:
        return members
    first, second = torch.triu_indices(dimension, dimension, device=members.device)
    quadratic = members[..., first] * members[..., second]
    radius = members.square().sum(-1, keepdim=True)
    # The mean and the draws themselves take N + 1 of the M directions.
    terms, room = [members], size - 2 * dimension - 1
    for degree in (quadratic, members * radius, quadratic * radius):
        room -= degree.shape[-1]
        if room > 0:
            terms.append(degree)
    joined = torch.cat(terms, -1)
    return joined - joined.mean(-2, keepdim=True)


def _whitened(columns: Tensor) -> Tensor:
    """Gram–Schmidt to unit variance. A column that adds no direction comes out near zero."""
    size = columns.shape[-2]
    ridge = (_RIDGE * columns.square().sum(-2).clamp_min(size - 1)).sqrt()
    # QR, because a Cholesky factor would square the terms' poor condition number.
    frame = orthonormalise(torch.cat([columns, ridge.diag_embed()], -2))
    return frame[..., :size, :] * (size - 1) ** 0.5
