import pytest

from torch_etpf import read_observations


@pytest.fixture
def read(tmp_path):
    def read(contents, *args, **kwargs):
        path = tmp_path / "table.csv"
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return read_observations(path, *args, **kwargs)

    return read
