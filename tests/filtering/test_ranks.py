import numpy as np
import pytest
import torch

import torch_etpf as etpf
from tests.oracles import still, tensor

MODEL = etpf.Filter(still(), etpf.GaussianLikelihood(1.0), etpf.ImportanceWeighting())


def zeros(count):
    return etpf.Observations(range(count), np.full((count, 1), np.nan), np.zeros((count, 1)))


@pytest.mark.parametrize(
    ("members", "weights", "possible"),
    [
        ([0, 0, 0, 0], None, [0, 1, 2, 3, 4]),
        ([-1, 0, 0, 1], None, [1, 2, 3]),
        ([-1, 0, 1, 1], [2, 1, 0.5, 0.5], [2, 3]),
    ],
)
def test_ties_are_broken_evenly(members, weights, possible):
    ensemble = etpf.Ensemble(tensor(members)[:, None], weights and tensor(weights).log())
    shares = MODEL(MODEL.init(ensemble), zeros(1000)).rank_histogram[0] / 1000
    assert shares.nonzero().flatten().tolist() == possible
    assert shares[possible].tolist() == pytest.approx([1 / len(possible)] * len(possible), abs=0.05)


@pytest.mark.parametrize("seeds", [[3, 4], 4])
def test_ties_depend_only_on_the_seed_and_the_cycle(seeds):
    members, rows, before = torch.zeros(2, 4, 1), zeros(30), torch.get_rng_state()
    whole = MODEL(MODEL.init(members, seed=seeds), rows).ranks[:, 1]
    first = MODEL(MODEL.init(members[1], seed=4), rows[:11])
    assert torch.cat([first.ranks, MODEL(first.state, rows[11:]).ranks]).equal(whole)
    assert not MODEL(MODEL.init(members[1], seed=5), rows).ranks.equal(whole)
    smoother = etpf.FixedLagSmoother(MODEL, 2)
    assert smoother(smoother.init(members[1], seed=4), rows, keep=["ranks"]).ranks.equal(whole)
    assert torch.get_rng_state().equal(before)
