import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_importing_loads_no_heavy_library():
    heavy = {"numba", "geomloss", "tensorboard", "pandas", "matplotlib", "distributed"}
    code = f"import sys, torch_etpf; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.slow
def test_the_wheel_holds_every_module_and_config(tmp_path):
    for name in ("torch_etpf", "configs"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    expected = {
        *(path.relative_to(tmp_path).as_posix() for path in tmp_path.glob("torch_etpf/**/*.*")),
        *(f"torch_etpf/configs/{path.name}" for path in tmp_path.glob("configs/*")),
    }
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        assert "torch_etpf/py.typed" in expected <= set(wheel.namelist())
