"""The files that training writes, and loading them into a model.

Both have one format. `best.pt` holds only state dictionaries: `model`, and `state` if a module made
the first members. `last.pt` adds all that a resumed run needs.
"""

from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from torch import nn

from torch_etpf.core.settings import fixed_settings
from torch_etpf.io.stored import DamagedFileError, PathLike, load_record, save_record
from torch_etpf.schemes.recommended import current_name

KIND, VERSION = "checkpoint", 1
BEST, LAST = "best.pt", "last.pt"

Model = TypeVar("Model", bound=nn.Module)


def load_parameters(
    model: Model, path: PathLike, *, part: str = "", state: nn.Module | None = None
) -> Model:
    """Load what `fit` saved into a filter that is built like the one that was trained.

    Loading runs no code, and changes nothing unless every tensor fits. The filter keeps its own
    fixed settings, such as a variance that is not learnable. A network's buffers are loaded.

    Args:
        model: The filter.
        path: The folder given to `fit`, which stands for its `best.pt`, or a checkpoint file.
        part: Load only this submodule, such as `"dynamics.vector_field"`. The rest of the filter
            may then differ.
        state: A module like the one that `fit` was given for the first members, to load as well.

    Returns:
        `model`.
    """
    file = Path(path).expanduser()
    if file.is_dir():
        file = file / (LAST if (file / LAST).exists() and not (file / BEST).exists() else BEST)
    load_tensors(read_checkpoint(file), file, model, state, part)
    return model


def load_tensors(
    record: dict[str, Any], file: Path, model: nn.Module, state: nn.Module | None, part: str = ""
) -> None:
    """Copy a checkpoint's tensors into the modules, or say how they differ."""
    tensors = _fitting(model, record["model"], file, part)
    if state is not None:
        own = _fitting(state, record.get("state", {}), file, what="module for the first members")
        state.load_state_dict(own, strict=False)
    model.load_state_dict(tensors, strict=False)


def _fitting(
    model: nn.Module, saved: dict[str, Any], file: Path, part: str = "", what: str = "model"
) -> dict[str, Any]:
    prefix = f"{part}." if part else ""
    saved = {current_name(name): value for name, value in saved.items()}
    have, want = (
        {
            name: getattr(value, "shape", ())
            for name, value in own.items()
            if name.startswith(prefix)
        }
        for own in (saved, model.state_dict())
    )
    if part and not have:
        raise ValueError(f"{file} holds nothing under {part!r}. It holds: {', '.join(saved)}.")
    for name in fixed_settings(model):
        have.pop(name, None)
        want.pop(name, None)
    problems = [f"{name} is only in the file" for name in have if name not in want]
    problems += [f"{name} is only in the model" for name in want if name not in have]
    problems += [
        f"{name} has shape {tuple(shape)} in the file and {tuple(want[name])} in the model"
        for name, shape in have.items()
        if want.get(name, shape) != shape
    ]
    if problems:
        raise ValueError(
            f"{file} does not fit this {what}: {'; '.join(problems[:5])}. Build it as it "
            "was trained, with the same learnable settings, or load one part of it with part=."
        )
    return {name: saved[name] for name in have}


def read_checkpoint(file: Path) -> dict[str, Any]:
    """The contents of a checkpoint, on the CPU."""
    record = load_record(file, KIND, VERSION)
    if not isinstance(record.get("model"), dict):
        raise DamagedFileError(f"{file} is damaged: it holds no model.")
    return record


def write_checkpoint(file: Path, contents: dict[str, Any]) -> None:
    """Replace `file` atomically."""
    save_record(file, KIND, VERSION, _loadable(contents))


def _loadable(value: Any) -> Any:
    """A schedule written with NumPy leaves NumPy numbers, which safe loading would refuse."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if type(value) is dict:
        return {key: _loadable(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_loadable, value))
    return value
