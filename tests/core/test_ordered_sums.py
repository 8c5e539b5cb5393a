import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from tests.emulated_device import DEVICE, emulated_device
from tests.oracles import randn, tensor
from torch_etpf.core.ordered_sums import Groups, cumulative_mass


def on_device(masses):
    with emulated_device() as operations:
        sums = cumulative_mass(masses.to(DEVICE)).cpu()
    assert not operations.unordered
    return sums


@pytest.mark.parametrize("size", [0, 1, 2, 7, 8, 9, 1000])
@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-6), (torch.float64, 1e-14)])
def test_cumulative_mass_is_accurate_and_can_be_searched(size, dtype, error):
    masses = ((8 * randn(2, 3, size)).exp() * (randn(2, 3, size, seed=1) > 0)).to(dtype)
    sums = on_device(masses)
    assert_close(sums.double(), tensor(masses.double().numpy().cumsum(-1)), rtol=error, atol=0)
    assert (sums.diff() >= 0).all()
    assert (sums.diff()[masses[..., 1:] == 0] == 0).all()


def test_a_mass_of_zero_keeps_its_gradient():
    masses = tensor([0.0, 1.0, 0.0, 1e-30, 2.0]).requires_grad_()
    with emulated_device():
        cumulative_mass(masses.to(DEVICE)).sum().cpu().backward()
    assert masses.grad.tolist() == [5, 4, 3, 2, 1]


def test_groups_are_summed_apart():
    labels = torch.tensor([[0, 1, 1, 1, 1, 1, 2], [0, 0, 0, 1, 2, 2, 2]])
    terms, groups = randn(2, 7, 3), Groups(labels, 3)
    assert gradcheck(groups.sum, terms.clone().requires_grad_())
    assert gradgradcheck(lambda x: groups.sum(x).square(), terms.clone().requires_grad_())
    terms[0, 0, 0], terms[1, 3, 1], terms[1, 0, 2] = torch.nan, torch.inf, 1e30
    expected = np.zeros((2, 3, 3))
    np.add.at(expected, ([[0], [1]], labels.numpy()), terms.numpy())
    assert_close(groups.sum(terms), tensor(expected), equal_nan=True)
