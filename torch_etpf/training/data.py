"""From the forms in which `fit` takes data and first members to sources of batches."""

from collections.abc import Sequence, Sized
from typing import Any, NamedTuple

import torch
from torch.utils.data import DataLoader, Dataset

from torch_etpf.core.observations import ROW_FIELDS, Observations
from torch_etpf.core.streams import Seed
from torch_etpf.filtering import FilterState
from torch_etpf.training.loader import Loaded
from torch_etpf.training.series import InMemory, Series, as_one_batch
from torch_etpf.training.starts import FirstMembers, Starter

Data = Observations | Sequence[Observations] | DataLoader[Any]
Validation = Data | tuple[FilterState | FirstMembers, Data]
Source = InMemory | Loaded


class HeldOut(NamedTuple):
    """The series to filter for validation, and the first of their rows to score."""

    source: Source
    first_row: int


def as_start(state: Any, burn_in: int, device: torch.device) -> FilterState | Starter:
    """A state as it is, or what makes one from the first rows."""
    if isinstance(state, FilterState):
        return state
    if callable(state):
        return Starter(state, max(burn_in, 1), device)
    raise ValueError(
        "Training needs a FilterState from model.init, or a module that returns the first "
        f"members, not {type(state).__name__}."
    )


def source_of(
    state: FilterState | Starter, data: Any, seed: Seed | None, size: int | None = None
) -> Source:
    """The batches of `data`, which hold `size` series unless a loader makes them."""
    if isinstance(data, DataLoader):
        if size is not None:
            raise ValueError("The DataLoader makes the batches. Give batch_size to that alone.")
        return Loaded(state, data, seed)
    if isinstance(data, Dataset) and isinstance(data, Sized):
        data = [data[index] for index in range(len(data))]
    if isinstance(data, list | tuple):
        data = as_one_batch(data)
    if not isinstance(data, Observations):
        raise ValueError(
            "Training needs Observations, a list of them or a DataLoader, not "
            f"{type(data).__name__}."
        )
    return InMemory(Series(state, data, seed), size)


def held_out(
    state: FilterState | Starter,
    training: Data,
    validation: Any,
    burn_in: int,
    seed: Seed | None,
    device: torch.device,
) -> HeldOut:
    """What `validation` stands for, beside these training data."""
    first = burn_in
    if isinstance(validation, Observations):
        if not isinstance(training, Observations):
            raise ValueError(
                "Observations alone are taken as the rows that follow the training's, which a list "
                "or a DataLoader does not have. For other series, pass them as a list, or pass "
                "validation=(state, observations)."
            )
        validation, first = _joined(training, validation), len(training)
    elif _is_pair(validation):
        state, validation = as_start(validation[0], burn_in, device), validation[1]
    elif not isinstance(validation, list | tuple | Dataset | DataLoader):
        raise ValueError(
            "validation must be Observations, a list of series, a DataLoader, or a pair (state, "
            "observations)."
        )
    elif isinstance(state, FilterState) and state.ensemble.batch_shape.numel() > 1:
        raise ValueError(
            "The state has an ensemble for each training series, and none for the held-out ones. "
            "Pass validation=(state, series)."
        )
    source = source_of(state, validation, seed)
    if isinstance(source, InMemory) and first >= len(source.first):
        raise ValueError("The validation data has no rows to score after the burn-in.")
    return HeldOut(source, first)


def _is_pair(validation: Any) -> bool:
    is_two = isinstance(validation, list | tuple) and len(validation) == 2
    return is_two and not isinstance(validation[0], Observations)


def _joined(earlier: Observations, later: Observations) -> Observations:
    fields: dict[str, Any] = {}
    follows = earlier.times.shape[1:] == later.times.shape[1:]
    follows = follows and bool((later.times[:1] >= earlier.times[-1:]).all())
    for name in ROW_FIELDS:
        first, second = getattr(earlier, name), getattr(later, name)
        if name == "truth" and first is None and second is not None:
            first = second.new_full((len(earlier), *second.shape[1:]), torch.nan)
        if first is not None and second is not None and first.shape[1:] == second.shape[1:]:
            fields[name] = torch.cat([first, second.to(first)])
        elif name != "truth" and (first is not None or second is not None):
            follows = False
    if not follows:
        raise ValueError(
            "The validation rows do not continue the training series, in time or in shape. For "
            "other series, pass validation=(state, observations)."
        )
    return Observations(torch.cat([earlier.times, later.times]), **fields, names=earlier.names)
