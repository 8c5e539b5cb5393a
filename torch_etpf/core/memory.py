"""Refusing work that this machine's memory cannot hold."""

import contextlib
import functools
import os
from pathlib import Path

from torch import Tensor


def check_memory(numbers: int, like: Tensor, what: str, advice: str) -> None:
    """Raise if so many numbers of the type of `like`, all held at once, cannot fit.

    Only the CPU needs this. There the system grants the memory, and ends the process as it fills.
    """
    needed, present = numbers * like.element_size(), machine_memory()
    if like.is_cpu and present is not None and needed > present:
        raise ValueError(
            f"{what} would take at least {needed / 1e9:,.1f} GB, and this machine has "
            f"{present / 1e9:,.1f} GB. {advice}"
        )


@functools.cache
def machine_memory() -> int | None:
    """The bytes of memory in this machine or its container, where the system tells."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text(encoding="ascii")))
    return min(limits, default=None)
