"""Finding which sensors depend on a row's NaN inputs, by trial, since any layout is allowed."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_etpf.core.callables import row_keywords
from torch_etpf.core.checks import all_finite

# Maps members and inputs to a figure for each member and sensor, `(*batch, M, K)`.
Trial = Callable[[Tensor, Tensor], Tensor]
Result = TypeVar("Result")

_LEAST_TRIALS = 3
_CASTS = {"long", "int", "short", "char", "byte", "to", "type", "type_as"}


class Padding:
    """What one function makes of the NaN in one row's inputs. It is found once, and kept."""

    def __init__(self, inputs: Tensor) -> None:
        self.inputs = inputs
        self._found: dict[torch.Size, tuple[Tensor | float | None, Tensor]] = {}

    @classmethod
    def of(cls, function: Callable[..., Any], inputs: Any, after: int = 1) -> "Padding | None":
        """None unless `function` asks for inputs that hold NaN."""
        padded = isinstance(inputs, Tensor) and not all_finite(inputs)
        return cls(inputs) if padded and "inputs" in row_keywords(function, after) else None

    def resolved(self, trial: Trial, members: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs to pass, and the mask `(*batch, K)` of the sensors that depend on a NaN.

        Numbers take the place of the NaN wherever that changes no other sensor. NaN is no index,
        and would reach every gradient even from a prediction that is discarded.
        """
        if (batch := members.shape[:-2]) not in self._found:
            with torch.no_grad():
                inputs = self.inputs.detach()
                self._found[batch] = on_untied(lambda x: _tried(trial, x, inputs), members)
        stand_in, absent = self._found[batch]
        return self.inputs if stand_in is None else _filled(self.inputs, stand_in), absent


def on_untied(function: Callable[[Tensor], Result], members: Tensor) -> Result:
    """`function` of members whose numbers differ, so that reading another of them shows.

    Positive numbers stay positive, and shares stay shares. Counts stay whole if they must.
    """
    members, (size, count) = members.detach(), members.shape[-2:]
    steps = torch.linspace(0.001, 0.01, size * count, dtype=members.dtype, device=members.device)
    nearby = members.lerp(members.new_full((), 0.37), steps.view(count, size).mT)
    with contextlib.suppress(Exception):
        return function(nearby)
    with contextlib.suppress(Exception):
        whole = (members == members.round()).all(-2, keepdim=True)
        rows, columns = (torch.arange(length).to(members) for length in (size, count))
        return function(torch.where(whole, members + 1 + rows[:, None] % 3 + columns, nearby))
    return function(members)


def _tried(trial: Trial, members: Tensor, inputs: Tensor) -> tuple[Tensor | float | None, Tensor]:
    results = _with_stand_ins(trial, members, inputs)
    stand_in, first = next(results)
    raw = _with_nan(trial, members, inputs)
    if raw is None or raw.shape != first.shape:
        return stand_in, _changing(first, results)
    absent = raw.isnan().all(-2)
    # NaN in some places only shows that the function tells the absent sensors from the rest.
    if absent.all() or not absent.any():
        changing = _changing(first, results)
        absent = changing if changing.any() else absent
    others_differ = _differ(raw, first) & ~absent & ~raw.isnan().all(-2)
    return None if others_differ.any() else stand_in, absent


def _changing(first: Tensor, others: Iterator[tuple[Any, Tensor]]) -> Tensor:
    """The sensors that change with the stand-in. Two may fall in one cell, so more are tried."""
    changing = torch.zeros_like(first[..., 0, :], dtype=torch.bool)
    for count, (_, other) in enumerate(others, 2):
        changing = changing | _differ(first, other)
        if count >= _LEAST_TRIALS and changing.any():
            break
    return changing


def _differ(one: Tensor, other: Tensor) -> Tensor:
    return ((one != other) & ~(one.isnan() & other.isnan())).any(-2)


def _with_stand_ins(
    trial: Trial, members: Tensor, inputs: Tensor
) -> Iterator[tuple[Tensor | float, Tensor]]:
    """The result for each stand-in that the function takes. Those that are not finite come last."""
    doubtful, errors, taken = [], [], False
    for stand_in in _stand_ins(inputs):
        try:
            result = trial(members.clone(), _filled(inputs, stand_in))
        except Exception as error:
            errors.append(error)
            continue
        taken = True
        if all_finite(result):
            yield stand_in, result
        else:
            doubtful.append((stand_in, result))
    if not taken:
        errors[0].add_note("The row's inputs hold NaN, and other numbers were tried in its place.")
        raise errors[0]
    yield from doubtful


def _stand_ins(inputs: Tensor) -> Iterator[Tensor | float]:
    """The likeliest to be valid first: what the other sensors have, and the first two indices."""
    lines = (inputs.nanmedian(dim, keepdim=True).values for dim in range(inputs.ndim))
    if (known := inputs[~inputs.isnan()]).numel():
        yield next((line for line in lines if all_finite(line)), known.median())
    yield from (1.0, 0.0, 0.5)
    if known.numel():
        yield from known.aminmax()


def _filled(inputs: Tensor, stand_in: Tensor | float) -> Tensor:
    return torch.where(inputs.isnan(), stand_in, inputs)


def _with_nan(trial: Trial, members: Tensor, inputs: Tensor) -> Tensor | None:
    """The result for the inputs as they are, or None if the function cannot take NaN."""
    try:
        with _NoWholeNaN(), np.errstate(invalid="raise"):
            return trial(members.clone(), inputs.clone())
    except Exception:
        return None


class _NoWholeNaN(TorchFunctionMode):
    """Stops a NaN from becoming an integer. As an index, that would end a GPU's whole process."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        is_cast = getattr(func, "__name__", "") in _CASTS and isinstance(result, Tensor)
        if is_cast and not result.is_floating_point() and args[0].isnan().any():
            raise FloatingPointError("NaN is no integer.")
        return result
