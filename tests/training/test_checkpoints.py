import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_etpf as etpf
from tests.training.problems import flat, linear_data, linear_filter
from torch_etpf.io.stored import save_record

FIXTURE = Path(__file__).with_name("checkpoint_v1.pt")
STEPS = 12


class Killed(Exception):
    pass


def train(directory, callbacks=(), dropout=0.1, **changes):
    """Two epochs of two batches of three windows, with every kind of evolving state."""
    model = linear_filter(analysis=etpf.Recommended(), dropout=dropout)
    optimizer = torch.optim.Adam(model.parameters(), 0.05)
    settings = {
        "epochs": 2,
        "window": 2,
        "batch_size": 2,
        "scheduler": torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: np.exp(-k / 9)),
        "scheduler_interval": "step",
        "validation": linear_data(rows=2, seed=1),
        "checkpoint_every": 4,
    }
    settings |= {"directory": directory, "callbacks": callbacks, **changes}
    return model, etpf.fit(model, *linear_data(rows=6), optimizer, **settings)


def kill_at(number):
    def callback(step):
        if step.number == number:
            raise Killed

    return callback


@pytest.fixture(scope="module")
def whole():
    torch.manual_seed(0)
    return train(None)


def assert_same(found, expected):
    assert torch.equal(flat(found[0].parameters()), flat(expected[0].parameters()))
    for name in ("loss", "rmse", "gradient_norm", "validation_loss"):
        assert torch.equal(getattr(found[1], name), getattr(expected[1], name))


@pytest.mark.slow
@pytest.mark.parametrize("cut", [5, 6, 11, 12])
def test_a_resumed_training_equals_the_whole_and_logs_no_step_twice(cut, whole, tmp_path):
    with pytest.raises(Killed):
        train(tmp_path, [kill_at(cut)])
    torch.manual_seed(99)
    model, result = train(tmp_path, resume=True)
    assert_same((model, result), whole)
    events = EventAccumulator(str(tmp_path)).Reload()
    for tag in ("loss", "rmse", "gradient_norm"):
        curve = events.Scalars(f"training/{tag}")
        assert [point.step for point in curve] == list(range(1, STEPS + 1))
        assert [point.value for point in curve] == pytest.approx(getattr(result, tag).tolist())
    assert [point.step for point in events.Scalars("validation/loss")] == [6, 12]
    variance = events.Scalars("parameters/dynamics.noise.variance")[6 * result.best_epoch - 1]
    assert variance.value == pytest.approx(model.dynamics.noise.variance.value.item())


@pytest.mark.slow
def test_ctrl_c_keeps_the_step_that_was_under_way(whole, tmp_path):
    def interrupt(step):
        if step.number == 2:
            signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            train(tmp_path, [interrupt])
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    steps = []
    assert_same(train(tmp_path, [steps.append], resume=True), whole)
    assert steps[0].number == 3


def test_a_finished_training_can_be_extended_but_not_overwritten(whole, tmp_path):
    train(tmp_path, epochs=1, resume=True)
    with pytest.raises(ValueError, match="earlier training"):
        train(tmp_path)
    with pytest.raises(ValueError, match="differs in its window"):
        train(tmp_path, resume=True, window=3)
    assert_same(train(tmp_path, resume=True), whole)


@pytest.mark.slow
def test_a_write_that_fails_leaves_the_last_checkpoint(whole, tmp_path, monkeypatch):
    def torn(contents, file):
        file.write(b"PK")
        raise OSError("No space left on device")

    def fill_disk(step):
        if step.number == 5:
            monkeypatch.setattr(torch, "save", torn)

    with pytest.raises(OSError, match="No space"):
        train(tmp_path, [fill_disk])
    monkeypatch.undo()
    assert_same(train(tmp_path, resume=True), whole)


def test_one_part_loads_into_a_different_filter(tmp_path):
    trained, _ = train(tmp_path, epochs=1)
    other = linear_filter()
    other.dynamics.noise = None
    with pytest.raises(ValueError, match=r"noise\.variance\.log_value is only in the file"):
        etpf.load_parameters(other, tmp_path)
    assert other.dynamics.transition.factor == 0.3
    etpf.load_parameters(other, tmp_path, part="dynamics.transition")
    assert other.dynamics.transition.factor == trained.dynamics.transition.factor
    with pytest.raises(ValueError, match="nothing under"):
        etpf.load_parameters(other, tmp_path, part="dynamic")


def test_bad_files_are_named(tmp_path):
    (tmp_path / "cut.pt").write_bytes(FIXTURE.read_bytes()[:500])
    save_record(tmp_path / "new.pt", "checkpoint", 2, {})
    for name, message in [("cut.pt", "cut short"), ("new.pt", "newer"), ("", "Cannot read")]:
        with pytest.raises(ValueError, match=message):
            etpf.load_parameters(linear_filter(), tmp_path / name)


def train_as_in_the_fixture(directory, **settings):
    model = linear_filter()
    state = model.init(torch.linspace(-1, 1, 5, dtype=torch.float64).unsqueeze(-1))
    observations = etpf.Observations([1, 2, 3], [0.5, 1.0, 0.25])
    return etpf.fit(model, state, observations, window=1, directory=directory, **settings)


def test_a_version_1_checkpoint_loads_and_resumes(tmp_path):
    # The fixture was cut after Adam's first step, which moves a parameter by the learning rate.
    factor = etpf.load_parameters(linear_filter(0.0), FIXTURE).dynamics.transition.factor
    assert abs(factor.item() - 0.3) == pytest.approx(0.01, rel=1e-4)
    (tmp_path / "last.pt").write_bytes(FIXTURE.read_bytes())
    steps = []
    result = train_as_in_the_fixture(tmp_path, resume=True, callbacks=[steps.append])
    assert [step.number for step in steps] == [2, 3]
    assert result.loss.isfinite().sum() == 3


def walk(variance=1.0, center=0.0):
    field = etpf.NeuralField(1, center=center)
    dynamics = etpf.MapDynamics(field, noise=etpf.GaussianNoise(variance=etpf.Positive(1.0)))
    return etpf.Filter(dynamics, etpf.GaussianLikelihood(variance=[variance]), etpf.ESRF())


def train_walk(directory, model, members=5, seed=0, rate=0.01, **options):
    state = model.init(torch.linspace(-1, 1, members)[:, None], seed=seed)
    observations = etpf.Observations(torch.tensor([1.0, 2.0]), torch.ones(2, 1))
    optimizer = torch.optim.Adam(model.parameters(), rate)
    etpf.fit(model, state, observations, optimizer, directory=directory, resume=True, **options)


def test_loading_keeps_fixed_settings_and_takes_a_networks_buffers(tmp_path):
    train_walk(tmp_path, walk(center=2.0))
    loaded = etpf.load_parameters(walk(variance=50.0), tmp_path)
    assert loaded.likelihood.variance.tolist() == [50.0]
    assert loaded.dynamics.transition.center.tolist() == [2.0]


def test_a_resume_notices_what_changed(tmp_path):
    train_walk(tmp_path, walk())
    for name, change in {"shape": {"members": 6}, "seed": {"seed": 1}, "clip": {"clip": 1}}.items():
        with pytest.raises(ValueError, match=f"differs in its .*{name}"):
            train_walk(tmp_path, walk(), **change)
    with pytest.raises(ValueError, match=r"differs in its likelihood\.variance"):
        train_walk(tmp_path, walk(variance=50.0))
    with pytest.warns(UserWarning, match="saved learning rate"):
        train_walk(tmp_path, walk(), rate=0.5)


def test_a_subclass_keeps_its_fixed_settings_and_loads_its_own_buffers(tmp_path):
    class Sensor(etpf.GaussianLikelihood):
        def __init__(self, value):
            super().__init__(variance=[value])
            self.register_buffer("calibration", torch.tensor(value))

    def build(value):
        walk = etpf.MapDynamics(lambda t, x: x, noise=etpf.GaussianNoise(etpf.Positive(1.0)))
        return etpf.Filter(walk, Sensor(value), etpf.Bounded(etpf.ESRF(), [-9 * value]))

    model = build(1.0)
    etpf.fit(model, model.init(torch.randn(9, 1)), etpf.Observations([1], [0]), directory=tmp_path)
    loaded = etpf.load_parameters(build(9.0), tmp_path)
    assert (loaded.likelihood.variance, loaded.analysis.lower) == (9, -81)
    assert loaded.likelihood.calibration == 1


def test_resuming_from_a_cut_checkpoint_says_what_to_do(tmp_path):
    (tmp_path / "last.pt").write_bytes(cut := FIXTURE.read_bytes()[:500])
    with pytest.raises(ValueError, match=r"last\.pt is cut short.* Train in another folder"):
        train_as_in_the_fixture(tmp_path, resume=True)
    assert (tmp_path / "last.pt").read_bytes() == cut
