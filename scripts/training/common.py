"""What the training examples share: data, the training schedule, scoring and the table."""

import argparse
import math
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

import torch_etpf as etpf

Scores = dict[str, float]

# Training data, the networks' weights and the filter use a task's seed. Scoring uses its own.
SCORING_SEED = 1000


def analysis_for(method: str) -> nn.Module:
    """The default, the ESRF, or the exact transform alone with the named gradient."""
    if method in ("default", "esrf"):
        return etpf.Recommended() if method == "default" else etpf.ESRF()
    return etpf.EnsembleTransform(second_order=True, gradient=method)


def twin_experiment(
    truth: nn.Module,
    start: Tensor,
    *,
    interval: float,
    variance: float,
    series: int,
    rows: int,
    members: int,
    seed: int,
) -> tuple[Tensor, etpf.Observations]:
    """Noisy series of `truth`, and for each an ensemble around its first observation at t = 0."""
    generator = torch.Generator().manual_seed(seed)
    scatter = torch.randn(series, 1, len(start), generator=generator, dtype=torch.float64)
    on_attractor = truth(start + scatter, 0.0, 400 * interval).squeeze(-2)
    times = interval * torch.arange(rows + 1, dtype=torch.float64)
    likelihood = etpf.GaussianLikelihood(variance)
    observations = etpf.simulate(truth, likelihood, on_attractor, times, seed=seed)
    errors = torch.randn(series, members, len(start), generator=generator, dtype=torch.float64)
    return observations.values[0].unsqueeze(-2) + math.sqrt(variance) * errors, observations[1:]


def train(
    model: etpf.Filter,
    state: etpf.FilterState,
    observations: etpf.Observations,
    optimizer: torch.optim.Optimizer,
    *,
    epochs: int,
    window: int,
    decay: float,
    burn_in: int = 0,
    batch_size: int | None = None,
    directory: Path | None = None,
) -> etpf.FitResult:
    """`fit` with clipping, at learning rates that fall by the factor `decay` over the training."""
    batches = math.ceil(state.ensemble.batch_shape.numel() / batch_size) if batch_size else 1
    steps = epochs * batches * math.ceil((len(observations) - burn_in) / window)
    return etpf.fit(
        model,
        state,
        observations,
        optimizer,
        epochs=epochs,
        window=window,
        burn_in=burn_in,
        batch_size=batch_size,
        clip=5.0,
        scheduler=torch.optim.lr_scheduler.ExponentialLR(optimizer, decay ** (1 / steps)),
        scheduler_interval="step",
        directory=directory,
    )


def adam(*rates: tuple[nn.Module, float]) -> torch.optim.Optimizer:
    """Adam with a learning rate for each module, and a short memory that suits few steps."""
    groups = [{"params": module.parameters(), "lr": rate} for module, rate in rates]
    return torch.optim.Adam(groups, betas=(0.8, 0.95))


@torch.no_grad()
def filter_rmse(model: etpf.Filter, particles: Tensor, observations: etpf.Observations) -> float:
    """The analysis RMSE, averaged over every series and the cycles after the first 100."""
    run = model(model.init(particles, seed=SCORING_SEED), observations, keep=("rmse",))
    return run.rmse[100:].mean().item()


def parser_for(description: str | None) -> argparse.ArgumentParser:
    """The options that every example takes."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument(
        "--methods",
        nargs="+",
        choices=["default", "moments", "exact", "esrf"],
        default=["default", "esrf"],
        help="the default, the transform alone with either gradient, or the ESRF",
    )
    parser.add_argument("--out", type=Path, help="a folder for checkpoints and TensorBoard logs")
    return parser


def report(task: Callable[..., Scores], options: argparse.Namespace) -> None:
    """Run `task` for each method and seed, and print its scores and their medians."""
    torch.set_num_threads(1)  # the tensors are too small to gain from more
    for method in options.methods:
        results = []
        for seed in options.seeds:
            began = time.process_time()
            folder = options.out and options.out / method / f"seed {seed}"
            results.append({**task(method, seed, folder), "CPU s": time.process_time() - began})
            _print_row(method, f"seed {seed}", results[-1])
        medians = {name: statistics.median(row[name] for row in results) for name in results[0]}
        _print_row(method, "median", medians)


def _print_row(method: str, label: str, scores: Scores) -> None:
    cells = "  ".join(f"{name} {value:.4g}" for name, value in scores.items())
    print(f"{method:<8}{label:<9}{cells}", flush=True)
