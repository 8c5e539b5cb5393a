"""`torch-etpf train`: train each method and seed, then filter with what was learned."""

import contextlib
import os
from dataclasses import replace
from pathlib import Path

import torch

from torch_etpf.core.checks import check_device
from torch_etpf.experiments.config.mistakes import ConfigError
from torch_etpf.experiments.config.problem import Problem
from torch_etpf.experiments.config.schema import Experiment
from torch_etpf.experiments.config.sweep import Job, Part, expand, named_as_in
from torch_etpf.experiments.runs import display, figures
from torch_etpf.experiments.runs.cluster import Cluster, Workers
from torch_etpf.experiments.runs.folder import claimed
from torch_etpf.experiments.runs.learning import (
    PROGRESS_STEPS,
    Learning,
    check_learning_rates,
    learnable,
    optimizer_for,
)
from torch_etpf.experiments.runs.preflight import check_jobs
from torch_etpf.experiments.runs.repair import repair_training
from torch_etpf.experiments.runs.runner import Options, Results, filter_all, run_jobs
from torch_etpf.training.group import Group, joined_group


def train_experiment(experiment: Experiment, name: str, options: Options) -> Results | None:
    """Train and score a config. Under torchrun, only the first process returns the results."""
    device = _own_device(options.workers)
    problem, jobs = Problem(experiment, str(device)), expand(experiment, training=True)
    cycles = check_jobs(problem, jobs, here=options.workers.scheduler is None)
    learners = _learners(problem, jobs, cycles)
    group = joined_group(device)
    if group.size > 1 and (options.workers.count or options.workers.scheduler):
        raise ValueError("Use torchrun or Dask workers, not both.")
    with options.workers.cluster() as cluster, contextlib.ExitStack() as held:

        def claim() -> Path:
            folder = options.destination.folder(experiment, name, "train")
            held.enter_context(claimed(folder, experiment, name, "train", options.destination))
            display.say(f"Writing to {folder}")
            return folder

        folder = group.on_first(claim)
        jobs, learners = group.on_first(lambda: [named_as_in(folder, x) for x in (jobs, learners)])
        learning = Learning(problem, folder.resolve())
        errors = _train_all(learning, learners, cluster, group)
        if group.rank > 0:
            return None
        trained = {job.name: Part("", str(learning.directory(job))) for job in learners}
        jobs = [
            replace(job, trained=trained[job.name], trained_part="") if job.name in trained else job
            for job in jobs
        ]
        groups = filter_all("Scoring", problem, jobs, folder, cluster, cycles, errors)
        display.print_results(groups)
        display.print_learned(groups)
        if experiment.output.figures:
            figures.draw_all(problem, groups, folder)
    return Results(folder, groups)


def _own_device(workers: Workers) -> torch.device:
    """Under torchrun, `cuda` is this process's own GPU."""
    rank = os.environ.get("LOCAL_RANK")
    return (
        check_device(f"cuda:{rank}") if workers.device == "cuda" and rank else workers.own_device()
    )


def _learners(problem: Problem, jobs: list[Job], cycles: int) -> list[Job]:
    """The jobs with something to learn. The others are baselines, and are only scored."""
    experiment, training = problem.experiment, problem.experiment.training
    if training is None:
        raise ConfigError("training", "This table is required by `train`. Did you mean `run`?")
    if experiment.tuning is not None:
        raise ConfigError("tuning", "Only `run` tunes. `train` scores every value of a sweep.")
    rows = cycles if experiment.data_file else training.cycles or cycles
    if training.burn_in + training.validation_cycles >= rows:
        raise ConfigError("training", f"burn_in and validation_cycles use up all {rows} cycles.")
    models = {job.variant: (job, problem.filter(job)) for job in jobs}
    models = {variant: pair for variant, pair in models.items() if learnable(pair[1])}
    if not models:
        raise ConfigError(
            "", 'Nothing is learnable. Write a setting as { type = "Positive", value = 1.0 }.'
        )
    check_learning_rates(training, [model for _, model in models.values()])
    for job, model in models.values():
        optimizer_for(model, job, training)
    return [job for job in jobs if job.variant in models]


def _train_all(
    learning: Learning, jobs: list[Job], cluster: Cluster | None, group: Group
) -> dict[str, str]:
    def progress() -> dict[str, int]:
        return {
            job.name: PROGRESS_STEPS if repair_training(learning.folder, job) else 0 for job in jobs
        }

    done = group.on_first(progress)
    pending = [job for job in jobs if not done[job.name]]
    silent = contextlib.nullcontext(lambda name, count: None)
    with silent if group.rank else display.progress_bar("Training", done, PROGRESS_STEPS) as report:
        if group.size == 1:
            return run_jobs(learning, pending, learning.folder, cluster, report)
        for job in pending:
            # The processes would fall out of step if one went on after a failure of its own.
            if errors := run_jobs(learning, [job], learning.folder, None, report):
                raise ValueError(f"Training {job.name} failed: {errors[job.name]}")
    return {}
