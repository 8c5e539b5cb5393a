"""What a scheme is, and what it is given."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import nn

from torch_etpf.analysis.base import where_informed
from torch_etpf.analysis.update import Update, unchanged
from torch_etpf.core.context import Context
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.layout import Layout
from torch_etpf.core.observations import Observation
from torch_etpf.dynamics.transition import Transition
from torch_etpf.likelihood.bound import BoundLikelihood
from torch_etpf.likelihood.operator import Operator


@dataclass(frozen=True, eq=False)
class Leg:
    """One gap between rows, and the row that ends it.

    Attributes:
        transition: The dynamics over the gap. In a later cycle it has the same random numbers.
        likelihood: The row's bound likelihood, or None where the row has no data.
        row: The observation.
    """

    transition: Transition
    likelihood: BoundLikelihood | None
    row: Observation

    def analyse(
        self,
        analysis: nn.Module,
        ensemble: Ensemble,
        context: Context,
        through: Operator | None = None,
    ) -> Update:
        """Update `ensemble` with this row. Batch entries without data stay as they are.

        Args:
            analysis: Any module that is called as an analysis is.
            ensemble: The prior.
            context: The analysis's own.
            through: Maps the members to the state at the row's time, if they are not that.
        """
        if self.likelihood is None:
            return unchanged(ensemble)

        def checked(prior: Ensemble, bound: BoundLikelihood, context: Context) -> Update:
            return checked_update(analysis(prior, bound, context), prior, "An analysis")

        bound = self.likelihood if through is None else self.likelihood.composed(through)
        return where_informed(checked, ensemble, bound, context)


class Scheme(nn.Module):
    """One whole cycle, for a method that needs the dynamics. A subclass writes `cycle`.

    Give it to `Filter` in place of an analysis. It keeps what it needs of earlier cycles with
    `context.remember`, in the update's memory.

    Attributes:
        lag: How many legs it gets before the newest. The filter's state keeps their rows.
    """

    lag: int = 0

    def cycle(
        self, ensemble: Ensemble, legs: Sequence[Leg], context: Context
    ) -> tuple[Ensemble, Update]:
        """The forecast and the update, both at the time of the newest row.

        Args:
            ensemble: The last cycle's posterior, at the start of the newest leg.
            legs: The last `lag + 1`, oldest first; fewer in a filter's first cycles.
            context: The newest row's inputs, and this scheme's streams and memory.
        """
        raise NotImplementedError

    def describe(self, layout: Layout, size: int) -> Layout:
        """The layout of members with `size` components, with what this scheme knows of them."""
        return layout

    def forward(self, *arguments: Any, **keywords: Any) -> Any:
        raise ValueError(
            f"{type(self).__name__} is a scheme: it runs the dynamics, so it cannot be called as "
            "an analysis. Give it to Filter, and put any wrappers inside it."
        )


def checked_update(update: Any, prior: Ensemble, source: str) -> Update:
    """Return `update` if it has the shapes of `prior`."""
    if not isinstance(update, Update) or update.ensemble.particles.shape != prior.particles.shape:
        raise ValueError(f"{source} must return an Update whose ensemble has the forecast's shape.")
    if update.log_evidence.shape != prior.batch_shape:
        raise ValueError(
            f"{source} gave a log_evidence of shape {tuple(update.log_evidence.shape)}. "
            f"It must have the batch's shape, {tuple(prior.batch_shape)}."
        )
    return update
