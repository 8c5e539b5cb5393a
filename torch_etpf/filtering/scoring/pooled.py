"""Figures of draws `(*batch, S, M, K)`: S readings of each of M weighted members."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_etpf.core.assembly import rebatched
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.ordered_sums import cumulative_mass
from torch_etpf.filtering.scoring.metrics import in_order

# Members with exact moments need about 0 here, and independent ones 1.
_WIDENING = 0.2
_NARROWEST = 1e-9
_TAIL_SHARE, _LEAST_IN_TAIL = 1 / 64, 32
# A variance exists below 0.5, and a mean below 1.
_HEAVY = 0.55


def pooled_quantiles(draws: Tensor, members: Ensemble, levels: Sequence[float]) -> Tensor:
    """The quantiles of y, `(*batch, Q, K)`. They are whole numbers where all the draws are.

    Where the members differ more than their errors do, the pool has one lump for each, and too
    short tails. So each quantile is a mean over one member's worth of levels, which interpolates
    between the lumps, and its level moves outward by a fraction of that.
    """
    count, flat = draws.shape[-3], draws.flatten(-3, -2)
    log_weights = members.log_weights.detach().double().log_softmax(-1)
    pool = rebatched(members, flat, lambda _: log_weights.tile(count) - math.log(count))
    (values, masses), weights = in_order(flat, pool), log_weights.exp()
    upper = cumulative_mass(masses[..., :1, :] if members.equally_weighted else masses)
    lower = pad(upper[..., :-1], (1, 0))

    def mean_between(start: Tensor | float, end: Tensor | float) -> Tensor:
        overlap = upper.clamp(start, end) - lower.clamp(start, end)  # type: ignore[arg-type]
        total = (overlap * values.masked_fill(overlap == 0, 0.0)).sum(-1)
        return total / overlap.sum(-1)

    # The median must be a draw itself, or round-off would decide on which side that one lies.
    middle = (upper < 0.5 - _NARROWEST).sum(-1, keepdim=True).expand(*values.shape[:-1], 1)
    lump = _members_share(draws, weights, values.gather(-1, middle).squeeze(-1))
    lump = (lump * weights.square().sum(-1, keepdim=True)).unsqueeze(-1)
    rows = []
    for level in levels:
        moved = (level + _WIDENING * lump * (level - 0.5)).clamp(_NARROWEST, 1 - _NARROWEST)
        reach = torch.minimum(lump / 2, torch.minimum(moved, 1 - moved)).clamp_min(_NARROWEST)
        rows.append(mean_between(moved - reach, moved + reach))
    found = torch.stack(rows, -2).to(draws)
    found = torch.where((values == values.round()).all(-1).unsqueeze(-2), found.round(), found)
    return found.masked_fill(values[..., -1].isnan().unsqueeze(-2), torch.nan)


def _members_share(draws: Tensor, weights: Tensor, median: Tensor) -> Tensor:
    """The share of the spread that lies between members, `(*batch, K)`. It needs no moments.

    For Gaussian members and errors it is that of the variance, by Sheppard's formula.
    """
    below = (draws <= median[..., None, None, :].to(draws)).double().mean(-3)
    weights = weights.unsqueeze(-1)
    between = (weights * (below - (weights * below).sum(-2, keepdim=True)).square()).sum(-2)
    return (2 * math.pi * between).sin()


def has_heavy_tails(draws: Tensor) -> Tensor:
    """Where the errors may have no variance, `(*batch, K)`, by Hill's estimate of their tail."""
    errors = (draws - draws.roll(1, -3)).detach().abs()
    # With two draws each, both differences are the same.
    errors = errors[..., 1:, :, :].flatten(-3, -2)
    count = min(max(int(_TAIL_SHARE * errors.shape[-2]), _LEAST_IN_TAIL), errors.shape[-2])
    largest = errors.topk(count, -2).values
    least = largest[..., -1, :]
    return (least > 0) & (largest.log().mean(-2) - least.log() > _HEAVY)
