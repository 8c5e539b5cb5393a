import errno
import sys
import time
from pathlib import Path

import pytest
import torch

from tests.io.disks import full_disk
from torch_etpf.io.stored import load_record, save_record


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    save_record("~/a.pt", "note", 1, {"value": 3})
    assert (tmp_path / "a.pt").exists()
    assert load_record("~/a.pt", "note", 1)["value"] == 3


def test_a_full_disk_names_the_file_and_keeps_the_earlier_one(tmp_path):
    save_record(path := tmp_path / "a.pt", "note", 1, {"value": 3})
    with full_disk(), pytest.raises(OSError) as caught:
        save_record(path, "note", 1, {"value": torch.zeros(1000)})
    assert (caught.value.errno, caught.value.filename) == (errno.ENOSPC, str(path))
    assert load_record(path, "note", 1)["value"] == 3
    assert list(tmp_path.iterdir()) == [path]


def test_windows_waits_for_a_file_that_is_open(tmp_path, monkeypatch):
    replace, refusals = Path.replace, [2]

    def replace_unless_open(scratch, target):
        refusals[0] -= 1
        if refusals[0] >= 0:
            raise PermissionError(errno.EACCES, "Access is denied", str(scratch))
        return replace(scratch, target)

    monkeypatch.setattr(Path, "replace", replace_unless_open)
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    monkeypatch.setattr(sys, "platform", "win32")
    save_record(path := tmp_path / "a.pt", "note", 1, {"value": 3})
    refusals[0] = 100
    with pytest.raises(PermissionError, match=r"open in another program: .*a\.pt'"):
        save_record(path, "note", 1, {"value": 4})
    monkeypatch.undo()
    assert load_record(path, "note", 1)["value"] == 3
