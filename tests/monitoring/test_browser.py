import pytest

import torch_etpf as etpf
from tests.monitoring import browser
from tests.monitoring.support import setting
from tests.training.problems import linear_data, linear_filter


@pytest.mark.slow
@pytest.mark.skipif(browser.CHROMIUM is None, reason="Chromium is not on the PATH")
def test_tensorboard_shows_curves_charts_images_and_the_sweep(tmp_path):
    pytest.importorskip("playwright", reason="playwright is not installed")
    model, state, observations = setting(30)
    for name in ("first method", "second method"):
        with etpf.TensorBoardLogger(tmp_path / name) as logger:
            model(state, observations, [logger])
    settings = {"first method": {"scale": 0.375}, "second method": {"inflation": 1.125}}
    etpf.log_sweep(tmp_path, settings, {name: {"rmse": 0.8125} for name in settings})
    expected = {
        "timeseries": ["average/analysis_rmse", "first method", "second method"],
        "custom_scalars": ["Forecast RMSE, analysis RMSE, spread", "Matches (6)"],
        "images": ["state/trajectory", "health/rank_histogram"],
        "hparams": ["0.375", "1.125", "0.8125"],
    }
    with browser.served(tmp_path, runs=2) as address, browser.opened(address) as page:
        for tab, texts in expected.items():
            page.goto(f"{address}#{tab}")
            for text in texts:
                page.get_by_text(text).filter(visible=True).first.wait_for()
        assert page.locator("tf-image-loader").count() == 4


@pytest.mark.slow
@pytest.mark.skipif(browser.CHROMIUM is None, reason="Chromium is not on the PATH")
def test_a_training_opens_on_its_loss_predictions_and_health(tmp_path):
    pytest.importorskip("playwright", reason="playwright is not installed")
    held_out = linear_data(seed=1)
    etpf.fit(linear_filter(), *linear_data(), epochs=2, validation=held_out, directory=tmp_path)
    with browser.served(tmp_path, runs=1) as address, browser.opened(address, 1900, 1400) as page:
        page.goto(address)
        for text in ("fit/predictions", "health/chi_squared", "health/effective_size"):
            page.get_by_text(text).filter(visible=True).first.wait_for()
        assert page.locator("card-view").first.inner_text().split()[:2] == ["fit", "/loss"]
        assert not page.get_by_text("parameters/").filter(visible=True).count()
