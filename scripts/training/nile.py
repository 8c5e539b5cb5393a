"""Learn the two variances of a random walk for the Nile's annual flow, both from 5,000."""

import functools
import math
from pathlib import Path

import torch
from common import Scores, adam, analysis_for, parser_for, report, train
from torch import Tensor

import torch_etpf as etpf

DATA = Path(__file__).resolve().parents[2] / "configs" / "nile.csv"
PRIOR_MEAN, PRIOR_DEVIATION = 1100.0, 200.0


@functools.cache
def flows() -> etpf.Observations:
    """The series from 1871 to 1970."""
    return etpf.read_observations(DATA, time="year", columns=["volume"])


def exact_log_likelihood(error: Tensor, walk: Tensor) -> Tensor:
    """The Kalman filter's log-likelihood, for any array of the two variances."""
    mean, variance, total = PRIOR_MEAN, PRIOR_DEVIATION**2, 0.0
    for flow in flows().values[:, 0]:
        spread = variance + error
        total = total - ((2 * math.pi * spread).log() + (flow - mean) ** 2 / spread) / 2
        mean = mean + variance / spread * (flow - mean)
        variance = variance * error / spread + walk
    return total


def exact_maximum() -> float:
    """The highest exact log-likelihood, on a fine grid."""
    variances = torch.logspace(2.5, 4.5, 400, dtype=torch.float64)
    return exact_log_likelihood(variances[:, None], variances).max().item()


def learn(method: str, seed: int, directory: Path | None = None, epochs: int = 25) -> Scores:
    """The learned variances, and how far their exact log-likelihood lies below its maximum."""
    error, walk = etpf.Positive(5000.0), etpf.Positive(5000.0)
    dynamics = etpf.MapDynamics(lambda t, x: x, noise=etpf.GaussianNoise(walk))
    model = etpf.Filter(dynamics, etpf.GaussianLikelihood(error), analysis_for(method))
    torch.manual_seed(seed)
    particles = PRIOR_MEAN + PRIOR_DEVIATION * torch.randn(1000, 1, dtype=torch.float64)
    state = model.init(particles, time=1871.0, seed=seed)
    train(
        model,
        state,
        flows(),
        adam((model, 0.5)),
        epochs=epochs,
        window=100,
        decay=0.2,
        directory=directory,
    )
    shortfall = exact_maximum() - exact_log_likelihood(error.value, walk.value).item()
    return {"R": error.value.item(), "Q": walk.value.item(), "below the maximum": shortfall}


if __name__ == "__main__":
    report(learn, parser_for(__doc__).parse_args())
