"""Running one job, in stretches that each end in a checkpoint."""

import contextlib
import time
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from torch_etpf.core import Observations
from torch_etpf.core.angles import centre_of, nearest
from torch_etpf.core.interrupts import uninterrupted
from torch_etpf.experiments.config.mistakes import one_line
from torch_etpf.experiments.config.problem import Problem
from torch_etpf.experiments.config.sweep import Job
from torch_etpf.experiments.runs.checkpoint import ALWAYS_SCORED, Checkpoint
from torch_etpf.experiments.runs.notes import noted_warnings
from torch_etpf.experiments.runs.revisions import EARLIER_METHOD, has_changed
from torch_etpf.filtering import Filter, FilterState, Run
from torch_etpf.io.stored import atomic_path
from torch_etpf.monitoring import TensorBoardLogger

# A kill loses one stretch at most. Stretches grow until they take this long.
_STRETCH_SECONDS = 30.0
_STRETCH_GROWTH = 16


@dataclass(frozen=True)
class Filtering:
    """The work of `torch-etpf run`. Calling it runs a job, from its checkpoint if it has one."""

    problem: Problem
    folder: Path

    def __call__(self, job: Job, report: Callable[[int], None]) -> None:
        home = self.folder / "results" / job.name
        checkpoint = Checkpoint.load(home)
        if checkpoint.finished:
            return
        with job_setting(home, self.problem.experiment.threads), torch.no_grad():
            try:
                self._advance(job, home, checkpoint, report)
            finally:
                with uninterrupted():
                    checkpoint.publish(home, self.problem.experiment)
            checkpoint.finish(home)

    def _advance(
        self, job: Job, home: Path, checkpoint: Checkpoint, report: Callable[[int], None]
    ) -> None:
        problem = self.problem
        model, data = problem.filter(job), problem.data(job)
        observations = data.observations
        burn_in = problem.burn_in(len(observations))
        if checkpoint.state is None:
            state = problem.first_state(model, job, data)
            checkpoint.climatology = _climatology(observations[burn_in:], job, model._layout.angles)
        else:
            state = FilterState.from_dict(checkpoint.state).to(problem.device)
        if checkpoint.earlier_rows and has_changed(model):
            checkpoint.warnings[:] = dict.fromkeys([EARLIER_METHOD, *checkpoint.warnings])

        def commit(run: Run) -> None:
            # The filter has flushed the logger, so TensorBoard is never behind the checkpoint.
            with uninterrupted():
                checkpoint.add(run, home, problem.experiment, burn_in)

        with self._logger(job) as logger, noted_warnings(checkpoint.warnings):
            callbacks: list[Any] = [] if logger is None else [logger]
            callbacks.append(lambda state, cycle: report(cycle.number))
            self._filter(model, state, observations, callbacks, commit)

    def _filter(
        self,
        model: Filter,
        state: FilterState,
        observations: Observations,
        callbacks: list[Any],
        commit: Callable[[Run], None],
    ) -> None:
        output = self.problem.experiment.output
        options: dict[str, Any] = {
            "keep": tuple(dict.fromkeys([*output.keep, *ALWAYS_SCORED])),
            "quantiles": tuple(output.quantiles),
            # A lone seed stops where it fails, and can be resumed from there.
            "on_failure": "continue" if state.ensemble.batch_shape.numel() > 1 else "raise",
        }
        length = 1
        while state.cycle < len(observations):
            began, rows = time.monotonic(), observations[state.cycle : state.cycle + length]
            try:
                run = model(state, rows, callbacks=callbacks, **options)
            except BaseException as error:
                if (partial := getattr(error, "run", None)) is not None and len(partial.times):
                    commit(partial)
                raise
            commit(run)
            state = run.state
            fits = int(length * _STRETCH_SECONDS / max(time.monotonic() - began, 1e-3))
            length = max(1, min(fits, length * _STRETCH_GROWTH, output.checkpoint_every))

    def _logger(self, job: Job) -> contextlib.AbstractContextManager[TensorBoardLogger | None]:
        experiment = self.problem.experiment
        if not experiment.output.tensorboard:
            return contextlib.nullcontext()
        folder = self.folder / "tensorboard" / job.name
        return TensorBoardLogger(
            folder, names=experiment.layout.names, images=experiment.output.figures
        )


@contextlib.contextmanager
def job_setting(home: Path, threads: int) -> Iterator[None]:
    """Fix the thread count, which decides the last bits, and put any traceback in error.txt."""
    earlier = torch.get_num_threads()
    torch.set_num_threads(threads)
    (home / "error.txt").unlink(missing_ok=True)
    try:
        yield
    except Exception as error:
        # On a full disk this fails too, and the first error is the one to report.
        with contextlib.suppress(OSError), atomic_path(home / "error.txt") as scratch:
            scratch.write_text(traceback.format_exc(), encoding="utf-8", errors="backslashreplace")
        # A plain message travels from a worker, whatever the user's own exception holds.
        raise RuntimeError(one_line(error)) from None
    finally:
        torch.set_num_threads(earlier)


def _climatology(
    observations: Observations, job: Job, angles: tuple[int, ...]
) -> list[float] | None:
    """The RMSE of always guessing the truth's mean. With model noise it is no yardstick."""
    dynamics = job.parts.get("true_dynamics", job.parts["dynamics"]).spec
    if (truth := observations.truth) is None or (
        isinstance(dynamics, dict) and "noise" in dynamics
    ):
        return None
    if angles:
        truth = truth.clone()
        for place in angles:
            series = truth[..., place].movedim(0, -1).unsqueeze(-1)
            known = (~series.isnan()).squeeze(-1).to(series)
            centre = centre_of(series.nan_to_num(), known / known.sum(-1, keepdim=True))
            series.copy_(nearest(series, centre))
    errors = (truth - truth.nanmean(0)).square().nanmean(-1).sqrt()
    return errors.nanmean(0).expand(len(job.seeds)).tolist()
