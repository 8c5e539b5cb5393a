"""The record of one pass of the members through the dynamics."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torch_etpf.core.law import GaussianLaw

Split = tuple[Tensor, GaussianLaw]


@dataclass(frozen=True, eq=False)
class Move:
    """What a `Transition` did to the members. An analysis finds it as `context.move`.

    Attributes:
        origin: The members before, `(*batch, M, N)`.
        members: The members after.
        split: Call it for the members before the last noise, and that noise's law. It gives None
            unless Gaussian noise was the last thing that the dynamics did.
    """

    origin: Tensor
    members: Tensor
    split: Callable[[], Split | None]
