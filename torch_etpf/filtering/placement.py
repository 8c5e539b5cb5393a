"""Where a model lies, and whether members on a device may go through it.

A tensor on the CPU is no sign of a mismatch, since the package's layers bring their settings to
the members. Nor is one inside a user's module, which may move its input there and back.
"""

import itertools
from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_etpf.core.devices import check_device
from torch_etpf.core.errors import NumericalError

_MARKER = "_placement"
_KNOWN_LAYERS = ("torch_etpf.", "torch.nn.modules.")


class Placed(nn.Module):
    """A model that shows where it was moved, even if all its settings are plain numbers."""

    def __init__(self) -> None:
        super().__init__()
        marker = torch.empty(0, dtype=torch.uint8, device="cpu")
        self.register_buffer(_MARKER, marker, persistent=False)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """As `nn.Module.to`, but a device that cannot run a filter is refused first."""
        for target in (*args, *kwargs.values()):
            if isinstance(target, Tensor | torch.device | str):
                check_device(target.device if isinstance(target, Tensor) else target)
        return super().to(*args, **kwargs)

    def _lie_beside(self, other: "Placed") -> None:
        setattr(self, _MARKER, other.get_buffer(_MARKER))


def check_placement(model: nn.Module, device: torch.device, name: str = "model") -> None:
    """Raise if `model` was put on an accelerator, and the members' `device` is another."""
    if not type(model).__module__.startswith(_KNOWN_LAYERS) and not isinstance(model, Placed):
        return
    for place, tensor in _tensors(model, name, recurse=False):
        if not tensor.is_cpu and tensor.device != device:
            check_device(tensor.device)
            raise ValueError(_mismatch(place, tensor.device, device))
    for child, module in model.named_children():
        check_placement(module, device, f"{name}.{child}")


def note_placement(
    error: BaseException, model: nn.Module, device: torch.device, name: str = "model"
) -> None:
    """Add to an error of PyTorch's the first tensor that is not with the members, if any."""
    if not isinstance(error, RuntimeError | TypeError) or isinstance(error, NumericalError):
        return
    for place, tensor in _tensors(model, name, recurse=True):
        # PyTorch lets a single number on the CPU meet any device.
        if tensor.device != device and tensor.numel() and (tensor.ndim or not tensor.is_cpu):
            error.add_note(f"A possible cause: {_mismatch(place, tensor.device, device)}")
            return


def _tensors(model: nn.Module, name: str, recurse: bool) -> Iterator[tuple[str, Tensor]]:
    if not isinstance(model, nn.Module):
        return iter(())
    return itertools.chain(
        model.named_parameters(name, recurse), model.named_buffers(name, recurse)
    )


def _mismatch(place: str, found: torch.device, device: torch.device) -> str:
    return (
        f"{place.removesuffix('.' + _MARKER)} is on {found}, but the members are on {device}. "
        f"Move the model with .to('{device}'), or the members with .to('{found}'). A saved state "
        f"opens there with load(path, device='{found}')."
    )
