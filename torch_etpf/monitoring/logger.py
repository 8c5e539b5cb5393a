"""The TensorBoard callback."""

from __future__ import annotations

import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from torch import Tensor

from torch_etpf.core.checks import check_count, check_fraction
from torch_etpf.io.stored import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torch_etpf.filtering import Cycle, FilterState

_MAX_CYCLES = 1024
_MAX_NUMBERS = 1_000_000
_MAX_SECONDS = 1.0
_SECONDS_BETWEEN_IMAGES = 30.0
_IMAGES_SHARE_OF_TIME = 0.05


class TensorBoardLogger:
    """A callback and context manager that writes a run's curves and images for TensorBoard.

    The step is the cycle's number. `rmse/analysis` is logged at every cycle, and
    `method/guard_trips` at every trip. The other curves are thinned. Cycles are scored in blocks,
    about once a second at the slowest.

    A logger that starts at cycle k hides whatever its folder holds from cycle k on, so a resumed
    run shows no cycle twice. No file is changed or removed.

    Args:
        log_dir: The run's folder. Its name labels the curves.
        names: The names of the state's components, by default the filter's. The first four get
            curves and images.
        entry_names: One name for each batch entry, which then is a run of its own in
            `log_dir/name`. Without them a batch is logged as its mean.
        every: The cycles that each point of a thinned curve averages. By default that is 1 up to
            cycle 1,000, then 10, then 100 from 10,000 and 1,000 from 100,000.
        quantiles: The levels of the state's quantiles.
        images: Whether to draw the recent trajectory and the rank histogram.
    """

    def __init__(
        self,
        log_dir: PathLike,
        *,
        names: Sequence[str] | None = None,
        entry_names: Sequence[str] | None = None,
        every: int | None = None,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        images: bool = True,
    ) -> None:
        from torch_etpf.monitoring.report import Report  # loads tensorboard

        self.log_dir = _made_folder(log_dir)
        self._report = Report(
            self.log_dir,
            names=names,
            entry_names=entry_names,
            every=None if every is None else check_count(every, "every"),
            levels=tuple(check_fraction(level, "A quantile") for level in quantiles),
            images=images,
        )
        self._cycles: list[Cycle] = []
        self._clock: list[float] = []
        self._trips: list[tuple[float, ...]] = []
        self._expected: tuple[Any, ...] = ()
        self._capacity = 1
        self._flushed_at = time.time()
        self._images_due = self._flushed_at + _SECONDS_BETWEEN_IMAGES

    def __call__(self, state: FilterState, cycle: Cycle) -> None:
        """Log one cycle."""
        particles, observation = cycle.analysis.particles, cycle.observation
        form = (particles.shape, observation.values.shape, observation.truth is None)
        if (cycle.number, form) != self._expected:
            self._begin_block(cycle)
        self._expected = (cycle.number + 1, form)
        now = time.time()
        self._clock.append(now)
        self._trips.append(state.doubts.trips)
        self._cycles.append(cycle)
        if (
            len(self._cycles) >= self._capacity
            or abs(now - self._flushed_at) >= _MAX_SECONDS
            # Holding such a cycle would keep its graph alive.
            or particles.requires_grad
            or cycle.log_likelihood.requires_grad
            or cycle.forecast.particles.requires_grad
        ):
            self.flush()

    def add_scalar(self, tag: str, value: float | Tensor, step: int) -> None:
        """Add a point to a curve of your own, in `log_dir` itself. It outlives a restart."""
        number = value.item() if isinstance(value, Tensor) else float(value)
        self._report.add_scalar(tag, (time.time(), int(step), number))

    def add_figure(self, tag: str, figure: Figure, step: int = 0) -> None:
        """Add a matplotlib figure as an image, in `log_dir` itself."""
        self._report.add_figure(tag, figure, int(step))

    def flush(self) -> None:
        """Write every cycle so far. Call it before saving a state that you may resume from."""
        if self._cycles:
            try:
                self._report.add(self._cycles, self._clock, self._trips)
            except Exception:
                # Cycles that cannot be scored must not fail again on closing. After Ctrl-C they
                # stay, and are written then.
                self._cycles, self._clock, self._trips = [], [], []
                raise
            self._cycles, self._clock, self._trips = [], [], []
        self._flushed_at = time.time()
        self._report.commit()
        if self._flushed_at >= self._images_due:
            self._draw()

    def close(self) -> None:
        """Write every cycle so far, and the images."""
        self.flush()
        self._draw()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _draw(self) -> None:
        began = time.time()
        self._report.draw()
        self._report.commit()
        # With many `entry_names`, drawing takes seconds.
        pause = (time.time() - began) / _IMAGES_SHARE_OF_TIME
        self._images_due = began + max(_SECONDS_BETWEEN_IMAGES, pause)

    def _begin_block(self, cycle: Cycle) -> None:
        """Cycles are scored together only while they follow each other and have one shape."""
        self.flush()
        self._report.continue_at(cycle)
        values = cycle.observation.values
        # The bound likelihood may hold a K×K factor.
        numbers = 2 * cycle.analysis.particles.numel() + values.numel() * values.shape[-1]
        self._capacity = min(_MAX_CYCLES, _MAX_NUMBERS // numbers)


def _made_folder(path: PathLike) -> Path:
    folder = Path(path).expanduser().absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"Cannot write logs to {path}: {error.strerror}.") from error
    return folder
