"""A taper as each site's list of observations."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_etpf.analysis.local.taper import MAX_PAIRS
from torch_etpf.core.checks import all_finite, as_float_tensor
from torch_etpf.core.host import as_numpy
from torch_etpf.core.tracing import has_tangent

_BLOCK = 2**20


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The non-zero entries of an `(N, K)` taper, row by row, in L slots.

    Attributes:
        components: The observation in each slot, `(N, L)`.
        weights: Each slot's weight; 0 in those that pad a short list.
        count: K.
        homes: For each observation, the site that weights it most, `(K,)`.
        home_slots: Its slot there.
        absent: The mask of the observations whose column held NaN, `(K,)`. No site sees them.
    """

    components: Tensor
    weights: Tensor
    count: int
    homes: Tensor
    home_slots: Tensor
    absent: Tensor | None = None

    @classmethod
    def of(cls, taper: Any, padded: bool = False) -> "Neighbours":
        """The lists of a dense or sparse taper, as long as the longest needs.

        With `padded`, the taper may have NaN in the column of an absent sensor.
        """
        matrix, absent = _checked(taper, padded), None
        positive, count = matrix.values() > 0, matrix.shape[1]
        if not all_finite(matrix.values()):
            absent = positive.new_zeros(count)
            absent[matrix.indices()[1, matrix.values().isnan()]] = True
            positive &= ~absent[matrix.indices()[1]]
        (rows, columns), values = matrix.indices()[:, positive], matrix.values()[positive]
        rows = rows.contiguous()
        slots = torch.arange(len(rows), device=rows.device) - torch.searchsorted(rows, rows)
        shape = (matrix.shape[0], int(slots.max()) + 1 if len(slots) else 1)
        _check_lists(*shape)
        components = columns.new_zeros(shape).index_put((rows, slots), columns)
        weights = values.new_zeros(shape).index_put((rows, slots), values)
        return cls(components, weights, count, *_homes(components, weights, count), absent)

    @property
    def size(self) -> int:
        """N."""
        return len(self.weights)

    @property
    def unseen(self) -> Tensor:
        """The mask of the observations that no site sees, `(K,)`."""
        home = self.homes, self.home_slots
        return (self.weights[home] == 0) | (self.components[home] != self._numbers())

    @property
    def complete(self) -> bool:
        """Whether slot k holds observation k at every site."""
        every = self.components.shape[-1] == self.count
        return every and bool((self.components == self._numbers()).all())

    def completed(self) -> "Neighbours":
        """The same taper in lists that are `complete`."""
        _check_lists(self.size, self.count)
        numbers, (sites, slots) = self._numbers(), self.weights.nonzero(as_tuple=True)
        weights = self.weights.new_zeros(self.size, self.count)
        weights[sites, self.components[sites, slots]] = self.weights[sites, slots]
        return replace(
            self, components=numbers.expand_as(weights), weights=weights, home_slots=numbers
        )

    def _numbers(self) -> Tensor:
        return torch.arange(self.count, device=self.components.device)


def _checked(taper: Any, padded: bool) -> Tensor:
    matrix = as_float_tensor(taper, "taper")
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"taper must have shape (N, K), not {tuple(matrix.shape)}.")
    if matrix.requires_grad or has_tangent(matrix):
        raise ValueError("Localized has no gradient in its taper. Pass taper.detach().")
    if matrix.layout == torch.strided and matrix.numel() > MAX_PAIRS:
        # In blocks, since even counting takes 8 bytes for each entry.
        for block in matrix.split(max(_BLOCK // matrix.shape[1], 1)):
            _check_lists(len(matrix), int(block.count_nonzero(-1).max()))
    matrix = matrix.to_sparse_coo().coalesce()
    values = matrix.values()
    if (values < 0).any() or not (all_finite(values) or (padded and not values.isinf().any())):
        raise ValueError("taper must be finite and not negative. An absent sensor's column is 0.")
    return matrix


def _homes(components: Tensor, weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """For each of `count` observations, the site that weights it most, and its slot there.

    Of equal sites, the one with the observation's own number comes first. An observation that no
    site sees gets the first slot of the first.
    """
    columns, strength = as_numpy(components), as_numpy(weights.cpu().double())
    sites, slots = strength.nonzero()
    seen, strength, greatest = columns[sites, slots], strength[sites, slots], np.zeros(count)
    np.maximum.at(greatest, seen, strength)
    sites, slots, seen = (one[strength == greatest[seen]] for one in (sites, slots, seen))
    order = np.lexsort((sites != seen, seen))
    found, first = np.unique(seen[order], return_index=True)
    homes = np.zeros((2, count), dtype=np.int64)
    homes[:, found] = sites[order[first]], slots[order[first]]
    home, slot = torch.from_numpy(homes).to(components.device)
    return home, slot


def _check_lists(sites: int, longest: int) -> None:
    if sites * longest > MAX_PAIRS:
        raise ValueError(
            f"One site of this taper sees {longest:,} observations. All {sites:,} sites get as "
            f"many slots, which makes {sites * longest:,}, and the limit is {MAX_PAIRS:,}. Use a "
            "narrower taper."
        )
