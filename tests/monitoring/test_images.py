import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_etpf as etpf
from tests.monitoring.support import setting, tags
from torch_etpf.monitoring import images
from torch_etpf.monitoring.events import EventFile

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
TRAJECTORY, RANKS = "state/trajectory", "health/rank_histogram"


@pytest.fixture
def drawn(monkeypatch):
    """The figures that loggers write, by the run's folder and the tag."""
    figures, add_figure = {}, EventFile.add_figure

    def noted(file, tag, figure, step):
        figures[file.path.parent.name, tag] = figure
        add_figure(file, tag, figure, step)

    monkeypatch.setattr(EventFile, "add_figure", noted)
    return figures


def test_each_entrys_images_show_its_own_results(tmp_path, drawn):
    model, state, observations = setting(120, (2,))
    names = ["u", "$v^$"]  # not a formula
    with etpf.TensorBoardLogger(tmp_path, names=names, entry_names=["a", "b"], every=1) as logger:
        run = model(state, observations, [logger])
    panels = drawn["b", TRAJECTORY].axes
    assert [ax.texts[0].get_text() for ax in panels] == names
    mean, truth = panels[1].lines
    np.testing.assert_allclose(mean.get_xdata(), run.times[-100:])
    np.testing.assert_allclose(mean.get_ydata(), run.mean[-100:, 1, 1])
    np.testing.assert_allclose(truth.get_ydata(), observations.truth[-100:, 1, 1])
    upper = (run.mean + 2 * run.variance.sqrt())[-100:, 1, 1].max()
    assert panels[1].collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(upper)
    counts = np.bincount(run.ranks[:, 1].flatten(), minlength=13)
    heights = drawn["b", RANKS].axes[0].patches[0].get_data().values
    np.testing.assert_allclose(heights, counts / counts.mean())


@pytest.mark.parametrize(("centre", "scale"), [(0, 20), (101_325, 3), (0, 1e-5), (0, 1e7)])
def test_the_labels_of_a_panel_lie_within_the_image(centre, scale):
    times = np.arange(100.0)
    mean = centre + scale * np.sin(times / 7)
    track = np.stack([mean, np.full(100, scale / 10), mean], -1)[:, None].repeat(4, 1)
    figure = images._trajectory(times, track, ["x", "y", "z", "surface pressure"])
    figure.canvas.draw()
    for artist in (*figure.axes, *figure.texts):
        assert figure.bbox.count_contains(artist.get_tightbbox().corners()) == 4


def test_a_state_too_large_for_an_axis_still_gets_its_curves(tmp_path):
    model, state, observations = setting(3)
    with etpf.TensorBoardLogger(tmp_path) as logger:
        for row, value in zip(observations, (8e307, -8e307, 8e307), strict=True):
            state, cycle = model.step(state, row)
            huge = etpf.Ensemble(torch.full((2, 2), value, dtype=torch.float64))
            logger(state, replace(cycle, analysis=huge))
    assert "health/spread" in tags(tmp_path)
    assert TRAJECTORY not in tags(tmp_path)


def test_matplotlib_loads_only_for_images_and_pyplot_never(tmp_path):
    program = """
import sys, torch_etpf as etpf
from tests.monitoring.support import setting
model, state, observations = setting(3)
for images in (False, True):
    with etpf.TensorBoardLogger(sys.argv[1], images=images) as logger:
        model(state, observations, [logger])
    assert ("matplotlib" in sys.modules) == images
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program, tmp_path], check=True, cwd=ROOT)
