"""The two scalar examples of Reich (2013): Tables 1 and 2, and Figures 1 to 3."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_etpf.analysis import EnsembleTransform
from torch_etpf.core import Ensemble
from torch_etpf.coupling import ExactCoupling, TransportProblem
from torch_etpf.experiments.runs.figures import drawn
from torch_etpf.likelihood import GaussianLikelihood

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OBSERVED, ERROR_VARIANCE = 0.1, 2.0
PRIOR_MEAN, PRIOR_VARIANCE = 1.0, 2.0
MOMENTS = ("mean", "variance", "third", "fourth")

# The paper's values, for comparison. It prints the third moment at M = 40 without its minus sign.
PUBLISHED = {
    ("Gaussian", 10): (0.5361, 1.0898, -0.0137, 2.3205),
    ("Gaussian", 40): (0.5473, 1.0241, -0.0058, 2.7954),
    ("Gaussian", 100): (0.5493, 1.0098, -0.0037, 2.9167),
    ("uniform", 10): (0.4838, 0.0886, 0.0014, 0.0114),
    ("uniform", 40): (0.4836, 0.0838, 0.0016, 0.0121),
    ("uniform", 100): (0.4836, 0.0825, 0.0016, 0.0122),
}


def prior_members(prior: str, size: int) -> Tensor:
    """The prior's quantiles at the levels (i − ½)/M, as `(M, 1)`."""
    levels = (torch.arange(size, dtype=torch.float64, device="cpu").unsqueeze(-1) + 0.5) / size
    if prior == "uniform":
        return levels
    return PRIOR_MEAN + math.sqrt(PRIOR_VARIANCE) * torch.special.ndtri(levels)


def transformed(members: Tensor) -> Tensor:
    """The members after the ensemble transform."""
    return EnsembleTransform()(Ensemble(members), _likelihood()).ensemble.particles


def table_rows() -> list[dict[str, Any]]:
    """Each of the 24 values of Tables 1 and 2, beside the published one."""
    return [
        {
            "table": 1 if prior == "Gaussian" else 2,
            "prior": prior,
            "members": size,
            "moment": moment,
            "value": value,
            "published": printed,
        }
        for (prior, size), published in PUBLISHED.items()
        for moment, value, printed in zip(
            MOMENTS, _moments(transformed(prior_members(prior, size))), published, strict=True
        )
    ]


def draw_examples(folder: Path) -> None:
    """Draw Figures 1 to 3."""
    with drawn(folder / "figure-1-members.png", size=(6.4, 3.2)) as ax:
        _plot_members(ax)
    with drawn(folder / "figure-2-map.png", size=(5.2, 4.2)) as ax:
        _plot_map(ax)
    with drawn(folder / "figure-3-coupling.png", size=(4.6, 4.6)) as ax:
        _plot_support(ax)


def _likelihood() -> Any:
    observed = torch.tensor([OBSERVED], dtype=torch.float64, device="cpu")
    return GaussianLikelihood(variance=ERROR_VARIANCE).given(observed)


def _moments(members: Tensor) -> list[float]:
    """As in the paper's tables, the variance divides by M − 1 and the higher moments by M."""
    anomalies = members - members.mean()
    moments = (members.mean(), members.var(), anomalies.pow(3).mean(), anomalies.pow(4).mean())
    return [moment.item() for moment in moments]


def _plot_members(ax: "Axes") -> None:
    members = prior_members("Gaussian", 10)
    before, after = members[:, 0].numpy(), transformed(members)[:, 0].numpy()
    ax.plot([before, after], [1, 0], color="0.75", linewidth=1)
    ax.plot(before, [1] * 10, "o")
    ax.plot(after, [0] * 10, "s")
    ax.axvline(OBSERVED, color="black", linestyle=":", linewidth=1, label="observation")
    ax.set_yticks([0, 1], ["posterior", "prior"])
    ax.set(xlabel="x", ylim=(-0.25, 1.25), title="Members before and after the transform, M = 10")
    ax.legend(loc="lower right", frameon=False)


def _plot_map(ax: "Axes") -> None:
    members = prior_members("Gaussian", 10)
    before, after = members[:, 0].numpy(), transformed(members)[:, 0].numpy()
    gain = PRIOR_VARIANCE / (PRIOR_VARIANCE + ERROR_VARIANCE)
    exact = (
        PRIOR_MEAN + gain * (OBSERVED - PRIOR_MEAN) + math.sqrt(1 - gain) * (before - PRIOR_MEAN)
    )
    ax.plot(before, exact, color="black", linewidth=1, label="exact map")
    ax.plot(before, after, "o", label="ensemble transform")
    ax.set(xlabel="prior member", ylabel="posterior member", title="The transform's map, M = 10")
    ax.legend(frameon=False)


def _plot_support(ax: "Axes") -> None:
    members = prior_members("Gaussian", 40)
    weights = _likelihood().log_prob(members).softmax(-1)
    rows, columns = ExactCoupling()(TransportProblem(members, weights)).dense().nonzero().T + 1
    ax.plot(columns.numpy(), rows.numpy(), "s", markersize=4)
    ax.set(xlim=(0, 41), ylim=(41, 0), aspect="equal", xlabel="column j", ylabel="row i")
    ax.set_title(f"The {len(rows)} non-zero entries of P, M = 40")
