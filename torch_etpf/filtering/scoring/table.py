"""Room for a run's results."""

import math
from collections.abc import Iterable, Mapping, Sequence

from torch import Tensor

from torch_etpf.core.ensemble import Ensemble
from torch_etpf.core.observations import Observation, Observations
from torch_etpf.filtering.cycle import Cycle
from torch_etpf.filtering.scoring.results import RESULTS, checked_results
from torch_etpf.filtering.scoring.scores import score

MAX_RESULT_BYTES = 64 * 2**30


class Table:
    """Per-cycle results, filled in chunk by chunk."""

    def __init__(
        self, observations: Observations, keep: Iterable[str] | None, quantiles: Sequence[float]
    ) -> None:
        self.length, self.levels = len(observations), tuple(map(float, quantiles))
        known = observations.truth is not None
        names = checked_results(keep, self.levels)
        self.names = [name for name in names if known or not RESULTS[name].needs_truth]
        self._columns: dict[str, Tensor] = {}

    def check_size(self, like: Ensemble) -> None:
        """Refuse results past the limit, for a run of such members."""
        members, size, levels = like.particles, 0, len(self.levels)
        lengths = {"member": like.size, "component": members.shape[-1], "quantile": levels}
        for name in self.names:
            shape = [self.length, *like.batch_shape]
            shape += [lengths[dimension] for dimension in RESULTS[name].dimensions]
            size += math.prod(shape) * (8 if name == "ranks" else members.element_size())
        if size > MAX_RESULT_BYTES:
            raise ValueError(
                f"The kept results would take {size / 2**30:,.0f} GiB, and the limit is "
                f"{MAX_RESULT_BYTES / 2**30:.0f}. Name fewer in keep=, or run the series in parts."
            )

    def fill(self, first: int, scores: Mapping[str, Tensor]) -> None:
        """Put in the results of the rows from `first` on."""
        if not self._columns:
            self._columns = self._allocated(scores)
        for name, column in self._columns.items():
            column[first : first + len(scores[name])] = scores[name]

    def results(self, count: int, like: Ensemble) -> dict[str, Tensor]:
        """The first `count` rows. With none, they have the shapes that `like` would give."""
        columns = self._columns
        if not count:
            like = like.detach()
            row = Observation(0.0, like.mean, truth=like.mean)
            blank = Cycle(0, row, like, like, like.effective_size, {}, None)
            columns = score([blank], self.names, self.levels)
        return {name: columns[name][:count] for name in self.names}

    def _allocated(self, scores: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Room for the whole run. Many small results would pin freed memory between them."""
        rows = {name: scores[name][0] for name in self.names}
        return {name: row.new_empty((self.length, *row.shape)) for name, row in rows.items()}
