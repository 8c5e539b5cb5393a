"""Saving a training in its folder, and taking it up again."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_etpf.filtering import FilterState
from torch_etpf.io.stored import DamagedFileError
from torch_etpf.training.checkpoint import (
    BEST,
    LAST,
    fixed_settings,
    load_tensors,
    read_checkpoint,
    write_checkpoint,
)
from torch_etpf.training.curves import Curves
from torch_etpf.training.records import Progress
from torch_etpf.training.trainer import Trainer


class Folder:
    """The checkpoints and curves of one trainer. Only the first process touches the disk."""

    def __init__(self, path: Path, trainer: Trainer) -> None:
        self.path, self.trainer = path, trainer
        self.group, self.model = trainer.objective.group, trainer.objective.model
        self.device = trainer.series.state.ensemble.particles.device
        held_out = trainer.validation
        # A run that differs in any of these would not continue the saved one.
        self.settings = {
            "observations": trainer.series.fingerprint(),
            "validation": held_out and held_out[0].fingerprint(),
            "window": len(trainer.windows[0]),
            "burn_in": trainer.windows[0].start,
            "batch_size": trainer.batch_size,
            "optimizer": type(trainer.optimizer).__name__,
            "scheduler": trainer.scheduler and type(trainer.scheduler).__name__,
            "ensemble shape": list(trainer.series.state.ensemble.particles.shape),
            "seed": np.asarray(trainer.series.state.seed).tolist(),
            "clip": trainer.clip,
        }
        self.first_rates = _rates(trainer.optimizer.param_groups)

    def open(self, resume: bool) -> None:
        """Take up the saved training if there is one, and start the curves."""
        record = self.group.on_first(lambda: self._read(resume))
        if record is not None:
            self._restore(record)
            self.save()  # the run may have been killed between its two files
        if self.group.rank == 0:
            self.trainer.curves = Curves(self.path, len(self.trainer.progress.steps) + 1)

    def save(self) -> None:
        """Write `last.pt`, and then `best.pt` from what that holds."""
        trainer, progress = self.trainer, self.trainer.progress
        carried = None if trainer.carried is None else trainer.carried.to("cpu").to_dict()
        contents = {
            "model": dict(self.model.state_dict()),
            "optimizer": trainer.optimizer.state_dict(),
            "scheduler": trainer.scheduler and trainer.scheduler.state_dict(),
            "settings": self.settings,
            "first_rates": self.first_rates,
            "progress": progress.to_dict(),
            "processes": self.group.gather({"state": carried, "generators": self._generators()}),
        }

        def write() -> None:
            write_checkpoint(self.path / LAST, contents)
            if progress.best_parameters or progress.batch == progress.window == 0:
                best = progress.best_parameters or contents["model"]
                write_checkpoint(self.path / BEST, {"model": best})

        self.group.on_first(write)

    def _read(self, resume: bool) -> dict[str, Any] | None:
        if resume and (self.path / LAST).exists():
            try:
                return read_checkpoint(self.path / LAST)
            except DamagedFileError as error:
                raise ValueError(
                    f"{error} Train in another folder. To begin from the best parameters so far, "
                    f"first give load_parameters this folder's {BEST}, if it has one."
                ) from error
        if any((self.path / name).exists() for name in (LAST, BEST)):
            advice = f"It has no {LAST} to resume from, so" if resume else "Pass resume=True, or"
            raise ValueError(f"{self.path} holds an earlier training. {advice} use another folder.")
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ValueError(f"Cannot write to {self.path}: {error.strerror}.") from error
        return None

    def _restore(self, record: dict[str, Any]) -> None:
        file, trainer = self.path / LAST, self.trainer
        if "progress" not in record:
            raise ValueError(f"{file} holds parameters alone, so training cannot resume from it.")
        progress, processes = Progress.from_dict(record["progress"]), record["processes"]
        # An older file lacks some settings.
        saved = self.settings | record["settings"]
        changed = [name for name, value in self.settings.items() if saved[name] != value]
        changed += [
            name
            for name, value in fixed_settings(self.model).items()
            if name in record["model"] and not torch.equal(record["model"][name].to(value), value)
        ]
        if progress.window and len(processes) != self.group.size:
            changed.append("number of processes")
        if changed:
            raise ValueError(
                f"{file} comes from a training that differs in its {', '.join(changed)}. Resume "
                "with the same, or start in another folder after load_parameters."
            )
        load_tensors(self.model, record["model"], file)
        self._keep_saved_rates(record)
        trainer.optimizer.load_state_dict(record["optimizer"])
        if trainer.scheduler is not None:
            trainer.scheduler.load_state_dict(record["scheduler"])
        trainer.progress = progress
        own = processes[self.group.rank % len(processes)]
        if own["state"] is not None:
            trainer.carried = FilterState.from_dict(own["state"]).to(self.device)
        torch.set_rng_state(own["generators"]["cpu"])
        if self.device.type == "cuda" and "cuda" in own["generators"]:
            torch.cuda.set_rng_state(own["generators"]["cuda"], self.device)

    def _keep_saved_rates(self, record: dict[str, Any]) -> None:
        given, current = self.first_rates, _rates(record["optimizer"]["param_groups"])
        self.first_rates = record.get("first_rates", given)
        if given not in (self.first_rates, current):
            warnings.warn(
                f"Resuming with the saved learning rate {current}, not {given}. For a new rate, "
                "start in another folder after load_parameters.",
                stacklevel=5,
            )

    def _generators(self) -> dict[str, torch.Tensor]:
        """The global generators, from which a model's own dropout or noise may draw."""
        states = {"cpu": torch.get_rng_state()}
        if self.device.type == "cuda":
            states["cuda"] = torch.cuda.get_rng_state(self.device)
        return states


def _rates(groups: list[dict[str, Any]]) -> list[float]:
    return [float(group["lr"]) for group in groups if group.get("lr") is not None]
