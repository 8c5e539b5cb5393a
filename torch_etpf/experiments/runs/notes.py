"""Collecting each job's warnings, so that they are shown with the results, wherever it ran."""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any

_MAX_NOTES = 10

# A process has one hook for warnings, and a worker may run a job in each of its threads.
_changing = threading.Lock()
_hook = contextlib.ExitStack()
_notes_by_thread: dict[int, list[str]] = {}


@contextlib.contextmanager
def noted_warnings(notes: list[str]) -> Iterator[None]:
    """Add this thread's warnings to `notes`, in place of printing them."""
    with _changing:
        if not _notes_by_thread:
            _hook.enter_context(warnings.catch_warnings())
            warnings.showwarning = _note
            # By default a warning that one job has given would be hidden from the others.
            warnings.simplefilter("always", append=True)
        _notes_by_thread[threading.get_ident()] = notes
    try:
        yield
    finally:
        with _changing:
            del _notes_by_thread[threading.get_ident()]
            if not _notes_by_thread:
                _hook.close()


def _note(message: Warning | str, *details: Any, **more: Any) -> None:
    own = _notes_by_thread.get(threading.get_ident())
    # A thread that a model has started could belong to any job.
    for notes in list(_notes_by_thread.values()) if own is None else [own]:
        if str(message) not in notes and len(notes) < _MAX_NOTES:
            notes.append(str(message))
