"""Absent sensors, which pad a row with NaN in both their value and their inputs."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_etpf.core.callables import with_row
from torch_etpf.core.checks import all_finite
from torch_etpf.likelihood.operator import apply_operator


def padded_predictions(
    operator: Callable[..., Tensor], time: float | None, inputs: Tensor, particles: Tensor
) -> Tensor:
    """h(x), with NaN for the absent sensors.

    The operator gets another sensor's inputs for those. NaN is no index, and would reach every
    gradient even from a prediction that is discarded.
    """

    def predict(inputs: Tensor) -> Tensor:
        return apply_operator(with_row(operator, time, inputs), particles.clone())

    predicted = predict(_filled(inputs))
    absent = _absent_sensors(inputs, particles.shape[:-2], predicted.shape[-1])
    if absent is not None:
        return predicted.masked_fill(absent.to(predicted.device).unsqueeze(-2), torch.nan)
    # In any other layout, only the operator can tell whose inputs they are.
    unfilled = predict(inputs)
    absent = unfilled.isnan()
    agree = (absent | (unfilled == predicted)).all()
    return predicted.masked_fill(absent, torch.nan) if agree else unfilled


def with_stand_ins(predicted: Tensor, weights: Tensor | None) -> Tensor:
    """The predictions, with a number in place of each NaN whose term has the weight 0."""
    if weights is None or weights.shape[-1] != predicted.shape[-1] or all_finite(predicted):
        return predicted
    unused = predicted.isnan() & (weights == 0).to(predicted.device).unsqueeze(-2)
    # A sensor's prediction is valid for the family, as 0 may not be.
    return torch.where(unused, _first_known(predicted.detach(), -1).nan_to_num(1.0), predicted)


def set_aside(predicted: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Predictions that any family takes, and a function that makes absent readings NaN again."""
    absent = predicted.isnan().all(-2, keepdim=True)

    def restored(readings: Tensor) -> Tensor:
        return readings.masked_fill(absent, torch.nan)

    if not absent.any():
        return predicted, lambda readings: readings
    return with_stand_ins(predicted, ~absent.squeeze(-2)), restored


def check_placed(observed: Tensor, inputs: Tensor, batch: torch.Size) -> None:
    """Raise if the inputs of any sensor in this mask hold NaN."""
    absent = _absent_sensors(inputs, batch, observed.shape[-1])
    if absent is not None and (lost := absent & observed.to(absent.device)).any():
        raise ValueError(
            f"Component {int(lost.nonzero()[0, -1])} of the observation has a value, but its "
            "inputs hold NaN. Give that sensor's coordinates, or make its value NaN too."
        )


def _absent_sensors(inputs: Tensor, batch: torch.Size, count: int) -> Tensor | None:
    """The mask of the sensors with a NaN, for inputs `(*batch, K, ...)` or `(K, ...)`."""
    for shape in ((*batch, count), (count,)):
        if inputs.shape[: len(shape)] == shape:
            return inputs.isnan().reshape(*shape, -1).any(-1)
    return None


def _filled(inputs: Tensor) -> Tensor:
    """Each NaN takes a number from its column, which is one axis of the coordinates."""
    known = inputs.detach()
    stand_in = _first_known(known.flatten(), 0).nan_to_num(0.0)
    if known.ndim > 1:
        by_column = _first_known(known.flatten(0, -2), 0)
        stand_in = torch.where(by_column.isnan(), stand_in, by_column)
    return torch.where(inputs.isnan(), stand_in, inputs)


def _first_known(values: Tensor, dim: int) -> Tensor:
    return values.gather(dim, values.isnan().byte().argmin(dim, keepdim=True))
