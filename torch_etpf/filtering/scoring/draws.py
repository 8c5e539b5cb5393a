"""Draws of y, `(*batch, S, M, K)`: S for each of M members."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_etpf.core.context import Context
from torch_etpf.core.copies import changed
from torch_etpf.core.memory import check_memory
from torch_etpf.likelihood.base import Likelihood
from torch_etpf.likelihood.operator import Operator, apply_operator

_MOST, _FEWEST, _LEAST_EACH = 4096, 512, 2
# For each batch entry, so that an entry draws as it does alone.
_NUMBERS_IN_ALL, _NUMBERS_AT_ONCE = 2**16, 2**18
_BEYOND_A_LEVEL = 20
_GOLDEN = (math.sqrt(5) - 1) / 2


def draws_each(size: int, width: int, levels: Sequence[float]) -> int:
    """S for `size` members. Wide ones get fewer, as far as the outermost level allows."""
    tail = min((min(level, 1 - level) for level in levels), default=0.5)
    needed = _BEYOND_A_LEVEL / max(tail, 1 / _MOST)
    total = min(max(_NUMBERS_IN_ALL / width, _FEWEST, needed), _MOST)
    return max(math.ceil(total / size), _LEAST_EACH)


def gaussian_draws(mean: Tensor, variance: Tensor, count: int) -> Tensor:
    """Readings in S strata of equal chance. Each member has its own place within the strata."""
    strata, members = (
        torch.arange(size, dtype=torch.float64, device="cpu") for size in (count, mean.shape[-2])
    )
    chances = (strata.unsqueeze(-1) + (0.5 + _GOLDEN * members) % 1) / count
    errors = torch.special.ndtri(chances).to(mean).unsqueeze(-1)
    return mean.unsqueeze(-3) + errors * variance.sqrt().unsqueeze(-3)


def sampled(likelihood: Any, members: Tensor, context: Context, count: int) -> Tensor:
    """`count` draws for each member, from as many copies of the members at once as are small."""
    at_once, draws = max(_NUMBERS_AT_ONCE // members.shape[-2:].numel(), 1), None
    for start in range(0, count, at_once):
        part = _of_copies(likelihood, members, context, min(at_once, count - start))
        if draws is None:
            shape = (*part.shape[:-3], count, *part.shape[-2:])
            advice = "Use a smaller batch, or keep no predictions."
            check_memory(math.prod(shape), part, "The draws that predict y", advice)
            draws = part.new_empty(shape)
        draws[..., start : start + at_once, :, :] = part
    assert draws is not None
    return draws


def one_each(likelihood: Any, members: Tensor, context: Context) -> Tensor:
    """One draw for each member, `(*batch, M, K)`."""
    drawn = likelihood.sample(members.clone(), context.time, context)
    if not isinstance(drawn, Tensor) or drawn.shape[:-1] != members.shape[:-1]:
        found = tuple(drawn.shape) if isinstance(drawn, Tensor) else type(drawn).__name__
        raise ValueError(
            f"{type(likelihood).__name__}.sample must give a tensor (*batch, M, K), but gave "
            f"{found} for members of shape {tuple(members.shape)}."
        )
    return drawn.to(members)


def remembering(likelihood: Any, members: Tensor, context: Context) -> Any:
    """The likelihood, with an `operator_at` that runs once for these members and their copies."""
    if not isinstance(likelihood, Likelihood) or getattr(likelihood, "operator", None) is None:
        return likelihood
    known: list[Tensor] = []

    def operator_at(time: float | None, inputs: Tensor | None) -> Operator:
        operator = likelihood.operator_at(time, inputs)

        def recalled(particles: Tensor) -> Tensor:
            count = particles.shape[-2] // members.shape[-2]
            if particles.dtype != members.dtype or not particles.equal(members.tile(count, 1)):
                return operator(particles)
            if not known:
                known.append(apply_operator(operator, members.clone()))
            return known[0].tile(count, 1)

        return recalled if time == context.time and inputs is context.inputs else operator

    return changed(likelihood, operator_at=operator_at)


def _of_copies(likelihood: Any, members: Tensor, context: Context, count: int) -> Tensor:
    try:
        return one_each(likelihood, members.tile(count, 1), context).unflatten(-2, (count, -1))
    except (RuntimeError, ValueError, AssertionError):  # it may count on the number of members
        return torch.stack([one_each(likelihood, members, context) for _ in range(count)], -3)
