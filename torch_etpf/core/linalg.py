"""Matrix functions whose gradients stay finite at repeated and zero eigenvalues."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


def covariance_root(covariance: Tensor) -> Tensor:
    """An upper triangular F with FᵀF = a float64 covariance, also where that is singular."""
    variances = covariance.detach().diagonal(dim1=-2, dim2=-1)
    constant = variances < 1e-150
    slack = 4 * covariance.shape[-1] * torch.finfo(covariance.dtype).eps
    while True:
        # The padding is in proportion to each variance, so that the result is free of units.
        padding = (slack * variances).masked_fill(constant, 1.0)
        root, failed = torch.linalg.cholesky_ex(covariance + padding.diag_embed(), upper=True)
        if slack > 1e-10 or not (failed > 0).logical_and(variances.sum(-1) < torch.inf).any():
            break
        slack *= 30
    # A row whose pivot is only padding holds round-off, which would be noise with no derivative.
    small = root.detach().square() < 50 * padding.unsqueeze(-2)
    root = root.masked_fill(small & small.diagonal(dim1=-2, dim2=-1).unsqueeze(-1), 0.0)
    return root.masked_fill(failed[..., None, None] > 0, torch.nan)


def drop_direction(matrix: Tensor, unit: Tensor) -> Tensor:
    """Coordinates, `(..., M − 1, N)`, of columns that are orthogonal to `unit`, `(..., M, 1)`.

    The basis is that of the Householder reflection that takes `unit` ≥ 0 to the first axis.
    """
    return matrix[..., 1:, :] - unit[..., 1:, :] * (matrix[..., :1, :] / (1 + unit[..., :1, :]))


def restore_direction(coordinates: Tensor, unit: Tensor) -> Tensor:
    """The inverse of `drop_direction`."""
    first = -(unit[..., 1:, :] * coordinates).sum(-2, keepdim=True)
    rest = coordinates + unit[..., 1:, :] * (first / (1 + unit[..., :1, :]))
    return torch.cat([first, rest], -2)


def orthonormalise(matrix: Tensor) -> Tensor:
    """Gram–Schmidt on the columns. Of a Gaussian matrix, this is a uniformly random frame."""
    frame, triangle = torch.linalg.qr(matrix)
    flipped = triangle.diagonal(dim1=-2, dim2=-1).unsqueeze(-2) < 0
    return torch.where(flipped, -frame, frame)


def over_ridge(columns: Tensor, ridge: float) -> Tensor:
    """`columns` above `ridge` times the identity, so that their QR factors have full rank."""
    return torch.cat([columns, torch.full_like(columns[..., 0, :], ridge).diag_embed()], -2)


def resolution(dtype: torch.dtype) -> float:
    """The thinnest direction of standardised members that is told from round-off."""
    return torch.finfo(dtype).eps ** 0.7


def finite_or_zero(matrix: Tensor) -> Tensor:
    """Keep one broken batch entry from stopping LAPACK. Its NaN still reaches the result."""
    return matrix.nan_to_num(0.0, 0.0, 0.0)


class _Polar(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        left, values, right = torch.linalg.svd(finite_or_zero(matrix), full_matrices=False)
        ctx.save_for_backward(left, values, right)
        return left @ right

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        left, values, right = ctx.saved_tensors
        # Below this, a direction is set by round-off and has no derivative.
        floor = torch.finfo(values.dtype).eps ** 0.75 * values[..., :1, None]

        def reciprocal(sums: Tensor) -> Tensor:
            return torch.where(sums > floor, sums.reciprocal(), 0.0)

        turned = grad @ right.mT
        inside = left.mT @ turned
        twist = (inside - inside.mT) * reciprocal(values.unsqueeze(-1) + values.unsqueeze(-2))
        outside = (turned - left @ inside) * reciprocal(values.unsqueeze(-2))
        return (left @ twist + outside) @ right


def polar_factor(matrix: Tensor) -> Tensor:
    """The nearest matrix with orthonormal columns to a tall or square `matrix`."""
    return _Polar.apply(matrix)


class _KalmanFactors(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gram: Tensor, diagonal: bool) -> tuple[Tensor, Tensor, Tensor]:
        if diagonal:
            values = gram.diagonal(dim1=-2, dim2=-1)
            vectors = torch.ones_like(values).diag_embed()
        else:
            values, vectors = torch.linalg.eigh(finite_or_zero(gram))
        values = values.clamp_min(0)
        roots = (1 + values).sqrt()
        inverse = (vectors / (1 + values).unsqueeze(-2)) @ vectors.mT
        shrink = (vectors / (roots * (1 + roots)).unsqueeze(-2)) @ vectors.mT
        ctx.save_for_backward(roots, vectors, inverse)
        return inverse, shrink, values.log1p().sum(-1)

    @staticmethod
    @once_differentiable
    def backward(
        ctx: Any, grad_inverse: Tensor, grad_shrink: Tensor, grad_det: Tensor
    ) -> tuple[Tensor, None]:
        roots, vectors, inverse = ctx.saved_tensors
        sums = roots.unsqueeze(-1) + roots.unsqueeze(-2)
        products = roots * (1 + roots)
        # The divided differences of 1/(s + s²) in λ = s² − 1, with the difference cancelled.
        differences = -(1 + sums) / (sums * products.unsqueeze(-1) * products.unsqueeze(-2))
        grad = vectors @ (differences * (vectors.mT @ grad_shrink @ vectors)) @ vectors.mT
        grad = grad - inverse @ grad_inverse @ inverse + grad_det[..., None, None] * inverse
        return (grad + grad.mT) / 2, None


def kalman_factors(gram: Tensor, diagonal: bool) -> tuple[Tensor, Tensor, Tensor]:
    """For a Gram matrix G and S = (I + G)^½: (I + G)⁻¹, (S + S²)⁻¹ and log det(I + G).

    `diagonal` says that G's other entries are round-off. They still get their gradient.
    """
    return _KalmanFactors.apply(gram, diagonal)


class _SymmetricRoot(torch.autograd.Function):
    """The square root of a semi-definite matrix, differentiable at repeated eigenvalues."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, precision: float) -> Tensor:
        values, vectors = torch.linalg.eigh(matrix)
        round_off = 4 * precision * values[..., -1:]
        roots = values.masked_fill(values <= round_off, 0.0).sqrt()
        ctx.save_for_backward(roots, vectors)
        return (vectors * roots.unsqueeze(-2)) @ vectors.mT

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        roots, vectors = ctx.saved_tensors
        sums = roots.unsqueeze(-1) + roots.unsqueeze(-2)
        # Exact for every change that keeps the rank.
        inside = torch.where(sums > 0, (vectors.mT @ grad @ vectors) / sums, 0.0)
        return vectors @ inside @ vectors.mT, None


def symmetric_root(matrix: Tensor, precision: float) -> Tensor:
    """The root of a semi-definite matrix whose entries have this relative `precision`."""
    return _SymmetricRoot.apply(matrix, precision)


def safe_sqrt(value: Tensor) -> Tensor:
    """The square root, with 0 for both its value and its gradient at and below zero."""
    if not value.requires_grad:
        return value.clamp_min(0).sqrt()
    vanishing = value <= 0
    return value.masked_fill(vanishing, 1.0).sqrt().masked_fill(vanishing, 0.0)
