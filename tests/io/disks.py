"""A disk that fills up."""

import contextlib
import errno
import io
from pathlib import Path
from unittest import mock


class Filling(io.FileIO):
    def write(self, data):
        if self.tell() + len(data) > 200:
            raise OSError(errno.ENOSPC, "No space left on device")
        return super().write(data)


@contextlib.contextmanager
def full_disk(name=""):
    """Binary files whose path holds `name` take 200 bytes."""
    usual = Path.open

    def opened(path, mode="r", *more, **named):
        if mode == "wb" and name in str(path):
            return Filling(path, "w")
        return usual(path, mode, *more, **named)

    with mock.patch.object(Path, "open", opened):
        yield
