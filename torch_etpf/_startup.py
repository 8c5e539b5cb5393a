"""Ctrl-C while the `torch-etpf` command loads, which takes seconds.

Python imports the package before any of the command's code, so the package imports this first.
It does nothing in any other program.
"""

import os
import signal
import sys
import threading
from pathlib import Path
from typing import Any

INTERRUPTED = 130


def end() -> None:
    """Let Ctrl-C raise `KeyboardInterrupt` again."""
    if signal.getsignal(signal.SIGINT) is _leave:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _leave(number: int, frame: Any) -> None:
    # Nothing is written yet, and an exception within an extension's import can abort Python.
    os._exit(INTERRUPTED)


def _is_the_command() -> bool:
    # The interpreter's own arguments end with the script or module, and then with its arguments.
    launched = sys.orig_argv[-len(sys.argv) :][:1]
    if sys.argv[:1] == ["-m"]:
        return launched in (["torch_etpf"], ["-mtorch_etpf"])
    return any(Path(script).name in ("torch-etpf", "torch-etpf.exe") for script in launched)


if (
    _is_the_command()
    and threading.current_thread() is threading.main_thread()
    and signal.getsignal(signal.SIGINT) is signal.default_int_handler
):
    signal.signal(signal.SIGINT, _leave)
