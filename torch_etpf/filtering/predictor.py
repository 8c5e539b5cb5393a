"""Keeping a run's predictions of y."""

import warnings
from collections.abc import Iterable
from typing import Any

from torch_etpf.core.checks import all_finite
from torch_etpf.core.errors import FilterWarning
from torch_etpf.filtering.cycle import Cycle
from torch_etpf.filtering.failures import locate
from torch_etpf.filtering.observer import Observer
from torch_etpf.filtering.scoring.predictions import Prediction, predict, reads_directly
from torch_etpf.filtering.scoring.table import Table

# Of all batch entries together.
_MOST_SENSORS_UNASKED = 64


class WithPredictions(tuple[str, ...]):
    """Names for `keep`, to which a run adds the predictions of y if they are cheap."""


def wished_for(keep: Iterable[str] | None) -> Iterable[str] | None:
    """`keep`, with the predictions that it leaves to the likelihood."""
    optional = isinstance(keep, WithPredictions)
    return (*keep, "predicted_mean", "predicted_variance") if keep and optional else keep


class Predictor:
    """Fills in a table's predictions, each at once, since a callback may change the likelihood.

    Args:
        optional: Whether they are unasked. Any that is dear, fails or is in doubt is then dropped.
        names: The observations' names.
    """

    def __init__(
        self, table: Table, observer: Observer, optional: bool, names: tuple[str, ...] | None
    ) -> None:
        self.table, self.observer, self.optional, self.names = table, observer, optional, names
        self.periods: tuple[float, ...] | None = None
        self.has_warned = False
        if optional and (observer.has_black_box or not observer.can_sample):
            table.predictions = []
        if table.predictions and not observer.can_sample:
            raise ValueError(
                f"{table.predictions[0]} needs a likelihood that can draw observations, and "
                f"{type(observer.likelihood).__name__} cannot. Use DistributionLikelihood, or "
                "give it a method sample(particles, time, context)."
            )

    def add(self, row: int, cycle: Cycle) -> None:
        """Predict the table's row, counted from 0."""
        table = self.table
        if not table.predictions:
            return
        entries = cycle.forecast.batch_shape.numel()
        most = _MOST_SENSORS_UNASKED // entries if self.optional else None
        try:
            prediction = predict(cycle, self.observer, table.predictions, table.levels, most)
            if prediction is None:
                table.predictions = []
                return
            self._note_sensors(row, cycle, prediction)
        except Exception as error:
            if self.optional:
                table.predictions = []
                return
            locate(error, cycle.number, cycle.observation.time)
            error.add_note(f"Raised while predicting y, for {table.predictions[0]}.")
            raise
        table.fill(row, prediction.results)
        if self.optional:
            table.predictions = _beyond_doubt(prediction, cycle)
        elif prediction.heavy_tailed and not self.has_warned:
            self.has_warned = True
            warnings.warn(
                f"The likelihood's draws at cycle {cycle.number} have such heavy tails that a few "
                "of them decide predicted_mean, predicted_variance and innovation, which may be "
                "far off. predicted_quantiles needs no moments.",
                FilterWarning,
                stacklevel=2,
            )

    def described(self) -> dict[str, Any]:
        """What `Run` is told of the components of y."""
        if not self.table.predictions:
            return {}
        fit = self.names is not None and len(self.names) == self.table.sensors
        return {"sensor_names": self.names if fit else None, "sensor_periods": self.periods}

    def _note_sensors(self, row: int, cycle: Cycle, prediction: Prediction) -> None:
        table, values = self.table, cycle.observation.values
        count = prediction.results[table.predictions[0]].shape[-1]
        if row == 0:
            self.periods = None if prediction.period is None else tuple(prediction.period.tolist())
            components = self.observer.layout.names
            if components and not self.names and reads_directly(cycle, self.observer):
                self.names = components
            # The rows of a forecast do not know K.
            if table.sensors == 1 and values.isnan().all():
                table.sensors = count
                table.check_size(cycle.forecast)
        if count != table.sensors:
            raise ValueError(
                f"The likelihood predicts {count} components here, but the run has "
                f"{table.sensors}. Check its operator, which is the identity by default."
            )


def _beyond_doubt(prediction: Prediction, cycle: Cycle) -> list[str]:
    """The names of the results that hold sound numbers, save for sensors and entries that left."""
    inputs = cycle.observation.inputs
    has_gaps = cycle.failed is not None or not (inputs is None or all_finite(inputs))
    return [
        name
        for name, result in prediction.results.items()
        if (has_gaps or all_finite(result))
        and (name == "predicted_quantiles" or not prediction.heavy_tailed)
    ]
