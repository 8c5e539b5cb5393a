"""What a training shows in TensorBoard, and the page about `fit`."""

import numpy as np
import pytest
import torch

import torch_etpf as etpf
from tests.manual import executed
from tests.monitoring.support import curve, read_logs, tags
from tests.training.problems import DOUBLE, Encoder, linear_data, linear_filter, listed
from torch_etpf.monitoring import images


def test_the_loss_comes_first_and_a_network_has_one_curve_for_each_tensor(tmp_path):
    dynamics = etpf.MapDynamics(etpf.NeuralField(1), noise=etpf.GaussianNoise(etpf.Positive(1.0)))
    model = etpf.Filter(dynamics, etpf.GaussianLikelihood(1.0), etpf.ESRF())
    options = {"epochs": 2, "window": 2, "burn_in": 1, "validation": listed([4, 3])}
    result = etpf.fit(model, Encoder(), listed([7, 5]), directory=tmp_path, **options)
    found = sorted(tags(tmp_path))
    assert found[:4] == ["fit/loss", "fit/loss_held_out", "fit/predictions", "health/chi_squared"]
    assert sum(tag.startswith("parameters/") for tag in found) == len([*model.parameters()]) + 1
    assert "parameters/state.gain" in found
    assert curve(tmp_path, "fit/loss")[1][-1] == pytest.approx(result.loss[3:].mean().item())
    np.testing.assert_allclose(
        curve(tmp_path, "fit/loss_held_out")[1], result.validation_loss, 1e-6
    )


def test_the_health_curves_are_means_over_the_real_rows(tmp_path):
    model, runs = linear_filter(), []

    def loss(run):
        runs.append(run)
        return -run.log_likelihood.mean()

    state, series = model.init(torch.randn(12, 1, dtype=DOUBLE)), listed([5, 2])
    etpf.fit(model, state, series, loss=loss, validation=series, directory=tmp_path)
    for group, run in zip(("health", "validation"), runs, strict=True):
        for name in ("chi_squared", "effective_size", "spread"):
            values = getattr(run, name)
            expected = torch.cat([values[:, 0], values[:2, 1]]).mean().item()
            assert curve(tmp_path, f"{group}/{name}")[1].item() == pytest.approx(expected)


def test_the_picture_shows_held_out_rows_one_ahead_and_then_a_free_forecast(tmp_path, monkeypatch):
    drawn, draw = [], images.prediction
    monkeypatch.setattr(images, "prediction", lambda *a: drawn.append(draw(*a)) or drawn[-1])
    state, rows = linear_data(series=(), rows=12, members=2000)
    rows = etpf.Observations(rows.times, rows.values + 3)
    model = linear_filter(0.9, etpf.ESRF())
    frozen = torch.optim.SGD(model.parameters(), 0.0)
    etpf.fit(model, state, rows[:3], frozen, validation=rows[3:], directory=tmp_path)
    mean, variance, exact = 0.0, 1.0, []
    for row, value in enumerate(rows.values[:, 0].tolist()):
        mean, variance = 0.9 * mean, 0.81 * variance + 0.5
        exact.append(mean)
        if row < 9:
            mean, variance = (
                mean + variance / (variance + 1) * (value - mean),
                1 / (1 + 1 / variance),
            )
    ahead, free, readings = drawn[-1].axes[0].lines
    np.testing.assert_allclose(ahead.get_ydata(), exact[3:9], atol=0.15)
    np.testing.assert_allclose(free.get_ydata(), exact[8:], atol=0.15)
    assert readings.get_ydata().tolist() == rows.values[3:, 0].tolist()


def test_a_likelihood_that_cannot_draw_gets_a_note_for_a_picture(tmp_path):
    model = linear_filter()
    model.likelihood = etpf.DensityLikelihood(lambda y, x: -(x - y).square().sum(-1))
    etpf.fit(model, *linear_data(series=(), rows=2), directory=tmp_path)
    (note,) = read_logs(tmp_path).Tensors("fit/predictions_missing")
    assert b"can draw observations" in note.tensor_proto.string_val[0]


def test_a_folder_changes_no_result(tmp_path):
    def losses(directory):
        torch.manual_seed(0)
        model, data = linear_filter(dropout=0.2), listed([5, 3])
        return etpf.fit(model, Encoder(), data, epochs=3, burn_in=1, directory=directory).loss

    assert losses(tmp_path).equal(losses(None))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::torch_etpf.FilterWarning")
def test_the_page_about_fit():
    page = executed("fit.md")
    assert page["result"].validation_loss.min() < page["result"].validation_loss[0]
    assert page["model"].dynamics.vector_field.rate.value.item() == pytest.approx(0.5, abs=0.15)
    assert page["loaded"].head.weight.equal(page["encoder"].head.weight)
