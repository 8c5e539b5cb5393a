from types import SimpleNamespace

import numpy as np
import pytest

import torch_etpf as etpf
from tests.manual import executed
from tests.oracles import kalman_update

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def page():
    return SimpleNamespace(**executed("example-sensors.md"))


@pytest.fixture(scope="module")
def exact(page):
    """The Kalman filter's RMSE and spread, as means over the rows."""
    identity = np.eye(page.SIDE**2)
    noise = page.sources(identity).T @ page.sources(identity)
    mean, covariance, scores = np.zeros(len(identity)), 9 * noise, []
    for row in page.observations:
        forecast = page.drift(mean), page.drift(page.drift(covariance).T) + noise
        design, errors = page.read(identity, row.inputs.numpy()).T, 0.1 * np.eye(page.SENSORS)
        mean, covariance, _ = kalman_update(*forecast, row.values, design, errors)
        scores.append([np.mean((mean - row.truth.numpy()) ** 2), covariance.diagonal().mean()])
    return np.sqrt(scores).mean(0)


def test_the_default_is_within_a_tenth_of_the_kalman_filter(page, exact):
    assert exact[0] < page.run.rmse.mean() < 1.1 * exact[0]
    assert page.run.variance.mean(-1).sqrt().mean().item() == pytest.approx(exact[1], rel=0.15)
    assert page.pictures == ["example-sensors.png"]


def test_so_is_the_local_esrf(page, exact):
    model = etpf.Filter(page.dynamics, page.likelihood, etpf.Localized(etpf.ESRF(), page.taper))
    assert model(model.init(page.start[1:]), page.observations).rmse.mean() < 1.1 * exact[0]
