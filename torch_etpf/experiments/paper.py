"""`torch-etpf paper`: the tables and figures of Reich (2013)."""

import statistics
from typing import Any

from torch_etpf.experiments.config.reading import (
    as_document,
    read_config,
    shipped_configs,
    validated,
)
from torch_etpf.experiments.config.schema import Experiment
from torch_etpf.experiments.paper_examples import MOMENTS, draw_examples, table_rows
from torch_etpf.experiments.runs import display
from torch_etpf.experiments.runs.figures import drawn, plot_rmse_by_members
from torch_etpf.experiments.runs.runner import Options, Results, run_experiment
from torch_etpf.io.csv_files import write_csv


def reproduce_paper(quick: bool, options: Options) -> Results:
    """Run the shipped config `paper` for Figure 4, and add the scalar examples to its folder."""
    experiment = read_config(shipped_configs()["paper"])
    if quick:
        experiment = shortened(experiment)
    results = run_experiment(experiment, "paper-quick" if quick else "paper", options)
    figures = results.folder / "figures"
    draw_examples(figures)
    if scored := [group for group in results.groups if group.values("rmse")]:
        with drawn(figures / "figure-4-rmse.png", size=(8.0, 4.6)) as ax:
            plot_rmse_by_members(scored, ax)
            ax.set_title("Lorenz-63" + (", from short, untuned runs" if quick else ""))
    rows = table_rows()
    write_csv(results.folder / "tables.csv", rows)
    _print_tables(rows)
    return results


def shortened(experiment: Experiment) -> Experiment:
    """The same comparison on shorter runs, untuned: short tuning favours too little noise."""
    document = _with_middle_values(as_document(experiment))
    document["simulation"]["cycles"] = 600
    del document["tuning"]
    return validated(document)


def _with_middle_values(node: Any) -> Any:
    if isinstance(node, list):
        return [_with_middle_values(item) for item in node]
    if not isinstance(node, dict):
        return node
    if set(node) == {"sweep"}:
        return statistics.median_low(node["sweep"])
    return {name: _with_middle_values(item) for name, item in node.items()}


def _print_tables(rows: list[dict[str, Any]]) -> None:
    for number in (1, 2):
        own = [row for row in rows if row["table"] == number]
        columns = {"M": [str(row["members"]) for row in own[:: len(MOMENTS)]]}
        for moment in MOMENTS:
            columns[moment] = [f"{row['value']:.4f}" for row in own if row["moment"] == moment]
        display.print_table(f"Table {number}: {own[0]['prior']} prior", columns, left=0)
    gap = max(abs(row["value"] - row["published"]) for row in rows)
    display.say(f"The largest difference from the paper's {len(rows)} values is {gap:.1e}.")
