import numpy as np
import pytest
import torch

import torch_etpf as etpf
from tests.monitoring.support import curve, setting, tags

SHARE, TRIPS = "method/transform_share", "method/guard_trips"


def test_the_transforms_share_leaves_out_entries_without_data(tmp_path):
    model, state, rows = setting(12, batch=(2,))
    model.analysis, values, powers = etpf.Hybrid(), rows.values.clone(), []
    values[5, 0] = torch.nan
    logger = etpf.TensorBoardLogger(tmp_path, every=3, images=False)
    model(
        state,
        etpf.Observations(rows.times, values),
        [logger, lambda _, c: powers.append(c.diagnostics["power"])],
    )
    steps, shares = curve(tmp_path, SHARE)
    assert steps == [3, 6, 9, 12]
    powers = torch.stack(powers)
    powers[5, 0] = torch.nan
    expected = powers.view(4, 3, 2).nanmean(1).mean(1)
    np.testing.assert_allclose(shares, expected, rtol=1e-6)
    assert shares.min() < 1


@pytest.mark.filterwarnings("ignore::torch_etpf.FilterWarning")
@pytest.mark.parametrize("cut", [0, 12, 21])
def test_thinning_and_resuming_lose_no_trip(tmp_path, cut):
    model, state, rows = setting(35)
    model.analysis, values, trips = etpf.Guarded(etpf.ESRF()), rows.values.clone(), []
    values[[12, 32]] += 6
    rows = etpf.Observations(rows.times, values)
    for part in (rows[:cut], rows[cut:]):
        logger = etpf.TensorBoardLogger(tmp_path, every=10, images=False)
        state = model(
            state, part, [logger, lambda _, c: trips.append(c.diagnostics["guarded"])]
        ).state
    steps, counts = curve(tmp_path, TRIPS)
    tripped = np.flatnonzero(trips) + 1
    assert {13, 33} <= set(tripped)
    assert steps == sorted({10, 20, 30, *tripped})
    assert counts.tolist() == np.cumsum(trips)[np.array(steps) - 1].tolist()
    assert counts[-1] == state.guard_trips


def test_an_analysis_with_neither_has_no_such_curves(tmp_path):
    model, state, rows = setting(3)
    model(state, rows, [etpf.TensorBoardLogger(tmp_path, images=False)])
    assert not {SHARE, TRIPS} & tags(tmp_path)
