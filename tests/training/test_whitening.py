import pytest
import torch

import torch_etpf as etpf


def correlated(*shape):
    mixing = torch.tensor([[1.0, 0.9, 0.0], [0.0, 0.3, 0.5], [0.0, 0.0, 1.0]], dtype=torch.float64)
    return 20 + 8 * torch.randn(*shape, 3, dtype=torch.float64) @ mixing


def trained(hidden=(6,), sharpness=0.0, **options):
    field = etpf.NeuralField(3, hidden, center=20.0, scale=8.0, **options).double()
    for parameter in field.parameters():
        torch.nn.init.normal_(parameter, std=0.5)
    field.network.sharpness.data.fill_(sharpness)
    return field


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-4)])
@pytest.mark.parametrize(
    ("hidden", "sharpness"), [((6,), 0.0), ((32,), 0.0), ((8, 8), 1.0), ((), 0)]
)
def test_the_field_stays_the_same_function(hidden, sharpness, dtype, tolerance):
    field, elsewhere = trained(hidden, sharpness).to(dtype), correlated(50).flip(-1).to(dtype)
    before = field(0.0, elsewhere)
    for _ in range(2):
        field.whiten(correlated(10, 40))
        assert (field(0.0, elsewhere) - before).abs().max() < tolerance * before.abs().max()


@pytest.mark.parametrize(("width", "rank"), [(3, 7), (32, 10)])
def test_the_last_layers_parameters_have_uncorrelated_effects_of_one_size(width, rank):
    field, states = trained((width,)), correlated(300)
    field.whiten(states)
    last = list(field.network.output.parameters())
    slopes = field(0.0, states)[:, 0] / 8
    grads = torch.autograd.grad(slopes, last, torch.eye(300).double(), is_grads_batched=True)
    effects = torch.cat([grad.flatten(1) for grad in grads], 1)
    sizes = torch.linalg.svdvals(effects) / 300**0.5
    torch.testing.assert_close(sizes[:rank], torch.ones(rank).double(), atol=0.02, rtol=0)
    # Open gates make quadratics, of which there are only ten. What is left is not blown up.
    assert sizes[rank] < 1e-10


def test_adam_then_fits_lorenz63_far_better():
    states, errors = correlated(400), []
    wanted = etpf.Lorenz63()(0.0, states)
    for whiten in (False, True):
        torch.manual_seed(1)
        field = etpf.NeuralField(3, (8,), center=20.0, scale=8.0, rate=20.0).double()
        if whiten:
            field.whiten(states)
        optimizer = torch.optim.Adam(field.network.output.parameters(), 0.1)
        for _ in range(200):
            optimizer.zero_grad()
            (error := (field(0.0, states) - wanted).square().mean()).backward()
            optimizer.step()
        errors.append(error.sqrt().item())
    assert errors[1] < errors[0] / 10


def test_inputs_are_whitened_with_their_states_and_may_be_constant():
    field, x, inputs = trained(input_size=2), correlated(4, 5), torch.randn(4, 2).double()
    before = field(0.0, x, inputs)
    field.whiten(correlated(9, 9), torch.randn(9, 9, 2) * torch.tensor([1.0, 0.0]) + 0.1)
    torch.testing.assert_close(field(0.0, x, inputs), before)


def test_weights_load_into_any_whitened_field_and_no_parameter_is_replaced():
    field, other, x = trained(), trained(), correlated(5)
    parameters = [*map(id, field.parameters())]
    field.whiten(correlated(100))
    assert [*map(id, field.parameters())] == parameters
    with pytest.raises(RuntimeError, match="whitening"):
        other.load_state_dict(field.state_dict())
    other.whiten(torch.randn(20, 3))
    other.load_state_dict(field.state_dict())
    assert torch.equal(other(0.0, x), field(0.0, x))


@pytest.mark.parametrize(
    ("input_size", "arguments", "message"),
    [
        (0, [torch.ones(50, 2)], r"states must have shape \(..., 3\)"),
        (0, [torch.full((50, 3), torch.nan)], "states must be finite"),
        (0, [torch.ones(9, 3)], "9 features needs more states than 9"),
        (0, [torch.ones(50, 3)], "states are all the same"),
        (1, [torch.eye(50, 3)], "reads inputs"),
        (1, [torch.eye(50, 3), torch.ones(40, 1)], r"inputs of shape \(50, 1\)"),
    ],
)
def test_mistakes_are_named(input_size, arguments, message):
    with pytest.raises(ValueError, match=message):
        trained(input_size=input_size).whiten(*arguments)
