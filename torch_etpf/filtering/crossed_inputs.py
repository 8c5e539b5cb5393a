"""Noticing a model that gives one series' inputs to the others.

Inputs `(batch, U)` line up with the members in `x + inputs`, and as a diffusion they look like a
matrix. That is an error of shapes, unless there are as many members or components as series.
"""

import functools
import warnings
from collections.abc import Callable

from torch import Tensor

from torch_etpf.core.errors import FilterWarning
from torch_etpf.core.times import trial
from torch_etpf.schemes.leg import Leg

_CROSSED = (
    "A change in the first series' inputs changes the {part} of the other series. The row's inputs "
    "have shape {shape}, which lines up with the members or the components, as there are as many "
    "of those as series. If each series has its own inputs, use inputs.unsqueeze(-2)."
)


class CrossedInputs:
    """Tries the dynamics and the likelihood once each, in the first row that can tell."""

    def __init__(self) -> None:
        self.untried = ["forecast", "likelihood"]

    def check(self, leg_with: Callable[[Tensor], Leg], inputs: Tensor, members: Tensor) -> None:
        """`leg_with` gives this row's leg for any inputs."""

        def result_with(part: str, other: Tensor) -> Tensor | None:
            leg = leg_with(other)
            if part == "forecast":
                moved = leg.transition.sample(members)
                return None if moved.equal(members) else moved
            return None if leg.likelihood is None else leg.likelihood.log_prob(members)[..., None]

        for part in [one for one in self.untried if _may_cross(inputs, members, one)]:
            verdict = _crosses(functools.partial(result_with, part), inputs)
            if verdict is not None:
                self.untried.remove(part)
            if verdict:
                message = _CROSSED.format(part=part, shape=tuple(inputs.shape))
                warnings.warn(message, FilterWarning, stacklevel=2)


def _may_cross(inputs: Tensor, members: Tensor, part: str) -> bool:
    """Whether the shapes allow it, and the entries' inputs differ so that a trial can show it."""
    batch = members.shape[:-2]
    # A likelihood's inputs are often a table of sensors, which the series share.
    sizes = members.shape[-2:] if part == "forecast" else members.shape[-2:-1]
    if not batch or batch[-1] not in sizes or inputs.ndim < 2:
        return False
    return inputs.shape[:-1] == batch[1 - inputs.ndim :] and bool(_differing(inputs).any())


def _crosses(result_with: Callable[[Tensor], Tensor | None], inputs: Tensor) -> bool | None:
    """Whether the first inputs reach the others' results `(*batch, M, N)`; None if unknown."""
    other = inputs.detach().clone()
    other[..., 0, :] = inputs[..., int(_differing(inputs).nonzero()[0]), :]
    before = trial(lambda: result_with(inputs), inputs.device)
    after = trial(lambda: result_with(other), inputs.device)
    if before is None or after is None:
        return None
    change = (after - before).abs().nan_to_num(0.0, 0.0)
    # Adaptive steps and batch norms couple the entries too, but weakly.
    return bool(change[..., 1:, :, :].max() > 0.2 * change.max())


def _differing(inputs: Tensor) -> Tensor:
    known = inputs.nan_to_num()
    return (known != known[..., :1, :]).any(-1).reshape(-1, inputs.shape[-2]).any(0)
