"""Keeping the files that a resumed run has to write again."""

import itertools
import shutil
from collections.abc import Iterable
from pathlib import Path


def set_aside(folder: Path, paths: Iterable[Path]) -> Path | None:
    """Move those of `paths` that exist to `folder`/replaced/N, and return that if any did."""
    moved = [path.relative_to(folder) for path in paths if path.exists()]
    shelves = (folder / "replaced" / str(number) for number in itertools.count(1))
    shelf = next(free for free in shelves if not any((free / path).exists() for path in moved))
    for path in moved:
        (shelf / path).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(folder / path, shelf / path)  # a subfolder may be a link to another disk
    return shelf if moved else None
