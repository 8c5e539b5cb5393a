"""Training curves for TensorBoard."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from torch import Tensor, nn

from torch_etpf.core.settings import Positive, PositiveDefinite
from torch_etpf.training.records import TrainingStep

MAX_CURVES_PER_TENSOR = 24


class Curves:
    """Writes curves from `first_step` on, and hides what an interrupted run wrote past there."""

    def __init__(self, folder: Path, first_step: int) -> None:
        from torch_etpf.monitoring.events import EventFile  # loads tensorboard

        self._file = EventFile(folder)
        self._file.start_at(first_step)

    def add_step(self, step: TrainingStep, skipped_so_far: int, model: nn.Module) -> None:
        """Log one update, and the parameters after it."""
        names = ("loss", "rmse", "gradient_norm", "learning_rate")
        values = {f"training/{name}": getattr(step, name) for name in names}
        values["training/skipped_steps"] = skipped_so_far
        values.update({f"parameters/{name}": value for name, value in _parameter_values(model)})
        self._add(values, step.number)

    def add_validation(self, loss: float, rmse: float, step: int) -> None:
        """Log the scores on held-out data."""
        self._add({"validation/loss": loss, "validation/rmse": rmse}, step)

    def _add(self, values: dict[str, float], step: int) -> None:
        finite = {tag: value for tag, value in values.items() if math.isfinite(value)}
        self._file.add_scalars(finite, step)
        self._file.commit()


def _parameter_values(model: nn.Module) -> Iterator[tuple[str, float]]:
    """Each element of a small learned tensor, and the root mean square of a large one."""
    for name, tensor in learned_values(model).items():
        if tensor.numel() > MAX_CURVES_PER_TENSOR:
            yield f"{name}/rms", tensor.square().mean().sqrt().item()
            continue
        for index, value in zip(np.ndindex(*tensor.shape), tensor.flatten().tolist(), strict=True):
            yield (f"{name}/{','.join(map(str, index))}" if index else name), value


def learned_values(model: nn.Module) -> dict[str, Tensor]:
    """The learned tensors by name, with `Positive` and `PositiveDefinite` as their values."""
    values = {}
    for path, module in model.named_modules():
        own = {n: p for n, p in module.named_parameters(path, recurse=False) if p.requires_grad}
        if own and isinstance(module, Positive | PositiveDefinite):
            values[path] = module.value.detach()
        else:
            values.update({name: parameter.detach() for name, parameter in own.items()})
    return values
