"""What the logger remembers for its images."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch

from torch_etpf.monitoring.axes import to_array

if TYPE_CHECKING:
    from torch_etpf.filtering import Cycle

RECENT_CYCLES = 100
_LARGEST_DRAWN = np.float64(1e300)  # an axis overflows near the largest float


class History:
    """The last cycles of a few components, and the counts of the truth's ranks."""

    def __init__(
        self, names: list[str], angles: tuple[int, ...], entries: int, members: int
    ) -> None:
        self.changed = False
        self.names, self.angles = names, angles
        self._times = np.empty((0, entries))
        # (cycle, entry, component, [mean, deviation, truth])
        self._track = np.empty((0, entries, len(names), 3))
        self._counts = np.zeros((entries, members + 1))

    def fits(self, entries: int, members: int) -> bool:
        """Whether cycles of this size can be added."""
        return self._counts.shape == (entries, members + 1)

    def add(
        self, cycles: list[Cycle], mean: np.ndarray, variance: np.ndarray, ranks: np.ndarray | None
    ) -> None:
        """Take in the latest cycles, and any new ranks. The arrays are `(cycles, entries, N)`."""
        recent, shown = slice(-RECENT_CYCLES, None), len(self.names)
        columns = (mean, np.sqrt(variance), _truth(cycles, mean.shape))
        track = np.stack([column[..., :shown] for column in columns], axis=-1)
        self._track = np.concatenate([self._track, track])[recent]
        batch = cycles[0].analysis.batch_shape
        times = [np.broadcast_to(to_array(c.observation.time), batch).ravel() for c in cycles]
        self._times = np.concatenate([self._times, times])[recent]
        if ranks is not None:
            known = ranks >= 0
            np.add.at(self._counts, (np.nonzero(known)[1], ranks[known].astype(int)), 1)
        self.changed = True

    def track(self, entry: int | None) -> tuple[np.ndarray, np.ndarray]:
        """The times at which an entry can be drawn, and its `(time, component, 3)` values.

        The three are the mean, the deviation and the truth. A batch is represented by the entry
        that lasted longest.
        """
        if entry is None:
            alive = np.isfinite(self._track[..., 0, 0])
            alive[1:] &= np.diff(self._times, axis=0) > 0  # a padded series rests at its last time
            entry = int(alive.sum(0).argmax())
        track = self._track[:, entry]
        known = (np.abs(track[..., :2]) < _LARGEST_DRAWN).all((1, 2))
        return self._times[known, entry], track[known]

    def rank_counts(self, entry: int | None) -> np.ndarray:
        """How often the truth took each rank: in one entry, or in the whole batch."""
        return self._counts.sum(0) if entry is None else self._counts[entry]


def _truth(cycles: list[Cycle], shape: tuple[int, ...]) -> np.ndarray:
    truths = [truth for cycle in cycles if (truth := cycle.observation.truth) is not None]
    if not truths:
        return np.full(shape, np.nan)
    # With time last, a truth without batch dimensions broadcasts.
    rows = torch.stack(truths, -1).detach().expand(*cycles[0].analysis.batch_shape, shape[-1], -1)
    return rows.movedim(-1, 0).reshape(shape).cpu().numpy()
