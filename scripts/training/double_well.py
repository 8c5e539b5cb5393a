"""Learn a double well's drift and diffusion from 200 irregular series with Student-t errors."""

from pathlib import Path

import torch
from common import SCORING_SEED, Scores, adam, analysis_for, parser_for, report, train
from torch import Tensor, nn
from torch.distributions import StudentT

import torch_etpf as etpf

MEMBERS, STEP = 32, 0.1
LIKELIHOOD = etpf.DistributionLikelihood(lambda x: StudentT(3.0, x, 0.15))
TRUTH = etpf.ODEDynamics(
    lambda t, x: 2 * (x - x**3),
    0.02,
    noise=etpf.GaussianNoise(diffusion=lambda t, x: 0.4 + 0.5 * torch.exp(-(x**2))),
)


class Network(nn.Module):
    """A function of x with one hidden layer."""

    def __init__(self, last: nn.Module) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 1), last)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.layers(x)


def experiment(count: int, size: int, seed: int) -> tuple[Tensor, etpf.Observations]:
    """First members, and series of 10 to 20 rows at gaps of 0.05 to 0.4."""
    generator = torch.Generator().manual_seed(seed)
    draws = 0.8 * torch.randn(count, 1 + size, 1, generator=generator, dtype=torch.float64)
    series = []
    for index, rows in enumerate(torch.randint(10, 21, (count,), generator=generator).tolist()):
        gaps = 0.05 + 0.35 * torch.rand(rows, generator=generator, dtype=torch.float64)
        own_seed = count * seed + index
        series.append(etpf.simulate(TRUTH, LIKELIHOOD, draws[index, 0], gaps.cumsum(0), own_seed))
    return draws[:, 1:], etpf.Observations.pad(series)


@torch.no_grad()
def held_out_losses(*models: nn.Module) -> list[float]:
    """Each one's negative log-likelihood per row of fresh series, by the default with M = 128."""
    members, observations = experiment(200, 128, SCORING_SEED)
    rows = observations.values.isfinite()
    filters = [etpf.Filter(dynamics, LIKELIHOOD) for dynamics in models]
    runs = [one(one.init(members), observations, keep=["log_likelihood"]) for one in filters]
    return [float(-run.log_likelihood.sum() / rows.sum()) for run in runs]


def learn(method: str, seed: int, directory: Path | None = None, epochs: int = 20) -> Scores:
    """The held-out loss per row, and how far that lies above the true model's."""
    members, observations = experiment(200, MEMBERS, seed)
    torch.manual_seed(seed)
    noise = etpf.GaussianNoise(diffusion=Network(nn.Softplus()))
    dynamics = etpf.ODEDynamics(Network(nn.Identity()), STEP, noise=noise).double()
    model = etpf.Filter(dynamics, LIKELIHOOD, analysis_for(method))
    train(
        model,
        model.init(members, seed=seed),
        observations,
        adam((dynamics.vector_field, 0.05), (noise, 0.01)),
        epochs=epochs,
        window=10,
        decay=0.1,
        batch_size=50,
        directory=directory,
    )
    loss, least = held_out_losses(dynamics, TRUTH)
    return {"loss": loss, "above the true model": loss - least}


if __name__ == "__main__":
    report(learn, parser_for(__doc__).parse_args())
