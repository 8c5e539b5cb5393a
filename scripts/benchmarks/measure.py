"""Timing, peak memory and the table's rows."""

import ctypes
import gc
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean

import torch

Call = Callable[[], object]

clock = time.perf_counter


@dataclass(frozen=True)
class Row:
    """One line of the table. Times are seconds for one call, averaged over the kinds."""

    work: str
    beside: str
    ours: float
    theirs: float | None
    result: str
    megabytes: float
    mild: str = ""
    worst: str = ""


def speedup_row(
    work: str, beside: str, times: dict[str, tuple[float, float]], megabytes: float
) -> Row:
    """Compare total times over all kinds, over those with mild weights, and on the worst kind."""
    ours, theirs = _means(times.values())
    row = Row(work, beside, ours, theirs, f"{theirs / ours:.1f}×", megabytes)
    if len(times) == 1:
        return row
    own_mild, peer_mild = _means(pair for kind, pair in times.items() if kind.endswith("/mild"))
    least, kind = min((peer / own, kind) for kind, (own, peer) in times.items())
    return replace(row, mild=f"{peer_mild / own_mild:.1f}×", worst=f"{least:.1f}× {kind}")


def _means(pairs: Iterable[tuple[float, float]]) -> tuple[float, float]:
    ours, theirs = zip(*pairs, strict=True)
    return fmean(ours), fmean(theirs)


def best_times(
    calls: Sequence[Call], repeats: int, own_clock: Callable[[], float] | None = None
) -> list[float]:
    """Return each call's least time. The calls take turns, so that all meet the same noise."""
    best, now = [math.inf] * len(calls), own_clock or clock
    for _ in range(repeats):
        for index, call in enumerate(calls):
            start = now()
            call()
            best[index] = min(best[index], now() - start)
    return best


def peak_megabytes(call: Call) -> float:
    """Return how far the call raises resident memory above the idle process. NaN without glibc."""
    gc.collect()
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)  # Or freed memory would be reused unseen.
        Path("/proc/self/clear_refs").write_text("5")  # Resets this process's high-water mark.
    except OSError:
        call()
        return math.nan
    idle = _status_megabytes("VmRSS")
    call()
    return _status_megabytes("VmHWM") - idle


def _status_megabytes(field: str) -> float:
    fields = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(fields[field].split()[0]) * 1024 / 1e6


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Run on this many of PyTorch's threads."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def duration(seconds: float | None) -> str:
    """Format a time to three digits."""
    if seconds is None:
        return ""
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


def amount(megabytes: float) -> str:
    """Format memory to the megabyte, or as nothing where it was not measured."""
    if math.isnan(megabytes):
        return ""
    return "< 1 MB" if megabytes < 1 else f"{megabytes:.0f} MB"


def markdown(cells: Sequence[str], header: bool = False) -> str:
    """Format one line of a Markdown table."""
    line = "| " + " | ".join(cells) + " |"
    return f"{line}\n{'|---' * len(cells)}|" if header else line
