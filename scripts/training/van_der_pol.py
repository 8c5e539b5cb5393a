"""Learn the Van der Pol oscillator with a plain tanh network, from noisy readings of x alone."""

from pathlib import Path

import torch
from common import SCORING_SEED, Scores, analysis_for, parser_for, report
from torch import Tensor, nn

import torch_etpf as etpf

INTERVAL, MEMBERS, SPREAD = 0.2, 32, 1.5
# The first rows of a series test the first ensemble more than the model.
SETTLING = 5
LIKELIHOOD = etpf.GaussianLikelihood(0.04, operator=lambda state: state[..., :1])


def van_der_pol(t: Tensor, state: Tensor) -> Tensor:
    """The oscillator with μ = 1."""
    x, v = state.unbind(-1)
    return torch.stack([v, (1 - x**2) * v - x], -1)


TRUTH = etpf.ODEDynamics(van_der_pol, 0.05, "rk4", etpf.GaussianNoise(0.02))


class Network(nn.Module):
    """Two hidden layers of 32."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 2)
        )

    def forward(self, t: Tensor, state: Tensor) -> Tensor:
        return self.layers(state)


def experiment(series: int, rows: int, seed: int) -> tuple[Tensor, etpf.Observations]:
    """First members that know nothing of any series, and the series."""
    generator = torch.Generator().manual_seed(seed)
    draws = SPREAD * torch.randn(series, 1 + MEMBERS, 2, generator=generator, dtype=torch.float64)
    times = INTERVAL * torch.arange(1, rows + 1, dtype=torch.float64)
    start = draws[:, 0].clamp(-3, 3)
    return draws[:, 1:], etpf.simulate(TRUTH, LIKELIHOOD, start, times, seed=seed)


def untrained(method: str, seed: int) -> etpf.Filter:
    """With much more noise than this, the network learns to do without a hidden velocity."""
    torch.manual_seed(seed)
    noise = etpf.GaussianNoise(etpf.Positive([0.03, 0.03]))
    dynamics = etpf.ODEDynamics(Network(), INTERVAL, "rk4", noise)
    return etpf.Filter(dynamics, LIKELIHOOD, analysis_for(method)).double()


@torch.no_grad()
def held_out_loss(dynamics: nn.Module, method: str) -> float:
    """The negative log-likelihood per row of fresh series."""
    members, observations = experiment(128, 50, SCORING_SEED)
    model = etpf.Filter(dynamics, LIKELIHOOD, analysis_for(method))
    run = model(model.init(members, seed=SCORING_SEED), observations, keep=["log_likelihood"])
    return -run.log_likelihood[SETTLING:].mean().item()


def learn(method: str, seed: int, directory: Path | None = None, epochs: int = 16) -> Scores:
    """The held-out loss per row, and how far that lies above the true model's."""
    model, (members, observations) = untrained(method, seed), experiment(512, 20, seed)
    groups = [
        {"params": model.dynamics.vector_field.parameters(), "lr": 0.015},
        {"params": model.dynamics.noise.parameters(), "lr": 0.005},
    ]
    optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99))
    etpf.fit(
        model,
        model.init(members, seed=seed),
        observations,
        optimizer,
        epochs=epochs,
        # Whole series. Across cut windows, nothing keeps the hidden component from drifting off.
        window=len(observations),
        batch_size=32,
        clip=1.0,
        scheduler=torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs),
        scheduler_interval="epoch",
        directory=directory,
    )
    loss = held_out_loss(model.dynamics, method)
    return {"loss": loss, "above the true model": loss - held_out_loss(TRUTH, method)}


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.set_defaults(seeds=[4, 5, 6])  # the settings were chosen on others
    report(learn, parser.parse_args())
