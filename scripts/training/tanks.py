"""Learn the cascaded tanks from one record, and simulate the other from its pump's voltages.

A pump fills an upper tank, which drains into a lower one. Both can overflow, and only the lower
level is read, every 4 s. The file is `dataBenchmark.csv` of Schoukens, Mattsson, Wigren and Noël,
doi:10.4121/12960104. The first 50 readings of a record set the state, and the other 974 are scored.
The model's form and every setting were chosen on the training record, `Est`.
"""

import functools
from pathlib import Path

import torch
from common import SCORING_SEED, Scores, adam, analysis_for, parser_for, report, train
from torch import Tensor, nn

import torch_etpf as etpf

FULL = 10.0  # the reading of a full tank, in volts
GIVEN = 50
# Forecasts over one step hardly test a simulator, so training sees every 16th reading of a piece.
STRIDE, ROWS, PIECES, MEMBERS = 16, 12, 32, 32
# Learned variances suit short forecasts. These make the filter lean on the model.
SENSOR_VARIANCE, MODEL_VARIANCE = 0.04, 3e-6


class Tanks(nn.Module):
    """Torricelli's law for two levels, as shares of the height. It takes a step for each input."""

    def __init__(self) -> None:
        super().__init__()
        self.rates = etpf.Positive(torch.tensor([0.05, 0.05]))
        self.inflow = etpf.Positive(1.0)
        self.caught = etpf.Positive(0.5)  # how much of the upper overflow lands in the lower tank
        self.pump = etpf.Positive(0.8)  # the flow at 3 V
        self.gain = nn.Parameter(torch.tensor(0.0, dtype=torch.float64))

    def forward(self, t: Tensor, x: Tensor, inputs: Tensor) -> Tensor:
        upper, lower = x.unbind(-1)
        (first, second), inflow, caught = self.rates.value, self.inflow.value, self.caught.value
        pumped = self.pump.value + (1 + self.gain) / 4 * (inputs - 3)
        for flow in pumped.clamp_min(0).unsqueeze(-2).unbind(-1):
            drained, lost = (level.clamp_min(1e-6).sqrt() for level in (upper, lower))
            upper = upper + first * (flow - drained)
            spilled = (upper - 1).relu()
            upper = upper - spilled
            lower = (lower + second * (inflow * drained - lost) + caught * spilled).clamp_max(1)
        return torch.stack([upper, lower], -1)


class Sensor(nn.Module):
    """Two straight lines that meet at a knee. A full tank reads 10 V."""

    def __init__(self) -> None:
        super().__init__()
        self.slopes = etpf.Positive(torch.tensor([FULL, FULL]))
        self.knee = etpf.Positive(2 / 3)

    def forward(self, x: Tensor) -> Tensor:
        level, (low, high) = x[..., 1:], self.slopes.value
        return FULL - high * (1 - level) + (high - low) * (self.knee.value - level).relu()


def record(path: Path, name: str) -> etpf.Observations:
    """The record `"Est"` or `"Val"`."""
    return etpf.read_observations(path, time=False, columns=[f"y{name}"], inputs=[f"u{name}"])


def pieces(whole: etpf.Observations) -> etpf.Observations:
    """Overlapping pieces of a record, with a row every `STRIDE` steps and the inputs since."""
    starts = torch.linspace(0, len(whole) - 1 - STRIDE * ROWS, PIECES).long()
    rows = STRIDE * torch.arange(ROWS + 1)
    places = rows.unsqueeze(-1) + starts
    before = (places.unsqueeze(-1) + torch.arange(-STRIDE, 0)).clamp_min(0)
    return etpf.Observations(rows, whole.values[places], inputs=whole.inputs[before, 0])


@torch.no_grad()
def simulation(model: etpf.Filter, whole: etpf.Observations) -> Tensor:
    """The mean readings after the first 50, from the inputs alone and without model noise."""
    tanks, noise = model.dynamics.transition, model.dynamics.noise
    # A voltage acts in the step after its row.
    times, inputs = torch.arange(len(whole)), whole.inputs.roll(1, 0)
    given = etpf.Observations(times[:GIVEN], whole.values[:GIVEN], inputs=inputs[:GIVEN])
    stepwise = etpf.Filter(etpf.MapDynamics(tanks, noise=noise), model.likelihood, model.analysis)
    generator = torch.Generator().manual_seed(SCORING_SEED)
    particles = torch.rand(200, 2, generator=generator, dtype=torch.float64)
    state = stepwise(stepwise.init(particles, seed=SCORING_SEED), given).state
    quiet = etpf.Filter(etpf.MapDynamics(tanks), model.likelihood)
    run = quiet.forecast(state, times[GIVEN:], inputs[GIVEN:], keep=["predicted_mean"])
    return run.predicted_mean


def simulation_rmse(model: etpf.Filter, whole: etpf.Observations) -> float:
    """The benchmark's score, in volts."""
    return (simulation(model, whole) - whole.values[GIVEN:]).square().mean().sqrt().item()


def build(method: str) -> etpf.Filter:
    """The untrained filter, which takes `STRIDE` steps from row to row."""
    dynamics = etpf.MapDynamics(Tanks(), STRIDE, etpf.GaussianNoise(MODEL_VARIANCE))
    likelihood = etpf.GaussianLikelihood(SENSOR_VARIANCE, operator=Sensor())
    return etpf.Filter(dynamics, likelihood, analysis_for(method))


def trained(
    whole: etpf.Observations,
    method: str,
    seed: int,
    directory: Path | None = None,
    epochs: int = 80,
) -> etpf.Filter:
    """The filter after training on one record. A piece starts from any two levels."""
    model = build(method)
    torch.manual_seed(seed)
    state = model.init(torch.rand(PIECES, MEMBERS, 2, dtype=torch.float64), seed=seed)
    train(
        model,
        state,
        pieces(whole),
        adam((model, 0.05)),
        epochs=epochs,
        window=4,
        burn_in=2,
        decay=0.1,
        directory=directory,
    )
    return model


def learn(path: Path, method: str, seed: int, directory: Path | None = None) -> Scores:
    """The simulation's RMSE on the training record and on the test record."""
    training = record(path, "Est")
    model = trained(training, method, seed, directory)
    return {
        "training RMSE": simulation_rmse(model, training),
        "test RMSE": simulation_rmse(model, record(path, "Val")),
    }


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("path", type=Path, help="the benchmark's table")
    options = parser.parse_args()
    report(functools.partial(learn, options.path), options)
