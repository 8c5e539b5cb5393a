"""Seeding PyTorch's global generators, for code that can draw from no others."""

import contextlib
import threading
from collections.abc import Iterator

import torch

# A process's threads share the generators. A training may borrow them again while it holds them.
_borrowed = threading.RLock()
_holders: list[int] = []
_drawing = threading.RLock()


@contextlib.contextmanager
def seeded_globally(seed: int, device: torch.device | str = "cpu") -> Iterator[None]:
    """Seed the generators of the CPU and of `device` for a block, and then put them back.

    Threads take turns, so the block must not wait for another thread that calls this.
    """
    device = torch.device(device)
    with _borrowed, restored(device):
        reseed(seed, device)
        _holders.append(threading.get_ident())
        try:
            yield
        finally:
            _holders.pop()


@contextlib.contextmanager
def borrowed_for(thread: int, device: torch.device) -> Iterator[None]:
    """Hold the generators for a few draws that `thread` has asked for, and then put them back.

    Another thread may do its work, as in a backward pass on a GPU. That one shares its turn.
    """
    with contextlib.nullcontext() if thread in _holders else _borrowed, _drawing, restored(device):
        yield


def reseed(seed: int, device: torch.device) -> None:
    """Seed the generators, which the caller holds."""
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        with torch.cuda.device(device):
            torch.cuda.manual_seed(seed)


@contextlib.contextmanager
def restored(device: torch.device) -> Iterator[None]:
    """Put the generators of the CPU and of `device` back after a block."""
    state = torch.get_rng_state()
    on_gpu = torch.cuda.get_rng_state(device) if device.type == "cuda" else None
    try:
        yield
    finally:
        torch.set_rng_state(state)
        if on_gpu is not None:
            torch.cuda.set_rng_state(on_gpu, device)
