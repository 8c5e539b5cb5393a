"""Reading what a user declares of the state's components."""

import difflib
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch

from torch_etpf.core.layout import Layout

Kind = str | Sequence[float | None]
Components = Iterable[str] | Mapping[str, Kind]

_LOWEST = {"real": -math.inf, "positive": 0.0, "count": 0.0, "angle": -math.inf}


def declared_layout(components: Components | None, accumulators: Iterable[str] = ()) -> Layout:
    """The layout that the arguments of `Filter` describe."""
    reset = _checked_names(accumulators, "accumulators")
    if components is None:
        if reset:
            raise ValueError("accumulators are given by name, so name the state in components=.")
        return Layout()
    names = _checked_names(components, "components")
    if not names:
        raise ValueError("components is empty. Name every component of the state, in order.")
    typed = isinstance(components, Mapping)
    kinds = list(components.values()) if isinstance(components, Mapping) else ["real"] * len(names)
    ranges = [_range(name, kind) for name, kind in zip(names, kinds, strict=True)]
    for name in reset:
        if name not in names:
            raise ValueError(f"The accumulator {name!r} is not among the components, {names}.")
        if not ranges[names.index(name)][0] <= 0 <= ranges[names.index(name)][1]:
            raise ValueError(f"The accumulator {name!r} is reset to 0, which its bounds forbid.")
    lower, upper = torch.tensor(ranges, dtype=torch.float64, device="cpu").unbind(-1)

    def places(wanted: str) -> tuple[int, ...]:
        return tuple(
            at for at, kind in enumerate(kinds) if isinstance(kind, str) and kind == wanted
        )

    return Layout(
        names,
        (lower, upper) if lower.isfinite().any() or upper.isfinite().any() else None,
        counts=places("count"),
        angles=places("angle"),
        accumulators=tuple(map(names.index, reset)),
        _named=True,
        _typed=typed,
    )


def _checked_names(names: Any, argument: str) -> tuple[str, ...]:
    if isinstance(names, str):
        return (names,)
    unordered = argument == "components" and isinstance(names, set | frozenset)
    found = tuple(names) if isinstance(names, Iterable) and not unordered else (None,)
    if not all(isinstance(name, str) and name for name in found):
        raise ValueError(f"{argument} must be names, in a list or a dictionary, not {names!r}.")
    if len(set(found)) < len(found):
        twice = next(name for name in found if found.count(name) > 1)
        raise ValueError(f"{argument} has the name {twice!r} twice.")
    return tuple(map(str, found))


def _range(name: str, kind: Any) -> tuple[float, float]:
    if isinstance(kind, str):
        if kind in _LOWEST:
            return _LOWEST[kind], math.inf
        near = difflib.get_close_matches(kind, _LOWEST, 1)
        raise ValueError(_unknown(name, kind) + (f" Did you mean {near[0]!r}?" if near else ""))
    try:
        low, high = kind
        lower, upper = (
            float(-math.inf if low is None else low),
            float(math.inf if high is None else high),
        )
    except (TypeError, ValueError):
        raise ValueError(_unknown(name, kind)) from None
    if not lower < upper:
        raise ValueError(f"The component {name!r} needs lower < upper, and has {tuple(kind)}.")
    return lower, upper


def _unknown(name: str, kind: Any) -> str:
    known = ", ".join(map(repr, _LOWEST))
    return f"The component {name!r} must be {known} or (lower, upper), not {kind!r}."
