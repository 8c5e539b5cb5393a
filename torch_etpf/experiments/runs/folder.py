"""The output folder: choosing it, holding it, and never overwriting it unasked."""

import contextlib
import hashlib
import json
import re
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock

from torch_etpf.experiments.config.mistakes import joined
from torch_etpf.experiments.config.reading import as_toml
from torch_etpf.experiments.config.schema import Experiment
from torch_etpf.io.stored import atomic_path, load_record, save_record
from torch_etpf.training.checkpoint import BEST, LAST

MANIFEST = "manifest.pt"
_KIND, _VERSION = "output folder", 1
_SUBFOLDERS = ("results", "trained", "tensorboard", "tuning")
# All that the commands write. The manifest is last, so that a half-cleared folder is still ours.
_ENTRIES = (*_SUBFOLDERS, "figures", "tables.csv", "summary.csv", "config.toml", MANIFEST)
_FIGURE = re.compile(
    r"(rmse|rmse-by-members|training|(estimate|ranks) .+"
    r"|figure-(1-members|2-map|3-coupling|4-rmse))\.png"
)


@dataclass(frozen=True)
class Destination:
    """Where the user wants the output, and what may happen to an earlier run there."""

    out: Path | None = None
    resume: bool = False
    overwrite: bool = False

    def folder(self, name: str, command: str) -> Path:
        """`out`, or else the next of runs/NAME, runs/NAME-2 and so on, or the last to go on in."""
        if self.resume and self.overwrite:
            raise ValueError("Pass --resume or --overwrite, not both.")
        if self.out is not None:
            return self.out.expanduser()
        numbered = re.compile(re.escape(name) + r"(?:-([1-9]\d*))?")
        taken = sorted(
            (int(found[1] or 1), path)
            for path in Path("runs").glob("*")
            if (found := numbered.fullmatch(path.name))
        )
        if self.resume or self.overwrite:
            for _, path in reversed(taken):
                if _author(path) == (name, command):
                    return path
        if not Path("runs", name).exists() and all(_author(path)[0] != name for _, path in taken):
            return Path("runs", name)
        return Path("runs", f"{name}-{max((number for number, _ in taken), default=1) + 1}")


def _author(folder: Path) -> tuple[str | None, str | None]:
    """The name of the config and the command that wrote `folder`."""
    if not (folder / MANIFEST).is_file():
        return None, None
    record = load_record(folder / MANIFEST, _KIND, _VERSION)
    return record.get("name", folder.name), json.loads(record["identity"])["command"]


@contextlib.contextmanager
def claimed(
    folder: Path, experiment: Experiment, name: str, command: str, destination: Destination
) -> Iterator[None]:
    """Hold `folder` for this process, with its manifest and resolved config written."""
    identity = _identity(experiment, command)
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Give --out a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(f"Another run is writing to {folder}. Wait for it to end.") from None
    try:
        _make_room(folder, experiment, identity, destination)
        manifest = {"name": name, "identity": json.dumps(identity)}
        save_record(folder / MANIFEST, _KIND, _VERSION, manifest)
        if not (folder / "config.toml").exists():
            with atomic_path(folder / "config.toml") as scratch:
                scratch.write_text(as_toml(experiment), encoding="utf-8")
        yield
    finally:
        lock.release()


def _make_room(
    folder: Path, experiment: Experiment, identity: dict[str, Any], destination: Destination
) -> None:
    present = [folder / name for name in _ENTRIES if (folder / name).exists()]
    if present and folder / MANIFEST not in present:
        raise ValueError(f"{present[0]} exists, and no run of ours wrote it. Choose another --out.")
    if present and destination.resume:
        _check_unchanged(folder, identity)
        for scratch in [file for entry in present for file in entry.rglob(".*.partial")]:
            scratch.unlink()  # left by a killed process
    elif present and destination.overwrite:
        _clear(_written_by_us(folder, present), experiment)
    elif present:
        raise ValueError(
            f"{folder} holds an earlier run. Continue it with --resume, replace it with "
            "--overwrite, or choose another --out."
        )


def _written_by_us(folder: Path, present: list[Path]) -> list[Path]:
    """`present` without the user's own figures and tables."""
    figures = [path for path in (folder / "figures").glob("*") if _FIGURE.fullmatch(path.name)]
    from_paper = folder / "figures" / "figure-1-members.png" in figures
    spared = ("figures",) if from_paper else ("figures", "tables.csv")
    *entries, manifest = (entry for entry in present if entry.name not in spared)
    return [*entries, *figures, manifest]


def _clear(entries: list[Path], experiment: Experiment) -> None:
    for source in (experiment.data_file, *(method.trained for method in experiment.methods)):
        if source and any(Path(source).is_relative_to(entry.resolve()) for entry in entries):
            raise ValueError(f"--overwrite would delete the input {source}. Choose another --out.")
    for entry in entries:
        if entry.is_dir() and not entry.is_symlink():
            shutil.rmtree(entry)
        else:
            entry.unlink()


def _identity(experiment: Experiment, command: str) -> dict[str, Any]:
    """All that decides the results. Files count by their contents, so they may move."""
    ignored: Any = {
        "description": True,
        "import_paths": True,
        "methods": {"__all__": {"expected"}},
        "output": {"checkpoint_every", "figures"},
    }
    # Without the defaults, a key that a later release adds does not count as a change.
    document = experiment.model_dump(exclude=ignored, exclude_defaults=True)
    document.setdefault("output", {})
    if experiment.data_file is not None:
        document["observations"]["path"] = _digest(experiment.data_file)
    for method in document.get("methods", ()):
        if "trained" in method:
            method["trained"] = _digest(_parameter_file(method["trained"]))
    return json.loads(json.dumps({"command": command, **document}, default=str))


def _parameter_file(path: str) -> Path:
    """The checkpoint that `load_parameters` reads for `path`."""
    files = (Path(path, name) for name in (BEST, LAST))
    return next((file for file in files if file.is_file()), Path(path))


def _digest(path: str | Path) -> str:
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _check_unchanged(folder: Path, identity: dict[str, Any]) -> None:
    earlier = json.loads(load_record(folder / MANIFEST, _KIND, _VERSION)["identity"])
    key = _first_difference(earlier, identity, "")
    if key is None:
        return
    if key.startswith("methods") and _only_adds_methods(earlier, identity):
        (folder / "config.toml").unlink(missing_ok=True)  # it is written again, with them
        return
    if key == "command":
        cause = f"`torch-etpf {earlier['command']}` wrote it"
    elif key == "observations.path" or key.endswith(".trained"):
        cause = f"the contents of the file at {key} have changed"
    else:
        cause = f"{key} has changed"
    raise ValueError(f"Cannot resume {folder}: {cause}. Undo that, or choose another --out.")


def _only_adds_methods(earlier: dict[str, Any], now: dict[str, Any]) -> bool:
    """Methods share no results, so new ones can join, as in a later release's shipped config."""
    kept = [method for method in now.get("methods", ()) if method in earlier.get("methods", ())]
    # Names that differ only in case or punctuation could claim each other's folders.
    names = [re.sub(r"[\W_]", "", method["name"]).casefold() for method in now.get("methods", ())]
    return bool(kept) and len(set(names)) == len(names) and {**now, "methods": kept} == earlier


def _first_difference(earlier: Any, now: Any, key: str) -> str | None:
    pairs: list[tuple[str | int, Any, Any]]
    if isinstance(earlier, dict) and isinstance(now, dict):
        pairs = [(name, earlier.get(name), now.get(name)) for name in {**earlier, **now}]
    elif isinstance(earlier, list) and isinstance(now, list) and len(earlier) == len(now):
        pairs = [(index, item, now[index]) for index, item in enumerate(earlier)]
    else:
        return None if earlier == now else key
    found = (_first_difference(old, new, joined(key, name)) for name, old, new in pairs)
    return next((difference for difference in found if difference is not None), None)
