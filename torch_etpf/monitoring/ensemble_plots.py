"""Plots of one analysis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_etpf.monitoring.axes import Entry, add_legend, chosen, new_axes, one_entry

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from torch_etpf.core import Ensemble
    from torch_etpf.coupling import Coupling

_MOST_JOINED = 200
_MOST_COUPLED = 4000


def plot_analysis(
    forecast: Ensemble,
    analysis: Ensemble,
    components: Sequence[int | str] = (0, 1),
    *,
    names: Sequence[str] | None = None,
    entry: Entry = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the members before and after an analysis.

    A dot's area shows its weight, and up to 200 members are joined to where they moved. A single
    component is drawn as two histograms.

    Args:
        forecast: The ensemble before, such as `cycle.forecast`.
        analysis: The ensemble after, such as `cycle.analysis`.
        components: The indices or the names of one or two of the state's components.
        names: The state's names, such as `cycle.layout.names`.
        entry: The batch entry's index. A batch needs one.
        ax: The axes to draw on.
    """
    count = forecast.particles.shape[-1]
    components = [components] if isinstance(components, str) else components
    if len(components) not in (1, 2):
        raise ValueError(f"components must hold one or two indices, not {components!r}.")
    picked = [_chosen(which, count, names) for which in ([0] if count == 1 else components)]
    shown = [place for place, _ in picked]
    points = [one_entry(e.particles, entry, trailing=2)[:, shown] for e in (forecast, analysis)]
    weights = [one_entry(e.weights, entry, trailing=1) for e in (forecast, analysis)]
    ax = new_axes(ax)
    layers = zip(points, weights, ("0.6", "C0"), ("forecast", "analysis"), strict=True)
    for members, weight, colour, label in layers:
        if len(shown) == 1:
            edges = np.histogram_bin_edges(np.concatenate(points), min(len(members) // 4 + 3, 50))
            heights, _ = np.histogram(members[:, 0], edges, weights=weight, density=True)
            ax.stairs(heights, edges, fill=True, color=colour, alpha=0.6, label=label)
        else:
            areas = weight * min(20 * len(members), 4000)
            ax.scatter(
                members[:, 0], members[:, 1], s=areas, color=colour, linewidths=0, label=label
            )
    if len(shown) == 2 and forecast.size == analysis.size <= _MOST_JOINED:
        ax.plot(*np.stack(points).transpose(2, 0, 1), color="0.8", linewidth=0.6, zorder=0)
    ylabel = "density" if len(shown) == 1 else picked[1][1]
    ax.set(xlabel=picked[0][1], ylabel=ylabel)
    add_legend(ax)
    return ax


def plot_coupling(
    coupling: Coupling,
    particles: Any = None,
    *,
    component: int | str = 0,
    names: Sequence[str] | None = None,
    entry: Entry = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a coupling as a matrix, darker where more mass moves.

    Rows sum to the posterior weights and columns to the prior weights.

    Args:
        coupling: A solver's result, for up to 4,000 members.
        particles: The members `(*batch, M, N)`. With them, rows and columns are sorted by
            `component`, which brings out the band that a short-range transport has.
        component: The index or the name of the component to sort by.
        names: The state's names, such as `cycle.layout.names`.
        entry: The batch entry's index. A batch needs one.
        ax: The axes to draw on.
    """
    size = coupling.prior_potential.shape[-1]
    if size > _MOST_COUPLED:
        raise ValueError(f"A coupling is drawn for up to {_MOST_COUPLED:,} members, not {size:,}.")
    plan, ordering = one_entry(coupling.dense(), entry, trailing=2), ""
    if particles is not None:
        members = one_entry(particles, entry, trailing=2)
        place, name = _chosen(component, members.shape[-1], names)
        order = members[:, place].argsort()
        plan, ordering = plan[np.ix_(order, order)], f", by {name}"
    ax = new_axes(ax)
    image = ax.imshow(plan, cmap="Blues", origin="lower", vmin=0)
    ax.figure.colorbar(image, ax=ax, label="mass")
    ax.set(xlabel=f"prior member{ordering}", ylabel="posterior member")
    return ax


def _chosen(which: int | str, count: int, names: Sequence[str] | None) -> tuple[int, str]:
    """A smoother's members hold earlier states behind the one that is named."""
    if names is None:
        return chosen(which, count, None)
    if isinstance(names, str) or not len(names) or count % len(names):
        raise ValueError(f"names must name each of the {count} components, not {names!r}.")
    ages = range(1, count // len(names))
    return chosen(which, count, [*names, *(f"{n}, lag {age}" for age in ages for n in names)])
