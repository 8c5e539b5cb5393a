"""An angle's scores equal those of its unwrapped twin."""

import math
from dataclasses import replace

import pytest
import torch

import torch_etpf as etpf
from torch_etpf.filtering.scoring.results import DEFAULT_RESULTS
from torch_etpf.filtering.scoring.scores import score

NAMES = [*DEFAULT_RESULTS, "forecast_mean", "particles"]


def wrap(angles):
    return (angles + math.pi) % math.tau - math.pi


def wrap_last(values):
    return torch.cat([values[..., :-1], wrap(values[..., -1:])], -1)


def assert_twins(found, twin, tolerance=1e-10):
    for name in ("variance", "spread", "rmse", "forecast_rmse", "crps", "ranks"):
        torch.testing.assert_close(found[name], twin[name], atol=tolerance, rtol=0, equal_nan=True)
    for name in ("mean", "forecast_mean", "particles"):
        torch.testing.assert_close(found[name], wrap_last(twin[name]), atol=tolerance, rtol=0)
    offsets = [one["quantiles"] - one["mean"].unsqueeze(-2) for one in (found, twin)]
    torch.testing.assert_close(*offsets, atol=tolerance, rtol=0)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 1e-5)])
def test_cycles(weighted, dtype, tolerance):
    generator = torch.Generator().manual_seed(0)

    def randn(*shape):
        return torch.randn(shape, generator=generator, dtype=dtype)

    twins, circles = [], []
    for number, centre in enumerate([3.0, 3.2, -3.1, 0.0, 9.5], 1):
        before, after = (
            etpf.Ensemble(centre + 0.4 * randn(3, 25, 2), randn(3, 25) if weighted else None)
            for _ in range(2)
        )
        truth = centre + 0.4 * randn(2) * (math.nan if number == 4 else 1)
        row = etpf.Observation(number, [math.nan], truth)
        twins.append(etpf.Cycle(number, row, before, after, randn(3), {}, None))
        circles.append(
            replace(
                twins[-1],
                observation=replace(row, truth=truth + truth.new_tensor([0, number * math.tau])),
                forecast=before.with_particles(wrap_last(before.particles)),
                analysis=after.with_particles(wrap_last(after.particles)),
                layout=etpf.Layout(angles=(1,)),
            )
        )
    assert_twins(*(score(cycles, NAMES, [0.05, 0.9]) for cycles in (circles, twins)), tolerance)


@pytest.mark.parametrize("lag", [None, 2])
def test_runs(lag):
    likelihood = etpf.GaussianLikelihood(0.5, operator=lambda x: x[..., :1])
    generator = torch.Generator().manual_seed(0)
    members = 0.3 * torch.randn(30, 2, generator=generator, dtype=torch.float64)
    turn, times = members.new_tensor([0, 1.0]), torch.arange(1.0, 9, dtype=torch.float64)
    rows = etpf.Observations(times, torch.zeros(8), times[:, None] * turn)
    runs = []
    for kind, keep_in in (("angle", wrap_last), ("real", torch.clone)):
        dynamics = etpf.MapDynamics(lambda t, x, keep_in=keep_in: keep_in(x + turn))
        components = {"speed": "real", "heading": kind}
        model = etpf.Filter(dynamics, likelihood, etpf.ImportanceWeighting(), components=components)
        model = model if lag is None else etpf.FixedLagSmoother(model, lag)
        runs.append(model(model.init(members), rows, keep=NAMES, quantiles=[0.05, 0.9]))
    assert_twins(*map(vars, runs))
    assert [run.angles for run in runs] == [(1,), ()]
    assert "mean_heading" in runs[0].to_pandas()
