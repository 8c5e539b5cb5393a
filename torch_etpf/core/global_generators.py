"""Seeding PyTorch's global generators, for code that can draw from no others."""

import contextlib
import threading
from collections.abc import Iterator

import torch

# A process's threads share the generators. A training may borrow them again while it holds them.
_borrowed = threading.RLock()


@contextlib.contextmanager
def seeded_globally(seed: int, device: torch.device | str = "cpu") -> Iterator[None]:
    """Seed the generators of the CPU and of `device` for a block, and then put them back.

    Threads take turns, so the block must not wait for another thread that calls this.
    """
    device = torch.device(device)
    gpus = [device] if device.type == "cuda" else []
    with _borrowed, torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(seed)
        yield
