"""Rows whose inputs hold NaN, in any layout."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Binomial, Normal
from torch.testing import assert_close

import torch_etpf as etpf
from tests.oracles import randn, still, tensor

NAN = math.nan
MEMBERS = randn(20, 6)
UNPLACED = "Component {} of the observation has a value, but its inputs hold NaN"


def gaussian(operator):
    return etpf.GaussianLikelihood(0.1, operator=operator)


def filtered(likelihood, values, inputs, analysis=None, members=MEMBERS, dynamics=None):
    model = etpf.Filter(dynamics or still(), likelihood, analysis or etpf.ESRF())
    rows = etpf.Observations([1], tensor([values]), inputs=tensor([inputs]))
    return model(model.init(members), rows, keep=["mean", "log_likelihood"])


def by_distance(x, inputs):
    return x[..., (torch.arange(6).unsqueeze(-1) - inputs).abs().argmin(0)]


LAYOUTS = {
    "axes first": (
        lambda x, inputs: x[..., inputs[0].long()] * inputs[1],
        lambda places: [places, [50 + place for place in places]],
    ),
    "axes last": (
        lambda x, inputs: x[..., inputs[:, 1].long()] * inputs[:, 0],
        lambda places: [[50 + place, place] for place in places],
    ),
    "forcing last": (
        lambda x, inputs: x[..., inputs[:-1].long()] + inputs[-1],
        lambda places: [*places, 70.0],
    ),
    "forcing first": (
        lambda x, inputs: x[..., inputs[2:].long() % 6] + inputs[0] / inputs[1],
        lambda places: [-80.0, 70.0, *places],
    ),
    "nearest": (by_distance, list),
    "NumPy": (etpf.BlackBox(lambda x, inputs: x[:, inputs.astype(int) % 6]), list),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("places", [[4.0, NAN], [NAN, 0.0, NAN, 5.0], [0.0, NAN]])
@pytest.mark.filterwarnings("ignore:The filter has probably lost")
def test_a_padded_row_is_the_short_row_in_any_layout(layout, places):
    operator, laid_out = LAYOUTS[layout]
    known = [place for place in places if not math.isnan(place)]
    padded, short = (filtered(gaussian(operator), one, laid_out(one)) for one in (places, known))
    assert_close((padded.mean, padded.log_likelihood), (short.mean, short.log_likelihood))
    # On a flat field, every place reads the same.
    for row in (places, [NAN] * len(places)):
        drawn = etpf.simulate(still(), gaussian(operator), [0.0] * 6, [1], inputs=[laid_out(row)])
        assert drawn.values[0].isnan().equal(tensor(row).isnan())
    with pytest.raises(ValueError, match=UNPLACED.format(1)):
        filtered(gaussian(operator), [1.0, 2.0, NAN], laid_out([3.0, NAN, NAN]))


def test_a_missing_covariate_reaches_no_sensor():
    likelihood = gaussian(lambda x, inputs: x[..., :2] + 0.1 * inputs[0] + 0.01 * inputs[1])
    with pytest.raises(ValueError, match=UNPLACED.format(1)):
        filtered(likelihood, [NAN, 3.0], [NAN, 100.0])
    model = etpf.Filter(still(), likelihood)
    ahead = model.forecast(model.init(MEMBERS), [1], inputs=[[NAN, 100.0]])
    assert ahead.predicted_mean.isnan().all()


@pytest.mark.parametrize(
    "operator",
    [
        lambda x, inputs: x[..., :1] * (inputs - inputs.nanmean()),
        lambda x, inputs: x[..., inputs.nan_to_num().long()] / inputs.isfinite().sum(),
    ],
)
def test_an_operator_that_looks_for_nan_gets_it(operator):
    padded = filtered(gaussian(operator), [-1.0, 1.0, NAN, NAN], [0.0, 2.0, NAN, NAN])
    assert_close(padded.mean, filtered(gaussian(operator), [-1.0, 1.0], [0.0, 2.0]).mean)


TRIALS = etpf.DistributionLikelihood(lambda x, inputs: Binomial(inputs, logits=x[..., :2]))


@pytest.mark.parametrize(
    "likelihood",
    [
        TRIALS,
        etpf.DistributionLikelihood(lambda x, inputs: Normal(x, inputs), lambda x: x[..., :2]),
        etpf.DensityLikelihood(lambda y, x, inputs: -(y - x[..., :2]).abs() / inputs),
    ],
)
def test_a_family_or_a_density_takes_padded_inputs(likelihood):
    results = []
    for inputs in ([10.0, NAN], [10.0, 4.0]):
        members = MEMBERS.clone().requires_grad_()
        run = filtered(likelihood, [3.0, NAN], inputs, etpf.ImportanceWeighting(), members)
        results.append((run.mean, *torch.autograd.grad(run.log_likelihood.sum(), members)))
    assert_close(*results)
    with pytest.raises(ValueError, match=UNPLACED.format(1)):
        filtered(likelihood, [NAN, 3.0], [10.0, NAN], etpf.ImportanceWeighting())


def test_a_padded_count_is_simulated_and_predicted():
    trials = tensor([[10.0, NAN], [NAN, NAN], [NAN, 1.0]])
    drawn = etpf.simulate(still(), TRIALS, [0.0, 0.0], [1, 2, 3], inputs=trials)
    assert drawn.values.isnan().equal(trials.isnan())
    model = etpf.Filter(still(), TRIALS)
    ahead = model.forecast(model.init(0 * MEMBERS), [1, 2, 3], trials, [0.5])
    assert_close(ahead.predicted_mean, trials / 2, equal_nan=True)
    assert ahead.predicted_quantiles[:, 0].isnan().equal(trials.isnan())


def test_a_family_that_needs_whole_members_takes_a_padded_chance():
    reported = etpf.DistributionLikelihood(lambda x, inputs: Binomial(x, inputs))
    drawn = etpf.simulate(still(), reported, [4.0, 0.0], [1], inputs=[[1.0, NAN]])
    assert drawn.values[0, 0] == 4 and drawn.values[0, 1].isnan()
    model = etpf.Filter(still(), reported, components={"a": "count", "b": "count"})
    ahead = model.forecast(model.init(torch.full((20, 2), 4.0)), [1], [[0.5, NAN]])
    assert ahead.sensor_names == ("a", "b") and ahead.predicted_mean[0, 0] == pytest.approx(2)


def test_a_taper_may_be_nan_for_a_sensor_without_a_value():
    local = etpf.Localized(
        etpf.ESRF(), lambda inputs: (-(torch.arange(6).unsqueeze(-1) - inputs).square()).exp()
    )
    padded, short = (filtered(gaussian(by_distance), one, one, local) for one in ([2, NAN], [2]))
    assert_close(padded.mean, short.mean)
    with pytest.raises(ValueError, match=r"Component 1 .* taper holds NaN"):
        filtered(gaussian(lambda x: x[..., :2]), [NAN, 1.0], [2.0, NAN], local)


def forced(dynamics, inputs=(0.5, NAN)):
    return filtered(gaussian(lambda x: x[..., :2]), [1.0, NAN], inputs, dynamics=dynamics).mean


@pytest.mark.parametrize(
    "function",
    [
        lambda t, x, inputs: inputs[1] - x,
        lambda t, x, inputs: torch.where(inputs[1] > 20, 1.0, 0.0) - x,
        lambda t, x, inputs: torch.where(t > 0.4, inputs[1], 0.0) - x,
        lambda t, x, inputs: inputs @ tensor([1.0, 0.0]) - x,
        etpf.BlackBox(lambda t, x, inputs: np.nansum(inputs) - x),
    ],
)
def test_dynamics_that_use_a_nan_input_are_refused(function):
    for kind in (etpf.MapDynamics, etpf.ODEDynamics):
        with pytest.raises(ValueError, match=r"inputs hold NaN, and the .* uses it"):
            forced(kind(function, step_size=0.25))


def noisy(t, x, inputs, context):
    shaken = x.add_(inputs[0]) + context.normal("gust", x.shape, x)
    return context.add_noise(shaken, etpf.GaussianLaw(0.1))


@pytest.mark.parametrize(
    "dynamics",
    [
        etpf.ODEDynamics(lambda t, x, inputs: inputs[0] - x, step_size=0.25),
        etpf.MapDynamics(noisy, 0.5),
        etpf.MapDynamics(etpf.BlackBox(lambda t, x, inputs, rng: rng.normal(x + inputs[0]))),
    ],
)
@pytest.mark.filterwarnings("error")
def test_dynamics_may_ignore_the_padding(dynamics):
    assert forced(dynamics).equal(forced(dynamics, (0.5, 3.0)))


def test_dynamics_that_cannot_be_repeated_are_warned_of():
    torch.manual_seed(0)
    with pytest.warns(etpf.FilterWarning, match="nothing can tell"):
        forced(etpf.MapDynamics(lambda t, x, inputs: x + torch.rand_like(x)))


def test_a_table_may_leave_an_absent_sensors_input_blank():
    table = pd.DataFrame({"time": [1, 2], "a": [0.5, 0.3], "b": [NAN, 0.4], "at": [NAN, 2.0]})
    rows = etpf.Observations.from_pandas(table, inputs="at")
    assert rows.inputs.isnan().flatten().tolist() == [True, False]
    with pytest.raises(ValueError, match="input must be known"):
        etpf.Observations.from_pandas(table, columns="a", inputs="at")
