"""Making batches of series, and the mistakes that their shapes invite."""

import warnings

import numpy as np
import pytest
import torch
from torch import nn

import torch_etpf as te


def series_at(times, **more):
    return te.Observations(times, np.arange(len(times), dtype=float), **more)


def test_pad_repeats_the_last_time_without_data():
    batch = te.Observations.pad([series_at([1, 2], inputs=[5, 6]), series_at([3], inputs=[7])])
    assert batch.times.tolist() == [[1, 3], [2, 3]]
    assert batch.values.isnan().flatten().tolist() == [False, False, False, True]
    assert batch.inputs.tolist() == [[[5], [7]], [[6], [7]]]
    assert batch[1].time.tolist() == [2, 3]


@pytest.mark.parametrize("make", [te.Observations.pad, te.Observations.stack])
def test_what_is_no_list_of_single_series_is_refused(make):
    padded = te.Observations.pad([series_at([1]), series_at([2])])
    for wrong, cause in (([], "at least one"), (padded, "list of"), ([padded], "padded already")):
        with pytest.raises(ValueError, match=cause):
            make(wrong)


@pytest.mark.parametrize(
    "times",
    [
        [0.1 * torch.arange(1, 11), 0.1 * np.arange(1, 9), np.arange(1, 9) / 10],
        [np.cumsum(np.full(1000, 0.1)), 0.1 * np.arange(1, 1001)],
        [np.arange(-1, 1, 0.1), np.linspace(-1, 0.9, 20)],
    ],
)
def test_stack_takes_times_that_differ_by_round_off_for_one(times):
    assert len(te.Observations.stack(map(series_at, times))) == len(times[0])


@pytest.mark.parametrize(
    ("times", "shift"), [(86400.0 * np.arange(19000, 19004), 60), (0.1 * np.arange(1, 5), 1e-9)]
)
def test_stack_keeps_near_times_that_are_no_round_off(times, shift):
    assert len(te.Observations.stack([series_at(times), series_at(times + shift)])) == 8


@pytest.mark.parametrize("make", [te.Observations.pad, te.Observations.stack])
def test_a_second_index_chooses_series(make):
    series = [series_at([1, 2], inputs=[k, k], variance=[k, k]) for k in (1.0, 2.0, 3.0)]
    batch, wanted = make(series), make(series[:2])
    for name in ("times", "values", "inputs", "variance"):
        assert getattr(batch[:, :2], name).equal(getattr(wanted, name))
    assert batch[:, 2].times.tolist() == [1, 2] and batch[1:, 2].variance.tolist() == [[3.0]]
    with pytest.raises(ValueError, match="one series"):
        series[0][:, :1]


def test_one_ensemble_for_a_batch_gets_its_remedy():
    model = te.Filter(te.MapDynamics(lambda t, x: x / 2), te.GaussianLikelihood(1.0))
    with pytest.raises(ValueError, match=r"members\.expand"):
        model(model.init(torch.randn(8, 1)), te.Observations([1, 2], torch.randn(2, 3, 1)))


def run_with_inputs(transition, operator):
    model = te.Filter(te.MapDynamics(transition), te.GaussianLikelihood(1.0, operator=operator))
    observations = te.Observations([0, 1], torch.randn(2, 8, 1), inputs=torch.randn(2, 8, 1))
    model(model.init(torch.randn(8, 8, 1)), observations)


def test_inputs_that_line_up_with_the_members_are_noticed():
    with pytest.warns(te.FilterWarning, match=r"forecast.*unsqueeze"):
        run_with_inputs(lambda t, x, inputs: x + inputs, None)
    with pytest.warns(te.FilterWarning, match=r"likelihood.*unsqueeze"):
        run_with_inputs(lambda t, x: x, lambda x, inputs: x + inputs)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run_with_inputs(
            lambda t, x, inputs: x + inputs.unsqueeze(-2), lambda x, inputs: x + inputs[:, None]
        )


def test_a_float64_time_in_a_float32_layer_gets_its_remedy():
    layer = nn.Linear(2, 1)
    dynamics = te.ODEDynamics(lambda t, x: layer(torch.cat([x, t.expand(x.shape)], -1)), 0.1)
    with pytest.raises(RuntimeError, match=r"t\.to\(x\.dtype\)"):
        dynamics(torch.randn(5, 1), 0.0, 1.0)


def test_a_diffusion_for_each_series_that_looks_like_a_matrix_is_noticed():
    noise = te.GaussianNoise(diffusion=lambda t, x, inputs: inputs)
    model = te.Filter(te.MapDynamics(lambda t, x: x, noise=noise), te.GaussianLikelihood(1.0))
    observations = te.Observations([1], torch.randn(1, 2, 2), inputs=[[[0.1], [1.0]]])
    with pytest.warns(te.FilterWarning, match="unsqueeze"):
        model(model.init(torch.randn(2, 20, 2)), observations)


def test_one_time_in_a_tensor_is_a_number():
    assert type(te.Observation(torch.tensor([1.0]), [0.0]).time) is float


def test_fit_takes_the_parts_of_a_random_split():
    series = [series_at([1, 2 + k]) for k in range(5)]
    training, held_out = torch.utils.data.random_split(series, [3, 2])
    model = te.Filter(te.MapDynamics(lambda t, x: x), te.GaussianLikelihood(te.Positive(1.0)))
    optimizer, state = torch.optim.SGD(model.parameters(), 0.1), model.init(torch.randn(9, 1))
    assert len(te.fit(model, state, training, optimizer, validation=held_out).validation_loss) == 1
