import errno

import pytest

from tests.monitoring.support import curve, read_logs
from torch_etpf.monitoring.events import EventFile


def test_curves_that_share_records_keep_their_points_and_descriptions(tmp_path):
    file = EventFile(tmp_path, {"a": "First.", "b": "Second."})
    file.add_scalars({"a": 0.5}, 1, wall_time=10.0)
    file.add_scalars({"a": 1.5, "b": 2.5}, 2, wall_time=20.0)
    file.commit()
    file.add_scalars({"b": 3.5}, 2**40, wall_time=30.0)
    file.commit()
    logs = read_logs(tmp_path)
    assert [list(part) for part in curve(tmp_path, "a")] == [[1, 2], [0.5, 1.5]]
    assert [list(part) for part in curve(tmp_path, "b")] == [[2, 2**40], [2.5, 3.5]]
    assert [event.wall_time for event in logs.Tensors("b")] == [20.0, 30.0]
    assert [logs.SummaryMetadata(tag).summary_description for tag in "ab"] == ["First.", "Second."]


def test_a_write_that_finds_no_room_names_the_file(tmp_path):
    resource = pytest.importorskip("resource", reason="needs a limit on the size of files")
    file = EventFile(tmp_path)
    file.add_scalars({"a": 1.0}, 1)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (16, limits[1]))
    try:
        with pytest.raises(OSError, match=file.path.name) as caught:
            file.commit()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
