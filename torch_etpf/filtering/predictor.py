"""Keeping a run's predictions of y."""

import warnings
from collections.abc import Iterable
from typing import Any

from torch_etpf.core.errors import FilterWarning
from torch_etpf.filtering.cycle import Cycle
from torch_etpf.filtering.failures import locate
from torch_etpf.filtering.observer import Observer
from torch_etpf.filtering.scoring.predictions import Prediction, predict
from torch_etpf.filtering.scoring.table import Table


class WithPredictions(tuple[str, ...]):
    """Names for `keep`, to which a run adds the predictions of y if its likelihood gives them."""


def wished_for(keep: Iterable[str] | None) -> Iterable[str] | None:
    """`keep`, with the predictions that it leaves to the likelihood."""
    optional = isinstance(keep, WithPredictions)
    return (*keep, "predicted_mean", "predicted_variance") if keep and optional else keep


class Predictor:
    """Fills in a table's predictions, each at once, since a callback may change the likelihood.

    Args:
        optional: Whether to drop them all where the likelihood cannot give one, and not raise.
        names: The sensors' names, where they are known.
    """

    def __init__(
        self, table: Table, observer: Observer, optional: bool, names: tuple[str, ...] | None
    ) -> None:
        self.table, self.observer, self.optional, self.names = table, observer, optional, names
        self.periods: tuple[float, ...] | None = None
        self.has_warned = False
        if table.predictions and not observer.can_sample:
            if not optional:
                raise ValueError(
                    f"{table.predictions[0]} needs a likelihood that can draw observations, and "
                    f"{type(observer.likelihood).__name__} cannot. Use DistributionLikelihood, or "
                    "give it a method sample(particles, time, context)."
                )
            table.predictions = []

    def add(self, row: int, cycle: Cycle) -> None:
        """Predict the table's row, counted from 0."""
        table = self.table
        if not table.predictions:
            return
        try:
            prediction = predict(cycle, self.observer, table.predictions, table.levels)
            self._note_sensors(row, cycle, prediction)
        except Exception as error:
            if self.optional:
                table.predictions = []
                return
            locate(error, cycle.number, cycle.observation.time)
            error.add_note(f"Raised while predicting y, for {table.predictions[0]}.")
            raise
        table.fill(row, prediction.results)
        if prediction.heavy_tailed and not self.has_warned:
            self.has_warned = True
            warnings.warn(
                f"The likelihood's draws at cycle {cycle.number} have such heavy tails that y may "
                "have no mean or variance, so do not rely on predicted_mean, predicted_variance "
                "or innovation. predicted_quantiles needs no moments.",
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
            # The rows of a forecast do not know K.
            if table.sensors == 1 and values.isnan().all():
                table.sensors = count
                table.check_size(cycle.forecast)
        if count != table.sensors:
            raise ValueError(
                f"The likelihood predicts {count} components here, but the run has "
                f"{table.sensors}. Check its operator, which is the identity by default."
            )
