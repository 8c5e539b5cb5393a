import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Bernoulli, Binomial, Poisson

import torch_etpf as etpf
from tests import manual
from tests.oracles import randn, still, tensor

pytestmark = pytest.mark.filterwarnings("error")

SIR = {"S": "count", "I": "count", "R": "count", "rate": "positive"}
METHODS = {
    "default": etpf.Recommended,
    "transform": lambda: etpf.Rejuvenated(etpf.EnsembleTransform(), 0.2),
    "second order": lambda: etpf.Inflated(etpf.EnsembleTransform(second_order=True), 1.02),
    "tempered": lambda: etpf.Tempered(etpf.Rejuvenated(etpf.TransportResampling(), 0.2)),
    "guarded": lambda: etpf.Guarded(etpf.Rejuvenated(etpf.Resampling(), 0.2, "analysis")),
}
REPORTS = etpf.Observations(range(1, 9), tensor([2, 3, 7, 12, 20, 21, 17, 11])[:, None])


def outbreak(seen):
    def step(t, x, context):
        seen.append(x.clone())
        s, i, r, rate = x.unbind(-1)
        infected = context.sample("infected", Binomial(s, -torch.expm1(-rate * i / 60)))
        recovered = context.sample("recovered", Binomial(i, torch.full_like(i, 0.3)))
        return torch.stack([s - infected, i + infected - recovered, r + recovered, rate], -1)

    def reported(x):
        seen.append(x.clone())
        return x[..., 1:2] + 0.5

    return etpf.MapDynamics(step), etpf.DistributionLikelihood(Poisson, reported)


def first(*batch, size=200):
    rates = (0.3 * randn(*batch, size, 1)).exp()
    return torch.cat([tensor([59, 1, 0]).expand(*batch, size, 3), rates], -1)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("method", METHODS)
def test_counts_stay_whole_and_keep_their_total(method, dtype):
    seen = []
    model = etpf.Filter(*outbreak(seen), METHODS[method](), components=SIR)
    run = model(model.init(first().to(dtype)), REPORTS, keep=["particles"])
    members = torch.cat([*seen, *run.particles])
    assert members[:, :3].equal(members[:, :3].round()) and members.min() >= 0
    assert (members[:, :3].sum(-1) == 60).all()
    # With one case and none recovered, nobody can have been infected: no member is invented.
    assert not ((members[:, 1] == 0) & (members[:, 2] == 0)).any()
    if method != "second order":
        assert len(run.particles[-1, :, 3].unique()) > 190


def test_an_extinct_member_is_never_revived():
    seen, rows = [], etpf.Observations(range(1, 7), tensor([1, 0, 1, 0, 2, 1])[:, None])
    model = etpf.Filter(*outbreak(seen), components=SIR)
    state, extinct = model.init(first()), 0
    for row in rows:
        state, cycle = model.step(state, row)
        before, after = (one.particles[:, :3] for one in (cycle.forecast, cycle.analysis))
        assert (after[:, None] == before).all(-1).any(-1).all()
        extinct += int((after[:, 1] == 0).sum())
    assert extinct > 100


def survival(t, x, context):
    survivors = context.sample("survivors", Binomial(x, torch.full_like(x, 0.8)))
    return survivors + context.sample("arrivals", Poisson(torch.ones_like(x)))


@pytest.mark.slow
@pytest.mark.parametrize("gaussian", [False, True])
def test_survival_and_arrivals_agree_with_the_exact_filter(gaussian):
    likelihood = etpf.DistributionLikelihood(lambda x: Binomial(x, 0.6))
    likelihood = etpf.GaussianLikelihood(1.0) if gaussian else likelihood
    dynamics, kinds, n = etpf.MapDynamics(survival), {"animals": "count"}, np.arange(40)
    rows = etpf.simulate(dynamics, likelihood, [5], range(1, 31), components=kinds)
    matrix = stats.binom.pmf(n, n[:, None], 0.8) @ stats.poisson.pmf(n - n[:, None], 1.0)
    mass, means, total = np.eye(40)[5], [], 0.0
    for y in rows.values[:, 0].numpy():
        mass = mass @ matrix * (stats.norm.pdf(y, n) if gaussian else stats.binom.pmf(y, n, 0.6))
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
        means.append(mass @ n)
    model = etpf.Filter(dynamics, likelihood, components=kinds)
    run = model(model.init(torch.full((8, 1500, 1), 5.0, dtype=torch.float64)), rows)
    assert run.log_likelihood.sum(0).mean() == pytest.approx(total, abs=0.3)
    assert (run.mean[..., 0] - tensor(means)[:, None]).square().mean().sqrt() < 0.1


@pytest.mark.slow
def test_a_constant_beside_counts_gets_its_exact_posterior():
    """Arrivals that are all seen give the rate a gamma posterior. The count is an accumulator."""

    def step(t, x, context):
        arrivals = context.sample("arrivals", Poisson(x[..., 1] / 2))
        return torch.stack([x[..., 0] + arrivals, x[..., 1]], -1)

    counts = tensor(np.random.default_rng(1).poisson(3.0, 12))
    model = etpf.Filter(
        etpf.MapDynamics(step, 0.5),
        etpf.GaussianLikelihood(0.01, operator=lambda x: x[..., :1]),
        components={"arrivals": "count", "rate": "positive"},
        accumulators=["arrivals"],
    )
    rates = tensor(stats.gamma(3).rvs((16, 1000, 1), random_state=1))
    state = model.init(torch.cat([0 * rates, rates], -1))
    run = model(state, etpf.Observations(range(1, 13), counts[:, None]))
    exact = stats.gamma(3 + counts.sum().item(), scale=1 / 13)
    torch.testing.assert_close(run.mean[:, 0, 0], counts)
    assert run.mean[-1, :, 1].mean() == pytest.approx(exact.mean(), abs=0.25 * exact.std())
    assert run.variance[-1, :, 1].mean().sqrt() == pytest.approx(exact.std(), rel=0.15)


@pytest.mark.slow
def test_a_regime_beside_a_noisy_level_agrees_with_a_grid():
    def step(t, x, context):
        flip = context.sample("flip", Bernoulli(torch.full_like(x[..., 0], 0.1)))
        regime = (x[..., 0] - flip).abs()
        return torch.stack([regime, 0.7 * x[..., 1] + regime], -1)

    dynamics = etpf.MapDynamics(step, noise=etpf.GaussianNoise([0.0, 0.09]))
    likelihood = etpf.GaussianLikelihood(0.04, operator=lambda x: x[..., 1:])
    kinds, grid = {"regime": "count", "level": "real"}, np.linspace(-3, 6, 450)
    rows = etpf.simulate(dynamics, likelihood, [0, 0], range(1, 41), components=kinds)
    mass, chances, total = np.outer([1, 0], np.eye(450)[np.abs(grid).argmin()]), [], 0.0
    kernels = [stats.norm.pdf(grid, 0.7 * grid[:, None] + on, 0.3) * 9 / 449 for on in (0, 1)]
    for y in rows.values[:, 0].numpy():
        mass = np.stack(
            [row @ k for row, k in zip(0.9 * mass + 0.1 * mass[::-1], kernels, strict=True)]
        )
        mass = mass * stats.norm.pdf(y, grid, 0.2)
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
        chances.append(mass[1].sum())
    model = etpf.Filter(dynamics, likelihood, components=kinds)
    run = model(model.init(torch.zeros(8, 400, 2, dtype=torch.float64)), rows)
    assert run.log_likelihood.sum(0).mean() == pytest.approx(total, abs=0.5)
    assert (run.mean[..., 0] - tensor(chances)[:, None]).square().mean().sqrt() < 0.03


def test_a_batch_entry_equals_its_lone_run_and_a_cut_run_the_whole(tmp_path):
    model, members = etpf.Filter(*outbreak([]), components=SIR), first(2)
    run = model(model.init(members, seed=[3, 4]), REPORTS)
    alone = model(model.init(members[1], seed=4), REPORTS)
    torch.testing.assert_close(run.mean[:, 1], alone.mean)
    model(model.init(members[1], seed=4), REPORTS[:4]).state.save(tmp_path / "state.pt")
    rest = model(etpf.FilterState.load(tmp_path / "state.pt"), REPORTS[4:])
    assert rest.mean.equal(alone.mean[4:])


def test_a_smoother_copies_whole_paths_of_counts():
    smoother = etpf.FixedLagSmoother(etpf.Filter(*outbreak([]), components=SIR), 2)
    paths = smoother(smoother.init(first()), REPORTS).state.ensemble.particles.view(-1, 3, 4)
    assert paths[..., :3].equal(paths[..., :3].round()) and (paths[..., :3].sum(-1) == 60).all()
    assert (paths[..., 0].diff() >= 0).all()


@pytest.mark.parametrize(
    "noise",
    [etpf.GaussianNoise(0.1), etpf.GaussianNoise(covariance=[[1.0, 0.0], [0.0, 1e-6]])],
    ids=["variance", "covariance"],
)
def test_gaussian_noise_on_a_count_is_an_error(noise):
    kinds = {"level": "real", "cases": "count"}
    model = etpf.Filter(still(noise), etpf.GaussianLikelihood(1.0), components=kinds)
    with pytest.raises(ValueError, match="Gaussian noise to the count 'cases'"):
        model.forecast(model.init(torch.ones(9, 2)), [1.0])


@pytest.mark.parametrize(
    "analysis",
    [etpf.ESRF(), etpf.RankHistogramFilter(), etpf.Localized(etpf.Resampling(), torch.ones(4, 1))],
    ids=lambda analysis: type(analysis).__name__,
)
def test_an_analysis_that_cannot_keep_counts_is_an_error(analysis):
    model = etpf.Filter(*outbreak([]), analysis, components=SIR)
    with pytest.raises(ValueError, match="count 'S'"):
        model(model.init(first()), REPORTS)


def test_a_gradient_through_the_resampling_is_refused():
    likelihood = etpf.GaussianLikelihood(etpf.Positive(0.5))
    model = etpf.Filter(etpf.MapDynamics(survival), likelihood, components={"n": "count"})
    run = model(model.init(torch.full((50, 1), 3.0)), REPORTS[:3])
    with pytest.raises(RuntimeError, match="has no gradient"):
        run.log_likelihood.sum().backward()


def test_a_count_below_zero_is_extinct_and_is_counted():
    dynamics = etpf.MapDynamics(lambda t, x: x - 2)
    model = etpf.Filter(dynamics, etpf.GaussianLikelihood(1.0), components={"n": "count"})
    run = model.forecast(model.init(torch.arange(1.0, 11)[:, None]), [1.0], keep=["particles"])
    assert run.particles.flatten().tolist() == [0, 0, *range(1, 9)]
    assert run.brought_back == 1


def in_numpy(t, x, rng):
    return rng.binomial(x.astype(int), 0.8) + rng.poisson(1.0, x.shape)


@pytest.mark.parametrize("components", [None, ["animals"]])
def test_undeclared_counts_get_a_warning(components):
    dynamics = etpf.MapDynamics(etpf.BlackBox(in_numpy))
    model = etpf.Filter(dynamics, etpf.GaussianLikelihood(4.0), components=components)
    with pytest.warns(etpf.FilterWarning, match="whole, but .* Filter\\(components=") as caught:
        model(model.init(torch.full((50, 1), 5.0)), REPORTS[:3])
    assert len(caught) == 1


def test_a_real_component_may_be_whole_unremarked():
    dynamics = etpf.MapDynamics(etpf.BlackBox(in_numpy))
    model = etpf.Filter(dynamics, etpf.GaussianLikelihood(4.0), components={"animals": "real"})
    assert math.isfinite(model(model.init(torch.full((50, 1), 5.0)), REPORTS[:3]).mean.sum())


@pytest.mark.parametrize("analysis", [etpf.Recommended, etpf.EnsembleTransform])
def test_an_empty_reservoir_revives_no_outbreak(analysis):
    def step(t, x, context):
        water = 0.7 * x[..., 1] + x[..., 0]
        ill = context.sample("ill", Binomial(x[..., 0], 0.5))
        return torch.stack([ill + context.sample("new", Poisson(0.25 * water)), water], -1)

    likelihood = etpf.DistributionLikelihood(Poisson, operator=lambda x: 0.3 + 0.3 * x[..., :1])
    rows = etpf.Observations(range(1, 13), [1, 2, 1, 0, 1, 0, 0, 0, 0, 1, 0, 0])
    shares = []
    for method, size in ((analysis(), 2000), (etpf.ImportanceWeighting(), 50_000)):
        model = etpf.Filter(
            etpf.MapDynamics(step), likelihood, method, components={"I": "count", "W": "positive"}
        )
        members = tensor([[3, 0], [0, 0]]).repeat(size // 2, 1)
        last = model(model.init(members), rows, keep=()).state.ensemble
        shares.append(last.weights[(last.particles == 0).all(-1)].sum().item())
    assert shares[0] == pytest.approx(shares[1], abs=0.06)


def test_a_scheme_cannot_run_the_model_from_fractional_counts():
    model = etpf.Filter(
        etpf.MapDynamics(lambda t, x: x),
        etpf.GaussianLikelihood(1.0),
        manual.Rerun(etpf.ESRF()),
        components={"n": "count"},
    )
    with pytest.raises(ValueError, match="count 'n' off the whole numbers"):
        model(model.init(torch.arange(10.0)[:, None]), REPORTS)


def test_counts_too_large_for_float32_are_an_error():
    model = etpf.Filter(still(), etpf.GaussianLikelihood(1.0), components={"people": "count"})
    with pytest.raises(ValueError, match=r"'people' has reached 60,000,000.*float64"):
        model.forecast(model.init(torch.full((5, 1), 6e7)), [1.0])
