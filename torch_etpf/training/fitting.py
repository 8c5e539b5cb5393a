"""Learning a filter's parameters from observations alone."""

import contextlib
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Literal

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Adam, Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from torch_etpf.core.checks import check_choice, check_count, checked_positive
from torch_etpf.core.interrupts import deferred_interrupt
from torch_etpf.filtering import FilterState
from torch_etpf.io.stored import PathLike
from torch_etpf.training import pitfalls
from torch_etpf.training.data import Data, Validation, as_start, held_out, source_of
from torch_etpf.training.folder import Folder
from torch_etpf.training.group import Group, joined_group
from torch_etpf.training.modules import Modules, Trainable
from torch_etpf.training.objective import HEALTH, Loss, Objective
from torch_etpf.training.records import FitResult, TrainingStep
from torch_etpf.training.series import InMemory
from torch_etpf.training.starts import FirstMembers
from torch_etpf.training.trainer import Trainer
from torch_etpf.training.update import optimised_parameters


def fit(
    model: Trainable,
    state: FilterState | FirstMembers,
    observations: Data,
    optimizer: Optimizer | None = None,
    *,
    epochs: int = 1,
    window: int = 10,
    burn_in: int = 0,
    batch_size: int | None = None,
    clip: float | None = None,
    scheduler: LRScheduler | None = None,
    scheduler_interval: Literal["epoch", "step"] = "epoch",
    validation: Validation | None = None,
    loss: Loss | None = None,
    directory: PathLike | None = None,
    resume: bool = False,
    checkpoint_every: int = 10,
    callbacks: Sequence[Callable[[TrainingStep], object]] = (),
    seed: int | None = None,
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
        state: From `model.init`: one ensemble for all series, or one for each. Or a module, which
            is trained too. That is called with a batch's first `max(burn_in, 1)` rows, and returns
            the members at time 0, or a `FilterState` for another time.
        observations: One series, a batch `(T, series, K)`, a list of series with any times, or a
            `DataLoader` of batches. A truth is only used for reports.
        optimizer: Any PyTorch optimiser; Adam with a rate of 0.01 by default.
        epochs: Passes over the observations, counting those before a resume.
        window: Rows per update.
        burn_in: Rows at the start of each series that are filtered and not scored.
        batch_size: Series per update; all by default. A `DataLoader` has its own.
        clip: The largest norm of the gradient.
        scheduler: Any scheduler. `ReduceLROnPlateau` gets each epoch's validation loss, or its
            training loss without one.
        scheduler_interval: Whether the scheduler steps after each epoch or each update.
        validation: Held-out data, scored after each epoch: the rows that follow `observations`,
            other series as a list or a `DataLoader`, or a pair of a state and its data.
        loss: Turns a window's `Run` into a mean over its rows and series. The default is the
            negative log-likelihood per row that has a value.
        directory: Gets `best.pt`, `last.pt` and TensorBoard curves. Ctrl-C then finishes the
            step and saves it.
        resume: Continue bit for bit from `last.pt`, or start afresh if there is none.
        checkpoint_every: Steps between writes of `last.pt`, besides the end of each epoch.
        callbacks: Called with a `TrainingStep` after each step.
        seed: The source of the filter's noise, of the batches' order and of a module's draws. By
            default it is the state's, or 0 for a module.

    Returns:
        The history.
    """
    model = model.module if isinstance(model, DistributedDataParallel) else model
    state = state.module if isinstance(state, DistributedDataParallel) else state
    modules = _checked_modules(model, state)
    device = next(iter(modules.learnable().values())).device
    if resume and directory is None:
        raise ValueError("resume=True needs the directory of the earlier training.")
    check_count(checkpoint_every, "checkpoint_every")
    burn_in = check_count(burn_in, "burn_in", 0)
    batch_size = None if batch_size is None else check_count(batch_size, "batch_size")
    seed = None if seed is None else check_count(seed, "seed", 0)
    start = as_start(state, burn_in, device)
    source = source_of(start, observations, seed, batch_size)
    if isinstance(source, InMemory) and burn_in >= (rows := len(source.first)):
        raise ValueError(f"There is nothing to train on: {rows} rows, and burn_in={burn_in}.")
    first = pitfalls.tried_state(modules, source.first, burn_in)
    optimizer = _checked_optimizer(modules, optimizer, scheduler, scheduler_interval)
    pitfalls.check_state_is_optimised(modules, optimised_parameters(optimizer))
    if isinstance(state, FilterState):
        pitfalls.check_fixed_state(state)
    checked = None
    if validation is not None:
        checked = held_out(start, observations, validation, burn_in, seed, device)
    device = first.ensemble.particles.device
    results = ("rmse",) if directory is None else ("rmse", *HEALTH)
    trainer = Trainer(
        objective=Objective(
            modules, loss, joined_group(device), results, device, pitfalls.Strangers(modules)
        ),
        source=source,
        window=check_count(window, "window"),
        burn_in=burn_in,
        epochs=check_count(epochs, "epochs"),
        optimizer=optimizer,
        scheduler=scheduler,
        schedule_each_step=scheduler_interval == "step",
        clip=None if clip is None else checked_positive(clip, "clip"),
        validation=checked,
        callbacks=tuple(callbacks),
    )
    _align_processes(trainer, trainer.objective.group)
    folder = None
    if directory is not None:
        folder = Folder(Path(directory).expanduser(), trainer, first, batch_size)
        folder.open(resume)
    with torch.enable_grad(), modules.in_mode(training=True):
        _train(trainer, folder, checkpoint_every)
    return trainer.progress.result()


def _train(trainer: Trainer, folder: Folder | None, checkpoint_every: int) -> None:
    # Saving is collective, so only a lone process can decide on it by itself.
    deferring = folder is not None and trainer.objective.group.size == 1
    with deferred_interrupt() if deferring else contextlib.nullcontext(threading.Event()) as stop:
        while trainer.progress.epoch < trainer.epochs and not stop.is_set():
            window = trainer.next_window()
            step = None if window is None else trainer.take_step(*window)
            if epoch_over := trainer.next_window() is None:
                trainer.finish_epoch()
            if folder is not None and (
                epoch_over or (step and step.number % checkpoint_every == 0)
            ):
                folder.save()
            if step is not None:
                trainer.report(step)
        if folder is not None and stop.is_set():
            folder.save()
            raise KeyboardInterrupt
    trainer.finish()


def _checked_modules(model: Trainable, state: object) -> Modules:
    if not isinstance(model, Trainable):
        raise ValueError(
            f"fit trains a Filter or a FixedLagSmoother, not a {type(model).__name__}."
        )
    modules = Modules(model, state if isinstance(state, nn.Module) else nn.Module())
    if not modules.learnable():
        raise ValueError(
            "The filter has nothing to learn. Give a setting as nn.Parameter or Positive(value), "
            "and make a vector field with parameters an nn.Module: a function hides them. To learn "
            "the first members, pass as state an nn.Module that returns them."
        )
    return modules


def _checked_optimizer(
    modules: Modules, optimizer: Optimizer | None, scheduler: LRScheduler | None, interval: str
) -> Optimizer:
    learnable = list(modules.learnable().values())
    optimizer = Adam(learnable, lr=0.01) if optimizer is None else optimizer
    if not isinstance(optimizer, Optimizer):
        raise ValueError(f"optimizer must be a PyTorch optimiser, not {optimizer!r}.")
    if not {*map(id, optimised_parameters(optimizer))} <= {*map(id, learnable)}:
        raise ValueError(
            "The optimiser holds tensors that are not this filter's parameters, so they would be "
            "missing from its checkpoints. Build it from model.parameters(). A function such as "
            "`lambda t, x: net(x)` hides its network, so make it an nn.Module. For learned first "
            "members, pass as state an nn.Module that returns them."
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
    group.check_alike(trainer.source.fingerprint())
    if (largest := len(trainer.source.first.chosen)) < group.size:
        raise ValueError(f"{group.size} processes cannot share batches of {largest} series.")
    stored = [v for module in trainer.objective.modules for v in module.state_dict().values()]
    group.copy_from_first([value for value in stored if isinstance(value, torch.Tensor)])
