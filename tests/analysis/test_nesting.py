"""Wrappers inside one another, and what the innermost analysis learns of the cycle."""

import dataclasses
import itertools

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_etpf as etpf
from tests import manual
from tests.oracles import kalman_filter, randn, standardised, still, tensor

# On independent components, with settings that differ between them but hardly act.
WRAPPERS = {
    "inflated": lambda inner: etpf.Inflated(inner, [1.0, 1.01]),
    "rejuvenated": lambda inner: etpf.Rejuvenated(inner, [0.05, 0.1]),
    "deferred": etpf.Deferred,
    "tempered": etpf.Tempered,
    "guarded": etpf.Guarded,
    "bounded": lambda inner: etpf.Bounded(inner, [-20, -30], 20),
    "localized": lambda inner: etpf.Localized(inner, torch.eye(2)),
    "hybrid": etpf.Hybrid,
    "manual's": lambda inner: manual.Fading(inner, 0.01),
}
ROWS = etpf.Observations([1, 2, 3], [[1.0, -2.0], [np.nan, -1.0], [2.0, 0.0]])


def filtered(analysis, particles, rows=ROWS, **options):
    model = etpf.Filter(still(etpf.GaussianNoise(0.3)), etpf.GaussianLikelihood(1.0), analysis)
    return model(model.init(particles), rows, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("outer", "inner"), list(itertools.permutations(WRAPPERS, 2)))
def test_every_wrapper_works_inside_every_other(outer, inner):
    analysis = WRAPPERS[outer](WRAPPERS[inner](etpf.ESRF(rotate=True)))
    run, one = filtered(analysis, standardised(8, 200, 2)), np.eye(2)
    means, covariances, evidence = kalman_filter([0, 0], one, ROWS.values, one, 0.3 * one, one, one)
    assert_close(run.mean.mean(1), tensor(means), rtol=0, atol=0.1)
    assert_close(run.variance.mean(1), tensor(covariances.diagonal(0, 1, 2)), rtol=0.15, atol=0)
    assert_close(run.log_likelihood.mean(1), tensor(evidence), rtol=0, atol=0.12)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda inner: etpf.Inflated(inner, [[1.0, 2.0], [3.0, 0.5]]),
        lambda inner: etpf.Bounded(inner, [-0.2, -np.inf], [np.inf, 0.1]),
    ],
)
def test_a_setting_per_component_holds_at_its_site(wrap):
    # With one observation at each site, a site has as many columns as the state.
    inside, outside = (
        filtered(analysis, randn(2, 15, 2), ROWS[:1])
        for analysis in (
            etpf.Localized(wrap(etpf.ESRF()), torch.eye(2)),
            wrap(etpf.Localized(etpf.ESRF(), torch.eye(2))),
        )
    )
    assert_close(inside.state.ensemble.particles, outside.state.ensemble.particles)
    assert_close(inside.log_likelihood, outside.log_likelihood)


class Drifting(etpf.Analysis):
    """Shifts the forecast by the row's input, and by what it remembers of each column."""

    def analyse(self, ensemble, bound, context):
        earlier = context.recall("mean")
        shift = context.inputs + (0 if earlier is None else earlier.unsqueeze(-2) / 2)
        update = etpf.ESRF()(ensemble.with_particles(ensemble.particles + shift), bound)
        return dataclasses.replace(update, memory=context.remember(mean=update.ensemble.mean))


class DriftingModule(torch.nn.Module):
    forward = Drifting.analyse


class DriftingSubclass(etpf.ESRF):
    analyse = Drifting.analyse


class CountingAlone(etpf.Analysis):
    """Remembers one number for the whole batch."""

    def analyse(self, ensemble, bound, context):
        calls = tensor(1.0) if context.recall("calls") is None else context.recall("calls") + 1
        update = etpf.ESRF()(ensemble.with_particles(ensemble.particles + calls), bound)
        return dataclasses.replace(update, memory=context.remember(calls=calls))


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        Drifting,
        DriftingModule,
        DriftingSubclass,
        CountingAlone,
        lambda: manual.Fading(etpf.ESRF(), 2.0),
    ],
)
def test_memory_and_inputs_reach_the_evidence(make):
    x, values = randn(3, 10, 3), 2 * randn(4, 3, seed=1)

    def run(analysis, columns, values=values):
        model = etpf.Filter(still(), etpf.GaussianLikelihood(1.0), analysis)
        rows = etpf.Observations(range(4), values[:, columns], inputs=[0.5, -1, 2, 0])
        state = dataclasses.replace(model.init(x[..., columns]), warned=True)
        return model(state, rows)

    # A trace of a neighbour gives each site a second slot.
    taper = torch.eye(3, dtype=torch.float64)
    local = run(etpf.Localized(make(), taper + 1e-30 * taper.roll(1, 1)), [0, 1, 2])
    apart = sum(run(make(), [column]).log_likelihood for column in range(3))
    assert_close(local.log_likelihood, apart)
    # The guard trips in the last row, and the evidence is that of the forecast before its noise.
    calm = 0.1 * values + tensor([[0.5], [0], [2], [90]])
    if make is CountingAlone:
        calm = calm + tensor([[0], [1], [2], [0]])
    guarded, plain = (run(one, [0], calm) for one in (etpf.Guarded(make()), make()))
    assert not torch.allclose(guarded.mean[-1], plain.mean[-1])
    assert_close(guarded.log_likelihood, plain.log_likelihood)


def test_an_evidence_method_without_a_context_is_still_used():
    class Cheap(etpf.Analysis):
        def analyse(self, ensemble, bound, context):
            return etpf.ESRF()(ensemble, bound)

        def log_evidence(self, ensemble, bound):
            return ensemble.particles.new_full(ensemble.batch_shape, -7.0)

    analysis = etpf.Localized(etpf.Inflated(Cheap(), 1.1), torch.eye(2))
    assert filtered(analysis, randn(9, 2), ROWS[:1]).log_likelihood.item() == -14


class Asking(etpf.ESRF):
    """Asks for mirrored pairs of draws, and notes what it is told."""

    def model_noise_sampler(self):
        def mirrored(ensemble, law, context):
            members = ensemble.particles
            half = context.normal("half", (ensemble.size // 2, law.width(members)), members)
            return torch.cat([half, -half])

        return mirrored

    def analyse(self, ensemble, bound, context):
        self.context = context
        return super().analyse(ensemble, bound, context)


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_the_packages_wrappers_pass_on_the_noise_and_the_move(wrapper):
    inner, x = Asking(rotate=True), 3 * randn(20, 2)
    run = filtered(WRAPPERS[wrapper](inner), x, ROWS[:1], keep=["forecast_mean"])
    assert torch.allclose(run.forecast_mean[0], x.mean(0)) == (wrapper != "manual's")
    before, law = inner.context.move.split()
    assert before.equal(x)
    assert inner.context.move.origin.equal(x)
    assert_close(law.covariance(x)[0], 0.3 * torch.eye(2, dtype=x.dtype))
    layout = inner.context.layout
    assert inner.context.local == layout.local == (wrapper == "localized")
    assert (layout.bounds is not None) == (wrapper == "bounded")


def test_in_a_smoother_the_noise_and_the_layout_are_those_of_trajectories():
    inner, x = Asking(), randn(20, 2)
    model = etpf.Filter(still(etpf.GaussianNoise([0.3, 0.1])), etpf.GaussianLikelihood(1.0), inner)
    smoother = etpf.FixedLagSmoother(model, lag=1)
    rows = etpf.Observations([1], [[0, 1]], names=["u", "v"])
    assert_close(smoother(smoother.init(x), rows, keep="forecast_mean").forecast_mean[0], x.mean(0))
    before, law = inner.context.move.split()
    assert before.equal(x.tile(2))
    assert_close(law.covariance(before)[0], tensor([0.3, 0.1, 0, 0]).diag())
    assert inner.context.lagged == inner.context.layout.earlier == 2
    assert inner.context.layout.names == ("u", "v")


def test_a_users_own_sites_are_still_marked_by_the_local_field():
    prior, bound = (
        etpf.Ensemble(randn(1, 12, 2).expand(3, 12, 2)),
        etpf.GaussianLikelihood(1).given([1, 2]),
    )
    context = dataclasses.replace(etpf.Context(), local=True)
    posterior = etpf.Recommended()(prior, bound, context).ensemble
    assert posterior.equally_weighted
    assert_close(posterior.particles[0], posterior.particles[2])


def test_bounds_do_not_reach_through_a_change_of_variables():
    class InLogarithms(etpf.Wrapper):
        def analyse(self, ensemble, bound, context):
            logarithms = ensemble.with_particles(ensemble.particles.log())
            update = self.inner(logarithms, bound.composed(torch.exp), context)
            return update.with_particles(update.ensemble.particles.exp())

    prior, bound = (
        etpf.Ensemble(0.3 * randn(20, 1).exp()),
        etpf.GaussianLikelihood(0.1).given([0.2]),
    )
    nested = etpf.Bounded(InLogarithms(etpf.Bounded(etpf.ESRF(), upper=5)), lower=0)
    assert_close(
        nested(prior, bound).ensemble.mean, InLogarithms(etpf.ESRF())(prior, bound).ensemble.mean
    )
