"""docs/example-epidemic.md against a large bootstrap filter."""

import numpy as np
import pytest
import torch
from scipy import stats

from tests.manual import executed

pytestmark = pytest.mark.slow


def bootstrap(reports, size=200_000):
    """The log-likelihood, and on day 8 the rate and the reports of the days after it."""
    rng = np.random.default_rng(0)
    s, i, beta = np.full(size, 762), np.ones(size, int), rng.lognormal(0.6, 0.3, size)

    def day(s, i, beta):
        for _ in range(4):
            infected = rng.binomial(s, -np.expm1(-beta * i / 763 / 4))
            s, i = s - infected, i + infected - rng.binomial(i, 0.12)
        return s, i

    total, ahead = 0.0, []
    for number, report in enumerate(reports, 1):
        s, i = day(s, i, beta)
        weights = stats.nbinom.pmf(report, 10, 10 / (10.1 + i))
        total += np.log(weights.mean())
        chosen = rng.choice(size, size, p=weights / weights.sum())
        s, i, beta = s[chosen], i[chosen], beta[chosen]
        if number == 8:
            rate, later = beta, (s, i)
            for _ in reports[8:]:
                later = day(*later, beta)
                ahead.append(rng.negative_binomial(10, 10 / (10.1 + later[1])))
    return total, rate, np.array(ahead)


@pytest.fixture(scope="module")
def reference():
    return bootstrap(executed("example-epidemic.md")["in_bed"])


def whole_series(page, seeds):
    members = page["members"].repeat(seeds, 1, 1)
    members[..., 4] = torch.distributions.LogNormal(0.6, 0.3).sample(members.shape[:-1])
    state = page["model"].init(members, seed=list(range(seeds)))
    return page["model"](state, page["reports"], keep=["log_likelihood", "particles"])


def test_the_log_likelihood_is_that_of_a_large_bootstrap_filter(reference):
    run = whole_series(executed("example-epidemic.md"), 4)
    assert (run.log_likelihood.sum(0) - reference[0]).abs().max() < 0.5
    counts = run.particles[..., :4]
    assert counts.equal(counts.round()) and (counts[..., :3].sum(-1) == 763).all()


def test_the_rate_and_the_forecast_are_too(reference):
    page, (_, rate, ahead) = executed("example-epidemic.md"), reference
    assert page["pictures"] == ["example-epidemic.png"]
    assert page["run"].mean[-1, 4] == pytest.approx(rate.mean(), abs=0.25 * rate.std())
    assert page["run"].variance[-1, 4].sqrt() == pytest.approx(rate.std(), rel=0.15)
    assert len(page["run"].state.ensemble.particles[:, 4].unique()) == 1000
    np.testing.assert_allclose(page["ahead"].predicted_mean[:, 0], ahead.mean(1), rtol=0.04)
    exact = np.quantile(ahead, [0.05, 0.95], 1).T
    np.testing.assert_allclose(page["ahead"].predicted_quantiles[..., 0], exact, rtol=0.06, atol=1)
