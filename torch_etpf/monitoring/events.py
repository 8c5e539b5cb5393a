"""TensorBoard event files, written a block at a time.

Records go through TensorBoard's `RecordWriter`. Its `SummaryWriter` would add a thread that has to
be closed and cannot be copied, and would reopen the file for every record.
"""

from __future__ import annotations

import io
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import DATA_CLASS_SCALAR, Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from tensorboard.util.tensor_util import make_tensor_proto

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class EventFile:
    """A new event file in `folder`. Nothing reaches the disk before `commit`.

    Args:
        folder: The run's folder.
        descriptions: What TensorBoard says about a curve, by its tag.
    """

    def __init__(self, folder: Path, descriptions: Mapping[str, str] | None = None) -> None:
        # TensorBoard reads a folder's files in the order of their names.
        seconds, fraction = divmod(time.time_ns(), 10**9)
        self.path = folder / f"events.out.tfevents.{seconds:010d}.{fraction:09d}.{os.getpid()}"
        self._undescribed = dict(descriptions or {})
        self._pending = io.BytesIO()
        self._add(Event(wall_time=time.time(), file_version="brain.Event:2"))

    def start_at(self, step: int) -> None:
        """Tell TensorBoard to hide what this run logged earlier at `step` or beyond."""
        marker = SessionLog(status=SessionLog.START)
        self._add(Event(wall_time=time.time(), step=step, session_log=marker))

    def add_summary(self, summary: Summary, step: int = 0) -> None:
        """Add any summary."""
        self._add(Event(wall_time=time.time(), step=step, summary=summary))

    def add_figure(self, tag: str, figure: Figure, step: int) -> None:
        """Add a matplotlib figure as an image."""
        png = io.BytesIO()
        figure.savefig(png, format="png", dpi="figure")
        width, height = figure.canvas.get_width_height()
        image = Summary.Image(width=width, height=height, encoded_image_string=png.getvalue())
        self.add_summary(Summary(value=[Summary.Value(tag=tag, image=image)]), step)

    def add_text(self, tag: str, text: str, step: int) -> None:
        """Add a note to the Text tab."""
        value = Summary.Value(tag=tag, tensor=make_tensor_proto(text))
        value.metadata.plugin_data.plugin_name = "text"
        self.add_summary(Summary(value=[value]), step)

    def add_scalars(
        self, values: Mapping[str, float], step: int, wall_time: float | None = None
    ) -> None:
        """Add a point to each of several curves. They share a record, which costs less."""
        event = Event(wall_time=time.time() if wall_time is None else wall_time, step=step)
        for tag, number in values.items():
            value = event.summary.value.add(tag=tag, simple_value=number)
            if tag in self._undescribed:  # TensorBoard takes this from a curve's first point
                value.metadata.summary_description = self._undescribed.pop(tag)
                value.metadata.plugin_data.plugin_name = "scalars"
                value.metadata.data_class = DATA_CLASS_SCALAR  # or its fast loader drops the text
        if values:
            self._add(event)

    def commit(self) -> None:
        """Append all that was added. No handle stays open, so a run may have any number."""
        if not self._pending.tell():
            return
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("ab") as file:
                block, self._pending = self._pending, io.BytesIO()
                file.write(block.getvalue())
        except OSError as error:
            error.filename = error.filename or str(self.path)  # a full disk names no file
            raise

    def _add(self, event: Event) -> None:
        RecordWriter(self._pending).write(event.SerializeToString())


def run_folder(root: Path, name: str) -> Path:
    """The folder of the run called `name`, which must lie within `root`."""
    if Path(name).anchor or ".." in Path(name).parts:
        raise ValueError(f"The run name {name!r} must be a folder within {root}.")
    return root / name
