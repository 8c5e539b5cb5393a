"""A state cut into small local problems, which are held as one batch.

A site's members are `(M, 1 + L)`: the state's component that it owns, then the L predicted
observations nearest to it. Sites form the first batch dimension.
"""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Sites:
    """Which component each of S sites owns, and which observations it sees.

    Attributes:
        owners: The state's component at each site, `(S,)`.
        components: The observation in each slot, `(S, L)`.
        taper: Each slot's weight, `(S, L)`; 0 in the slots that pad a short list.
        size: The number of the state's components, N.
        count: The number of observed components, K.
    """

    owners: Tensor
    components: Tensor
    taper: Tensor
    size: int
    count: int

    def own(self, values: Tensor) -> Tensor:
        """From `(..., N)` to `(S, ..., 1)`."""
        return values.movedim(-1, 0)[self.owners].unsqueeze(-1)

    def gather(self, values: Tensor) -> Tensor:
        """From `(..., K)` to `(S, ..., L)`."""
        return values.movedim(-1, 0)[self.components].movedim(1, -1)

    def gather_row(self, values: Tensor, batch_shape: torch.Size) -> Tensor:
        """A row that broadcasts to `(*batch, K)`, as `(S, *batch, L)`."""
        return self.gather(values.to(self.taper.device).expand(*batch_shape, self.count))

    def layers(self) -> Tensor:
        """For each slot, how many earlier slots hold the same observation; 0 for padding."""
        flat = torch.where(self.taper > 0, self.components, self.count).flatten()
        ordered, order = flat.sort(stable=True)
        rank = torch.arange(len(flat), device=flat.device) - torch.searchsorted(ordered, ordered)
        rank = torch.empty_like(rank).scatter(0, order, rank).view_as(self.components)
        return rank.masked_fill(self.taper == 0, 0)
