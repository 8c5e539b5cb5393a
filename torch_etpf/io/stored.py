"""Versioned files that are written atomically and run no code when read."""

import contextlib
import errno
import os
import sys
import time
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

PathLike = str | os.PathLike[str]

# Windows cannot replace a file that is open, as a virus scanner keeps a new one for a moment.
_WINDOWS_PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0)


class DamagedFileError(ValueError):
    """A file that can be read, and does not hold the record that it should."""


@contextlib.contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only once the block has finished.

    An `OSError` names `path`, where it would name the scratch file or, on a full disk, none.
    """
    target = Path(path).expanduser().resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        _replace(target, scratch)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(scratch)):
            raise
        raise OSError(error.errno, error.strerror, str(target)) from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def _replace(target: Path, scratch: Path) -> None:
    if sys.platform != "win32":
        scratch.replace(target)
        return
    for pause in _WINDOWS_PAUSES:
        with contextlib.suppress(PermissionError):
            scratch.replace(target)
            return
        time.sleep(pause)
    raise PermissionError(errno.EACCES, "It is read-only, or open in another program")


def save_record(path: PathLike, kind: str, version: int, contents: dict[str, Any]) -> None:
    """Store tensors and plain Python values under a format's name and version."""
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        try:
            torch.save({"format": f"torch-etpf {kind}", "version": version, **contents}, file)
        except RuntimeError as error:
            # After a failed write, torch fails again in closing the archive, which hides the cause.
            if isinstance(error.__context__, OSError):
                raise error.__context__ from None
            raise


def load_record(path: PathLike, kind: str, version: int) -> dict[str, Any]:
    """Read what `save_record` stored, onto the CPU. `version` is the newest that we know."""
    path = Path(path).expanduser()
    try:
        # torch.load does not verify the archive's checksums.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        record = torch.load(path, map_location="cpu", weights_only=True)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from error
    except Exception as error:
        message = f"{path} is cut short, damaged, or not a torch-etpf {kind}."
        raise DamagedFileError(message) from error
    found = record.get("format") if isinstance(record, dict) else None
    if found != f"torch-etpf {kind}" or not isinstance(record.get("version"), int):
        other = f" It is a {found}." if isinstance(found, str) else ""
        raise DamagedFileError(f"{path} is not a torch-etpf {kind}.{other}")
    if record["version"] > version:
        raise ValueError(
            f"{path} has format version {record['version']}, from a newer release. This one "
            f"reads up to version {version}. Upgrade torch-etpf."
        )
    return record
