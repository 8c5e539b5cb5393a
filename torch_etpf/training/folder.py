"""Saving a training in its folder, and taking it up again."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.optim.lr_scheduler import ReduceLROnPlateau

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
from torch_etpf.training.data import HeldOut
from torch_etpf.training.records import Progress
from torch_etpf.training.series import InMemory
from torch_etpf.training.trainer import Trainer


class Folder:
    """The checkpoints and curves of one trainer. Only the first process touches the disk."""

    def __init__(
        self, path: Path, trainer: Trainer, state: FilterState, batch_size: int | None
    ) -> None:
        self.path, self.trainer = path, trainer
        self.group, self.modules = trainer.objective.group, trainer.objective.modules
        self.model, self.device = self.modules.model, trainer.objective.device
        source, held_out = trainer.source, trainer.validation
        rows = len(source.first) - trainer.burn_in if isinstance(source, InMemory) else math.inf
        # A run that differs in any of these would not continue the saved one.
        self.settings = {
            "observations": source.fingerprint(),
            "validation": held_out and held_out.source.fingerprint(),
            "window": min(trainer.window, rows),
            "burn_in": trainer.burn_in,
            "batch_size": batch_size,
            "optimizer": type(trainer.optimizer).__name__,
            "scheduler": trainer.scheduler and type(trainer.scheduler).__name__,
            "ensemble shape": list(state.ensemble.particles.shape),
            "seed": np.asarray(source.first.series.seed).tolist(),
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
            trainer, first_step = self.trainer, len(self.trainer.progress.steps) + 1
            shown = trainer.validation or HeldOut(trainer.source, trainer.burn_in)
            kind = "Held-out data" if trainer.validation else "Training data"
            trainer.curves = Curves(self.path, first_step, trainer.objective, shown, kind)

    def save(self) -> None:
        """Write `last.pt`, and then `best.pt` from what that holds."""
        trainer, progress = self.trainer, self.trainer.progress
        carried = None if trainer.carried is None else trainer.carried.to("cpu").to_dict()
        contents = {
            "model": dict(self.model.state_dict()),
            "state": dict(self.modules.state.state_dict()),
            "per_real_row": True,
            "optimizer": trainer.optimizer.state_dict(),
            "scheduler": trainer.scheduler and trainer.scheduler.state_dict(),
            "settings": self.settings,
            "first_rates": self.first_rates,
            "progress": progress.to_dict(),
            "processes": self.group.gather({"state": carried, "generators": self._generators()}),
        }

        def write() -> None:
            write_checkpoint(self.path / LAST, contents)
            if progress.best_parameters is not None:
                best = {"model": progress.best_parameters, "state": progress.best_state}
                write_checkpoint(self.path / BEST, best)
            elif len(progress.steps) == progress.epoch_start:
                write_checkpoint(self.path / BEST, {k: contents[k] for k in ("model", "state")})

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
        if bool(record.get("state")) != bool(self.modules.state.state_dict()):
            changed.append("module for the first members")
        if processes[0]["state"] is not None and len(processes) != self.group.size:
            changed.append("number of processes")
        if changed:
            raise ValueError(
                f"{file} comes from a training that differs in its {', '.join(changed)}. Resume "
                "with the same, or start in another folder after load_parameters."
            )
        load_tensors(record, file, self.model, self.modules.state)
        self._keep_saved_rates(record)
        trainer.optimizer.load_state_dict(record["optimizer"])
        if trainer.scheduler is not None:
            trainer.scheduler.load_state_dict(record["scheduler"])
        trainer.progress = progress
        own = processes[self.group.rank % len(processes)]
        if not trainer.source.repeatable:
            progress.window = 0  # the saved members belong to series that will not come again
            warnings.warn(
                "The DataLoader does not give the same batches twice, so the resumed training "
                "will differ from an uninterrupted one.",
                stacklevel=4,
            )
        elif own["state"] is not None:
            trainer.carried = FilterState.from_dict(own["state"]).to(self.device)
        trainer.score_best_again()
        if "per_real_row" not in record:
            self._forget_diluted_loss()
        torch.set_rng_state(own["generators"]["cpu"])
        if self.device.type == "cuda" and "cuda" in own["generators"]:
            torch.cuda.set_rng_state(own["generators"]["cuda"], self.device)

    def _forget_diluted_loss(self) -> None:
        """Release 0.1.0 counted rows without a value, so its training loss may never be beaten."""
        trainer = self.trainer
        scheduler, observed = trainer.scheduler, trainer.source.first.series.observed
        follows_it = isinstance(scheduler, ReduceLROnPlateau) and trainer.validation is None
        if follows_it and trainer.objective.loss is None and not observed.all():
            assert isinstance(scheduler, ReduceLROnPlateau)
            scheduler.best = scheduler.mode_worse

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
