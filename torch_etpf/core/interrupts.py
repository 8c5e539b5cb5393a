"""Ctrl-C and SIGTERM stop the work, but never in the middle of a step or of saving."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def _handled_by(handler: Callable[..., Any], *numbers: signal.Signals) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)


def terminate_as_interrupt() -> contextlib.AbstractContextManager[None]:
    """Treat SIGTERM, which batch systems send before they kill a job, as Ctrl-C."""

    def interrupt(number: int, frame: Any) -> None:
        handler = signal.getsignal(signal.SIGINT)
        (handler if callable(handler) else signal.default_int_handler)(number, frame)

    return _handled_by(interrupt, signal.SIGTERM)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold an interrupt back until the block has finished."""
    received: list[int] = []
    with _handled_by(lambda number, frame: received.append(number), signal.SIGINT, signal.SIGTERM):
        yield
    if received:
        raise KeyboardInterrupt


@contextlib.contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Yield a flag that the first Ctrl-C sets. A second one interrupts at once."""
    requested = threading.Event()

    def request(number: int, frame: Any) -> None:
        requested.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    # A handler of the user's own stays in charge.
    ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    with _handled_by(request, signal.SIGINT) if ours else contextlib.nullcontext():
        yield requested
