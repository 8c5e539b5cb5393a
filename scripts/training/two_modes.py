"""Learn a, b, c and Q of x′ = a·x + b·x/(1 + x²) + c·cos 1.2t + N(0, Q), each from 30% off.

The sensor reads x²/20, so it cannot tell x from −x, and the posterior often has two modes. A grid
filter scores every learned model, whichever analysis it was learned through.
"""

import functools
import math
from pathlib import Path

import torch
from common import SCORING_SEED, Scores, adam, analysis_for, parser_for, report, train
from torch import Tensor, nn
from torch.distributions import Normal

import torch_etpf as etpf

TRUE = {"a": 0.5, "b": 25.0, "c": 8.0, "Q": 10.0}
PRIOR_DEVIATION, ROWS, MEMBERS, ROWS_PER_STEP = math.sqrt(5.0), 50, 100, 200


class Growth(nn.Module):
    """The transition, without its noise."""

    def __init__(self, a: float, b: float, c: float) -> None:
        super().__init__()
        self.a, self.b, self.c = etpf.Positive(a), etpf.Positive(b), etpf.Positive(c)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.a.value * x + self.b.value * x / (1 + x**2) + self.c.value * (1.2 * t).cos()


def sensor(x: Tensor) -> Tensor:
    return x**2 / 20


def build(values: Scores, analysis: nn.Module | None = None) -> etpf.Filter:
    """The filter for these values of a, b, c and Q."""
    noise = etpf.GaussianNoise(etpf.Positive(values["Q"]))
    dynamics = etpf.MapDynamics(Growth(values["a"], values["b"], values["c"]), noise=noise)
    return etpf.Filter(dynamics, etpf.GaussianLikelihood(1.0, operator=sensor), analysis)


@torch.no_grad()
def simulated(series: int, seed: int) -> etpf.Observations:
    """Series of the true model, which start from the prior at t = 0."""
    generator, truth = torch.Generator().manual_seed(seed), build(TRUE)
    start = PRIOR_DEVIATION * torch.randn(series, 1, generator=generator, dtype=torch.float64)
    times = torch.arange(1, ROWS + 1)
    return etpf.simulate(truth.dynamics, truth.likelihood, start, times, seed=seed)


@torch.no_grad()
def grid_log_likelihood(values: Scores, observations: etpf.Observations) -> Tensor:
    """The log-likelihood per row of each series, by a filter on a grid."""
    grid, spacing = torch.linspace(-45, 45, 601, dtype=torch.float64), 0.15
    growth = build(values).dynamics.transition
    mass, total = spacing * Normal(0.0, PRIOR_DEVIATION).log_prob(grid).exp(), 0.0
    for time, readings in zip(observations.times, observations.values, strict=True):
        step = Normal(growth(time - 1, grid).unsqueeze(-1), math.sqrt(values["Q"]))
        mass = mass @ (spacing * step.log_prob(grid).exp())
        mass = mass * Normal(sensor(grid), 1.0).log_prob(readings).exp()
        evidence = mass.sum(-1)
        mass, total = mass / evidence.unsqueeze(-1), total + evidence.log()
    return total / len(observations)


def trained(
    observations: etpf.Observations,
    method: str,
    seed: int,
    directory: Path | None = None,
    window: int = 1,
) -> Scores:
    """The learned values. The seed decides which of them start too high, and which too low."""
    torch.manual_seed(seed)
    start = {name: value * (0.7, 1.3)[torch.randint(2, ())] for name, value in TRUE.items()}
    model = build(start, analysis_for(method))
    series = observations.values.shape[1]
    particles = PRIOR_DEVIATION * torch.randn(series, MEMBERS, 1, dtype=torch.float64)
    train(
        model,
        model.init(particles, seed=seed),
        observations,
        adam((model, 0.05)),
        epochs=4 if method == "esrf" else 1,  # its gradient is noisier, and much cheaper
        window=window,
        decay=0.03,
        batch_size=ROWS_PER_STEP // window,
        directory=directory,
    )
    learned = {name: getattr(model.dynamics.transition, name).value.item() for name in "abc"}
    return learned | {"Q": model.dynamics.noise.variance.value.item()}


@functools.cache
def held_out() -> tuple[etpf.Observations, Tensor]:
    """Fresh series, and the true model's score on each."""
    observations = simulated(2000, SCORING_SEED)
    return observations, grid_log_likelihood(TRUE, observations)


def learn(method: str, seed: int, directory: Path | None = None, window: int = 1) -> Scores:
    """The learned values, the worst coefficient's error, and the held-out shortfall per row."""
    learned = trained(simulated(600, seed), method, seed, directory, window)
    observations, true = held_out()
    shortfall = true - grid_log_likelihood(learned, observations)
    return learned | {
        "worst %": max(100 * abs(learned[name] / TRUE[name] - 1) for name in "abc"),
        "below the true model": shortfall.mean().item(),
        "±": shortfall.std().item() / math.sqrt(len(shortfall)),
    }


if __name__ == "__main__":
    parser = parser_for(__doc__)
    # The map's slope reaches 25, so a gradient grows noisier with each row that it passes through.
    parser.add_argument("--window", type=int, default=1, choices=[1, 2, 5, 10], help="in rows")
    options = parser.parse_args()
    report(functools.partial(learn, window=options.window), options)
