import math

import pytest
import torch

import torch_etpf as etpf
from tests.training.problems import flat, kalman_log_likelihood, linear_data, linear_filter
from torch_etpf.training.series import Series


def test_fit_is_the_plain_loop():
    state, observations = linear_data()
    model, twin = linear_filter(), linear_filter()
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    result = etpf.fit(model, state, observations, optimizer, window=3, clip=0.2)

    optimizer, losses = torch.optim.SGD(twin.parameters(), 0.1), []
    state = Series(state, observations).start(twin, range(4), epoch=0)
    for first in range(0, len(observations), 3):
        run = twin(state, observations[first : first + 3])
        optimizer.zero_grad()
        losses.append(-run.log_likelihood.mean())
        losses[-1].backward()
        torch.nn.utils.clip_grad_norm_(twin.parameters(), 0.2)
        optimizer.step()
        state = run.state.detach()
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))
    assert torch.equal(result.loss, flat(losses))
    assert result.gradient_norm.max() > 0.2


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["adam", "lbfgs"])
def test_fit_finds_the_maximum_of_the_exact_likelihood(kind):
    state, observations = linear_data(series=(8,), rows=12, members=200)
    model = linear_filter()
    factor = model.dynamics.transition.factor
    if kind == "adam":
        optimizer = torch.optim.Adam([factor], 0.1, betas=(0.5, 0.9))
        schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.8)
        etpf.fit(model, state, observations, optimizer, epochs=12, window=6, scheduler=schedule)
    else:
        optimizer = torch.optim.LBFGS([factor], max_iter=8, line_search_fn="strong_wolfe")
        etpf.fit(model, state, observations, optimizer, window=12)
    grid = torch.linspace(0.5, 1.1, 61, dtype=torch.float64)
    exact = torch.stack([kalman_log_likelihood(observations.values, a, 0.5, 1.0) for a in grid])
    assert factor.item() == pytest.approx(grid[exact.argmax()].item(), abs=0.04)


def test_batches_cover_every_series_with_its_own_inputs_and_errors():
    state, plain = linear_data(series=(5,), rows=4)
    inputs = torch.randn(4, 5, 1, dtype=torch.float64)
    observations = etpf.Observations(plain.times, plain.values, None, inputs, inputs.exp())
    dynamics = etpf.MapDynamics(
        lambda t, x, inputs: x + inputs.unsqueeze(-2), noise=etpf.GaussianNoise(etpf.Positive(1.0))
    )
    model = etpf.Filter(dynamics, etpf.GaussianLikelihood(1.0), etpf.EnsembleTransform())
    frozen = torch.optim.SGD(model.parameters(), 0.0)
    whole = etpf.fit(model, state, observations, frozen).loss
    parts = etpf.fit(model, state, observations, frozen, batch_size=2).loss
    assert (parts @ parts.new_tensor([0.4, 0.4, 0.2])).item() == pytest.approx(whole.item())


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("series", [(), (3,), (2, 2)])
def test_one_ensemble_serves_any_batch_of_series(series, dtype):
    _, observations = linear_data(series)
    model = linear_filter()
    state = model.init(torch.randn(10, 1, dtype=dtype))
    with torch.device("meta"):
        optimizer = torch.optim.SGD(model.parameters(), 0.01)
        result = etpf.fit(model, state, observations, optimizer, window=4, burn_in=2, epochs=2)
    assert result.loss.shape == (4,)
    assert result.rmse.isfinite().all()
    assert result.loss[0] != result.loss[2]


def test_the_model_ends_with_the_parameters_that_validate_best(tmp_path):
    state, observations = linear_data(rows=16, members=50)
    model, seen = linear_filter(), []
    factor = model.dynamics.transition.factor
    # Steps of a constant size walk past the optimum.
    result = etpf.fit(
        model,
        state,
        observations[:8],
        torch.optim.SGD([factor], 0.3),
        epochs=5,
        loss=lambda run: -run.log_likelihood.mean() - (factor if model.training else 0) * 1e3,
        clip=1.0,
        validation=observations[8:],
        directory=tmp_path,
        callbacks=[lambda step: seen.append(factor.item())],
    )
    assert seen == pytest.approx([0.6, 0.9, 1.2, 1.5, 1.8], abs=1e-6)
    assert result.best_epoch == result.validation_loss.argmin() + 1 < 4
    assert factor.item() == seen[result.best_epoch - 1]
    loaded = etpf.load_parameters(linear_filter(), tmp_path)
    assert torch.equal(flat(loaded.parameters()), flat(model.parameters()))
    assert model.training


def test_validation_scores_only_the_held_out_rows():
    state, observations = linear_data(series=(), rows=12, members=2000)
    model = linear_filter(0.9)
    frozen = torch.optim.SGD(model.parameters(), 0.0)
    result = etpf.fit(model, state, observations[:8], frozen, validation=observations[8:])
    factor = torch.tensor(0.9)
    whole, first = (kalman_log_likelihood(observations.values[:n], factor, 0.5, 1) for n in (12, 8))
    assert result.validation_loss.item() == pytest.approx((first - whole).item() / 4, abs=0.03)


def test_a_plateau_scheduler_follows_the_validation_loss():
    model, rates = linear_filter(), []
    optimizer = torch.optim.SGD(model.parameters(), 1e-7)
    etpf.fit(
        model,
        *linear_data(rows=2),
        optimizer,
        epochs=4,
        scheduler=torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, factor=0.5, patience=0),
        validation=linear_data(rows=2, seed=1),
        callbacks=[lambda step: rates.append(step.learning_rate)],
    )
    assert rates == [1e-7, 1e-7, 5e-8, 2.5e-8]


@pytest.mark.parametrize("poison", [math.nan, math.inf])
def test_a_non_finite_gradient_reaches_neither_parameters_nor_optimiser(poison):
    model, seen = linear_filter(), []
    model.dynamics.transition.factor.register_hook(lambda g: g * poison if len(seen) == 1 else g)
    optimizer = torch.optim.AdamW(model.parameters())
    with pytest.warns(etpf.FilterWarning, match="step 2 was skipped"):
        result = etpf.fit(
            model,
            *linear_data(),
            optimizer,
            window=2,
            clip=1.0,
            callbacks=[lambda step: seen.append(flat(model.parameters()))],
        )
    assert result.skipped == {2: "The gradient is not finite."}
    assert torch.equal(seen[0], seen[1])
    assert seen[3].isfinite().all()
    assert {int(state["step"]) for state in optimizer.state.values()} == {3}


def test_a_model_that_always_blows_up_stops_the_training():
    model = linear_filter(math.inf)
    with (
        pytest.warns(etpf.FilterWarning, match="cycle 1"),
        pytest.raises(etpf.NumericalError, match="20 steps in a row"),
    ):
        etpf.fit(model, *linear_data(), epochs=30)


def test_parameters_that_the_loss_ignores_are_reported():
    model = linear_filter()
    model.unused = torch.nn.Parameter(torch.ones(1))
    with pytest.warns(etpf.FilterWarning, match="nothing was learned"):
        etpf.fit(model, *linear_data(rows=2), torch.optim.Adam([model.unused]))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"window": 0}, "window"),
        ({"burn_in": 8}, "nothing to train on"),
        ({"clip": -1}, "clip"),
        ({"resume": True}, "needs the directory"),
        ({"scheduler_interval": "batch"}, "scheduler_interval"),
        ({"optimizer": torch.optim.Adam([torch.ones(1, requires_grad=True)])}, "not this filter's"),
        ({"validation": etpf.Observations([1.0], torch.ones(1, 4, 1))}, "do not continue"),
        ({"loss": lambda run: run.log_likelihood}, "one element"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        etpf.fit(linear_filter(), *linear_data(), **settings)


def test_a_filter_without_parameters_is_refused():
    with pytest.raises(ValueError, match="nothing to learn"):
        etpf.fit(linear_filter().requires_grad_(False), *linear_data())
