from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torch_etpf as etpf
from tests.analysis.catalogue import ANALYSES
from tests.oracles import randn, still
from torch_etpf.filtering.scoring.results import DEFAULT_RESULTS

FIXTURES = Path(__file__).parent / "fixtures"


def problem(name="recommended", batch=(), dtype=torch.float64):
    model = etpf.Filter(
        still(etpf.GaussianNoise(0.2)), etpf.GaussianLikelihood(4.0), ANALYSES[name]()
    )
    values = 2 * randn(9, 3, seed=1)
    values[2], values[4, 0], values[6] = np.nan, np.nan, 15
    dates = pd.date_range("2020-03-27", periods=9, tz="Europe/Berlin")
    observations = etpf.Observations(range(1, 10), values, randn(9, 3), names="abc", dates=dates)
    seed = [7, 8] if batch else 7
    return model, model.init(randn(*batch, 20, 3).to(dtype), seed=seed), observations


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["recommended", "local recommended", "rotated esrf", "rejuvenated", "systematic", "weighting"],
)
@pytest.mark.parametrize(("batch", "dtype"), [((), torch.float64), ((2,), torch.float32)])
@torch.no_grad()
def test_a_run_cut_at_any_cycle_equals_the_whole_bit_for_bit(name, batch, dtype, tmp_path):
    model, state, observations = problem(name, batch, dtype)
    whole = model(state, observations)
    for cut in range(len(observations) + 1):
        first = model(state, observations[:cut])
        first.state.save(tmp_path / "state.pt")
        second = model(etpf.FilterState.load(tmp_path / "state.pt"), observations[cut:])
        joined = etpf.Run.concatenate([first, second])
        assert joined.state.ensemble.particles.equal(whole.state.ensemble.particles)
        for result in DEFAULT_RESULTS:
            found, expected = getattr(joined, result), getattr(whole, result)
            assert_close(found, expected, rtol=0, atol=0, equal_nan=True, msg=result)


def test_a_saved_run_opens_whole(tmp_path):
    model, state, observations = problem()
    run = model(state, observations, quantiles=[0.5])
    run.save(tmp_path / "run.pt")
    pd.testing.assert_frame_equal(etpf.Run.load(tmp_path / "run.pt").to_pandas(), run.to_pandas())


def test_version_1_files_still_open():
    state = etpf.FilterState.load(FIXTURES / "state-v1.pt")
    run = etpf.Run.load(FIXTURES / "run-v1.pt")
    assert (state.cycle, state.time, state.seed) == (5, 5.0, (7, 8))
    assert_close(run.mean[-1], state.ensemble.mean)
    assert (run.names, str(run.dates[0])) == (("a", "b", "c"), "2020-03-27 00:00:00+01:00")
    model, _, observations = problem(batch=(2,))
    resumed = model(state, observations[5:]).state
    assert resumed.cycle == 9
    # Only a model that can lose the track is guarded.
    curved = etpf.Filter(etpf.MapDynamics(lambda t, x: x.sin()), model.likelihood)
    key, row = "analysis.analysis.surprise", observations[5]
    kept, fresh = (curved.step(one, row)[0] for one in (state, replace(state, memory={})))
    found = kept.memory[key] - fresh.memory[key]
    assert_close(found, 0.7 * state.memory[key], msg="the guard must find its stored memory")


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize(
    "damage", ["cut", "flipped", "newer", "other kind", "incomplete", "code", "absent"]
)
def test_a_bad_file_is_named_and_runs_no_code(damage, tmp_path):
    path, marker = tmp_path / "state.pt", tmp_path / "marker"
    state = problem()[1]
    state.save(path)
    content, record = path.read_bytes(), torch.load(path)
    if damage == "cut":
        path.write_bytes(content[: len(content) // 2])
    elif damage == "flipped":
        place = content.index(state.ensemble.particles.numpy().tobytes())
        path.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
    elif damage == "absent":
        path.unlink()
    else:
        changes = {
            "newer": {"version": 2},
            "other kind": {"format": "torch-etpf run"},
            "incomplete": {"particles": None},
            "code": {"seed": Payload(marker)},
        }
        torch.save(record | changes[damage], path)
    with pytest.raises(ValueError, match=r"state\.pt"):
        etpf.FilterState.load(path)
    assert not marker.exists()


def test_a_failed_save_keeps_the_earlier_file(tmp_path, monkeypatch):
    state = problem()[1]
    state.save(tmp_path / "state.pt")

    def full_disk(record, file):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(torch, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        state.save(tmp_path / "state.pt")
    assert etpf.FilterState.load(tmp_path / "state.pt").ensemble.particles.equal(
        state.ensemble.particles
    )
    assert len(list(tmp_path.iterdir())) == 1
