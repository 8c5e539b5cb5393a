"""docs/example-bucket.md against a grid over its two constants."""

import numpy as np
import pytest
from scipy import stats

from tests.manual import executed

pytestmark = pytest.mark.slow


def on_a_grid(rain, flows):
    """The two constants' posterior means and deviations. The model has no noise of its own."""
    constants = np.stack(np.meshgrid(np.linspace(0.5, 0.7, 150), np.linspace(0.3, 0.55, 150)))
    runoff, drainage = constants
    stores = np.stack([np.full_like(runoff, 10), np.full_like(runoff, 2)])
    log_posterior = stats.lognorm.logpdf(drainage, 0.7, scale=np.exp(-1))

    def slope(stores, rain):
        seepage = drainage * stores[0] ** 1.5 / 10
        return np.stack([runoff * rain - seepage, seepage - stores[1] / 2])

    for today, flow in zip(rain, flows, strict=True):
        for _ in range(2):
            stores = stores + 0.5 * slope(stores + 0.25 * slope(stores, today), today)
        log_posterior += stats.norm.logpdf(np.log(flow), np.log(stores[1] / 2), 0.1)
    weights = np.exp(log_posterior - log_posterior.max()).ravel()
    points = constants.reshape(2, -1)
    return np.average(points, 1, weights), np.sqrt(np.cov(points, aweights=weights).diagonal())


def over_seeds(page, count):
    """Each run's miss of the grid's mean, and its own deviation, in the grid's deviations."""
    mean, deviation = on_a_grid(page["rain"][:, 0], page["flows"].values[:, 0].numpy())
    members = np.stack([page["first_members"](200, np.random.default_rng(n)) for n in range(count)])
    run = page["model"](page["model"].init(members, seed=list(range(count))), page["flows"])
    misses = (run.mean[-1, :, 2:].numpy() - mean) / deviation
    return misses, run.variance[-1, :, 2:].sqrt().numpy() / deviation


def test_the_constants_agree_over_seeds_and_with_a_grid():
    page = executed("example-bucket.md")
    assert page["pictures"] == ["example-bucket.png"]
    misses, stated = over_seeds(page, 8)
    assert (np.abs(misses) < stated).all()
    assert (misses.std(0) < 0.5 * stated.mean(0)).all()
    np.testing.assert_allclose(stated.mean(0), 1, atol=0.15)
