"""An operator runs once for each ensemble, and remembering it changes nothing."""

import itertools

import pytest
import torch
from torch.autograd import forward_ad
from torch.distributions import Laplace
from torch.testing import assert_close

import torch_etpf as etpf
from tests import manual
from tests.oracles import randn, still

KINDS = {
    "gaussian": lambda h: etpf.GaussianLikelihood(0.1, operator=h),
    "laplace": lambda h: etpf.DistributionLikelihood(lambda z: Laplace(z, 0.2), h),
    "manual's": lambda h: manual.Logistic(0.2, h),
}
METHODS = {
    "default": lambda: None,
    "esrf": etpf.ESRF,
    "bounded": lambda: etpf.Bounded(etpf.Recommended(), -0.5, 9),
    "local": lambda: etpf.Localized(etpf.Recommended(), torch.eye(2)),
    "rank histogram": etpf.RankHistogramFilter,
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.parametrize("lag", [None, 2])
def test_it_runs_once_for_each_distinct_ensemble(kind, method, gradient, lag):
    seen = []

    def operator(x):
        seen.append(x.detach().clone())
        return x + 0.1 * x.sin()

    analysis = METHODS[method]()
    if lag and method == "local":
        analysis = etpf.Localized(etpf.Recommended(), torch.eye(2).tile(lag + 1, 1))
    model = etpf.Filter(still(etpf.GaussianNoise(0.5)), KINDS[kind](operator), analysis)
    model = etpf.FixedLagSmoother(model, lag) if lag else model
    rows = etpf.Observations(range(1, 5), [[0, 1], [1, 1], [6, 5], [6, 6]])
    model(model.init(randn(40, 2).requires_grad_(gradient)), rows)
    assert len(seen) >= 4
    assert not any(first.equal(second) for first, second in itertools.combinations(seen, 2))


class Probing(etpf.Analysis):
    def __init__(self, probe):
        super().__init__()
        self.probe = probe

    def analyse(self, ensemble, bound, context):
        self.found = self.probe(ensemble.particles, bound)
        return etpf.ESRF()(ensemble, bound)


def in_place(x, bound):
    x = x.detach().clone()
    first = bound.log_prob(x)
    bound.gaussian().operator(x).zero_()
    return first, bound.log_prob(x), bound.log_prob(x.add_(1))


def two_backward_passes(x, bound):
    return [torch.autograd.grad(bound.log_prob(x).sum(), x)[0] for _ in range(2)]


def gradient_after_none(x, bound):
    with torch.no_grad():
        bound.log_prob(x)
    return torch.autograd.grad(bound.log_prob(x).sum(), x)


def gradient_of_a_copy(x, bound):
    bound.log_prob(x)
    copy = x.detach().requires_grad_()
    return torch.autograd.grad(bound.log_prob(copy).sum(), copy)


def transformed(x, bound):
    x, direction = x.detach(), torch.ones_like(x)
    bound.log_prob(x)
    with forward_ad.dual_level():
        dual = forward_ad.unpack_dual(bound.log_prob(forward_ad.make_dual(x, direction))).tangent
    twice = torch.func.vmap(lambda members: bound.log_prob(members) + bound.log_prob(members))
    return dual, torch.func.jacfwd(bound.log_prob)(x), twice(x[None]), bound.log_prob(x)


@pytest.mark.parametrize(
    "probe", [in_place, two_backward_passes, gradient_after_none, gradient_of_a_copy, transformed]
)
def test_an_analysis_cannot_tell_that_it_is_remembered(probe):
    x, analysis = randn(6, 2).requires_grad_(), Probing(probe)
    bound = etpf.GaussianLikelihood(1.0, operator=torch.exp).given([1.0, 2.0])
    analysis(etpf.Ensemble(x), bound)
    assert_close(analysis.found, probe(x, bound), rtol=0, atol=0)


def test_nothing_is_remembered_between_calls():
    operator = torch.nn.Linear(2, 2, dtype=torch.float64)
    prior, bound = (
        etpf.Ensemble(randn(6, 2)),
        etpf.GaussianLikelihood(1.0, None, operator).given([1, 2]),
    )
    before = etpf.ESRF()(prior, bound).log_evidence
    with torch.no_grad():
        operator.bias += 1
    assert etpf.ESRF()(prior, bound).log_evidence != before


def test_an_operator_may_work_in_place():
    def run(operator):
        walk, likelihood = (
            still(etpf.GaussianNoise(0.1)),
            etpf.GaussianLikelihood(1.0, None, operator),
        )
        model = etpf.Filter(walk, likelihood)
        result = model(model.init(randn(20, 1)), etpf.simulate(walk, likelihood, [1.0], [1, 2, 3]))
        return result.mean, result.rmse, result.chi_squared

    assert_close(run(lambda x: x.mul_(2)), run(lambda x: 2 * x), rtol=0, atol=0)
