import shutil
from pathlib import Path

import pytest

from tests.experiments.support import write_config
from torch_etpf.experiments.config.reading import read_config
from torch_etpf.experiments.runs.folder import Destination, claimed


@pytest.fixture
def claim(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    experiment = read_config(write_config(tmp_path))

    def claim(name, command="run", **flags):
        destination = Destination(**flags)
        folder = destination.folder(name, command)
        with claimed(folder, experiment, name, command, destination):
            return folder.name

    return claim


def test_the_folder_of_another_config_or_command_is_never_chosen(claim):
    assert claim("exp-2") == "exp-2"
    assert claim("exp", overwrite=True) == "exp"
    assert claim("exp", "train", overwrite=True) == "exp-3"
    assert claim("exp", resume=True) == "exp"


def test_a_gap_in_the_numbers_is_passed_over(claim):
    assert [claim("g") for _ in range(3)] == ["g", "g-2", "g-3"]
    shutil.rmtree("runs/g-2")
    assert claim("g", overwrite=True) == "g-3"
    assert claim("g") == "g-4"


def test_the_users_files_stay(claim):
    folder = Path("runs", claim("g"))
    (folder / "figures").mkdir()
    for name in ("figures/mine.png", "figures/rmse.png", "tables.csv", "config.toml"):
        (folder / name).write_text("mine")
    claim("g", resume=True)
    assert (folder / "config.toml").read_text() == "mine"
    claim("g", overwrite=True)
    assert [path.name for path in (folder / "figures").iterdir()] == ["mine.png"]
    assert (folder / "tables.csv").read_text() == "mine"
