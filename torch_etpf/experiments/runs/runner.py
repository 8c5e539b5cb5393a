"""`torch-etpf run`: tune if asked, run every job, and report."""

import contextlib
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch_etpf.experiments.config.mistakes import one_line
from torch_etpf.experiments.config.problem import Problem
from torch_etpf.experiments.config.schema import Experiment, Tuning
from torch_etpf.experiments.config.sweep import Job, expand, named_as_in
from torch_etpf.experiments.runs import display, figures
from torch_etpf.experiments.runs.cluster import Cluster, Work, Workers, run_on_cluster
from torch_etpf.experiments.runs.folder import Destination, claimed
from torch_etpf.experiments.runs.job import Filtering
from torch_etpf.experiments.runs.preflight import check_jobs
from torch_etpf.experiments.runs.repair import repair_results
from torch_etpf.experiments.runs.summary import (
    Group,
    filtering_outcomes,
    grouped,
    write_hparams,
    write_summary,
)


@dataclass(frozen=True)
class Options:
    """The flags that the commands share."""

    destination: Destination = field(default_factory=Destination)
    workers: Workers = field(default_factory=Workers)


@dataclass(frozen=True)
class Results:
    """An output folder, and the outcomes in it."""

    folder: Path
    groups: list[Group]

    @property
    def succeeded(self) -> bool:
        return all(o.status == "finished" for group in self.groups for o in group.outcomes)


def run_experiment(experiment: Experiment, name: str, options: Options) -> Results:
    """Run a config into its folder, which is called after `name` unless the options give one."""
    problem, jobs = Problem(experiment, str(options.workers.own_device())), expand(experiment)
    cycles = check_jobs(problem, jobs, here=options.workers.scheduler is None)
    with options.workers.cluster() as cluster, contextlib.ExitStack() as held:
        folder = options.destination.folder(experiment, name, "run")
        held.enter_context(claimed(folder, experiment, name, "run", options.destination))
        display.say(f"Writing to {folder}")
        tried = []
        if experiment.tuning is not None:
            tried = _tried(problem, experiment.tuning, folder / "tuning", cluster, cycles)
            jobs = _winners(jobs, tried)
        groups = filter_all("Filtering", problem, jobs, folder, cluster, cycles)
        display.print_results(groups, tried)
        if experiment.output.figures:
            figures.draw_all(problem, groups, folder)
    return Results(folder, groups)


def run_jobs(
    work: Work, jobs: Sequence[Job], folder: Path, cluster: Cluster | None, report: display.Report
) -> dict[str, str]:
    """Run every job, here or on `cluster`. Returns the errors of those that failed, by name."""
    if cluster is not None:
        folder.mkdir(exist_ok=True)
        return run_on_cluster(cluster, work, jobs, folder.resolve(), report)
    errors = {}
    # Jobs with the same seeds follow each other, so that their data is simulated once.
    for job in sorted(jobs, key=lambda job: job.seeds):
        try:
            work(job, lambda count, name=job.name: report(name, count))  # type: ignore[misc]
        except Exception as error:
            errors[job.name] = one_line(error)
    return errors


def filter_all(
    title: str,
    problem: Problem,
    jobs: list[Job],
    folder: Path,
    cluster: Cluster | None,
    cycles: int,
    errors: dict[str, str] | None = None,
) -> list[Group]:
    """Run the jobs that have neither finished nor an error yet, and write the summary of all."""
    errors, done, pending = dict(errors or {}), {}, []
    jobs = named_as_in(folder, jobs)
    for job in jobs:
        saved = repair_results(folder, job, problem.experiment)
        done[job.name] = cycles if saved.finished else saved.cycle
        if not saved.finished and job.name not in errors:
            pending.append(job)
    try:
        with display.progress_bar(title, done, cycles) as report:
            errors |= run_jobs(
                Filtering(problem, folder.resolve()), pending, folder, cluster, report
            )
            for job in pending:
                if job.name not in errors:
                    report(job.name, cycles)
    finally:
        outcomes = [
            o for job in jobs for o in filtering_outcomes(job, folder, errors.get(job.name))
        ]
        write_summary(folder / "summary.csv", grouped(outcomes))
    if problem.experiment.output.tensorboard:
        write_hparams(folder / "tensorboard", outcomes)
    return grouped(outcomes)


def _tried(
    problem: Problem, tuning: Tuning, folder: Path, cluster: Cluster | None, cycles: int
) -> list[Group]:
    """Run each sweep that belongs to one method on the tuning seeds."""
    experiment = problem.with_cycles(tuning.cycles).experiment
    lean = {"keep": [], "quantiles": [], "csv": False, "figures": False}
    output = experiment.output.model_copy(update=lean)
    experiment = experiment.model_copy(update={"seeds": tuning.seeds, "output": output})
    jobs = [job for job in expand(experiment) if len(job.settings) > len(job.shared)]
    cycles = cycles if experiment.data_file else tuning.cycles or cycles
    trial = Problem(experiment, problem.device)
    return filter_all("Tuning", trial, jobs, folder, cluster, cycles) if jobs else []


def _winners(jobs: list[Job], tried: list[Group]) -> list[Job]:
    def contest(job: Job) -> tuple[str, int, str]:
        return job.method, job.members, repr([job.settings[name] for name in job.shared])

    best: dict[Any, Any] = {}
    for group in sorted(tried, key=_loss):
        best.setdefault(contest(group.job), group.job.variant)
    return [job for job in jobs if best.get(contest(job), job.variant) == job.variant]


def _loss(group: Group) -> tuple[int, float]:
    """Fewest failures, then the best median, which is the figure that is reported."""
    losses = group.values("rmse") or [-value for value in group.values("log_likelihood")]
    return len(group.outcomes) - len(losses), statistics.median(losses) if losses else math.inf
