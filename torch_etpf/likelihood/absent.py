"""Absent sensors, which pad a row with NaN in both their value and their inputs."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_etpf.core.checks import all_finite
from torch_etpf.likelihood.operator import apply_operator
from torch_etpf.likelihood.padding import Padding


@dataclass(frozen=True, eq=False)
class PaddedOperator:
    """h(x), with NaN for the sensors that depend on a NaN input.

    Attributes:
        operator: h, with the row filled in.
        observed: The mask of the sensors that have a value, where the row is known.
    """

    operator: Callable[..., Tensor]
    padding: Padding
    observed: Tensor | None = None

    def __call__(self, particles: Tensor) -> Tensor:
        inputs, absent = self.padding.resolved(self._predicted, particles)
        if self.observed is not None:
            check_placed(absent, self.observed)
        return blanked(self._predicted(particles.clone(), inputs), absent)

    def _predicted(self, particles: Tensor, inputs: Tensor) -> Tensor:
        return apply_operator(functools.partial(self.operator, inputs=inputs), particles)


def blanked(readings: Tensor, absent: Tensor | None) -> Tensor:
    """`(*batch, M, K)`, with NaN for the absent sensors."""
    if absent is None:
        return readings
    return readings.masked_fill(absent.to(readings.device).unsqueeze(-2), torch.nan)


def with_stand_ins(predicted: Tensor, weights: Tensor | None) -> Tensor:
    """The predictions, with a number in place of each NaN whose term has the weight 0."""
    if weights is None or weights.shape[-1] != predicted.shape[-1] or all_finite(predicted):
        return predicted
    unused = predicted.isnan() & (weights == 0).to(predicted.device).unsqueeze(-2)
    # A sensor's prediction is valid for the family, as 0 may not be.
    first_known = predicted.detach().gather(-1, predicted.isnan().byte().argmin(-1, keepdim=True))
    return torch.where(unused, first_known.nan_to_num(1.0), predicted)


def set_aside(predicted: Tensor) -> tuple[Tensor, Tensor | None]:
    """Predictions that any family takes, and the mask of the absent sensors if there are any."""
    absent = predicted.isnan().all(-2)
    return (with_stand_ins(predicted, ~absent), absent) if absent.any() else (predicted, None)


def check_placed(absent: Tensor, observed: Tensor | None) -> None:
    """Raise if a sensor that has a value depends on a NaN input. None stands for every sensor."""
    if observed is not None and observed.shape[-1] != absent.shape[-1]:
        return  # the number of components has its own check
    if (lost := absent if observed is None else absent & observed.to(absent.device)).any():
        raise ValueError(
            f"Component {int(lost.nonzero()[0, -1])} of the observation has a value, but its "
            "inputs hold NaN. Give every input that this sensor depends on, or make its value NaN "
            "too."
        )
