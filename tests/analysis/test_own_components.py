"""Components that users write to the documented contract."""

import math

import pytest
import torch
from torch.testing import assert_close

import torch_etpf as etpf
from tests.oracles import randn, still


class OwnKalman(torch.nn.Module):
    def forward(self, ensemble, bound, context=None):
        return etpf.ESRF()(ensemble, bound, context)


@pytest.mark.parametrize("wrap", [etpf.Guarded, lambda inner: etpf.Localized(inner, torch.eye(2))])
def test_wrappers_report_a_layers_own_evidence(wrap):
    prior, bound = etpf.Ensemble(randn(20, 2)), etpf.GaussianLikelihood(0.01).given([6.0, -6.0])
    found, expected = (wrap(inner)(prior, bound) for inner in (OwnKalman(), etpf.ESRF()))
    assert_close(found.log_evidence, expected.log_evidence)


def test_a_solver_whose_plan_has_no_gradient_says_so():
    def solver(problem):
        with torch.no_grad():
            solved = etpf.ExactCoupling()(problem)
            plan = solved.dense()
        return etpf.Coupling.from_dense(problem, plan, solved.posterior_potential)

    bound = etpf.GaussianLikelihood(etpf.Positive(1.0)).given([1.0, 1.0])
    update = etpf.EnsembleTransform(solver, gradient="exact")(etpf.Ensemble(randn(9, 2)), bound)
    with pytest.raises(RuntimeError, match="has no gradient"):
        update.ensemble.mean.sum().backward()


@pytest.mark.parametrize("refusal", [ValueError, NotImplementedError])
def test_a_likelihood_may_decline_a_gaussian_form_with_any_clear_error(refusal):
    class Own(etpf.BoundLikelihood):
        def given(self, y, time=None, inputs=None):
            return self

        def log_prob(self, particles):
            return -0.5 * (particles[..., 0] - 1).square()

        def gaussian(self):
            raise refusal("no moments")

    model = etpf.Filter(still(), Own())
    run = model(model.init(randn(2000, 1)), etpf.Observations([1], [0]))
    assert run.mean.item() == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("wrap", [lambda one: one, lambda one: etpf.Localized(one, torch.eye(1))])
def test_a_mistake_in_a_gaussian_form_is_not_taken_for_a_refusal(wrap):
    model = etpf.Filter(still(), Misspelt(), wrap(etpf.Recommended()))
    with pytest.raises(AttributeError, match="varaince"):
        model(model.init(randn(20, 1)), etpf.Observations([1], [0]))


class Misspelt(etpf.BoundLikelihood):
    def given(self, y, time=None, inputs=None):
        return self

    def log_prob(self, particles):
        return -0.5 * particles[..., 0].square()

    def gaussian(self):
        return self.varaince


def test_a_score_that_fails_warns_and_ends_no_run():
    model = etpf.Filter(still(), Misspelt(), etpf.EnsembleTransform())
    state, rows = model.init(randn(20, 1)), etpf.Observations(range(200), torch.zeros(200))
    with pytest.warns(etpf.FilterWarning, match="χ² of cycle 1 is NaN.*varaince") as caught:
        run = model(state, rows)
    assert len(caught) == 1
    assert run.chi_squared.isnan().all()
    assert run.mean.isfinite().all()
    with pytest.warns(etpf.FilterWarning, match="varaince"):
        model.step(state, rows[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_the_scores_see_only_members_within_bounds():
    counts = etpf.DistributionLikelihood(torch.distributions.Poisson)
    model = etpf.Filter(still(etpf.GaussianNoise(0.2)), counts, etpf.Bounded(etpf.Recommended(), 0))
    run = model(model.init(randn(50, 1).abs()), etpf.Observations(range(1, 141), torch.zeros(140)))
    assert len(run) == 140
    assert 0 < run.chi_squared.min() < run.chi_squared.max() < 2


def test_a_likelihood_that_takes_a_rows_variance_gets_it():
    class Scaled(torch.nn.Module):
        def given(self, y, time=None, inputs=None, variance=1.0):
            return etpf.GaussianLikelihood(variance).given(y)

    rows = etpf.Observations([1, 2], [1.0, 2.0], variance=[4.0, 0.1])
    models = [etpf.Filter(still(), one) for one in (Scaled(), etpf.GaussianLikelihood(1.0))]
    assert_close(*(model(model.init(randn(20, 1)), rows).mean for model in models))


@pytest.mark.parametrize("gradient", ["exact", "moments"])
def test_a_cost_scale_is_learned(gradient):
    x, bound = randn(8, 2).requires_grad_(), etpf.GaussianLikelihood(1.0).given([1.0, -1.0])

    def first_member(cost):
        layer = etpf.EnsembleTransform(second_order=True, gradient=gradient, cost=cost)
        return layer(etpf.Ensemble(x), bound).ensemble.particles[0].sum()

    scales = etpf.Positive([1.0, 2.0])
    first_member(scales).backward()
    above, below = (first_member([math.exp(shift), 2.0]) for shift in (1e-6, -1e-6))
    assert scales.log_value.grad[0].abs() > 1e-3
    assert_close(scales.log_value.grad[0], (above - below).detach() / 2e-6, rtol=1e-4, atol=0)
