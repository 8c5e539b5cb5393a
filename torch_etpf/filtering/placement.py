"""Where a model lies, and whether members on a device may go through it.

A tensor on the CPU is no sign of a mismatch, since the package's layers bring their settings to
the members. Nor is one inside a user's module, which may move its input there and back.
"""

import itertools
from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_etpf.core.devices import check_supported
from torch_etpf.core.errors import NumericalError

_CPU = torch.device("cpu")
_KNOWN_LAYERS = ("torch_etpf.", "torch.nn.modules.")


class Placed(nn.Module):
    """A model that knows where it was moved, even if all its settings are plain numbers."""

    # Not a buffer, which DistributedDataParallel would broadcast at every call.
    _moved_to = _CPU

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """As `nn.Module.to`, but a device that cannot run a filter is refused first."""
        target = kwargs.get("device", kwargs.get("tensor", args[0] if args else None))
        target = target.device if isinstance(target, Tensor) else target
        if target is None or isinstance(target, torch.dtype):
            return super().to(*args, **kwargs)
        check_supported(target)
        return super().to(*args, **kwargs)._record(torch.empty(0, device=target).device)

    def cuda(self, device: int | torch.device | None = None) -> Self:
        """As `nn.Module.cuda`."""
        return super().cuda(device)._record(torch.empty(0, device=_CPU).cuda(device).device)

    def cpu(self) -> Self:
        """As `nn.Module.cpu`."""
        return super().cpu()._record(_CPU)

    def _record(self, device: torch.device) -> Self:
        for module in self.modules():
            if isinstance(module, Placed):
                module._moved_to = device
        return self


def check_placement(model: Placed, device: torch.device) -> None:
    """Raise if `model` was put on an accelerator, and the members' `device` is another."""
    if model._moved_to not in (_CPU, device):
        held = {tensor.device for _, tensor in _tensors(model, "model", recurse=True)}
        # An enclosing module may have moved it again since.
        if not held or model._moved_to in held:
            raise ValueError(_mismatch("model", model._moved_to, device))
    _check_layers(model, device, "model")


def note_placement(
    error: BaseException, model: nn.Module, device: torch.device, name: str = "model"
) -> None:
    """Add to an error of PyTorch's the first tensor that is not with the members, if any."""
    if not isinstance(error, RuntimeError | TypeError) or isinstance(error, NumericalError):
        return
    for place, tensor in _tensors(model, name, recurse=True):
        # PyTorch lets a single number on the CPU meet any device.
        if tensor.device != device and (tensor.ndim or not tensor.is_cpu):
            error.add_note(f"A possible cause: {_mismatch(place, tensor.device, device)}")
            return


def _check_layers(layer: nn.Module, device: torch.device, name: str) -> None:
    for place, tensor in _tensors(layer, name, recurse=False):
        if not tensor.is_cpu and tensor.device != device:
            check_supported(tensor.device)
            raise ValueError(_mismatch(place, tensor.device, device))
    for place, child in layer.named_children():
        if type(child).__module__.startswith(_KNOWN_LAYERS):
            _check_layers(child, device, f"{name}.{place}")


def _tensors(model: nn.Module, name: str, recurse: bool) -> Iterator[tuple[str, Tensor]]:
    if not isinstance(model, nn.Module):
        return iter(())
    return itertools.chain(
        model.named_parameters(name, recurse), model.named_buffers(name, recurse)
    )


def _mismatch(place: str, found: torch.device, device: torch.device) -> str:
    return (
        f"{place} is on {found}, but the members are on {device}. Move the model with "
        f".to('{device}'), or the members with .to('{found}'). A saved state opens there with "
        f"load(path, device='{found}')."
    )
