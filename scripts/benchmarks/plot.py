"""The plot of time against M."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.transforms import large_solves, times_beside_pot

SIZES, LARGE = (20, 100, 400, 1000, 4000), 20_000


def draw(path: Path) -> None:
    """Draw the mean over the kinds as a line, and their range as a band."""
    both = np.array([list(times_beside_pot(size, 3).values()) for size in SIZES])
    ours = np.vstack([both[..., 0], [time for time, _ in large_solves(LARGE).values()]])
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for label, sizes, times, colour in (
        ("POT", SIZES, both[..., 1], "tab:orange"),
        ("torch-etpf", (*SIZES, LARGE), ours, "tab:blue"),
    ):
        axes.loglog(sizes, times.mean(1), "o-", color=colour, label=label)
        axes.fill_between(sizes, times.min(1), times.max(1), color=colour, alpha=0.2, linewidth=0)
    axes.set_xticks([*SIZES, LARGE], [f"{size:,}" for size in (*SIZES, LARGE)])
    axes.set(xlabel="Members, M", ylabel="Seconds", title="One exact transform, N = 3, one thread")
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=130)
