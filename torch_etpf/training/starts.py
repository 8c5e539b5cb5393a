"""First members that a module makes from a batch's first rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_etpf.core.checks import all_finite
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.errors import NumericalError
from torch_etpf.core.global_generators import seeded_globally
from torch_etpf.core.observations import Observations
from torch_etpf.core.streams import Seed
from torch_etpf.filtering import FilterState
from torch_etpf.training.modules import Trainable

FirstMembers = Callable[[Observations], Tensor | Ensemble | FilterState]


@dataclass(frozen=True, eq=False)
class Starter:
    """The user's module or function, as `fit` calls it.

    Attributes:
        rows: How many rows it is shown.
        device: Where it gets them.
        seed: Stands for a state's seed.
    """

    make: FirstMembers
    rows: int
    device: torch.device
    seed: Seed = 0

    def __call__(self, model: Trainable, rows: Observations, seed: int) -> FilterState:
        """The state for these rows' series. Its `cycle` counts the rows that lie before it."""
        # So `torch.randn` gives the same members in every process, and in every validation.
        with seeded_globally(seed, self.device):
            try:
                made: Any = self.make(rows.to(self.device))
            except Exception as error:
                error.add_note(
                    f"fit called state with Observations whose values are {rows.values.dtype}, of "
                    f"shape {tuple(rows.values.shape)}: time first, and the components last."
                )
                raise
        if isinstance(made, FilterState):
            early = (rows.times[:-1] < made.time).reshape(len(rows) - 1, rows.times[0].numel())
            return replace(made, cycle=int(early.any(-1).sum()))
        if not isinstance(made, Tensor | Ensemble):
            raise ValueError(
                "state must return members of shape (*batch, M, N), an Ensemble or a FilterState, "
                f"not {type(made).__name__}."
            )
        if isinstance(made, Tensor) and not all_finite(made):
            raise NumericalError(
                "The first members that state returned are not finite. The rows that it is shown "
                "have NaN for missing values and for padding."
            )
        return model.init(made)
