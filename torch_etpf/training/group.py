"""The processes that train together, which may be just one."""

import atexit
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

Value = TypeVar("Value")


class Group:
    """The default process group. Every method must be called by all of its processes."""

    def __init__(self) -> None:
        joined = dist.is_available() and dist.is_initialized()
        self.rank = dist.get_rank() if joined else 0
        self.size = dist.get_world_size() if joined else 1

    def gather(self, value: Value) -> list[Value]:
        """Every process's value, in the order of their ranks."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values

    def check_alike(self, fingerprint: str) -> None:
        """Raise unless every process has data with this fingerprint."""
        if len(set(self.gather(fingerprint))) > 1:
            raise ValueError(
                "Give every process the same observations, in the same batches. fit shares them "
                "out itself."
            )

    def on_first(self, action: Callable[[], Value]) -> Value:
        """Run `action` in the first process, and give all its result or its error."""
        if self.size == 1:
            return action()
        outcome: list[Any] = [None, None]
        if self.rank == 0:
            try:
                outcome[0] = action()
            except (ValueError, OSError) as error:
                outcome[1] = error
        dist.broadcast_object_list(outcome)
        if outcome[1] is not None:
            raise outcome[1]
        return outcome[0]

    def copy_from_first(self, tensors: Sequence[Tensor]) -> None:
        """Overwrite `tensors` with those of the first process."""
        for tensor in tensors if self.size > 1 else ():
            shared = tensor.detach().contiguous()
            dist.broadcast(shared, 0)
            tensor.detach().copy_(shared)

    def sum_gradients(self, parameters: Sequence[Tensor]) -> None:
        """Sum the gradients over processes. One that no process has stays None."""
        if self.size == 1:
            return
        found = self.gather([parameter.grad is not None for parameter in parameters])
        used = [p for p, *flags in zip(parameters, *found, strict=True) if any(flags)]
        if not used:
            return
        own = [torch.zeros_like(p) if p.grad is None else p.grad for p in used]
        flat = torch.cat([gradient.flatten() for gradient in own])
        dist.all_reduce(flat)
        for parameter, total in zip(used, flat.split([p.numel() for p in used]), strict=True):
            parameter.grad = total.reshape(parameter.shape).to(parameter.dtype)


def joined_group(device: torch.device) -> Group:
    """The caller's process group, or the one that torchrun describes in the environment."""
    launched = int(os.environ.get("WORLD_SIZE", "1")) > 1 and "MASTER_ADDR" in os.environ
    if launched and not dist.is_initialized():
        if device.type == "cuda":
            torch.cuda.set_device(device)
        nccl = device.type == "cuda" and dist.is_nccl_available()  # Windows has none
        dist.init_process_group("nccl" if nccl else "gloo")
        # A group cannot be made twice in one launch, so it stays for later calls.
        atexit.register(_leave)
    return Group()


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
