import copy
import gc
import io
import pickle
import threading
import weakref
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import torch
from matplotlib.figure import Figure
from matplotlib.image import imread

import torch_etpf as etpf
from tests.monitoring.support import curve, damped, read_logs, setting, tags
from torch_etpf.filtering.scoring.results import SCORES
from torch_etpf.monitoring import logger as logger_module
from torch_etpf.monitoring import report
from torch_etpf.monitoring.charts import CHARTS

RMSE = "rmse/analysis"


def assert_logged(folder, tag, expected, steps):
    found, values = curve(folder, tag)
    assert found == list(steps)
    np.testing.assert_allclose(values, expected[np.array(found) - 1], rtol=1e-5)


def thinned(values):
    return torch.cat([values[:1000], values[1000:].view(-1, 10).mean(1)])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_curves_are_the_runs_results(tmp_path, dtype):
    model, state, observations = setting(1100, dtype=dtype)
    with torch.device("meta"), etpf.TensorBoardLogger(tmp_path, names=["u", "v"]) as logger:
        run = model(state, observations, [logger], quantiles=(0.95,))
    assert_logged(tmp_path, RMSE, run.rmse, range(1, 1101))
    for tag, expected in {
        "rmse/forecast": run.forecast_rmse,
        "health/spread": run.spread,
        "health/chi_squared": run.chi_squared,
        "health/effective_size": run.effective_size,
        "skill/crps": run.crps,
        "skill/log_likelihood": run.log_likelihood,
        "state/v/q95": run.quantiles[:, 0, 1],
    }.items():
        steps, values = curve(tmp_path, tag)
        assert steps == [*range(1, 1001), *range(1010, 1101, 10)]
        np.testing.assert_allclose(values, thinned(expected), rtol=1e-5, atol=1e-6)
    steps, averages = curve(tmp_path, "average/analysis_rmse")
    expected = torch.stack([run.rmse[max(step - 500, 0) : step].mean() for step in range(1, 1101)])
    np.testing.assert_allclose(averages, thinned(expected), rtol=1e-5)
    for tag in ("state/trajectory", "health/rank_histogram"):
        width, height, png = read_logs(tmp_path).Tensors(tag)[-1].tensor_proto.string_val
        image = imread(io.BytesIO(png))
        assert image.shape[:2] == (int(height), int(width)) == (215, 300)
        assert (image[..., 2] - image[..., 0] > 0.1).mean() > 0.05  # something blue is drawn


def test_every_score_has_a_described_curve(tmp_path):
    model, state, observations = setting(2)
    model(state, observations, [etpf.TensorBoardLogger(tmp_path)])
    for name in SCORES:
        chart = CHARTS[name]
        for tag in filter(None, (chart.tag, chart.average)):
            assert chart.description in read_logs(tmp_path).SummaryMetadata(tag).summary_description


def test_a_given_stride_thins_all_but_the_rmse(tmp_path):
    model, state, observations = setting(20)
    run = model(state, observations, [etpf.TensorBoardLogger(tmp_path, every=7)])
    assert_logged(tmp_path, RMSE, run.rmse, range(1, 21))
    steps, spread = curve(tmp_path, "health/spread")
    assert steps == [7, 14]
    np.testing.assert_allclose(spread, run.spread[:14].view(2, 7).mean(1), rtol=1e-6)


def test_a_period_in_the_data_draws_no_trend(tmp_path):
    model, state, _ = setting(1)
    times = torch.arange(1.0, 111.0, dtype=torch.float64)
    wave = torch.sin(2 * torch.pi * times / 11.1)[:, None].expand(-1, 2)
    logger = etpf.TensorBoardLogger(tmp_path, every=11, images=False)
    run = model(state, etpf.Observations(times, wave), [logger], quantiles=[0.5])
    assert np.ptp(curve(tmp_path, "state/x0/q50")[1]) < 0.3 < 1 < np.ptp(run.quantiles.numpy())


def test_rows_without_a_value_do_not_dilute_a_mean(tmp_path):
    model, state, rows = setting(8, (2,))
    values = rows.values.clone()
    values[1::2, 0] = torch.nan
    logger = etpf.TensorBoardLogger(tmp_path, every=4, entry_names=["gaps", "whole"], images=False)
    run = model(state, etpf.Observations(rows.times, values), [logger])
    for name, tag in [("log_likelihood", "skill"), ("effective_size", "health")]:
        expected = getattr(run, name)[::2, 0].view(2, 2).mean(1)
        np.testing.assert_allclose(curve(tmp_path / "gaps", f"{tag}/{name}")[1], expected, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("seconds_to_draw", "steps"), [(0, [3, 6, 9, 12]), (4, [3, 11, 12])])
def test_slow_images_are_drawn_less_often(tmp_path, monkeypatch, seconds_to_draw, steps):
    now, draw = [0.0], report.Report.draw

    def slow(self):
        draw(self)
        now[0] += seconds_to_draw

    monkeypatch.setattr(logger_module, "time", SimpleNamespace(time=lambda: now[0]))
    monkeypatch.setattr(report.Report, "draw", slow)
    model, state, observations = setting(12)
    with etpf.TensorBoardLogger(tmp_path) as logger:
        for row in observations:
            now[0] += 10
            state, cycle = model.step(state, row)
            logger(state, cycle)
    assert [event.step for event in read_logs(tmp_path).Tensors("state/trajectory")] == steps


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_a_used_logger_holds_no_thread_or_file_and_a_copy_goes_on(tmp_path, copied):
    model, state, observations = setting(10)
    threads, logger = set(threading.enumerate()), etpf.TensorBoardLogger(tmp_path)
    halfway = model(state, observations[:5], [logger]).state
    assert set(threading.enumerate()) <= threads
    assert not [file for file in psutil.Process().open_files() if str(tmp_path) in file.path]
    logger.close()
    model(halfway, observations[5:], [copied(logger)])
    assert_logged(tmp_path, RMSE, model(state, observations).rmse, range(1, 11))


def test_a_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(ValueError, match=r"Cannot write logs to .*taken"):
        etpf.TensorBoardLogger(tmp_path / "taken")
    model, state, observations = setting(2)
    with pytest.raises(OSError, match="taken"):
        model(state, observations, [etpf.TensorBoardLogger(tmp_path, entry_names=["taken"])])


def test_without_a_truth_the_health_curves_show_a_lost_filter(tmp_path):
    model, state, observations = setting(60)
    values = observations.values.clone()
    values[4] = torch.nan
    values[30:] += 20 * (-1) ** torch.arange(30)[:, None]
    with etpf.TensorBoardLogger(tmp_path) as logger, pytest.warns(etpf.FilterWarning):
        model(state, etpf.Observations(observations.times, values), [logger])
    steps, chi_squared = curve(tmp_path, "health/chi_squared")
    assert 5 not in steps
    assert chi_squared[:29].mean() < 2 < 50 < chi_squared[29:].mean()
    assert "state/trajectory" in tags(tmp_path)
    assert RMSE not in tags(tmp_path)


def second_entry_fails(t, x):
    return damped(t, x) * x.new_tensor([1, torch.nan if t >= 5 else 1, 1])[:, None, None]


@pytest.mark.slow
def test_a_batch_is_the_mean_of_its_live_entries_or_a_run_for_each(tmp_path):
    model, state, observations = setting(10, (3,), second_entry_fails)
    together = etpf.TensorBoardLogger(tmp_path / "mean")
    with together, etpf.TensorBoardLogger(tmp_path, entry_names=["a", "b", "c"]) as apart:
        run = model(state, observations, [together, apart], on_failure="continue")
    assert_logged(tmp_path / "mean", RMSE, run.rmse.nanmean(1), range(1, 11))
    assert_logged(
        tmp_path / "mean", "rmse/worst_entry", run.rmse.nan_to_num().amax(1), range(1, 11)
    )
    assert_logged(tmp_path / "mean", "health/failed_entries", np.ones(10), range(6, 11))
    assert_logged(tmp_path / "b", RMSE, run.rmse[:, 1], range(1, 6))
    assert_logged(tmp_path / "c", RMSE, run.rmse[:, 2], range(1, 11))


def test_one_series_may_serve_a_whole_batch(tmp_path):
    model, _, observations = setting(5)
    with etpf.TensorBoardLogger(tmp_path) as logger:
        run = model(model.init(torch.randn(2, 3, 8, 2)), observations, [logger])
    assert_logged(tmp_path, RMSE, run.rmse.mean((1, 2)), range(1, 6))


@pytest.mark.parametrize("same_logger", [False, True])
def test_a_resumed_run_shows_no_cycle_twice(tmp_path, same_logger):
    model, state, observations = setting(40)
    logger = etpf.TensorBoardLogger(tmp_path)
    saved = model(state, observations[:15], [logger]).state
    model(saved, observations[15:30], [logger])
    if not same_logger:
        (file,) = tmp_path.iterdir()
        file.write_bytes(file.read_bytes()[:-7])  # killed in the middle of a record
        logger = etpf.TensorBoardLogger(tmp_path)
    model(saved, observations[15:], [logger])
    whole = model(state, observations)
    assert_logged(tmp_path, RMSE, whole.rmse, range(1, 41))
    assert_logged(tmp_path, "health/spread", whole.spread, range(1, 41))


@pytest.mark.parametrize("error", [KeyboardInterrupt, etpf.NumericalError("broken")])
def test_a_run_that_stops_keeps_its_logs(tmp_path, error):
    def transition(t, x):
        if t >= 7:
            raise error
        return x

    model, state, observations = setting(20, transition=transition)
    with pytest.raises((KeyboardInterrupt, etpf.NumericalError)) as caught:
        model(state, observations, [etpf.TensorBoardLogger(tmp_path)])
    assert_logged(tmp_path, RMSE, caught.value.run.rmse, range(1, 8))


def test_ctrl_c_within_a_flush_neither_loses_nor_doubles_a_cycle(tmp_path, monkeypatch):
    def interrupted(*arguments):
        monkeypatch.undo()
        raise KeyboardInterrupt

    model, state, observations = setting(10)
    monkeypatch.setattr(report.Report, "_add_thinned", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught, etpf.TensorBoardLogger(tmp_path) as logger:
        model(state, observations, [logger])
    assert_logged(tmp_path, RMSE, caught.value.run.rmse, range(1, len(caught.value.run) + 1))


def test_curves_appear_while_live_data_arrive(tmp_path, monkeypatch):
    monkeypatch.setattr(logger_module, "_MAX_SECONDS", 0.0)
    model, state, observations = setting(4)
    logger = etpf.TensorBoardLogger(tmp_path)
    for number, row in enumerate(observations, 1):
        state, cycle = model.step(state, replace(row, truth=None) if number == 3 else row)
        logger(state, cycle)
        assert curve(tmp_path, "health/spread")[0][-1] == number
    assert curve(tmp_path, RMSE)[0] == [1, 2, 4]


@pytest.mark.slow
def test_the_logger_holds_few_cycles_and_no_graph(tmp_path, monkeypatch):
    def alive(model, state, observations):
        logger, references = etpf.TensorBoardLogger(tmp_path), []
        for row in observations:
            state, cycle = model.step(state.detach(), row)
            logger(state, cycle)
            references.append(weakref.ref(cycle.analysis.particles))
        del state, cycle
        gc.collect()
        return sum(reference() is not None for reference in references)

    monkeypatch.setattr(logger_module, "_MAX_NUMBERS", 500)
    assert alive(*setting(40)) < 10
    gain = torch.tensor(0.9, requires_grad=True)
    assert alive(*setting(5, transition=lambda t, x: gain * x)) == 0


def test_own_scalars_and_figures(tmp_path):
    with copy.deepcopy(etpf.TensorBoardLogger(tmp_path)) as logger:
        logger.add_scalar("train/loss", torch.tensor(0.5, requires_grad=True), 3)
        logger.add_figure("figure", Figure(figsize=(1, 1)))
    assert curve(tmp_path, "train/loss") == ([3], [0.5])
    assert "figure" in tags(tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": ["u"]}, "1 names for a state of 2"),
        ({"entry_names": ["a", "b"]}, "2 entry_names for a batch of 1"),
        ({"entry_names": ["a", "a"]}, "different names"),
        ({"entry_names": ["../a"]}, "must be a folder within"),
        ({"every": 0}, "every must"),
        ({"quantiles": [5]}, "between 0 and 1"),
    ],
)
def test_an_error_names_its_cause(tmp_path, options, message):
    model, state, observations = setting(2)
    with pytest.raises(ValueError, match=message):
        model(state, observations, [etpf.TensorBoardLogger(tmp_path, **options)])


def test_own_scalars_outlive_a_restart(tmp_path):
    model, state, observations = setting(5)
    with etpf.TensorBoardLogger(tmp_path, images=False) as logger:
        for epoch in (1, 2, 3):
            model(state, observations, [logger])
            logger.add_scalar("loss", 1 / epoch, epoch)
    assert curve(tmp_path, "loss")[0] == [1, 2, 3]
    assert curve(tmp_path, RMSE)[0] == [1, 2, 3, 4, 5]
