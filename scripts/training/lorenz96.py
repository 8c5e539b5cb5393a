"""Learn Lorenz-96 on 40 sites as 18 polynomial coefficients that all start at zero.

Fields are scored on fresh data in one filter: the local ESRF with 20 members and no model noise.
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

SITES, STEP = 40, 0.05
TRUTH = etpf.ODEDynamics(etpf.Lorenz96(), STEP, "rk4")
LIKELIHOOD = etpf.GaussianLikelihood(1.0)
data = functools.partial(twin_experiment, TRUTH, torch.zeros(SITES), interval=STEP, variance=1.0)

# Each term is a product of sites, given by their offsets from i.
TERMS = [
    (),
    *((k,) for k in range(-2, 3)),
    *((k, k + apart) for apart in range(3) for k in range(-2, 3 - apart)),
]
TRUE = {(): 8.0, (0,): -1.0, (-2, -1): -1.0, (-1, 1): 1.0}


def terms(x: Tensor) -> Tensor:
    """Every term but the constant at every site, along a new first dimension."""
    near = torch.stack([x.roll(-offset, -1) for offset in range(-2, 3)])
    return torch.cat([near, near * near, near[:-1] * near[1:], near[:-2] * near[2:]])


class Polynomial(nn.Module):
    """xᵢ′ as a weighted sum of the terms.

    The terms differ in size and are correlated, which would slow Adam down. So the parameters
    weight combinations of them that are uncorrelated and of unit size over the observations.
    """

    def __init__(self, observed: Tensor) -> None:
        super().__init__()
        samples = terms(observed).flatten(1)
        samples = torch.cat([torch.ones_like(samples[:1]), samples])
        moments = samples @ samples.T / samples.shape[1]
        self.register_buffer("whitening", torch.linalg.cholesky(moments, upper=True).inverse())
        self.weights = nn.Parameter(observed.new_zeros(len(TERMS)))

    @property
    def coefficients(self) -> Tensor:
        """The weight of each of `TERMS`."""
        return self.whitening @ self.weights

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        coefficients = self.coefficients.to(x)
        return coefficients[0] + torch.tensordot(coefficients[1:], terms(x), 1)


def localized(analysis: nn.Module, half_width: float) -> nn.Module:
    """`analysis` at each site of the ring."""
    taper = etpf.gaspari_cohn(torch.arange(SITES), half_width=half_width, period=SITES)
    return etpf.Localized(analysis, taper)


@functools.cache
def score(dynamics: nn.Module) -> float:
    """The RMSE of the local ESRF on fresh data."""
    model = etpf.Filter(dynamics, LIKELIHOOD, localized(etpf.Inflated(etpf.ESRF(), 1.02), 7.3))
    return filter_rmse(model, *data(series=1, rows=700, members=20, seed=SCORING_SEED))


def learn(method: str, seed: int, directory: Path | None = None, epochs: int = 3) -> Scores:
    """The coefficients' error in the Euclidean norm, and the RMSE beside the true model's."""
    particles, observations = data(series=16, rows=310, members=20, seed=seed)
    field = Polynomial(observations.values)
    noise = etpf.GaussianNoise(etpf.Positive(20.0))
    dynamics = etpf.ODEDynamics(field, STEP, "rk4", noise)
    model = etpf.Filter(dynamics, LIKELIHOOD, localized(analysis_for(method), 3.0))
    optimizer, state = adam((field, 0.7), (noise, 0.2)), model.init(particles.float(), seed=seed)
    train(
        model,
        state,
        observations,
        optimizer,
        epochs=epochs,
        window=10,
        burn_in=10,
        batch_size=2,
        decay=0.003,
        directory=directory,
    )
    error = field.coefficients - torch.tensor([TRUE.get(term, 0.0) for term in TERMS])
    rmse, true_rmse = score(etpf.ODEDynamics(field, STEP, "rk4")), score(TRUTH)
    return {
        "coefficient error": error.norm().item(),
        "RMSE": rmse,
        "true model": true_rmse,
        "ratio": rmse / true_rmse,
    }


if __name__ == "__main__":
    report(learn, parser_for(__doc__).parse_args())
