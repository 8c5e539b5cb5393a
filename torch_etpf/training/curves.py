"""A training's curves and picture for TensorBoard."""

import math
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from torch import Tensor, nn

from torch_etpf.core.settings import Positive, PositiveDefinite
from torch_etpf.training.data import HeldOut
from torch_etpf.training.modules import Modules
from torch_etpf.training.objective import HEALTH, Objective, Score
from torch_etpf.training.picture import picture
from torch_etpf.training.records import Progress, TrainingStep

_MOST_READABLE = 24
_FIRST_SPAN = 10
_SECONDS_BETWEEN_PICTURES = 10.0
_PICTURES_SHARE_OF_TIME = 0.05
# TensorBoard sorts its groups by name and opens the first two, here `fit` and `health`.
_DESCRIPTIONS = {
    "fit/loss": "The mean of training/loss over the last epoch's worth of steps.",
    "fit/loss_held_out": "The loss on the validation data. Its lowest point is the best epoch.",
    "health/chi_squared": "Innovation χ² per component. Near 1: the errors are as large as the "
    "model expects. Far above: it is overconfident. Far below: its noise can still shrink.",
    "health/effective_size": "Members that carry weight. Near 1, the loss and its gradient rest on "
    "one member.",
    "health/spread": "The filter's own estimate of its RMSE. A fall towards 0 is a collapse.",
    "training/loss": "The loss of each window, before its update.",
    "training/gradient_norm": "Before clipping.",
}


class Curves:
    """Writes curves from `first_step` on, and hides what an interrupted run wrote past there.

    Args:
        shown: The data of the picture.
        kind: What to call them.
    """

    def __init__(
        self, folder: Path, first_step: int, objective: Objective, shown: HeldOut, kind: str
    ) -> None:
        from torch_etpf.monitoring.events import EventFile  # loads tensorboard

        self._file = EventFile(folder, _DESCRIPTIONS)
        self._file.start_at(first_step)
        self._objective, self._shown, self._kind = objective, shown, kind
        self._first_step, self._picture_due = first_step, -math.inf

    def add_step(self, step: TrainingStep, score: Score, progress: Progress) -> None:
        """Log one update, and the parameters after it."""
        names = ("loss", "rmse", "gradient_norm", "learning_rate")
        values = {f"training/{name}": getattr(step, name) for name in names}
        values["training/skipped_steps"] = len(progress.skipped)
        # Windows differ more than steps improve, so a mean over all of them shows the trend.
        span = progress.epoch_start // progress.epoch if progress.epoch else _FIRST_SPAN
        recent = [loss for loss, _, _ in progress.steps[-span:] if math.isfinite(loss)]
        values["fit/loss"] = sum(recent) / len(recent) if recent else math.nan
        values |= {f"health/{name}": score.mean(name) for name in HEALTH}
        values |= {f"parameters/{n}": v for n, v in _parameter_values(self._objective.modules)}
        self._add(values, step.number)

    def add_validation(self, score: Score, step: int) -> None:
        """Log the scores on held-out data."""
        values = {f"validation/{name}": score.mean(name) for name in ("rmse", *HEALTH)}
        self._add(values | {"validation/loss": score.loss, "fit/loss_held_out": score.loss}, step)

    def add_picture(self, epoch: int, step: int, if_due: bool = False) -> None:
        """Draw the predictions of the present parameters, which are those of `epoch`."""
        began = time.monotonic()
        if step < self._first_step or (if_due and began < self._picture_due):
            return
        source, first_row = self._shown
        title = f"{self._kind}, epoch {epoch}"
        try:
            figure = picture(self._objective, source.first, first_row, title)
            self._file.add_figure("fit/predictions", figure, step)
        except Exception as error:  # a picture never ends a training, and says why it is missing
            self._file.add_text("fit/predictions_missing", f"{title}: {error}", step)
        self._file.commit()
        pause = (time.monotonic() - began) / _PICTURES_SHARE_OF_TIME
        self._picture_due = began + max(_SECONDS_BETWEEN_PICTURES, pause)

    def _add(self, values: dict[str, float], step: int) -> None:
        finite = {tag: value for tag, value in values.items() if math.isfinite(value)}
        self._file.add_scalars(finite, step)
        self._file.commit()


def _parameter_values(modules: Modules) -> Iterator[tuple[str, float]]:
    """Each element of a readable tensor, and the root mean square of any other."""
    values = learned_values(modules.state, "state", but=modules.model)
    for name, tensor in (learned_values(modules.model) | values).items():
        if tensor.numel() > 1 and not is_readable(name, tensor):
            yield f"{name}/rms", tensor.square().mean().sqrt().item()
            continue
        for index, value in zip(np.ndindex(*tensor.shape), tensor.flatten().tolist(), strict=True):
            yield (f"{name}/{','.join(map(str, index))}" if index else name), value


def is_readable(name: str, tensor: Tensor) -> bool:
    """Whether a learned tensor's elements are few, and more than the weights of a layer."""
    of_layer = name.rpartition(".")[2].partition("_")[0] in ("weight", "bias")
    return tensor.numel() <= _MOST_READABLE and not of_layer


def learned_values(
    model: nn.Module, prefix: str = "", but: nn.Module | None = None
) -> dict[str, Tensor]:
    """The learned tensors by name, with `Positive` and `PositiveDefinite` as their values."""
    values = {}
    for path, module in model.named_modules(None if but is None else set(but.modules()), prefix):
        own = {n: p for n, p in module.named_parameters(path, recurse=False) if p.requires_grad}
        if own and isinstance(module, Positive | PositiveDefinite):
            values[path] = module.value.detach()
        else:
            values.update({name: parameter.detach() for name, parameter in own.items()})
    return values
