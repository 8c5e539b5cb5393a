"""The training loop."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from torch_etpf.core.errors import FilterWarning, NumericalError
from torch_etpf.filtering import FilterState
from torch_etpf.filtering.scoring.doubts import GUARD
from torch_etpf.training.curves import Curves
from torch_etpf.training.data import HeldOut, Source
from torch_etpf.training.objective import Objective, Score
from torch_etpf.training.pitfalls import check_all_were_reached
from torch_etpf.training.records import Progress, TrainingStep
from torch_etpf.training.series import Batch
from torch_etpf.training.update import guarded_step, optimised_parameters

MAX_SKIPS_IN_A_ROW = 20


@dataclass(eq=False)
class Trainer:
    """Takes the steps of `fit` one at a time. A checkpoint needs `progress` and `carried`.

    Attributes:
        carried: The state from which this process's next window starts.
    """

    objective: Objective
    source: Source
    window: int
    burn_in: int
    epochs: int
    optimizer: Optimizer
    scheduler: LRScheduler | None
    schedule_each_step: bool
    clip: float | None
    validation: HeldOut | None
    callbacks: Sequence[Callable[[TrainingStep], object]]
    progress: Progress = field(default_factory=Progress)
    carried: FilterState | None = None
    curves: Curves | None = None
    _batches: Iterator[Batch] | None = None
    _batch: Batch | None = None
    # The parameters that have had a gradient, by their ids, once a batch was seen from its start.
    _reached: set[int] | None = None

    def next_window(self) -> tuple[Batch, range] | None:
        """Move on to the first window that has a loss, or return None at the end of the epoch."""
        progress = self.progress
        if self._batches is None:
            batches = self.source.batches(progress.epoch)
            self._batches = itertools.islice(batches, progress.batch, None)
        while True:
            if self._batch is None:
                self._batch = next(self._batches, None)
                if self._batch is None:
                    return None
                self.objective.check_shared(self._batch)
            for first in self._window_starts(self._batch)[progress.window :]:
                rows = range(first, min(first + self.window, len(self._batch)))
                if self.objective.can_score(self._batch, rows):
                    return self._batch, rows
                progress.window += 1
            self._leave_batch()

    def take_step(self, batch: Batch, rows: range) -> TrainingStep:
        """Filter a window, update the parameters, and move on."""
        progress, rate = self.progress, float(self.optimizer.param_groups[0]["lr"])
        if self._reached is None and progress.batch == 0 and self.carried is None:
            self._reached = set()
        attempt = guarded_step(
            self.optimizer, lambda: self._score(batch, rows), self.clip, self.objective.group
        )
        if self._reached is not None:
            moved = optimised_parameters(self.optimizer)
            self._reached.update(id(p) for p in moved if p.grad is not None)
        score = attempt.score
        if self.scheduler is not None and self.schedule_each_step:
            self.scheduler.step()
        self.carried, progress.window = score.state, progress.window + 1
        if score.failure:  # there is no state to go on from
            self._leave_batch()
        progress.steps.append([score.loss, score.mean("rmse"), attempt.gradient_norm])
        if attempt.skipped:
            progress.skipped[len(progress.steps)] = attempt.skipped
        planned = self.epochs * self.source.length * len(self._window_starts(batch))
        step = TrainingStep(
            number=len(progress.steps),
            total=max(planned, len(progress.steps)),
            epoch=progress.epoch + 1,
            loss=score.loss,
            rmse=score.mean("rmse"),
            gradient_norm=attempt.gradient_norm,
            learning_rate=rate,
            skipped=attempt.skipped,
        )
        if self.curves is not None:
            self.curves.add_step(step, score, progress)
        return step

    def report(self, step: TrainingStep) -> None:
        """Tell the user of a step, and stop a training that cannot learn."""
        self.objective.strangers.report()
        skipped = self.progress.skipped
        if step.skipped and len(skipped) == 1:
            _warn(
                f"Training step {step.number} was skipped. {step.skipped} "
                "The result's `skipped` lists every such step."
            )
        for callback in self.callbacks:
            callback(step)
        if all(step.number - back in skipped for back in range(MAX_SKIPS_IN_A_ROW)):
            raise NumericalError(
                f"Training skipped {MAX_SKIPS_IN_A_ROW} steps in a row, up to step {step.number}. "
                f"{step.skipped} Try a shorter window, more model noise or a lower learning rate."
            )

    def finish_epoch(self) -> None:
        """Validate, keep the best parameters, and step the scheduler."""
        progress, loss = self.progress, self.progress.mean_epoch_loss()
        if len(progress.steps) == progress.epoch_start:
            raise ValueError(
                f"There is nothing to train on: no series of epoch {progress.epoch + 1} has a "
                f"value after its first burn_in={self.burn_in} rows."
            )
        if self.validation is not None:
            score = self.objective.validate(self.validation)
            if score.failure:
                _warn(f"Validation failed after epoch {progress.epoch + 1}. {score.failure}")
            loss = score.loss
            progress.validations.append([score.loss, score.mean("rmse")])
            if self.curves is not None:
                self.curves.add_validation(score, len(progress.steps))
            if loss < progress.best_loss:
                progress.best_epoch, progress.best_loss = progress.epoch + 1, loss
                progress.best_parameters, progress.best_state = self.objective.modules.copied()
        if isinstance(self.scheduler, ReduceLROnPlateau):
            self.scheduler.step(loss)
        elif self.scheduler is not None and not self.schedule_each_step:
            self.scheduler.step()
        progress.epoch, progress.batch, self._batches = progress.epoch + 1, 0, None
        progress.epoch_start = len(progress.steps)
        if self.curves is not None and progress.epoch < self.epochs:
            self.curves.add_picture(progress.epoch, len(progress.steps), if_due=True)

    def score_best_again(self) -> None:
        """Make the best epoch comparable with later ones, should the loss be defined otherwise.

        Nothing tells whether a user's function is still the same, so every resume does this.
        """
        progress, modules = self.progress, self.objective.modules
        if self.validation is None or progress.best_parameters is None:
            return
        current = modules.copied()
        try:
            modules.load(progress.best_parameters, progress.best_state)
            score = self.objective.validate(self.validation)
        finally:
            modules.load(*current)
        # Another number of processes sums in another order.
        if not math.isclose(score.loss, progress.best_loss, rel_tol=1e-12):
            progress.validations[progress.best_epoch - 1] = [score.loss, score.mean("rmse")]
            progress.best_loss = math.inf if math.isnan(score.loss) else score.loss
            if isinstance(self.scheduler, ReduceLROnPlateau):
                self.scheduler.best = progress.best_loss

    def finish(self) -> None:
        """Leave the best parameters in the modules, and warn of any that no step could change."""
        progress, modules = self.progress, self.objective.modules
        if progress.best_parameters is not None:
            modules.load(progress.best_parameters, progress.best_state)
        if self.curves is not None:
            self.curves.add_picture(progress.best_epoch or progress.epoch, len(progress.steps))
        if not any(norm > 0 for _, _, norm in progress.steps):
            _warn(
                "No step had a usable gradient, so nothing was learned. Check that the optimiser "
                "holds this model's parameters, and that the likelihood depends on them."
            )
        elif self._reached:
            idle = {*map(id, optimised_parameters(self.optimizer))} - self._reached
            check_all_were_reached(name for name, p in modules.learnable().items() if id(p) in idle)

    def _window_starts(self, batch: Batch) -> range:
        return range(self.burn_in, len(batch), self.window)

    def _leave_batch(self) -> None:
        self.carried = self._batch = None
        self.progress.window, self.progress.batch = 0, self.progress.batch + 1

    def _score(self, batch: Batch, rows: range) -> Score:
        """Score a window. Each kind of doubt warns once in the whole training."""
        progress = self.progress
        # A model that is still wrong is expected to trip the guard. A collapse bends the loss in
        # any epoch, and training may then hide it by learning too large a variance.
        quiet = (*progress.warned, *([GUARD] if progress.epoch + 1 < self.epochs else []))
        score = self.objective.score(batch, rows, self.carried, quiet)
        progress.warned += score.warned
        return score


def _warn(message: str) -> None:
    warnings.warn(message, FilterWarning, stacklevel=5)
