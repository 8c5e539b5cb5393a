"""Making sure that dynamics ignore the NaN with which a row's inputs pad absent sensors."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_etpf.core.checks import all_finite
from torch_etpf.core.copies import changed
from torch_etpf.core.errors import FilterWarning

Call = Callable[[Tensor, Tensor, dict[str, Any]], Tensor]

# Past any threshold that the inputs may be compared with. A function that ignores them takes it.
_FAR = 1e6
_REMEDY = (
    "Only an absent sensor's inputs may be NaN. Give every forcing a value, and slice the "
    "sensors' part off before the dynamics use the rest."
)


def ignoring_nan(
    call: Call, keywords: dict[str, Any], name: str
) -> Callable[[Tensor, Tensor], Tensor]:
    """A function of `(t, x)` that raises if the NaN inputs show in its result.

    It looks at the first call, and at any whose result is not finite.
    """
    refusal = f"This row's inputs hold NaN, and the {name} of the dynamics uses it. {_REMEDY}"
    is_first = True

    def field(t: Tensor, x: Tensor) -> Tensor:
        nonlocal is_first
        # A copy, since the function may work in place.
        before = x.detach().clone()
        try:
            result = call(t, x, keywords)
        except Exception as error:
            error.add_note(f"This row's inputs hold NaN, which the {name} got. {_REMEDY}")
            raise
        if all_finite(result) and not is_first:
            return result
        is_first, result = False, result.clone()  # it may fill the same buffer again
        try:
            high, low = (_trial(call, t, before, keywords, number) for number in (_FAR, -_FAR))
        except Exception as error:
            raise ValueError(refusal) from error
        if (high.isfinite() & ~result.isfinite()).any() and _same(high, low):
            raise ValueError(refusal)
        if not _same(high, low):
            if _same(high, _trial(call, t, before, keywords, _FAR)):
                raise ValueError(refusal)
            warnings.warn(
                f"A row's inputs hold NaN, and the {name} draws random numbers of its own, so "
                f"nothing can tell whether it uses that NaN. {_REMEDY}",
                FilterWarning,
                stacklevel=2,
            )
        return result

    return field


def traceless(keywords: dict[str, Any]) -> dict[str, Any]:
    """A model's keywords for a trial call, which leaves no trace in the context."""
    if (context := keywords.get("context")) is None:
        return keywords
    streams = context.streams and context.streams.fork()
    quiet = changed(context, streams=streams, _add_noise=None, _bring_back=None)
    return {**keywords, "context": quiet}


@torch.no_grad()
def _trial(call: Call, t: Tensor, x: Tensor, keywords: dict[str, Any], number: float) -> Tensor:
    """The result with `number` in place of NaN."""
    own = {**traceless(keywords), "inputs": keywords["inputs"].nan_to_num(number)}
    return call(t, x.clone(), own).clone()


def _same(one: Tensor, other: Tensor) -> bool:
    return torch.allclose(one, other, rtol=0, atol=0, equal_nan=True)
