"""Loading onto a device, models and members that lie apart, and Apple's MPS."""

import pytest
import torch
from torch import nn

import torch_etpf as etpf
from tests.emulated_device import DEVICE, emulated_device
from tests.oracles import randn, still
from tests.schemes.test_contract import Replay

ROWS = etpf.Observations(range(1, 7), randn(6, 2), truth=randn(6, 2, seed=1))
APART = r"is on meta, but the members are on cpu.*load\(path, device='meta'\)"


def build(dynamics=None, variance=1.0, analysis=None):
    dynamics = dynamics or still(etpf.GaussianNoise(0.1))
    return etpf.Filter(dynamics, etpf.GaussianLikelihood(variance), analysis)


class Scaling(nn.Module):
    def __init__(self, factor):
        super().__init__()
        self.factor = nn.Parameter(factor)

    def forward(self, t, x):
        return self.factor * x


class Offloaded(Scaling):
    def forward(self, t, x):
        return (self.factor * x.to(self.factor.device)).to(x.device)


@pytest.mark.parametrize("analysis", [etpf.Recommended, Replay, etpf.Resampling])
def test_a_run_resumes_on_its_device_bit_for_bit(analysis, tmp_path):
    with emulated_device():
        model, rows = build(variance=[1, 2], analysis=analysis()).to(DEVICE), ROWS.to(DEVICE)
        start = model.init(randn(20, 2).to(DEVICE), seed=3)
        whole, first = model(start, rows), model(start, rows[:3])
        first.save(tmp_path / "run.pt")
        first.state.save(tmp_path / "state.pt")
        with pytest.raises(ValueError, match=APART):
            model(etpf.FilterState.load(tmp_path / "state.pt"), rows[3:])
        first = etpf.Run.load(tmp_path / "run.pt", device=DEVICE)
        for state in (first.state, etpf.FilterState.load(tmp_path / "state.pt", device="meta")):
            joined = etpf.Run.concatenate([first, model(state, rows[3:])])
            assert joined.times.is_cpu and joined.mean.device == DEVICE
            for name in ("mean", "variance", "log_likelihood", "crps", "ranks"):
                assert getattr(joined, name).equal(getattr(whole, name))


MOVED = {
    "model": lambda: build().to(DEVICE),
    "model.likelihood.variance": lambda: etpf.Filter(
        still(), etpf.GaussianLikelihood([1, 2]).to(DEVICE)
    ),
    "model.analysis.factor.log_value": lambda: build(
        analysis=etpf.Inflated(etpf.ESRF(), etpf.Positive(1.1)).to(DEVICE)
    ),
    "model.likelihood.operator.weight": lambda: etpf.Filter(
        still(), etpf.GaussianLikelihood(1.0, operator=nn.Linear(2, 2, device=DEVICE))
    ),
}


@pytest.mark.parametrize("place", MOVED)
def test_a_model_on_another_device_is_named(place):
    model = MOVED[place]()
    smoother = etpf.FixedLagSmoother(model, 1)
    state = model.init(randn(9, 2))
    for call in (
        lambda: model(state, ROWS),
        lambda: model.step(state, ROWS[0]),
        lambda: model.forecast(state, [1]),
        lambda: smoother(smoother.init(randn(9, 2)), ROWS),
    ):
        with pytest.raises(ValueError, match=f"^{place} {APART}"):
            call()


def test_a_moved_model_still_simulates_from_a_list():
    def values(likelihood):
        return etpf.simulate(still(), likelihood, [0.0, 0.0], [1]).values

    expected = values(etpf.GaussianLikelihood([1, 2]))
    with emulated_device():
        assert values(etpf.GaussianLikelihood([1, 2]).to(DEVICE)).equal(expected)


def test_a_move_is_remembered_without_a_tensor():
    smoother = etpf.FixedLagSmoother(build(), 1).to(device="meta").to(torch.float64)
    assert not [*smoother.buffers(), *smoother.state_dict()]
    with pytest.raises(ValueError, match=f"^model {APART}"):
        smoother(smoother.init(randn(9, 2)), ROWS)


@torch.no_grad()
def test_models_that_need_no_moving_still_run():
    def mean(model, device):
        return model(model.init(randn(9, 2).to(device)), ROWS).mean.cpu()

    def scaling(module, variance=1.0):
        return build(etpf.MapDynamics(module), variance, etpf.ESRF())

    expected = mean(scaling(lambda t, x: 0.5 * x), "cpu")
    with emulated_device():
        for model, device in [
            (scaling(lambda t, x: 0.5 * x), DEVICE),
            (scaling(Scaling(torch.tensor(0.5)), variance=[1, 1]), DEVICE),
            (scaling(Offloaded(torch.full((2,), 0.5)).to(DEVICE)), "cpu"),
            (scaling(lambda t, x: 0.5 * x).to(DEVICE).cpu(), "cpu"),
            (nn.Sequential(scaling(lambda t, x: 0.5 * x, [1, 1]).to(DEVICE)).cpu()[0], "cpu"),
        ]:
            torch.testing.assert_close(mean(model, device), expected)


@pytest.mark.parametrize(("own", "members"), [("meta", "cpu"), ("cpu", "meta")])
def test_a_users_module_that_fails_for_its_device_is_named(own, members):
    note = rf"dynamics\.\w+\.factor is on {own}, but the members are on {members}"
    with emulated_device():
        model = build(etpf.MapDynamics(Scaling(torch.ones(2)).to(own)))
        state = model.init(randn(9, 2).to(members))
        for call in (
            lambda: model(state, ROWS),
            lambda: model.step(state, ROWS[0]),
            lambda: etpf.simulate(model.dynamics, model.likelihood, state.ensemble.mean, [1]),
        ):
            with pytest.raises(RuntimeError, match=note):
                call()


class OnMps(torch.Tensor):
    device, is_cpu = torch.device("mps"), False


def test_mps_is_refused_wherever_it_is_asked_for():
    model, members = build(), randn(9, 2).float()
    state, on_mps = model.init(members), build()
    on_mps.likelihood.register_buffer("setting", torch.ones(1).as_subclass(OnMps))
    for call in (
        lambda: model.to("mps"),
        lambda: model.to(device=torch.device("mps:0"), dtype=torch.float32),
        lambda: etpf.FixedLagSmoother(model, 1).to(members.as_subclass(OnMps)),
        lambda: model.init(members.as_subclass(OnMps)),
        lambda: etpf.Ensemble(members.as_subclass(OnMps)),
        lambda: etpf.simulate(still(), model.likelihood, members[0].as_subclass(OnMps), [1]),
        lambda: on_mps(state, ROWS),
        lambda: state.to("mps"),
        lambda: state.ensemble.to("mps"),
        lambda: ROWS.to("mps"),
        lambda: etpf.FilterState.load("unread.pt", device="mps"),
        lambda: etpf.Run.load("unread.pt", device="mps"),
    ):
        with pytest.raises(ValueError, match=r"MPS device: it has no float64.*'cpu'"):
            call()
