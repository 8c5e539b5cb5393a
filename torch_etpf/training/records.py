"""What training reports, and how far it has come."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class TrainingStep:
    """One window's update, as the callbacks of `fit` receive it.

    Attributes:
        number: Counts the steps of the whole training, from 1.
        total: How many steps the whole training plans. A window without a value takes none. With
            a `DataLoader`, every batch is taken to be as long as this one.
        epoch: Counts from 1.
        loss: The loss before the update.
        rmse: The analysis RMSE over the window, or NaN without a truth.
        gradient_norm: Before clipping.
        learning_rate: That of the optimiser's first parameter group.
        skipped: Why the parameters were left as they were, or None.
    """

    number: int
    total: int
    epoch: int
    loss: float
    rmse: float
    gradient_norm: float
    learning_rate: float
    skipped: str | None


@dataclass(frozen=True, eq=False)
class FitResult:
    """The history of a training, with the part before a resume.

    Attributes:
        loss: One value per step.
        rmse: One value per step; NaN without a truth.
        gradient_norm: One value per step, before clipping.
        validation_loss: One value per epoch; empty without validation data.
        validation_rmse: Likewise.
        best_epoch: The epoch, from 1, whose parameters the model now holds.
        skipped: The number of each step that made no update, with the reason.
    """

    loss: Tensor
    rmse: Tensor
    gradient_norm: Tensor
    validation_loss: Tensor
    validation_rmse: Tensor
    best_epoch: int
    skipped: dict[int, str]


@dataclass
class Progress:
    """Where training stands. Every field is plain data, and is stored in the checkpoint.

    Attributes:
        epoch: Epochs finished.
        batch: Batches finished in this epoch.
        window: Windows finished in this batch.
        steps: Each step's loss, RMSE and gradient norm.
        validations: Each epoch's validation loss and RMSE.
        epoch_start: How many steps came before this epoch.
        warned: The kinds of doubt about the log-likelihood that have been warned of.
        best_state: As `best_parameters`, for the module that makes the first members.
    """

    epoch: int = 0
    batch: int = 0
    window: int = 0
    steps: list[list[float]] = field(default_factory=list)
    validations: list[list[float]] = field(default_factory=list)
    skipped: dict[int, str] = field(default_factory=dict)
    epoch_start: int = 0
    best_epoch: int = 0
    best_loss: float = math.inf
    best_parameters: dict[str, Tensor] | None = None
    warned: list[str] = field(default_factory=list)
    best_state: dict[str, Tensor] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """The fields, with the long history as one tensor."""
        return {**vars(self), "steps": _table(self.steps, 3)}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Progress":
        """The inverse of `to_dict`."""
        return cls(**{**stored, "steps": stored["steps"].tolist()})

    def mean_epoch_loss(self) -> float:
        """The mean of this epoch's finite losses."""
        return _table(self.steps[self.epoch_start :], 3)[:, 0].nanmean().item()

    def result(self) -> FitResult:
        """The history as users get it."""
        steps, validations = _table(self.steps, 3), _table(self.validations, 2)
        return FitResult(
            loss=steps[:, 0],
            rmse=steps[:, 1],
            gradient_norm=steps[:, 2],
            validation_loss=validations[:, 0],
            validation_rmse=validations[:, 1],
            best_epoch=self.best_epoch or self.epoch,
            skipped=dict(self.skipped),
        )


def _table(rows: list[list[float]], columns: int) -> Tensor:
    return torch.tensor(rows, dtype=torch.float64, device="cpu").reshape(-1, columns)
