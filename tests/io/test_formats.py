"""Compressed files, and those that are no text."""

import bz2
import gzip
import io
import lzma
import math
import runpy
import sys
import tarfile
import zipfile

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from torch_etpf.io import formats, sources

TABLE = b"t,y\n1,2.5\n2,3.5\n"
DATES = pd.to_datetime(["2020-02-28", "2020-02-29", "2020-03-02"])


def zipped(files):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, contents in files.items():
            archive.writestr(name, contents)
    return stream.getvalue()


def netcdf(folder, form):
    levels = xr.Dataset({"level": ("time", [1.5, math.nan, 2.5])}, {"time": DATES})
    packing = {"level": {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -32767}}
    levels.to_netcdf(folder / "made.nc", format=form, encoding=packing)
    return (folder / "made.nc").read_bytes()


def parquet(folder, _):
    return pd.DataFrame({"level": [1.5, math.nan, 2.5]}, DATES).to_parquet()


STORED = [(netcdf, "NETCDF3_CLASSIC"), (netcdf, "NETCDF4"), (parquet, None)]
PACKERS = [
    gzip.compress,
    bz2.compress,
    lzma.compress,
    lambda data: zipped({"readme.md": "", "a/t.csv": data, "t.json": "", "__MACOSX/._t.csv": ""}),
]


@pytest.mark.parametrize("pack", PACKERS)
def test_a_compressed_table_is_read_within_the_limit(read, monkeypatch, pack):
    assert read(pack(TABLE)).values.tolist() == [[2.5], [3.5]]
    with pytest.raises(ValueError, match="damaged"):
        read(pack(TABLE)[:-10])
    monkeypatch.setattr(sources, "MAX_BYTES", 10_000)
    with pytest.raises(ValueError, match="unpacks to"):
        read(pack(TABLE + b"\n" * 20_000))


def test_an_archive_of_several_tables_asks_which(read):
    archive = zipped({"a.csv": b"t,y\n1,7", "b.csv": TABLE})
    with pytest.raises(ValueError, match=r"'a\.csv', 'b\.csv'.*sheet="):
        read(archive)
    assert len(read(archive, sheet="b.csv")) == 2


@pytest.mark.parametrize(("write", "form"), STORED)
def test_netcdf_and_parquet_are_read(read, tmp_path, write, form):
    data = write(tmp_path, form)
    for contents in (data, gzip.compress(data)):
        observations = read(contents, columns="Level")
        assert observations.times.tolist() == [0, 1, 3]
        np.testing.assert_array_equal(observations.values[:, 0], [1.5, math.nan, 2.5])
    with pytest.raises(ValueError, match="cut short"):
        read(data[:-10])


@pytest.mark.parametrize(
    ("stored", "module", "extra"),
    [(0, "xarray", "netcdf"), (1, "netCDF4", "netcdf"), (2, "pyarrow", "parquet")],
)
def test_an_absent_extra_is_named(read, tmp_path, monkeypatch, stored, module, extra):
    write, form = STORED[stored]
    data = write(tmp_path, form)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"torch-etpf\[{extra}\]"):
        read(data)


def test_other_formats_are_named(read):
    np.savez(arrays := io.BytesIO(), y=[1.0])
    with tarfile.open(fileobj=(tape := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("t.csv"))
    for contents, name in [
        (arrays.getvalue(), "NumPy"),
        (tape.getvalue(), "Unpack it"),
        ('{"data": [1, 2]}', "JSON"),
        ("<!DOCTYPE html><p>Not found", "web page"),
    ]:
        with pytest.raises(ValueError, match=name):
            read(contents)


@pytest.mark.parametrize("name", ["PAR1", "CDF", "GRIB", "BZh"])
def test_a_column_may_be_called_like_a_format(read, name):
    assert read(f"{name},time\n5,1").names == (name,)


@pytest.mark.parametrize(
    ("dtype", "attributes", "gap"),
    [
        ("i2", {}, None),
        ("i4", {}, None),
        ("i2", {"scale_factor": 0.01, "add_offset": 2.0}, None),
        ("f4", {"scale_factor": 0.5}, None),
        ("f4", {"missing_value": 1e20}, 1e20),
        ("f8", {"valid_range": [0.0, 50.0]}, -1e30),
        ("i2", {"scale_factor": 0.01, "valid_max": np.int16(1000)}, 20.0),
    ],
)
def test_what_netcdf_counts_as_missing_is_missing(read, tmp_path, dtype, attributes, gap):
    with netCDF4.Dataset(tmp_path / "gaps.nc", "w") as file:
        file.createDimension("time", 3)
        file.createVariable("time", "f8", "time")[:] = [1, 2, 3]
        level = file.createVariable("level", dtype, "time")
        level.setncatts(attributes)
        level[0], level[2] = 1, 3
        if gap is not None:
            level[1] = gap
    values = read((tmp_path / "gaps.nc").read_bytes()).values[:, 0]
    np.testing.assert_allclose(values, [1, math.nan, 3])


def test_plain_text_needs_no_codec(monkeypatch):
    monkeypatch.setitem(sys.modules, "lzma", None)
    monkeypatch.setitem(sys.modules, "bz2", None)
    assert runpy.run_path(formats.__file__)["unpacked"](TABLE, None) == ("text", TABLE)
