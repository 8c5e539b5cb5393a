"""The compiled measurements against their PyTorch forms, which traced members take."""

import pytest
import torch

from torch_etpf import Ensemble
from torch_etpf.analysis.algebra.factors import inverse_spread
from torch_etpf.analysis.algebra.orthogonal import matched, orthogonalised
from torch_etpf.analysis.algebra.regression import unexplained


def members_of(kind, dtype):
    members = torch.randn(2, 3, 40, 3, dtype=dtype) * torch.tensor([1e-3, 1.0, 50.0], dtype=dtype)
    if kind == "constant":
        members[..., 1] = 7.0
    if kind == "collinear":
        members[..., 2] = 3 * members[..., 1]
    return members


def both_ways(function, members):
    return function(members), function(members.clone().requires_grad_())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["plain", "constant", "collinear"])
class TestTwins:
    def test_inverse_spread(self, kind, dtype):
        torch.testing.assert_close(*both_ways(inverse_spread, members_of(kind, dtype)))

    def test_unexplained(self, kind, dtype):
        members = members_of(kind, dtype)
        values = torch.cat([members[..., 2:].square(), 2 * members[..., 2:] - 1], -1)
        compiled, plain = both_ways(lambda x: unexplained(x, values), members)
        torch.testing.assert_close(compiled, plain, rtol=1e-4, atol=0)
        assert (compiled[1][..., 0] > 0.1).all() and (compiled[1][..., 1] == 0).all()

    @pytest.mark.parametrize("weighted", [False, True])
    def test_draws(self, kind, dtype, weighted):
        members, draws = members_of(kind, dtype), torch.randn(2, 3, 40, 2, dtype=dtype)
        weights = torch.randn(2, 3, 40, dtype=dtype) / 2 if weighted else None
        for function in (
            lambda x: matched(draws, Ensemble(x, weights), 1),
            lambda x: orthogonalised(draws, Ensemble(x, weights), False),
        ):
            torch.testing.assert_close(*both_ways(function, members), rtol=1e-3, atol=1e-3)
