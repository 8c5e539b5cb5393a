"""Learning a filter's parameters from observations alone."""

import contextlib
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Literal

import torch
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Adam, Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from torch_etpf.core.checks import check_choice, check_count, checked_positive
from torch_etpf.core.interrupts import deferred_interrupt
from torch_etpf.core.observations import Observations
from torch_etpf.filtering import FilterState
from torch_etpf.io.stored import PathLike
from torch_etpf.training.folder import Folder
from torch_etpf.training.group import Group, joined_group
from torch_etpf.training.objective import Loss, Objective
from torch_etpf.training.records import FitResult, TrainingStep
from torch_etpf.training.series import Series, Trainable, held_out_series
from torch_etpf.training.trainer import Trainer
from torch_etpf.training.update import optimised_parameters


def fit(
    model: Trainable,
    state: FilterState,
    observations: Observations,
    optimizer: Optimizer | None = None,
    *,
    epochs: int = 1,
    window: int = 10,
    burn_in: int = 0,
    batch_size: int | None = None,
    clip: float | None = None,
    scheduler: LRScheduler | None = None,
    scheduler_interval: Literal["epoch", "step"] = "epoch",
    validation: Observations | tuple[FilterState, Observations] | None = None,
    loss: Loss | None = None,
    directory: PathLike | None = None,
    resume: bool = False,
    checkpoint_every: int = 10,
    callbacks: Sequence[Callable[[TrainingStep], object]] = (),
) -> FitResult:
    """Maximise the filter's log-likelihood, with one update for each window of rows.

    Each epoch filters every series from `state`, with new random numbers. The ensemble carries on
    from one window to the next, and its gradient does not. A step whose loss or gradient is not
    finite, or whose filter fails, changes nothing and is reported.

    Under `torchrun`, give every process the same arguments. They share out the series of each
    batch and take the steps of one process.

    Args:
        model: The filter or smoother. It ends with the parameters of the best epoch by validation
            loss, or of the last epoch without validation.
        state: From `model.init`: one ensemble for all series, or one for each.
        observations: One series, or a batch `(T, series, K)`. A truth is only used for reports.
        optimizer: Any PyTorch optimiser; Adam with a rate of 0.01 by default.
        epochs: Passes over the observations, counting those before a resume.
        window: Rows per update.
        burn_in: Rows at the start of each series that are filtered and not scored.
        batch_size: Series per update; all by default.
        clip: The largest norm of the gradient.
        scheduler: Any scheduler. `ReduceLROnPlateau` gets each epoch's validation loss, or its
            training loss without one.
        scheduler_interval: Whether the scheduler steps after each epoch or each update.
        validation: Held-out data, scored after each epoch: a state with its observations, or the
            rows that follow `observations`.
        loss: Turns a window's `Run` into a mean over its rows and series. The default is
            `-run.log_likelihood.mean()`.
        directory: Gets `best.pt`, `last.pt` and TensorBoard curves. Ctrl-C then finishes the
            step and saves it.
        resume: Continue bit for bit from `last.pt`, or start afresh if there is none.
        checkpoint_every: Steps between writes of `last.pt`, besides the end of each epoch.
        callbacks: Called with a `TrainingStep` after each step.

    Returns:
        The history.
    """
    model = model.module if isinstance(model, DistributedDataParallel) else model
    optimizer = _checked_optimizer(model, optimizer, scheduler, scheduler_interval)
    if resume and directory is None:
        raise ValueError("resume=True needs the directory of the earlier training.")
    series = Series(state, observations)
    check_count(checkpoint_every, "checkpoint_every")
    trainer = Trainer(
        objective=Objective(model, loss, joined_group(state.ensemble.particles.device)),
        series=series,
        windows=_windows(len(observations), window, burn_in),
        epochs=check_count(epochs, "epochs"),
        batch_size=None if batch_size is None else check_count(batch_size, "batch_size"),
        optimizer=optimizer,
        scheduler=scheduler,
        schedule_each_step=scheduler_interval == "step",
        clip=None if clip is None else checked_positive(clip, "clip"),
        validation=None if validation is None else held_out_series(series, validation, burn_in),
        callbacks=tuple(callbacks),
    )
    _align_processes(trainer, trainer.objective.group)
    folder = None if directory is None else Folder(Path(directory).expanduser(), trainer)
    if folder is not None:
        folder.open(resume)
    with torch.enable_grad():
        _train(trainer, folder, checkpoint_every)
    if trainer.progress.best_parameters is not None:
        model.load_state_dict(trainer.progress.best_parameters)
    return trainer.progress.result()


def _train(trainer: Trainer, folder: Folder | None, checkpoint_every: int) -> None:
    progress = trainer.progress
    # Saving is collective, so only a lone process can decide on it by itself.
    deferring = folder is not None and trainer.objective.group.size == 1
    with deferred_interrupt() if deferring else contextlib.nullcontext(threading.Event()) as stop:
        while progress.epoch < trainer.epochs and not stop.is_set():
            step = trainer.take_step()
            epoch_over = progress.batch == trainer.batch_count
            if epoch_over:
                trainer.finish_epoch()
            if folder is not None and (epoch_over or step.number % checkpoint_every == 0):
                folder.save()
            trainer.report(step)
        if folder is not None and stop.is_set():
            folder.save()
            raise KeyboardInterrupt
    trainer.check_something_was_learned()


def _windows(rows: int, window: int, burn_in: int) -> list[range]:
    check_count(window, "window")
    if check_count(burn_in, "burn_in", 0) >= rows:
        raise ValueError(f"There is nothing to train on: {rows} rows, and burn_in={burn_in}.")
    return [range(first, min(first + window, rows)) for first in range(burn_in, rows, window)]


def _checked_optimizer(
    model: Trainable, optimizer: Optimizer | None, scheduler: LRScheduler | None, interval: str
) -> Optimizer:
    if not isinstance(model, Trainable):
        raise ValueError(
            f"fit trains a Filter or a FixedLagSmoother, not a {type(model).__name__}."
        )
    learnable = [parameter for parameter in model.parameters() if parameter.requires_grad]
    if not learnable:
        raise ValueError(
            "The filter has nothing to learn. Give a setting as nn.Parameter or Positive(value), "
            "and make a vector field with parameters an nn.Module."
        )
    optimizer = Adam(learnable, lr=0.01) if optimizer is None else optimizer
    if not isinstance(optimizer, Optimizer):
        raise ValueError(f"optimizer must be a PyTorch optimiser, not {optimizer!r}.")
    if not {*map(id, optimised_parameters(optimizer))} <= {*map(id, learnable)}:
        raise ValueError(
            "The optimiser holds tensors that are not this filter's parameters, so they would be "
            "missing from its checkpoints. Build it from model.parameters()."
        )
    if scheduler is not None and getattr(scheduler, "optimizer", optimizer) is not optimizer:
        raise ValueError("The scheduler belongs to another optimiser. Pass that as optimizer.")
    check_choice(interval, "scheduler_interval", ("epoch", "step"))
    if interval == "step" and isinstance(scheduler, ReduceLROnPlateau):
        raise ValueError("ReduceLROnPlateau steps once an epoch. Use scheduler_interval='epoch'.")
    return optimizer


def _align_processes(trainer: Trainer, group: Group) -> None:
    if group.size == 1:
        return
    if len(set(group.gather(trainer.series.fingerprint()))) > 1:
        raise ValueError("Give every process the same observations. fit shares them out itself.")
    largest = min(trainer.series.count, trainer.batch_size or trainer.series.count)
    if largest < group.size:
        raise ValueError(f"{group.size} processes cannot share batches of {largest} series.")
    stored = trainer.objective.model.state_dict().values()
    group.copy_from_first([value for value in stored if isinstance(value, torch.Tensor)])
