"""The record of one pass of the members through the dynamics."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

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
        stretches: The members before and after each stretch that has no open noise. Of many,
            only the first and the last few are kept.
        random: Whether the dynamics drew anything from the context.
        additive: Whether all those draws were Gaussian noise with one law for every member.
    """

    origin: Tensor
    members: Tensor
    split: Callable[[], Split | None]
    _: KW_ONLY
    stretches: tuple[tuple[Tensor, Tensor], ...] = ()
    random: bool = False
    additive: bool = True
