"""The training loop."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from torch_etpf.core.errors import FilterWarning, NumericalError
from torch_etpf.filtering import FilterState
from torch_etpf.filtering.scoring.doubts import GUARD
from torch_etpf.training.checkpoint import copied_tensors
from torch_etpf.training.curves import Curves
from torch_etpf.training.objective import Objective, Score
from torch_etpf.training.records import Progress, TrainingStep
from torch_etpf.training.series import Series
from torch_etpf.training.update import guarded_step

MAX_SKIPS_IN_A_ROW = 20


@dataclass(eq=False)
class Trainer:
    """Takes the steps of `fit` one at a time. All that changes is in the last three fields.

    Attributes:
        windows: The rows of each window.
        validation: Held-out series, and the first of their rows that is scored.
        carried: The state from which this process's next window starts.
    """

    objective: Objective
    series: Series
    windows: Sequence[range]
    epochs: int
    batch_size: int | None
    optimizer: Optimizer
    scheduler: LRScheduler | None
    schedule_each_step: bool
    clip: float | None
    validation: tuple[Series, int] | None
    callbacks: Sequence[Callable[[TrainingStep], object]]
    progress: Progress = field(default_factory=Progress)
    carried: FilterState | None = None
    curves: Curves | None = None

    @property
    def batch_count(self) -> int:
        """The batches in an epoch."""
        return math.ceil(self.series.count / (self.batch_size or self.series.count))

    def take_step(self) -> TrainingStep:
        """Filter the next window, update the parameters, and move on."""
        progress = self.progress
        batch = self.series.batches(progress.epoch, self.batch_size)[progress.batch]
        rows, rate = self.windows[progress.window], float(self.optimizer.param_groups[0]["lr"])
        attempt = guarded_step(
            self.optimizer, lambda: self._score(batch, rows), self.clip, self.objective.group
        )
        score = attempt.score
        if self.scheduler is not None and self.schedule_each_step:
            self.scheduler.step()
        self.carried, progress.window = score.state, progress.window + 1
        # After a failure there is no state to go on from, so the rest of the batch is left out.
        if score.failure or progress.window == len(self.windows):
            self.carried, progress.window, progress.batch = None, 0, progress.batch + 1
        progress.steps.append([score.loss, score.rmse, attempt.gradient_norm])
        if attempt.skipped:
            progress.skipped[len(progress.steps)] = attempt.skipped
        step = TrainingStep(
            number=len(progress.steps),
            total=self.epochs * self.batch_count * len(self.windows),
            epoch=progress.epoch + 1,
            loss=score.loss,
            rmse=score.rmse,
            gradient_norm=attempt.gradient_norm,
            learning_rate=rate,
            skipped=attempt.skipped,
        )
        if self.curves is not None:
            self.curves.add_step(step, len(progress.skipped), self.objective.model)
        return step

    def report(self, step: TrainingStep) -> None:
        """Tell the user of a step, and stop a training that cannot learn."""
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
        if self.validation is not None:
            score = self.objective.validate(*self.validation)
            if score.failure:
                _warn(f"Validation failed after epoch {progress.epoch + 1}. {score.failure}")
            loss = score.loss
            progress.validations.append([score.loss, score.rmse])
            if self.curves is not None:
                self.curves.add_validation(score.loss, score.rmse, len(progress.steps))
            if loss < progress.best_loss:
                progress.best_epoch, progress.best_loss = progress.epoch + 1, loss
                progress.best_parameters = copied_tensors(self.objective.model)
        if isinstance(self.scheduler, ReduceLROnPlateau):
            self.scheduler.step(loss)
        elif self.scheduler is not None and not self.schedule_each_step:
            self.scheduler.step()
        progress.epoch, progress.batch = progress.epoch + 1, 0
        progress.epoch_start = len(progress.steps)

    def check_something_was_learned(self) -> None:
        """Warn if no step could have changed a parameter."""
        norms = [norm for _, _, norm in self.progress.steps]
        if not any(norm > 0 for norm in norms):
            _warn(
                "No step had a usable gradient, so nothing was learned. Check that the optimiser "
                "holds this model's parameters, and that the likelihood depends on them."
            )

    def _score(self, batch: list[int], rows: range) -> Score:
        """Score a window. Each kind of doubt warns once in the whole training."""
        progress = self.progress
        # A model that is still wrong is expected to trip the guard. A collapse bends the loss in
        # any epoch, and training may then hide it by learning too large a variance.
        quiet = (*progress.warned, *([GUARD] if progress.epoch + 1 < self.epochs else []))
        score = self.objective.score(self.series, batch, rows, progress.epoch, self.carried, quiet)
        progress.warned += score.warned
        return score


def _warn(message: str) -> None:
    warnings.warn(message, FilterWarning, stacklevel=5)
