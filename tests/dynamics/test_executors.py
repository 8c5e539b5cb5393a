import copy
import functools
import multiprocessing
import pickle
import threading
import traceback
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch

import torch_etpf as etpf
from tests.dynamics.simulators import (
    SolverError,
    diverging,
    forced,
    globally_noisy,
    noisy,
    seed_alike,
)
from tests.oracles import kalman_update, randn, standardised, still

ROWS = etpf.Observations([1, 2, 3], randn(3, 2), inputs=randn(3, 2, seed=1))


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(3) as pool:
        yield pool


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    local = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(processes=False, n_workers=2, set_as_default=False, **local) as client:
        yield client


@pytest.fixture
def dask(client):
    return client.get_executor()


@pytest.fixture
def serial():
    return None


@pytest.fixture(
    params=[
        "serial",
        "threads",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("processes", "client", "dask")),
    ]
)
def executor(request):
    return request.getfixturevalue(request.param)


def dynamics_of(function, executor=None):
    return etpf.MapDynamics(etpf.BlackBox(function, per_member=True, executor=executor))


def filter_of(function, executor=None):
    return etpf.Filter(dynamics_of(function, executor), etpf.GaussianLikelihood(variance=0.5))


def members_after(model, members, seed=0):
    return model(model.init(members, seed=seed), ROWS).state.ensemble.particles


@pytest.mark.parametrize("seed", [3, (3, 4, 5)])
def test_an_executor_gives_the_serial_bits(executor, seed):
    members = randn(3, 8, 2).float()
    serial, parallel = (
        members_after(filter_of(forced, e), members, seed) for e in (None, executor)
    )
    assert torch.equal(serial, parallel)


def moved(function, members, seed):
    model = filter_of(function)
    nothing = etpf.Observation(1, [np.nan] * members.shape[-1])
    return model.step(model.init(members, seed=seed), nothing)[0].ensemble.particles


def test_each_member_has_its_own_generator():
    zeros = torch.zeros(2, 1000, 1)
    both = moved(noisy, zeros, (3, 4))
    assert torch.equal(both[1], moved(noisy, zeros[1], 4))
    assert both.var().item() == pytest.approx(1, abs=0.12)
    assert abs(torch.corrcoef(moved(noisy, zeros, 3)[..., 0])[0, 1]) < 0.12

    def greedy(t, x, rng):
        result = noisy(t, x, rng)
        rng.normal(size=7)
        return result

    assert torch.equal(moved(greedy, zeros[1], 4), both[1])


class Held(Executor):
    """Runs nothing until a result is asked for."""

    def __init__(self):
        self.futures, self.sent = [], []

    def submit(self, call):
        owner = self

        class Lazy(Future):
            def result(self, timeout=None):
                owner.sent.append(len(owner.futures))
                self.set_running_or_notify_cancel()
                return call()

        self.futures.append(Lazy())
        return self.futures[-1]


def test_the_members_of_all_entries_go_out_together():
    held = Held()
    dynamics_of(noisy, held)(torch.zeros(2, 3, 4, 1), 0, 1)
    assert held.sent == [24] * 24


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_or_ctrl_c_cancels_the_waiting_members(kind):
    def stop(t, x):
        if x[0] == 1:
            raise kind
        return x

    held = Held()
    with pytest.raises(kind):
        dynamics_of(stop, held)(torch.arange(5.0).unsqueeze(-1), 0, 1)
    assert [future.cancelled() for future in held.futures] == [False, False, True, True, True]


@pytest.mark.parametrize(
    ("code", "kind", "cause"),
    [
        (1, FloatingPointError, "overflow"),
        (2, SolverError, "code 7"),
        (3, FileNotFoundError, "deck"),
    ],
)
def test_the_first_member_that_raises_is_named(executor, code, kind, cause):
    members = torch.zeros(2, 5, 2)
    members[1, 3:, 0] = code
    model = filter_of(diverging, executor)
    with pytest.raises(kind, match="member 3 of batch entry 1") as caught:
        model(model.init(members), ROWS)
    assert caught.match(cause)
    assert caught.match("cycle 1")
    assert "in diverging" in "".join(traceback.format_exception(caught.value))
    assert kind is not SolverError or caught.value.code == 7
    assert members_after(filter_of(noisy, executor), randn(5, 2)).isfinite().all()


def test_a_member_of_another_shape_is_named():
    with pytest.raises(ValueError, match=r"shape \(1,\) for member 2"):
        dynamics_of(lambda t, x: x[x != 4])(torch.arange(6.0).view(3, 2), 0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("function", [lambda t, x: x, functools.partial(noisy, threading.Lock())])
def test_a_function_that_cannot_be_sent_is_explained(processes, function):
    with pytest.raises(ValueError, match=r"could not pickle the function.*top level"):
        dynamics_of(function, processes)(torch.zeros(9, 1), 0, 1)


def test_mistakes_with_the_executor_are_named(threads):
    with pytest.raises(ValueError, match="per_member=True"):
        etpf.BlackBox(noisy, executor=threads)
    for wrong in (4, ThreadPoolExecutor):
        with pytest.raises(ValueError, match="executor must be"):
            etpf.BlackBox(noisy, per_member=True, executor=wrong)
    with ThreadPoolExecutor(1) as closed:
        dynamics = dynamics_of(noisy, closed)
    with pytest.raises(RuntimeError, match="executor of a BlackBox"):
        dynamics(torch.zeros(2, 1), 0, 1)


def test_copies_share_the_executor_and_pickles_leave_it_out(threads):
    model, members = filter_of(forced, threads), randn(8, 2)
    assert copy.deepcopy(model).dynamics.transition.executor is threads
    loaded = pickle.loads(pickle.dumps(model))
    assert loaded.dynamics.transition.executor is None
    assert torch.equal(members_after(loaded, members), members_after(model, members))
    loaded.dynamics.transition.executor = held = Held()
    members_after(loaded, members)
    assert len(held.futures) == 24
    assert not model.dynamics.state_dict()


@pytest.mark.parametrize("per_member", [False, True])
def test_an_operator_gets_the_rows_time_and_inputs(threads, per_member):
    def reading(x, time, inputs):
        assert isinstance(time, float)
        return time * x @ inputs

    options = {"per_member": True, "executor": threads} if per_member else {}
    likelihood = etpf.GaussianLikelihood(0.5, operator=etpf.BlackBox(reading, **options))
    model = etpf.Filter(still(), likelihood, etpf.ESRF())
    rows = etpf.Observations([1, 2, 3], [0.3, -1.0, 2.0], inputs=randn(3, 2))
    run = model(model.init(standardised(6, 2)), rows)
    design = (rows.times.unsqueeze(-1) * rows.inputs).numpy()
    posterior = kalman_update(np.zeros(2), np.eye(2), rows.values[:, 0], design, 0.5 * np.eye(3))
    np.testing.assert_allclose(run.mean[-1], posterior[0])
    with pytest.raises(ValueError, match="asks for inputs"):
        model(model.init(randn(6, 2)), etpf.Observations([1], [0.3]))


@pytest.mark.slow
def test_training_resumes_with_another_executor(threads, tmp_path):
    def trained(executor, epochs, folder):
        likelihood = etpf.GaussianLikelihood(etpf.Positive(2.0))
        model = etpf.Filter(dynamics_of(forced, executor), likelihood, etpf.ESRF())
        state = model.init(randn(8, 2))
        etpf.fit(
            model, state, ROWS, epochs=epochs, window=1, directory=tmp_path / folder, resume=True
        )
        return likelihood.variance().item()

    trained(threads, 1, "cut")
    assert trained(Held(), 3, "cut") == trained(None, 3, "whole") != 2.0


@pytest.mark.slow
def test_workers_that_start_alike_give_each_member_its_own_global_noise():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), seed_alike) as pool:
        for _ in range(3):
            members = dynamics_of(globally_noisy, pool)(randn(100, 3), 0, 1)
            assert members.unique().numel() == 300


def test_an_operator_keeps_its_own_defaults():
    def exposed(x, time=5.0, inputs=1.0):
        return x * time * inputs

    class Timed(etpf.BlackBox):
        def forward(self, x, time):
            return time * super().forward(x)

    for box, gain in [
        (etpf.BlackBox(exposed), 5),
        (etpf.BlackBox(functools.partial(lambda x, time: x * time, time=20.0)), 20),
        (Timed(exposed), 10),
        (etpf.BlackBox(lambda x, time=None, inputs=None: x * time * inputs), 6),
    ]:
        operator = etpf.Likelihood(box).operator_at(2.0, torch.tensor(3.0))
        assert operator(torch.ones(1, 1)).item() == gain


@pytest.mark.parametrize("per_member", [False, True])
def test_a_subclass_keeps_an_executor_of_its_own(per_member):
    class Own(etpf.BlackBox):
        def __init__(self):
            super().__init__(lambda t, x: x + len(self.executor), per_member=per_member)
            self.executor = "slurm"

    assert Own()(0.0, torch.zeros(2, 1)).tolist() == [[5], [5]]


def test_sensors_are_not_dealt_out_to_a_batch_of_as_many():
    box = etpf.BlackBox(lambda x, inputs: x @ inputs.T)
    model = etpf.Filter(still(), etpf.GaussianLikelihood(1.0, operator=box))
    members, design = randn(3, 5, 2), randn(1, 3, 2)

    def predicted(inputs):
        return model.forecast(model.init(members), [1], inputs, keep=["predicted_mean"])

    with pytest.raises(ValueError, match="3 sensors that the batch shares"):
        predicted(design)
    found = predicted(design.expand(1, 3, 3, 2)).predicted_mean[0]
    torch.testing.assert_close(found, members.mean(1) @ design[0].T)
