import warnings

import numpy as np
import pytest
import torch

import torch_etpf as etpf
from tests.oracles import randn, still, tensor

COLLAPSE, GUARD = "collapsed weights", "guard against divergence"


class Reporting(etpf.Analysis):
    """Leaves the members as they are, and reports the diagnostics of the row at its time."""

    def __init__(self, **diagnostics):
        super().__init__()
        self.diagnostics = {name: tensor(rows) for name, rows in diagnostics.items()}

    def analyse(self, ensemble, bound, context):
        reported = {name: rows[int(context.time)] for name, rows in self.diagnostics.items()}
        return etpf.Update(ensemble, etpf.ESRF().log_evidence(ensemble, bound), reported)


class Opaque(torch.nn.Module):
    """A Gaussian likelihood that offers only its density."""

    def given(self, y, *arguments):
        return self

    def log_prob(self, particles):
        return -0.5 * particles.square().sum(-1)


def walk(analysis, noise=1.0, error=1.0):
    return etpf.Filter(still(etpf.GaussianNoise(noise)), etpf.GaussianLikelihood(error), analysis)


def reported(values=None, **diagnostics):
    model = etpf.Filter(still(), etpf.GaussianLikelihood(1.0), Reporting(**diagnostics))
    rows, *batch = np.shape(next(iter(diagnostics.values())))
    values = np.zeros((rows, 1)) if values is None else values
    return model(model.init(randn(*batch, 9, 1)), etpf.Observations(range(rows), values), keep=())


def said(caught, phrase):
    found = [item for item in caught if phrase in str(item.message)]
    assert all(item.category is etpf.FilterWarning for item in found)
    return [str(item.message) for item in found]


@pytest.fixture
def caught():
    with warnings.catch_warnings(record=True, action="always") as record:
        yield record


@pytest.mark.parametrize("analysis", [etpf.Resampling(), etpf.EnsembleTransform()])
def test_one_collapse_after_a_wide_prior_warns(analysis, caught):
    model = walk(analysis, noise=0.1)
    run = model(model.init(300 * randn(100, 2)), etpf.Observations([1], [[0.0, 0.0]]))
    (message,) = said(caught, COLLAPSE)
    assert "at cycle 1, t=1" in message
    assert "add members" in message
    assert run.log_likelihood.item() < -100
    assert (run.collapsed_cycles.item(), run.guard_trips.item()) == (1, 0)


def test_a_far_reading_warns_though_two_members_share_the_weight(caught):
    members, model = (
        randn(40, 1),
        etpf.Filter(still(), etpf.GaussianLikelihood(1.0), etpf.Resampling()),
    )
    members[:2, 0] = tensor([3.0, 2.99])
    run = model(model.init(members), etpf.Observations([1], [30.0]))
    assert run.effective_size.item() > 1.9
    assert len(said(caught, COLLAPSE)) == 1


@pytest.mark.parametrize(("second", "count"), [(2.0, 0), (20.0, 1)])
def test_without_a_variance_only_a_total_collapse_warns_alone(second, count, caught):
    model = etpf.Filter(still(), Opaque(), etpf.Resampling())
    run = model(model.init(tensor([[0.0], [second], [50.0]])), etpf.Observations([1], [0.0]))
    assert (run.collapsed_cycles.item(), len(said(caught, COLLAPSE))) == (1, count)


@pytest.mark.parametrize("members", [10, 20, 40])
def test_chance_collapses_are_counted_but_do_not_warn(members, caught):
    model = walk(etpf.Resampling())
    rows = etpf.simulate(model.dynamics, model.likelihood, randn(20, 1), range(1, 101))
    run = model(model.init(randn(20, members, 1, seed=1)), rows)
    assert run.collapsed_cycles.equal((run.effective_size < 2).sum(0))
    assert run.collapsed_cycles.sum() > 0
    assert not caught


def test_a_kalman_step_rests_on_no_weights(caught):
    model = walk(etpf.ESRF())
    run = model(model.init(300 * randn(100, 2)), etpf.Observations([1], [[0.0, 0.0]]))
    assert run.effective_size.item() < 2
    assert (run.collapsed_cycles.item(), len(caught)) == (0, 0)


def test_the_evidence_size_counts_before_the_effective_size(caught):
    run = reported(evidence_size=[[np.inf, 0, 5, 1.5]] * 9, effective_size=[[1, 1, 1, 9]] * 9)
    assert run.collapsed_cycles.tolist() == [0, 0, 0, 9]
    (message,) = said(caught, COLLAPSE)
    assert "in batch entry 3 at cycle 4" in message


@pytest.mark.parametrize(
    ("trips", "cycle"),
    [([0] * 60 + [1] * 4 + [0] * 90 + [1] * 4, None), ([1] * 9, 4), ([0.25] * 20, 15)],
)
def test_only_frequent_trips_warn(trips, cycle, caught):
    assert reported(guarded=trips).guard_trips.item() == sum(trips)
    assert [f"at cycle {cycle}," in text for text in said(caught, GUARD)] == [True] * bool(cycle)


@pytest.mark.parametrize("other", [0.0, np.nan])
def test_rows_without_data_do_not_dilute_the_shares(other, caught):
    values = np.full((100, 2, 1), other)
    values[:, 1], values[::25, 1] = np.nan, 0.0
    run = reported(values, guarded=[[0, 1]] * 100, effective_size=[[9, 1.5]] * 100)
    assert run.guard_trips.tolist() == run.collapsed_cycles.tolist() == [0, 4]
    assert len(said(caught, GUARD)) == len(said(caught, COLLAPSE)) == 1


def test_a_failed_entry_is_counted_no_further():
    def breaking(t, x):
        return x * tensor([1.0, np.nan if t >= 2 else 1.0]).view(2, 1, 1)

    def analysis(ensemble, bound, context):
        return etpf.Update(ensemble, zeros, {"effective_size": zeros + 1.5, "guarded": zeros + 1})

    zeros = tensor([0.0, 0.0])
    model = etpf.Filter(etpf.MapDynamics(breaking), Opaque(), analysis)
    rows = etpf.Observations([1, 2, 3], [0, 0, 0])
    run = model(model.init(randn(2, 9, 1)), rows, on_failure="continue")
    assert run.collapsed_cycles.tolist() == run.guard_trips.tolist() == [3, 2]


def doubtful():
    model = walk(etpf.Guarded(etpf.Resampling()), noise=0.01, error=0.01)
    return model, randn(2, 10, 2), etpf.Observations(range(1, 13), 3 * randn(12, 2, 2, seed=1))


def test_cuts_steps_and_callbacks_give_the_same_counts_and_one_warning(tmp_path, caught):
    model, members, rows = doubtful()
    states = [model.init(members)]
    whole = model(states[0], rows, [lambda state, cycle: states.append(state)], keep=())
    expected = said(caught, COLLAPSE), said(caught, GUARD)
    assert [len(messages) for messages in expected] == [1, 1]
    assert whole.collapsed_cycles.min() > 5
    caught.clear()
    state = states[0]
    for index, seen in enumerate(states[1:]):
        state.save(tmp_path / "state.pt")
        state = etpf.FilterState.load(tmp_path / "state.pt")
        state = (
            model.step(state, rows[index])[0]
            if index % 2
            else model(state, rows[index : index + 1]).state
        )
        assert state.doubts == seen.doubts
    assert (said(caught, COLLAPSE), said(caught, GUARD)) == expected
    whole.save(tmp_path / "run.pt")
    assert etpf.Run.load(tmp_path / "run.pt").guard_trips.equal(state.guard_trips)


def test_the_smoother_counts_and_warns_too(caught):
    model, members, rows = doubtful()
    smoother = etpf.FixedLagSmoother(model, 2)
    run = smoother(smoother.init(members), rows)
    assert run.collapsed_cycles.min() > 5
    assert run.guard_trips.min() > 5
    assert len(said(caught, COLLAPSE)) == len(said(caught, GUARD)) == 1


def test_a_warning_that_is_an_error_leaves_the_run_so_far():
    with warnings.catch_warnings(action="error"), pytest.raises(etpf.FilterWarning) as error:
        reported(guarded=[1] * 9)
    assert (len(error.value.run), error.value.run.guard_trips.item()) == (3, 3)
