"""Bound likelihoods that each hold in some of the batch entries, as one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_etpf.likelihood.bound import BoundLikelihood
from torch_etpf.likelihood.form import GaussianForm


@dataclass(frozen=True, eq=False)
class ByEntry(BoundLikelihood):
    """Each part is a mask `(*batch,)` and its likelihood. Entries in no part have no data."""

    parts: Sequence[tuple[Tensor, BoundLikelihood]]

    def log_prob(self, particles: Tensor) -> Tensor:
        return self._merged([bound.log_prob(particles) for _, bound in self.parts], 1, 0.0)

    def gaussian(self) -> GaussianForm:
        forms = [bound.gaussian() for _, bound in self.parts]
        if len({(form.values.shape[-1], form.covariance is None) for form in forms}) > 1:
            return super().gaussian()
        weights = [torch.ones_like(f.values) if f.weights is None else f.weights for f in forms]
        errors: dict[str, Any]
        if forms[0].covariance is None:
            errors = {"variance": lambda x: self._merged([_variances(f, x) for f in forms], 2)}
        else:
            errors = {"covariance": self._merged([form.covariance for form in forms], 2)}
        return replace(
            forms[0],
            values=self._merged([form.values for form in forms], 1),
            operator=lambda x: self._merged([form.operator(x) for form in forms], 2),
            weights=self._merged(weights, 1, 0.0),
            exact=all(form.exact for form in forms),
            **errors,
        )

    def informed_entries(self) -> Tensor | None:
        masks = [(mask, bound.informed_entries()) for mask, bound in self.parts]
        informed = torch.stack(
            [mask if own is None else mask & own.to(mask) for mask, own in masks]
        )
        return None if informed.any(0).all() else informed.any(0)

    def _merged(self, values: list[Any], own_dimensions: int, rest: float | None = None) -> Tensor:
        merged: Any = values[0] if rest is None else rest
        for (mask, _), value in zip(self.parts, values, strict=True):
            merged = value.to(mask.device).where(mask[(..., *[None] * own_dimensions)], merged)
        return merged


def _variances(form: GaussianForm, particles: Tensor) -> Tensor:
    """Each member's, `(*batch, M, K)`."""
    if callable(form.variance):
        return form.variance(particles)
    variance = torch.as_tensor(form.variance, dtype=particles.dtype, device=particles.device)
    return (
        torch.atleast_1d(variance)
        .unsqueeze(-2)
        .expand(*particles.shape[:-1], form.values.shape[-1])
    )
