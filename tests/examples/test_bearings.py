"""docs/example-bearings.md against a large bootstrap filter."""

import numpy as np
import pytest
from scipy import special, stats

import torch_etpf as etpf
from tests.manual import executed

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torch_etpf.FilterWarning")]
COMPARED = 6


def bootstrap(rows, noise, rng, size=20_000):
    """One run's mean and deviation of the position, and its log-likelihood. NaN is missing."""
    x = rng.normal([-12, 5, 0, -0.3], [1, 1, 0.05, 0.05], (size, 4))
    means, deviations, total = [], [], 0.0
    for distance, bearing in rows:
        x[:, :2] += x[:, 2:]
        x += rng.standard_normal(x.shape) @ np.linalg.cholesky(noise).T
        place = x[:, 0] + 1j * x[:, 1]
        scores = stats.norm.logpdf(np.angle(place * np.exp(-1j * bearing)), 0, 0.03)
        if not np.isnan(distance):
            scores += stats.norm.logpdf(distance, abs(place), 0.3)
        total += special.logsumexp(scores) - np.log(size)
        weights = special.softmax(scores)
        means.append(weights @ x[:, :2])
        deviations.append(np.sqrt(weights @ (x[:, :2] - means[-1]) ** 2))
        x = x[np.searchsorted(weights.cumsum()[:-1], (np.arange(size) + rng.uniform()) / size)]
    return np.array(means), np.array(deviations), total


def lost(run, truth):
    """How many runs are ever off by more than six of their own deviations."""
    scores = ((run.mean - truth).abs() / run.variance.sqrt())[..., :2]
    return int((scores.amax((0, 2)) > 6).sum())


def rerun(page, likelihood, values):
    model = etpf.Filter(page["dynamics"], likelihood)
    rows = etpf.Observations(page["observations"].times, values)
    return model(model.init(page["start"][: values.shape[1], 1:]), rows)


@pytest.mark.parametrize("ranges", [True, False])
def test_no_run_is_lost(ranges):
    page = executed("example-bearings.md")
    run, values = page["run"], page["observations"].values.numpy().copy()
    rng = np.random.default_rng(1)
    assert page["pictures"] == ["example-bearings.png"]
    assert (page["truth"][-1, :, 1] < 0).double().mean() > 0.9
    if not ranges:
        values[..., 0] = np.nan
        run = rerun(page, page["likelihood"], values)
    assert lost(run, page["truth"]) == 0
    references = [bootstrap(values[:, k], page["accelerations"], rng) for k in range(COMPARED)]
    means, deviations, totals = (np.stack(column, -1) for column in zip(*references, strict=True))
    own = [one[:, :COMPARED, :2].mT.numpy() for one in (run.mean, run.variance.sqrt())]
    gaps = run.log_likelihood.sum(0)[:COMPARED].numpy() - totals
    assert np.sqrt(np.mean(((own[0] - means) / deviations) ** 2)) < (0.15 if ranges else 0.35)
    assert np.mean(own[1] / deviations) == pytest.approx(1, abs=0.1)
    assert abs(gaps).mean() < 0.5


def test_without_the_period_some_are():
    page = executed("example-bearings.md")
    plain = etpf.GaussianLikelihood(page["errors"], operator=page["radar"])
    assert lost(rerun(page, plain, page["observations"].values[:, :10]), page["truth"][:, :10]) > 0
