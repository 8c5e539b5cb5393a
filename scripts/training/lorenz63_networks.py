"""Learn Lorenz-63 as a neural field, or learn the xz term that a faulty model lacks.

Fields are scored on fresh data in the default filter with 40 members. Learned ones get a little
model noise there, and the true one does best without.
"""

import functools
from pathlib import Path

import torch
from common import (
    SCORING_SEED,
    Scores,
    adam,
    analysis_for,
    filter_rmse,
    parser_for,
    report,
    train,
    twin_experiment,
)
from torch import Tensor, nn

import torch_etpf as etpf

VARIANCE = 2.0
SERIES = {"neural": 2304, "residual": 1024}
TRUTH = etpf.ODEDynamics(etpf.Lorenz63(), 0.01, "implicit_midpoint")
data = functools.partial(
    twin_experiment, TRUTH, torch.tensor([1.0, 1.0, 20.0]), interval=0.12, variance=VARIANCE
)


def without_xz(t: Tensor, state: Tensor) -> Tensor:
    """Lorenz-63 with y′ = ρx − y."""
    x, y, z = state.unbind(-1)
    return torch.stack([10 * (y - x), 28 * x - y, x * y - 8 / 3 * z], -1)


def score(dynamics: nn.Module) -> float:
    """The RMSE of the default filter on fresh data."""
    model = etpf.Filter(dynamics, etpf.GaussianLikelihood(VARIANCE))
    return filter_rmse(model, *data(series=64, rows=250, members=40, seed=SCORING_SEED))


@functools.cache
def true_rmse() -> float:
    """The score of the model that made the data."""
    return score(TRUTH)


@functools.cache
def faulty_rmse() -> float:
    """The score of the uncorrected model, with the model noise that suits it best."""
    noises = [etpf.GaussianNoise(variance) for variance in (1e3, 1e4, 1e5)]
    return min(score(etpf.ODEDynamics(without_xz, 0.04, "rk4", noise)) for noise in noises)


def trained_field(
    task: str, method: str, seed: int, series: int, directory: Path | None = None
) -> nn.Module:
    """Many small steps find the field roughly, and large batches then average out the noise."""
    particles, observations = data(series=series, rows=104, members=10, seed=seed)
    values = observations.values.flatten(0, 1)
    torch.manual_seed(seed)
    neural = etpf.NeuralField(3, (8,), center=values.mean(0), scale=values.std(0), rate=5.0)
    field = neural if task == "neural" else etpf.ResidualField(without_xz, neural)
    # With less noise at first, the faulty model's members stray and the network blows up.
    noise = etpf.GaussianNoise(etpf.Positive(1e4))
    dynamics = etpf.ODEDynamics(field, 0.04, "rk4", noise)
    model = etpf.Filter(dynamics, etpf.GaussianLikelihood(VARIANCE), analysis_for(method))

    def stage(name: str, count: int, optimizer: torch.optim.Optimizer, **options: int) -> None:
        train(
            model,
            model.init(particles[:count].float(), seed=seed),
            observations[:, :count],
            optimizer,
            epochs=1,
            burn_in=4,
            decay=0.05,
            directory=directory and directory / name,
            **options,
        )

    # The gates stay open for now. Bent this early, they would take long to come back.
    network = neural.network
    rough = adam((network.hidden, 0.03), (network.output, 0.03), (noise, 0.15))
    stage("rough", 96, rough, window=2, batch_size=32)

    # On the attractor the features are nearly dependent, which has stalled Adam by now.
    neural.whiten(values)
    stage("whitened", 128, adam((network.output, 0.03), (noise, 0.15)), window=2, batch_size=32)

    fine = adam((network.output, 0.002), (noise, 0.1))
    fine.add_param_group({"params": [*network.hidden.parameters(), network.sharpness], "lr": 5e-5})
    stage("fine", series, fine, window=4, batch_size=256)
    return field


def learn(task: str, method: str, seed: int, directory: Path | None = None) -> Scores:
    """The learned field's RMSE, beside the true model's."""
    field = trained_field(task, method, seed, SERIES[task], directory)
    rmse = score(etpf.ODEDynamics(field, 0.04, "rk4", etpf.GaussianNoise(0.01)))
    scores = {"RMSE": rmse, "true model": true_rmse(), "ratio": rmse / true_rmse()}
    if task == "residual":
        closed = (faulty_rmse() - rmse) / (faulty_rmse() - true_rmse())
        scores |= {"uncorrected": faulty_rmse(), "gap closed %": 100 * closed}
    return scores


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("task", choices=SERIES)
    options = parser.parse_args()
    report(functools.partial(learn, options.task), options)
