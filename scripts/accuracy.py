"""The default against plain filters with as many members, on models with a known answer.

Each figure is the default's root mean square error over that of the best plain filter: a bootstrap
filter that resamples always or when ESS < M/2, or, for Gaussian errors, a square-root filter.
"""

import argparse
from pathlib import Path

import numpy as np
from known_answers.contest import prepare, ratios
from known_answers.models import ASIDE, TUNING
from known_answers.real import SERIES, log_likelihoods


def show(name, figures, shape=""):
    print(f"| {name} | {shape} | " + " | ".join(f"{one:.2f}" for one in figures) + " |", flush=True)


def table(title, problems, seed, runs):
    print(f"\n| {title} | N, M | Mean | Deviation | Log-likelihood |\n|---|---|---|---|---|")
    rows = []
    for problem in problems:
        rows.append(ratios(problem, prepare(problem, seed, runs)))
        show(problem.name, rows[-1], f"{len(problem.mean)}, {problem.members}")
    show("**Geometric mean**", np.exp(np.log(rows).mean(0)))
    show("**Worst**", np.max(rows, 0))


def real_table(folder, seed, runs):
    print("\n| Real series, M = 1,000 | Grid | Default | Bootstrap |\n|---|---|---|---|")
    for name in SERIES:
        exact, *found = log_likelihoods(name, folder / name, seed, runs)
        cells = " | ".join(f"{one.mean():.2f} ± {one.std(ddof=1):.2f}" for one in found)
        print(f"| {name} | {exact:.2f} | {cells} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the models whose names hold one of these")
    parser.add_argument("--seed", type=int, default=100, help="of the series; tuning used 0 to 9")
    parser.add_argument("--runs", type=int, default=64, help="of each filter on the one series")
    parser.add_argument("--data", type=Path, help="a folder with the real series in real.py")
    arguments = parser.parse_args()
    for title, problems in (("Models used in tuning", TUNING), ("Models kept aside", ASIDE)):
        chosen = [p for p in problems if any(name in p.name for name in arguments.names or [""])]
        if chosen:
            table(title, chosen, arguments.seed, arguments.runs)
    if arguments.data:
        real_table(arguments.data, arguments.seed, min(arguments.runs, 16))
