"""A module as `state`, and parameters that `fit` cannot train."""

import pytest
import torch
from torch import nn

import torch_etpf as etpf
from tests.training.problems import DOUBLE, Encoder, flat, linear_data, linear_filter, listed

pytestmark = pytest.mark.filterwarnings("error::torch_etpf.FilterWarning")

_RAW = torch.randn(40, 1, generator=torch.Generator().manual_seed(0), dtype=DOUBLE)
DRAWS = (_RAW - _RAW.mean()) / _RAW.std()


class Mean(nn.Module):
    def __init__(self, *batch):
        super().__init__()
        self.mean = nn.Parameter(torch.zeros(*batch, 1, 1, dtype=DOUBLE))

    def forward(self, rows):
        return self.mean + DRAWS


def constant():
    """x ~ N(μ, 1) stays, and R = 1. The ESRF is then exact."""
    return etpf.Filter(etpf.MapDynamics(lambda t, x: x), etpf.GaussianLikelihood(1.0), etpf.ESRF())


VALUES = torch.tensor([[1.0, 4.0, -2.0], [2.0, 6.0, -1.0]], dtype=DOUBLE)[..., None]
ROWS = etpf.Observations([1.0, 2.0], VALUES)


@pytest.mark.parametrize(
    ("burn_in", "best"),
    # Given y₁, the second row's mean is (μ + y₁) / 2.
    [(0, VALUES.mean()), (1, (2 * VALUES[1] - VALUES[0]).mean())],
)
def test_a_learned_mean_maximises_the_exact_likelihood(burn_in, best):
    start = Mean()
    optimizer = torch.optim.LBFGS(start.parameters(), line_search_fn="strong_wolfe")
    etpf.fit(constant(), start, ROWS, optimizer, burn_in=burn_in)
    assert start.mean.item() == pytest.approx(best.item(), abs=1e-4)


def test_a_mean_for_each_series_follows_it_into_any_batch():
    start = Mean(3)
    etpf.fit(
        constant(), start, ROWS, torch.optim.SGD(start.parameters(), 3), batch_size=2, epochs=12
    )
    torch.testing.assert_close(start.mean[:, 0], VALUES.mean(0), atol=0.01, rtol=0)


@pytest.mark.parametrize("uneven", [False, True])
def test_a_state_at_the_last_row_that_it_read_goes_on_from_there(uneven):
    series, model, shown, scored = listed([5, 5], uneven=uneven), linear_filter(), [], []

    def start(rows):
        shown.append(len(rows))
        return model.init(rows.values[-1].unsqueeze(-2) + DRAWS, time=rows.times[-1])

    def loss(run):
        scored.append(run.times.reshape(len(run), -1)[:, 0])
        return -run.log_likelihood.mean()

    etpf.fit(model, start, series, burn_in=3, loss=loss)
    assert set(shown) == {3}
    assert scored[0].equal(series[0].times[3:])


def test_the_module_is_saved_and_ends_at_the_best_epoch(tmp_path):
    model, start, seen = constant(), Mean(), []
    result = etpf.fit(
        model,
        start,
        ROWS,
        torch.optim.SGD(start.parameters(), 1e3),
        clip=1e-3,
        epochs=3,
        validation=[etpf.Observations([1.0], [1.0])],
        directory=tmp_path,
        callbacks=[lambda step: seen.append(start.mean.item())],
    )
    assert result.best_epoch == 1
    assert start.mean.item() == seen[0] != seen[1]
    etpf.load_parameters(constant(), tmp_path, state=(loaded := Mean()))
    assert loaded.mean.equal(start.mean)
    with pytest.raises(ValueError, match=r"first members: mean is only in the file"):
        etpf.load_parameters(constant(), tmp_path, state=Encoder())


def test_a_smoother_takes_a_module():
    encoder = Encoder()
    etpf.fit(etpf.FixedLagSmoother(linear_filter(), 2), encoder, linear_data()[1], burn_in=1)
    assert encoder.gain != 0.2


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (lambda rows: rows.values[0], "one vector for each series"),
        (lambda rows: (DRAWS, DRAWS), "not tuple"),
        (lambda rows: DRAWS.expand(2, -1, -1), r"\(2, 40, 1\) for a batch of shape \(3,\)"),
        (DRAWS, "a module that returns the first members, not Tensor"),
    ],
)
def test_a_wrong_start_is_named(start, message):
    with pytest.raises(ValueError, match=message):
        etpf.fit(linear_filter(), start, ROWS, burn_in=1)


def test_an_error_in_the_module_says_what_it_was_given():
    layer = nn.Linear(1, 1)
    with pytest.raises(RuntimeError, match=r"torch.float64, of shape \(1, 3, 1\)"):
        etpf.fit(linear_filter(), lambda rows: layer(rows.values[0]) + DRAWS[:, None], ROWS)


def test_scoring_the_row_that_an_encoder_read_warns():
    with pytest.warns(etpf.FilterWarning, match="burn_in=1"):
        etpf.fit(linear_filter(), Encoder(), ROWS)


def test_a_module_that_the_optimiser_lacks_warns():
    model = linear_filter()
    with pytest.warns(etpf.FilterWarning, match="none of the parameters of state"):
        etpf.fit(model, Mean(), ROWS, torch.optim.Adam(model.parameters()))
    etpf.fit(model, Mean().requires_grad_(False), ROWS, torch.optim.Adam(model.parameters()))


def test_fixed_members_that_depend_on_a_parameter_warn():
    model = linear_filter()
    with pytest.warns(etpf.FilterWarning, match="Pass as state an nn.Module"):
        etpf.fit(model, model.init(Mean()(None)), ROWS)
    spun_up = model(model.init(DRAWS.expand(3, -1, -1)), ROWS[:1]).state
    etpf.fit(model, spun_up, ROWS[1:])


@pytest.mark.parametrize("options", [{}, {"checkpoint": True}, {"adjoint": True}], ids=str)
@pytest.mark.parametrize("hidden", [nn.Parameter, torch.Tensor.requires_grad_])
def test_a_parameter_behind_a_function_warns(hidden, options):
    rate = hidden(torch.tensor([-0.5], dtype=DOUBLE))
    dynamics = etpf.ODEDynamics(lambda t, x: rate * x, 0.5, **options)
    model = etpf.Filter(dynamics, etpf.GaussianLikelihood(etpf.Positive(1.0)), etpf.ESRF())
    with pytest.warns(etpf.FilterWarning, match=r"shapes: \(1,\).*nn.Module") as caught:
        etpf.fit(model, model.init(DRAWS), ROWS, window=1, epochs=2)
    assert len(caught) == 1


def test_a_field_that_differentiates_its_own_energy_does_not_warn():
    class Gradient(nn.Module):
        def __init__(self):
            super().__init__()
            self.stiffness = nn.Parameter(torch.tensor(0.1, dtype=DOUBLE))

        @torch.enable_grad()
        def forward(self, t, x):
            x = x if x.requires_grad else x.detach().requires_grad_()
            return -torch.autograd.grad((self.stiffness * x**2).sum(), x, create_graph=True)[0]

    model = etpf.Filter(etpf.ODEDynamics(Gradient(), 1.0), etpf.GaussianLikelihood(1), etpf.ESRF())
    etpf.fit(model, model.init(DRAWS), ROWS)


def test_one_unused_parameter_among_others_warns():
    model = linear_filter()
    model.dynamics.unused = nn.Parameter(torch.ones(1))
    with pytest.warns(etpf.FilterWarning, match="gradient for dynamics.unused,"):
        etpf.fit(model, *linear_data(rows=2))


def test_fit_trains_after_eval_and_puts_the_modes_back():
    def trained(prepare):
        torch.manual_seed(0)
        model = linear_filter(dropout=0.3)
        prepare(model)
        modes = [module.training for module in model.modules()]
        etpf.fit(model, *linear_data(rows=2), epochs=3)
        assert modes == [module.training for module in model.modules()]
        return flat(model.parameters()).tolist()

    plain = trained(lambda model: None)
    assert trained(nn.Module.eval) == trained(lambda m: m.dynamics.transition.eval()) == plain
    assert trained(lambda model: model.dynamics.transition.dropout.eval()) != plain


def test_a_frozen_part_stays_in_eval():
    model, modes = linear_filter(dropout=0.3).eval(), []
    model.dynamics.transition.requires_grad_(False)
    watch = [
        lambda step: modes.extend([model.training, model.dynamics.transition.dropout.training])
    ]
    etpf.fit(model, *linear_data(rows=2), callbacks=watch)
    assert modes == [True, False]
