import functools

import numpy as np
import pytest
import torch
from torch.distributions import Laplace, Poisson
from torch.testing import assert_close

import torch_etpf as etpf
from tests.emulated_device import DEVICE, emulated_device
from tests.oracles import kalman_update, randn, tensor

SIZE, NAN = 12, np.nan
GRID = torch.arange(SIZE, dtype=torch.float64)
PLACES = tensor([[0.5, 4.2, 8.0, 9.1], [NAN, 3.0, 3.4, 3.9], [NAN] * 4, [7.7, NAN, NAN, 1.2]])
VALUES = (3 * randn(4, 4).abs()).round().where(~PLACES.isnan(), NAN)
MEMBERS = randn(20, SIZE, seed=1)


def taper(inputs):
    return etpf.gaspari_cohn(GRID, inputs, half_width=1.5, period=SIZE)


def interpolated(x, inputs):
    gaps = (GRID.to(x).unsqueeze(-1) - inputs + SIZE / 2) % SIZE - SIZE / 2
    return x @ (1 - gaps.abs()).clamp_min(0)


def nearest(x, inputs):
    return x[..., inputs.round().long() % SIZE]


GAUSSIAN = etpf.GaussianLikelihood(0.5, operator=interpolated)


def ring(variance=0.2):
    noise = etpf.GaussianNoise(variance=variance)
    return etpf.MapDynamics(lambda t, x: 0.5 * x + 0.4 * x.roll(1, -1), noise=noise)


def rows(padded=True):
    for time, (values, places) in enumerate(zip(VALUES, PLACES, strict=True), 1):
        kept = slice(None) if padded or places.isnan().all() else ~places.isnan()
        yield etpf.Observation(time, values[kept], inputs=places[kept])


def filtered(model, state, some_rows):
    total = 0.0
    for row in some_rows:
        state, cycle = model.step(state, row)
        total = total + cycle.log_likelihood
    return state, total


def test_an_absent_sensor_has_a_column_of_zeros():
    grid, places = randn(30, 2), randn(5, 2, seed=1)
    whole = etpf.gaspari_cohn(grid, places, half_width=1.0, period=4).to_dense()
    places[0, 1] = places[3] = NAN
    whole[:, [0, 3]] = 0
    assert_close(etpf.gaspari_cohn(grid, places, half_width=1.0, period=4).to_dense(), whole)
    assert not etpf.gaspari_cohn(grid, places * NAN, half_width=1.0).to_dense().any()
    for arguments in [(places,), (places, grid), (grid, grid / 0)]:
        with pytest.raises(ValueError, match="must be finite"):
            etpf.gaspari_cohn(*arguments, half_width=1.0)


class ByTime(torch.nn.Module):
    def forward(self, time):
        return taper(PLACES[int(time) - 1]).to_dense().numpy()


@pytest.mark.parametrize("moving", [taper, ByTime()])
def test_each_row_is_a_kalman_update_with_its_own_tapered_precision(moving):
    model = etpf.Filter(ring(), GAUSSIAN, etpf.Localized(etpf.ESRF(), moving))
    state = model.init(MEMBERS)
    for row in rows():
        state, cycle = model.step(state, row)
        prior = cycle.forecast.mean, cycle.forecast.covariance
        design = interpolated(torch.eye(SIZE).double(), row.inputs).T
        for site, weights in enumerate(taper(row.inputs).to_dense()):
            values = row.values.where(weights > 0, NAN)
            mean, covariance, _ = kalman_update(*prior, values, design, (0.5 / weights).diag())
            assert cycle.analysis.mean[site].item() == pytest.approx(mean[site])
            assert cycle.analysis.variance[site].item() == pytest.approx(covariance[site, site])
        alone = (kalman_update(*prior, row.values[[k]], design[[k]], [[0.5]])[2] for k in range(4))
        assert cycle.log_likelihood.item() == pytest.approx(sum(alone))


@pytest.mark.parametrize(
    ("analysis", "likelihood"),
    [
        (etpf.Recommended(), GAUSSIAN),
        (etpf.Guarded(etpf.ESRF()), etpf.GaussianLikelihood(0.5, operator=nearest)),
        (etpf.RankHistogramFilter(), GAUSSIAN),
        (etpf.Recommended(), etpf.DistributionLikelihood(lambda z: Poisson(z.exp()), nearest)),
        (etpf.Hybrid(), etpf.DistributionLikelihood(lambda z: Laplace(z, 1.0), interpolated)),
    ],
)
@pytest.mark.filterwarnings("error:The χ²")
def test_padding_changes_neither_values_nor_gradients(analysis, likelihood):
    model, results = etpf.Filter(ring(), likelihood, etpf.Localized(analysis, taper)), []
    for padded in (True, False):
        members = MEMBERS.clone().requires_grad_()
        state, total = filtered(model, model.init(members), rows(padded))
        mean = state.ensemble.mean
        results.append((mean, total, torch.autograd.grad(total + mean.sum(), members)[0]))
    assert_close(*results)


@pytest.mark.parametrize("layout", [(4,), (4, 1), (1, 4), (2, 2)])
def test_the_gradient_through_padding_is_that_of_finite_differences(layout):
    operator = lambda x, inputs: interpolated(x, inputs.flatten())  # noqa: E731
    likelihood = etpf.GaussianLikelihood(0.5, operator=operator)
    bound = functools.partial(likelihood.given, VALUES[3], 1.0, PLACES[3].view(layout))
    assert torch.autograd.gradcheck(
        lambda x: bound().log_prob(x), MEMBERS[:2].clone().requires_grad_()
    )
    present = likelihood.given(VALUES[3, ::3], 1.0, PLACES[3, ::3])
    assert_close(bound().log_prob(MEMBERS), present.log_prob(MEMBERS))


def test_an_absent_sensor_reads_nan():
    likelihood = etpf.GaussianLikelihood(
        0.5, operator=etpf.BlackBox(lambda x, inputs: x[:, inputs.astype(int)])
    )
    drawn = likelihood.sample(torch.zeros(3, SIZE), 1.0, etpf.Context(PLACES[3]))
    assert drawn.isnan().equal(PLACES[3].isnan().expand(3, -1))


def test_a_value_without_a_place_is_never_dropped_in_silence():
    row = etpf.Observation(1, [1.0, 2.0, NAN, 3.0], inputs=PLACES[3])
    model = etpf.Filter(ring(), GAUSSIAN, etpf.Localized(etpf.ESRF(), taper))
    with pytest.raises(ValueError, match=r"Component 1 .* has a value, but its inputs hold NaN"):
        model.step(model.init(MEMBERS), row)
    likelihood = etpf.GaussianLikelihood(0.5, operator=lambda x: x[..., :4])
    model = etpf.Filter(ring(), likelihood, etpf.Localized(etpf.ESRF(), taper(PLACES[3])))
    with pytest.warns(etpf.FilterWarning, match=r"Component 1 .* moves no member"):
        model.step(model.init(MEMBERS), etpf.Observation(1, row.values))


COUNTS = etpf.DistributionLikelihood(lambda z: Poisson(z.exp()), nearest)


@pytest.mark.parametrize("likelihood", [GAUSSIAN, COUNTS])
@pytest.mark.parametrize("local", [False, True])
def test_a_padded_series_is_simulated_filtered_and_predicted(likelihood, local):
    series = etpf.simulate(ring(), likelihood, MEMBERS[0], range(1, 5), inputs=PLACES)
    assert series.values.isnan().equal(PLACES.isnan())
    analysis = etpf.Localized(etpf.ESRF(), taper) if local else etpf.Recommended()
    model = etpf.Filter(ring(), likelihood, analysis)
    state = model.init(0.3 * randn(60, SIZE))
    anywhere = etpf.Observations(series.times, series.values, inputs=PLACES.nan_to_num(5.0))
    keep = ["mean", "log_likelihood", "chi_squared", "predicted_mean"]
    run, other = (model(state, one, keep=keep, quantiles=[0.5]) for one in (series, anywhere))
    for name in keep[:3]:
        assert_close(getattr(run, name), getattr(other, name), equal_nan=True)
    assert_close(run.predicted_mean, other.predicted_mean + 0 * PLACES, equal_nan=True)
    assert run.predicted_quantiles.flatten(1).isnan().equal(PLACES.isnan())
    with pytest.raises(ValueError, match="has a value, but its inputs hold NaN"):
        model.step(state, etpf.Observation(1, [1.0, 2.0, NAN, 3.0], inputs=PLACES[3]))


class Debiased(etpf.Wrapper):
    """Remembers a number for each slot: half of its last innovation."""

    def analyse(self, ensemble, bound, context):
        bias = context.recall("bias")
        members, seen = ensemble.particles, bound.weights > 0
        if bias is not None:
            members = members + torch.nn.functional.pad(bias, (1, 0)).unsqueeze(-2)
        update = self.inner(ensemble.with_particles(members), bound, context)
        bias = 0.5 * (bound.values - ensemble.mean[..., 1:]) * seen
        return etpf.Update(update.ensemble, update.log_evidence, {}, context.remember(bias=bias))


def test_what_is_remembered_of_a_slot_stays_with_its_sensor():
    model = etpf.Filter(ring(), GAUSSIAN, etpf.Localized(Debiased(etpf.ESRF()), taper))
    state, bias = model.init(MEMBERS), torch.zeros(SIZE, 4, dtype=torch.float64)
    for row in list(rows())[:2]:
        state, cycle = model.step(state, row)
        prior = cycle.forecast.mean, cycle.forecast.covariance
        design = interpolated(torch.eye(SIZE).double(), row.inputs).T
        for site, weights in enumerate(taper(row.inputs).to_dense()):
            values = row.values.where(weights > 0, NAN)
            mean = kalman_update(*prior, values - bias[site], design, (0.5 / weights).diag())[0]
            assert cycle.analysis.mean[site].item() == pytest.approx(mean[site])
            bias[site] = 0.5 * (values - design @ prior[0]).nan_to_num()


@pytest.mark.parametrize("inner", [etpf.Recommended(), Debiased(etpf.EnKF())])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_run_resumes_bit_for_bit_and_an_entry_runs_as_alone(inner, dtype, tmp_path):
    model = etpf.Filter(ring(), GAUSSIAN, etpf.Localized(inner, taper))
    members, series = randn(2, 20, SIZE).to(dtype), list(rows())
    whole = filtered(model, model.init(members, seed=(1, 2)), series)[0].ensemble.particles
    filtered(model, model.init(members, seed=(1, 2)), series[:1])[0].save(tmp_path / "state.pt")
    resumed = filtered(model, etpf.FilterState.load(tmp_path / "state.pt"), series[1:])[0]
    assert torch.equal(resumed.ensemble.particles, whole)
    alone = filtered(model, model.init(members[1], seed=2), series)[0]
    assert_close(alone.ensemble.particles, whole[1], rtol=1e-4, atol=1e-4)


def test_a_taper_from_the_cpu_serves_members_on_a_device():
    model = etpf.Filter(ring(), GAUSSIAN, etpf.Localized(Debiased(etpf.ESRF()), taper))
    with emulated_device():
        state = filtered(model.to(DEVICE), model.init(MEMBERS.to(DEVICE)), rows())[0]
        assert state.ensemble.particles.device == DEVICE


def test_a_smoother_takes_a_taper_with_rows_for_each_state():
    def smoothed(analysis):
        smoother = etpf.FixedLagSmoother(etpf.Filter(ring(), GAUSSIAN, analysis), lag=1)
        return filtered(smoother, smoother.init(MEMBERS), rows())[0].ensemble.particles

    everywhere = etpf.Localized(etpf.ESRF(), lambda inputs: (~inputs.isnan()).expand(2 * SIZE, -1))
    assert_close(smoothed(everywhere), smoothed(etpf.ESRF()))
    with pytest.raises(ValueError, match="rows for each of its states"):
        smoothed(etpf.Localized(etpf.ESRF(), taper))


def test_mistakes_with_a_taper_function_are_named():
    for wrong in (ByTime, lambda places: places, etpf.gaspari_cohn):
        with pytest.raises(ValueError, match="named time or inputs"):
            etpf.Localized(etpf.ESRF(), wrong)
    model = etpf.Filter(ring(), etpf.GaussianLikelihood(1.0), etpf.Localized(etpf.ESRF(), taper))
    with pytest.raises(ValueError, match="taper asks for inputs"):
        model.step(model.init(MEMBERS), etpf.Observation(1, GRID))
    per_entry = etpf.Observation(1, GRID, inputs=randn(3, SIZE, 1))
    with pytest.raises(ValueError, match="run each entry alone"):
        model.step(model.init(randn(3, 20, SIZE)), per_entry)
