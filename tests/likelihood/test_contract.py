"""What every likelihood must do."""

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.testing import assert_close

import torch_etpf as etpf
from tests.likelihood.catalogue import LIKELIHOODS, Case, OnlyLogProb, Own, WithForm
from tests.oracles import randn, standardised, still, tensor

Y = [2.0, 1.0]


def cases(**flags):
    chosen = {
        name: case
        for name, case in LIKELIHOODS.items()
        if all(getattr(case, flag) == value for flag, value in flags.items())
    }
    return pytest.mark.parametrize("case", chosen.values(), ids=chosen)


def terms(case, x):
    law = case.law(np.asarray(x))
    return (law.logpmf if hasattr(law.dist, "logpmf") else law.logpdf)(case.seen(Y))


def on_a_grid(case):
    """Each component's posterior mean, variance and log-evidence, from a standard normal prior."""
    x = np.linspace(-7, 7, 2801)[:, None].repeat(2, 1)
    joint = terms(case, x) + stats.norm.logpdf(x) + np.log(x[1] - x[0])
    weights = special.softmax(joint, 0)
    mean = (weights * x).sum(0)
    return tensor(mean), tensor((weights * (x - mean) ** 2).sum(0)), special.logsumexp(joint, 0)


def filtered(case, analysis, particles, y=Y, **options):
    model = etpf.Filter(still(), case.make(), analysis)
    return model(model.init(particles), etpf.Observations([1], [y]), **options)


def as_bound(case, y=Y):
    """The likelihood as an analysis receives it."""
    model = etpf.Filter(still(), case.make(), etpf.ImportanceWeighting())
    return model.step(model.init(randn(3, 5, 2)), etpf.Observation(1, y))[1].likelihood


@cases()
def test_its_density_powers_and_compositions(case):
    x, bound, power = randn(3, 5, 2, seed=1), as_bound(case), tensor([0.0, 0.3, 2.0])
    expected = tensor(terms(case, x).sum(-1))
    assert_close(bound.log_prob(x), expected)
    assert_close(bound.tempered(power).log_prob(x), power[:, None] * expected)
    assert_close(bound.composed(lambda z: z[..., 2:] / 2).log_prob(2 * x.tile(2)), expected)


@cases(partly_missing=True)
def test_a_taper_and_a_gap_act_on_single_terms(case):
    x, taper = randn(3, 5, 2, seed=1), tensor([0.25, 1.5])
    each = tensor(terms(case, x))
    assert_close(as_bound(case).tapered(taper).log_prob(x), each @ taper)
    assert_close(as_bound(case, [np.nan, Y[1]]).log_prob(x), each[..., 1])


def check_against_the_grid(case, analysis):
    run = filtered(case, analysis, standardised(12, 300, 2))
    mean, variance, evidence = on_a_grid(case)
    assert_close(run.mean[0].mean(0), mean, rtol=0, atol=0.07)
    assert_close(run.variance[0].mean(0), variance, rtol=0.2, atol=0)
    assert run.log_likelihood.mean().item() == pytest.approx(evidence.sum(), abs=0.1)


@pytest.mark.slow
@cases()
@pytest.mark.parametrize("bounded", [False, True])
def test_the_default_gives_the_bayes_update(case, bounded):
    check_against_the_grid(case, etpf.Bounded(etpf.Recommended(), -9, 9) if bounded else None)


@cases(terms=True)
def test_it_can_be_localised(case):
    check_against_the_grid(case, etpf.Localized(etpf.EnsembleTransform(), torch.eye(2)))


@pytest.mark.slow
@cases(partly_missing=True)
@pytest.mark.parametrize(
    "analysis", [etpf.Localized(etpf.Recommended(), torch.eye(2)), etpf.RankHistogramFilter()]
)
def test_layers_that_move_the_predictions(case, analysis):
    check_against_the_grid(case, analysis)


@cases(moments=True)
def test_kalman_layers_and_scores_see_its_moments(case):
    x = standardised(40, 2)
    law = case.law(x.numpy())
    predicted, errors = law.mean(), law.var().mean(0)
    innovation = case.seen(Y) - predicted.mean(0)
    total = np.cov(predicted.T) + np.diag(errors)
    cross = np.cov(x.T, predicted.T)[:2, 2:]
    run = filtered(case, etpf.ESRF(), x)
    assert_close(run.mean[0], tensor(cross @ np.linalg.solve(total, innovation)))
    assert run.chi_squared.item() == pytest.approx(
        innovation @ np.linalg.solve(total, innovation) / 2
    )
    weights = special.softmax(terms(case, x).sum(-1))
    assert run.effective_size.item() == pytest.approx(1 / (weights @ weights))
    local = filtered(case, etpf.Localized(etpf.ESRF(), torch.eye(2)), x)
    assert_close(local.mean[0], tensor(cross.diagonal() * innovation / total.diagonal()))


@cases(moments=False)
def test_without_moments_kalman_layers_say_so(case):
    assert filtered(case, None, randn(20, 2)).chi_squared.isnan().all()
    for analysis in (etpf.ESRF(), etpf.Localized(etpf.EnKF(), torch.eye(2))):
        with pytest.raises(ValueError, match=r"no mean and variance|one term per component"):
            filtered(case, analysis, randn(20, 2))


@cases(terms=False)
@pytest.mark.parametrize(
    "analysis", [etpf.Localized(etpf.EnsembleTransform(), torch.eye(2)), etpf.RankHistogramFilter()]
)
def test_without_terms_local_layers_say_so(case, analysis):
    with pytest.raises(ValueError, match=r"one term per component.*ObservedLikelihood"):
        filtered(case, analysis, randn(20, 2))


def test_terms_from_a_taper_are_never_used_on_moved_members():
    analysis = etpf.Localized(etpf.Inflated(etpf.EnsembleTransform(), 1.5), torch.eye(2))
    with pytest.raises(ValueError, match="only for whole states"):
        filtered(LIKELIHOODS["own taper"], analysis, randn(20, 2))


@cases()
def test_an_entry_without_data_keeps_its_forecast_and_spoils_no_gradient(case):
    x = randn(2, 30, 2).requires_grad_()
    run = filtered(case, etpf.EnsembleTransform(), x, [[np.nan] * 2, Y])
    alone = filtered(case, etpf.EnsembleTransform(), x[1])
    assert run.state.ensemble.particles[0].equal(x[0])
    assert_close(run.log_likelihood[0], tensor([0, alone.log_likelihood.item()]))
    assert_close(run.mean[:, 1], alone.mean)
    assert run.chi_squared[0, 0].isnan()
    gradients = (torch.autograd.grad(one.log_likelihood.sum(), x)[0] for one in (run, alone))
    assert_close(*gradients)


def test_localising_keeps_a_constant_that_the_form_lacks():
    class LogNormal(WithForm):
        def __init__(self, y, scale):
            super().__init__(y.log(), scale)

        def log_prob(self, particles):
            return super().log_prob(particles) - self.y.sum(-1, keepdim=True)

    case = Case(lambda: Own(LogNormal), lambda x: stats.lognorm(0.8, scale=np.exp(x)))
    check_against_the_grid(case, etpf.Localized(etpf.EnsembleTransform(), torch.eye(2)))


def test_a_likelihood_that_knows_of_missing_rows_is_left_as_it_is():
    class Aware(OnlyLogProb):
        def log_prob(self, particles):
            return super().log_prob(particles).nan_to_num()

    model = etpf.Filter(still(), Own(Aware), etpf.Rejuvenated(etpf.EnsembleTransform(), 0.5))
    state = model.init(randn(2, 9, 2))
    after, cycle = model.step(state, etpf.Observation(1, [[np.nan] * 2, Y]))
    assert type(cycle.likelihood) is Aware
    assert after.ensemble.particles[0].equal(state.ensemble.particles[0])


class Shares(etpf.ObservedLikelihood):
    def terms(self, predicted):
        return predicted * (1 - self.row(predicted)).log()

    def moments(self, predicted):
        raise NotImplementedError


def test_the_traps_of_a_subclass_are_named():
    prior = etpf.Ensemble(randn(9, 2).exp().requires_grad_())
    with pytest.warns(etpf.FilterWarning, match="placeholder="):
        Shares([0.5, np.nan]).log_prob(prior.particles)
    bound = Shares([0.5, np.nan], placeholder=0.5)
    assert etpf.Recommended()(prior, bound).log_evidence.isfinite()
    with pytest.raises(etpf.NoGaussianFormError, match="Shares"):
        etpf.ESRF()(prior, bound)
    with pytest.raises(AttributeError, match="another name"):
        bound.weights = tensor([0.5, 0.5])
