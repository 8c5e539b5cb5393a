import copy
import math

import pytest
import torch

import torch_etpf as etpf
from tests.experiments.support import command, refusal, write_config
from tests.oracles import randn, still, tensor

KINDS = {"level": "real", "store": "positive", "cases": "count", "bearing": "angle", "p": (0, 1)}


def declared(components, **more):
    return etpf.Filter(still(), etpf.GaussianLikelihood(1.0), components=components, **more)


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (1, -1e-9, "'store' is declared positive"),
        (2, 4.998, "'cases' is declared a count.* 4.998"),
        (2, -1.0, "'cases' is declared a count"),
        (4, 1.5, r"'p' is declared within \(0, 1\).* 1 of 12"),
    ],
)
def test_a_first_ensemble_that_breaks_the_declaration_is_an_error(place, value, message):
    members, model = torch.ones(2, 6, 5, dtype=torch.float64), declared(KINDS)
    members[1, 3, place] = value
    for start in (model.init, etpf.FixedLagSmoother(model, 1).init):
        with pytest.raises(ValueError, match=message):
            start(members)
    with pytest.raises(ValueError, match=message):
        model.forecast(declared(None).init(members), [1.0])
    with pytest.raises(ValueError, match=message.split(".")[0]):
        etpf.simulate(model.dynamics, model.likelihood, members[1, 3], [1.0], components=KINDS)


@pytest.mark.parametrize(
    ("components", "accumulators", "message"),
    [
        ({"a": "postive"}, (), "'a' must be .* Did you mean 'positive'"),
        ({"a": (1, 0)}, (), "'a' needs lower < upper"),
        ({"a": (0, math.nan)}, (), "'a' needs lower < upper"),
        ({"a": (0, 1, 2)}, (), "'a' must be"),
        ({"a": int}, (), "'a' must be"),
        (["a", "a"], (), "'a' twice"),
        ({"a", "b"}, (), "must be names"),
        (3, (), "must be names"),
        ([], (), "is empty"),
        (None, ["a"], "name the state in components="),
        (["a"], ["b"], "'b' is not among"),
        ({"a": (1, 2)}, ["a"], "reset to 0"),
    ],
)
def test_a_wrong_declaration_says_why(components, accumulators, message):
    with pytest.raises(ValueError, match=message):
        declared(components, accumulators=accumulators)


def test_every_component_needs_a_name():
    with pytest.raises(ValueError, match="names 2 components, but the first ensemble has 3"):
        declared(["a", "b"]).init(randn(5, 3))


def test_names_alone_change_no_number_and_no_stored_tensor():
    rows, runs = etpf.Observations([1, 2, 3], randn(3, 2)), []
    for model in (declared(None), copy.deepcopy(declared(["u", "v"]))):
        runs.append(model(model.init(randn(30, 2)), rows))
    assert runs[0].mean.equal(runs[1].mean)
    assert "mean_v" in runs[1].to_pandas()
    assert declared(KINDS).state_dict().keys() == declared(None).state_dict().keys()


def gauge(t, x):
    """A constant rain, and the water that it has brought."""
    return torch.stack([0 * x[..., 0], x[..., 0]], -1)


def test_an_accumulator_holds_what_came_since_the_last_row():
    dynamics, names = etpf.ODEDynamics(gauge, 0.25), ["rain", "caught"]
    likelihood = etpf.GaussianLikelihood(0.5, operator=lambda x: x[..., 1:])
    gaps = tensor([1.0, 2.0, 0.5, 1.5])
    rows = etpf.simulate(
        dynamics, likelihood, [3, 9], gaps.cumsum(0), components=names, accumulators="caught"
    )
    torch.testing.assert_close(rows.truth[:, 1], 3 * gaps)
    ys = rows.values.clone()
    ys[1] = torch.nan
    model, start = (
        etpf.Filter(dynamics, likelihood, components=names, accumulators=["caught"]),
        randn(30, 2),
    )
    run = model(model.init(start), etpf.Observations(rows.times, ys))
    # A regression of the readings on their gaps, with the members' prior.
    seen, mean, variance = [0, 2, 3], start[:, 0].mean(), start[:, 0].var()
    precision = 1 / variance + gaps[seen].square().sum() / 0.5
    rain = (mean / variance + gaps[seen] @ ys[seen, 0] / 0.5) / precision
    torch.testing.assert_close(run.mean[-1], torch.stack([rain, 1.5 * rain]))
    smoother = etpf.FixedLagSmoother(model, 3)
    smoothed = smoother(smoother.init(start), etpf.Observations(rows.times, ys))
    torch.testing.assert_close(smoothed.mean[:, 1], rain * gaps)


def test_a_config_declares_components(tmp_path):
    config = write_config(
        tmp_path,
        components={"store": "positive", "share": [-1, 1]},
        accumulators=["share"],
        methods=[{"name": "default"}],
        output={"tensorboard": False, "figures": False, "csv": True, "keep": ["mean", "particles"]},
    )
    command("run", config, "--out", tmp_path / "out")
    run = etpf.Run.load(next((tmp_path / "out").rglob("run.pt")))
    assert run.particles[..., 0].min() >= 0 and run.particles[..., 1].abs().max() <= 1
    assert "mean_store" in next((tmp_path / "out").rglob("estimates.csv")).read_text()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"components": {"a": "postive", "b": "real"}}, "Did you mean 'positive'"),
        ({"components": ["a"]}, "components: The state has 2 components, not 1"),
        ({"components": ["a", "b"], "names": ["a", "b"]}, "names the state already"),
        ({"components": {"a": [1, 2], "b": "real"}}, "simulation.initial_state: The component 'a'"),
        ({"components": {"a": "positive", "b": "real"}, "prior": {"mean": -1.0}}, "prior.mean"),
        ({"components": {"a": "count", "b": "real"}}, "Gaussian noise to the count 'a'"),
    ],
)
def test_a_config_that_breaks_its_declaration_is_refused(tmp_path, changes, message):
    assert message in refusal("run", write_config(tmp_path, **changes), "--out", tmp_path / "out")


def test_accumulators_refuse_a_stack_that_splits_their_gaps():
    model = declared(["total"], accumulators=["total"])
    state = model.init(randn(2, 10, 1))
    long, short, other = (etpf.Observations(times, times) for times in ([2, 4, 6], [2, 4], [1, 3]))
    assert len(model(state, etpf.Observations.stack([long, short]))) == 3
    with pytest.raises(ValueError, match="Filter each series alone"):
        model(state, etpf.Observations.stack([long, other])[1:].to(torch.float32))
