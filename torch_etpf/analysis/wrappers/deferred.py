"""Carrying weights until they degenerate."""

from torch import nn

from torch_etpf.analysis.base import ClearWrapper
from torch_etpf.analysis.update import Update, select_updates
from torch_etpf.analysis.weights import weighted_update
from torch_etpf.core.checks import check_fraction
from torch_etpf.core.context import Context
from torch_etpf.core.ensemble import Ensemble
from torch_etpf.likelihood.bound import BoundLikelihood


class Deferred(ClearWrapper):
    """Only reweight while the weights are healthy, and analyse once they are not.

    Sites cannot each carry weights of their own, so inside `Localized` it always analyses.

    Args:
        analysis: The update to apply then. It must return equal weights, as
            `EnsembleTransform(weights="equal")`, `Hybrid` and `Resampling` do.
        threshold: Weights are carried while ESS/M stays above this.
    """

    def __init__(self, analysis: nn.Module, threshold: float = 0.6) -> None:
        super().__init__(analysis)
        self.threshold = check_fraction(threshold, "threshold")

    def analyse(self, ensemble: Ensemble, bound: BoundLikelihood, context: Context) -> Update:
        if context.layout.local:
            return self.inner(ensemble, bound, context)
        carried = weighted_update(ensemble, bound)
        degenerate = carried.diagnostics["effective_size"] <= self.threshold * ensemble.size
        if not degenerate.any():
            return carried
        return select_updates(degenerate, self.inner(ensemble, bound, context), carried, context)

    def extra_repr(self) -> str:
        return f"threshold={self.threshold}"
