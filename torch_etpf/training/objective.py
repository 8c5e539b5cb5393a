"""The loss of a window and of held-out data, summed over the processes that share the series."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torch_etpf.core.errors import NumericalError
from torch_etpf.core.global_generators import seeded_globally
from torch_etpf.core.observations import Observations
from torch_etpf.filtering import FilterState, Run
from torch_etpf.filtering.scoring.doubts import COLLAPSE, GUARD
from torch_etpf.training.data import HeldOut
from torch_etpf.training.group import Group
from torch_etpf.training.modules import Modules
from torch_etpf.training.pitfalls import Strangers
from torch_etpf.training.series import Batch

Loss = Callable[[Run], Tensor]
# By a result's name, the sum and the number of its values.
Totals = dict[str, tuple[float, int]]

HEALTH = ("chi_squared", "effective_size", "spread")


@dataclass(frozen=True, eq=False)
class Score:
    """The result of filtering some rows of a batch.

    Attributes:
        state: Where this process's series ended, if it has any.
        failure: What went wrong in any process, in which case the scores are NaN.
        warned: The kinds of doubt that this process has just warned of.
    """

    loss: float
    totals: Totals = field(default_factory=dict)
    state: FilterState | None = None
    failure: str | None = None
    warned: tuple[str, ...] = ()

    def mean(self, name: str) -> float:
        """The mean of one of the run's results, or NaN where there is none."""
        total, count = self.totals.get(name, (0.0, 0))
        return total / count if count else math.nan


@dataclass(frozen=True, eq=False)
class Objective:
    """Scores rows of a batch, of which each process filters its own share.

    Attributes:
        results: Those of a run that are averaged beside the loss.
        device: That of the members.
    """

    modules: Modules
    loss: Loss | None
    group: Group
    results: tuple[str, ...]
    device: torch.device
    strangers: Strangers

    def can_score(self, batch: Batch, rows: range) -> bool:
        """Whether these rows have a loss. A user's own may need no values."""
        return not batch.has_ended(rows.start) if self.loss else batch.real_rows(rows) > 0

    def score(
        self,
        batch: Batch,
        rows: range,
        state: FilterState | None,
        quiet: tuple[str, ...] = (COLLAPSE, GUARD),
    ) -> Score:
        """Score `rows`, and leave this process's share of the gradient where that is enabled.

        Without a `state`, the series start afresh. Any rows between the state and `rows` are
        filtered first. The kinds of doubt in `quiet` give no warning.
        """
        share = batch.chosen[self.group.rank :: self.group.size]
        loss, totals, failure, warned = 0.0, Totals(), None, quiet
        try:
            if share:
                state = self.state_before(batch, share, rows.start, state, quiet)
                observations = batch.series.rows(share, rows.start, rows.stop)
                keep = None if self.loss else ("log_likelihood", *self.results)
                run = self.modules.model(state, observations, keep=keep)
                warned = run.state.doubts.warned
                value = self._share_of_loss(run, len(share), batch, rows)
                if value.requires_grad and torch.is_grad_enabled():
                    self.strangers.search(value)
                    value.backward()
                loss, state = value.item(), run.state.detach()
                totals = _totals(run, self.results, observations)
        except NumericalError as error:
            failure = str(error)
            if (partial := getattr(error, "run", None)) is not None:
                warned = partial.state.doubts.warned
        new = tuple(kind for kind in warned if kind not in quiet)
        losses, parts, failures = zip(*self.group.gather((loss, totals, failure)), strict=True)
        if failure := next(filter(None, failures), None):
            return Score(math.nan, failure=failure, warned=new)
        return Score(sum(losses), _summed(parts), state, None, new)

    def validate(self, held_out: HeldOut) -> Score:
        """Score every held-out series, with the same random numbers each time."""
        scores, weights = list[Score](), list[int]()
        with self.modules.in_mode(training=False), torch.no_grad():
            for batch in held_out.source.batches(0):
                self.check_shared(batch)
                rows = range(held_out.first_row, len(batch))
                if not self.can_score(batch, rows):
                    continue
                with seeded_globally(len(scores), self.device):
                    score = self.score(batch, rows, None)
                if score.failure:
                    return score
                scores.append(replace(score, state=None))
                weights.append(len(batch.chosen) if self.loss else batch.real_rows(rows))
        if not scores:
            return Score(math.nan, failure="Its data have no values after the burn-in.")
        loss = sum(s.loss * (w / sum(weights)) for s, w in zip(scores, weights, strict=True))
        return Score(loss, _summed([score.totals for score in scores]))

    def check_shared(self, batch: Batch) -> None:
        """Raise unless every process has this batch of a loader."""
        if self.group.size > 1 and batch.series.key:
            self.group.check_alike(batch.series.fingerprint())

    def state_before(
        self,
        batch: Batch,
        share: list[int],
        row: int,
        state: FilterState | None = None,
        quiet: tuple[str, ...] = (COLLAPSE, GUARD),
    ) -> FilterState:
        """The state of some of a batch's series, after the rows before `row`."""
        series, model = batch.series, self.modules.model
        if state is None:
            state = series.start(model, share, batch.epoch, batch.chosen)
        state = replace(state, doubts=state.doubts._replace(warned=quiet))
        if state.cycle == row:
            return state
        # Learned first members get their gradient only through the rows of the burn-in.
        learned = state.ensemble.particles.requires_grad or state.ensemble.log_weights.requires_grad
        with torch.set_grad_enabled(learned and torch.is_grad_enabled()):
            return model(state, series.rows(share, state.cycle, row), keep=()).state

    def _share_of_loss(self, run: Run, series: int, batch: Batch, rows: range) -> Tensor:
        if self.loss is None:
            # A row without a value has a log-likelihood of 0.
            return run.log_likelihood.numel() / batch.real_rows(rows) * -run.log_likelihood.mean()
        value = self.loss(run)
        if not isinstance(value, Tensor) or value.numel() != 1:
            raise ValueError("loss must turn a Run into a tensor with one element.")
        return series / len(batch.chosen) * value


def _totals(run: Run, names: Iterable[str], observations: Observations) -> Totals:
    totals = {}
    for name in names:
        if (values := getattr(run, name)) is not None:
            values = values.detach()
            if name in HEALTH:  # padding would count with all its members, and a stale spread
                missing = observations.values.isnan().all(-1).movedim(0, -1).to(values.device)
                values = values.movedim(0, -1).masked_fill(missing, torch.nan)
            totals[name] = values.nansum().item(), int(values.isfinite().sum())
    return totals


def _summed(parts: Sequence[Totals]) -> Totals:
    totals: Totals = {}
    for part in parts:
        for name, (total, count) in part.items():
            before = totals.get(name, (0.0, 0))
            totals[name] = before[0] + total, before[1] + count
    return totals
