"""The loss of a window and of held-out data, summed over the processes that share the series."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_etpf.core.errors import NumericalError
from torch_etpf.filtering import FilterState, Run
from torch_etpf.filtering.scoring.doubts import COLLAPSE, GUARD
from torch_etpf.training.group import Group
from torch_etpf.training.series import Series, Trainable

Loss = Callable[[Run], Tensor]


@dataclass(frozen=True, eq=False)
class Score:
    """The result of filtering some rows of a batch.

    Attributes:
        state: Where this process's series ended, if it has any.
        failure: What went wrong in any process, in which case the scores are NaN.
        warned: The kinds of doubt that this process has just warned of.
    """

    loss: float
    rmse: float
    state: FilterState | None
    failure: str | None
    warned: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Objective:
    """Scores rows of a batch, of which each process filters its own share."""

    model: Trainable
    loss: Loss | None
    group: Group

    def score(
        self,
        series: Series,
        batch: list[int],
        rows: range,
        epoch: int,
        state: FilterState | None,
        quiet: tuple[str, ...] = (COLLAPSE, GUARD),
    ) -> Score:
        """Score `rows`, and leave this process's share of the gradient where that is enabled.

        Without a `state`, the series start afresh and the rows before `rows` are filtered first.
        The kinds of doubt in `quiet` give no warning.
        """
        share = batch[self.group.rank :: self.group.size]
        weight, failure = len(share) / len(batch), None
        loss = error_sum = error_count = 0.0
        warned = quiet
        try:
            if share:
                if state is None:
                    state = _quieted(series.start(self.model, share, epoch), quiet)
                    state = self._spun_up(state, series, share, rows.start)
                else:
                    state = _quieted(state, quiet)
                keep = None if self.loss else ("log_likelihood", "rmse")
                run = self.model(state, series.rows(share, rows.start, rows.stop), keep=keep)
                warned = run.state.doubts.warned
                value = weight * self._loss(run)
                if value.requires_grad and torch.is_grad_enabled():
                    value.backward()
                loss, state = value.item(), run.state.detach()
                if run.rmse is not None:
                    error_sum, error_count = (
                        run.rmse.nansum().item(),
                        int(run.rmse.isfinite().sum()),
                    )
        except NumericalError as error:
            failure = str(error)
            if (partial := getattr(error, "run", None)) is not None:
                warned = partial.state.doubts.warned
        new = tuple(kind for kind in warned if kind not in quiet)
        losses, sums, counts, failures = zip(
            *self.group.gather((loss, error_sum, error_count, failure)), strict=True
        )
        if failure := next(filter(None, failures), None):
            return Score(math.nan, math.nan, None, failure, new)
        rmse = sum(sums) / sum(counts) if sum(counts) else math.nan
        return Score(sum(losses), rmse, state, None, new)

    def validate(self, series: Series, first_row: int) -> Score:
        """Score every series from `first_row` on, with the same random numbers each time."""
        modes = [(module, module.training) for module in self.model.modules()]
        self.model.eval()
        try:
            with torch.no_grad():
                rows = range(first_row, len(series.observations))
                return self.score(series, list(range(series.count)), rows, 0, None)
        finally:
            for module, training in modes:
                module.training = training

    def _loss(self, run: Run) -> Tensor:
        if self.loss is None:
            assert run.log_likelihood is not None
            return -run.log_likelihood.mean()
        value = self.loss(run)
        if not isinstance(value, Tensor) or value.numel() != 1:
            raise ValueError("loss must turn a Run into a tensor with one element.")
        return value

    def _spun_up(
        self, state: FilterState, series: Series, share: list[int], rows: int
    ) -> FilterState:
        if rows == 0:
            return state
        with torch.no_grad():
            return self.model(state, series.rows(share, 0, rows), keep=()).state


def _quieted(state: FilterState, kinds: tuple[str, ...]) -> FilterState:
    return replace(state, doubts=state.doubts._replace(warned=kinds))
