"""Noticing a model that gives one series' inputs to another's members.

In `x + inputs`, inputs `(batch, U)` line up with the members and not with the batch. That is an
error of shapes, unless there are as many members as series.
"""

from collections.abc import Callable

from torch import Tensor

from torch_etpf.core.times import trial

CROSSED = (
    "A change in the first series' inputs moves the {part} of the first member of every series. "
    "The row's inputs have shape {shape}, which lines up with the members, as there are as many "
    "of those as series. If each series has its own inputs, use inputs.unsqueeze(-2)."
)


def may_cross(inputs: Tensor | None, members: Tensor) -> bool:
    """Whether the shapes allow it, and the entries' inputs differ so that a trial can show it."""
    batch, size = members.shape[:-2], members.shape[-2]
    if inputs is None or not batch or batch[-1] != size or inputs.ndim < 2:
        return False
    fits = inputs.shape[:-1] == batch[1 - inputs.ndim :]
    return fits and bool(_differing(inputs).any())


def crosses(result_with: Callable[[Tensor], Tensor], inputs: Tensor) -> bool | None:
    """Whether a result `(*batch, M, N)` takes its inputs by member; None if it cannot tell."""
    other = inputs.detach().clone()
    other[..., 0, :] = inputs[..., int(_differing(inputs).nonzero()[0]), :]
    before = trial(lambda: result_with(inputs), inputs.device)
    after = trial(lambda: result_with(other), inputs.device)
    if before is None or after is None:
        return None
    change = (after - before).abs().nan_to_num(0.0, 0.0)
    # Adaptive steps and batch norms couple the entries too, but in all members alike.
    return bool(change[..., 1:, 0, :].max() > 100 * change[..., 1:, :].max())


def _differing(inputs: Tensor) -> Tensor:
    known = inputs.nan_to_num()
    return (known != known[..., :1, :]).any(-1).reshape(-1, inputs.shape[-2]).any(0)
