"""Tells a file's format by its bytes, and unpacks a compressed one."""

import importlib
import io
import re
import zipfile
from pathlib import PurePosixPath
from typing import Literal

from torch_etpf.io import sources

Format = Literal["text", "xlsx", "netcdf", "parquet"]

_ZIP = b"PK\x03\x04"
# Imported at need: a Python may be built without bz2 or lzma.
_COMPRESSED = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY&SY": "bz2", rb"\xfd7zXZ": "lzma"}
_AS_TABLE = "Save it as xlsx or CSV"
_FROM_ARRAYS = "Load it, and build Observations from the arrays"
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": f"an old or a password-protected Excel file. {_AS_TABLE}",
    rb"PK\x03\x04.{26}mimetype": f"an OpenDocument file. {_AS_TABLE}",
    rb"%PDF-": "a PDF. Save the table as xlsx or CSV",
    rb".{257}ustar[\0 ]|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "an archive. Unpack it first",
    rb"\x93NUMPY|PK\x03\x04.{26}[^/]{1,40}?\.npy": f"a NumPy file. {_FROM_ARRAYS}",
    rb"MATLAB \d\.\d MAT-file": f"a MATLAB file. {_FROM_ARRAYS}",
    rb"GRIB.{3}[\x01\x02]": "GRIB. Open it with xarray, and use Observations.from_xarray",
    rb"ARROW1\0": "an Arrow file. Load it with pandas, and use Observations.from_pandas",
    rb"SQLite format 3": "a database. Query it with pandas, and use Observations.from_pandas",
    rb'\s*(\[\s*)?\{\s*"': "JSON. Load it with pandas, and use Observations.from_pandas",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML. Download the table itself",
}
_DESCRIPTIONS = re.compile(r"\..*|(readme|licen[cs]e).*|.*\.(md|json|xml|pdf|html?)", re.IGNORECASE)


def unpacked(data: bytes, member: str | int | None) -> tuple[Format, bytes]:
    """The format and the bytes of the file, or of the one inside. `member` picks one of a zip."""
    try:
        for start, module in _COMPRESSED.items():
            if re.match(start, data):
                with importlib.import_module(module).open(io.BytesIO(data)) as stream:
                    data = stream.read(sources.MAX_BYTES + 1)
                sources.check_size(len(data), "The file unpacks to more than")
        _check_not_refused(data)
        if data.startswith(_ZIP):
            data = _table_in_zip(data, member)
    except (ValueError, ImportError, MemoryError):
        raise
    except Exception as error:  # each codec has errors of its own
        raise ValueError(f"The archive is damaged, cut short or encrypted: {error}") from error
    _check_not_refused(data)
    if data.startswith(_ZIP):
        return "xlsx", data
    if re.match(rb"CDF[\x01\x02\x05]|\x89HDF\r\n", data):
        return "netcdf", data
    return ("parquet" if data.startswith(b"PAR1\x15") else "text"), data


def require(module: str, extra: str, subject: str) -> None:
    """Raise an ImportError that names the extra if the module is absent."""
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{subject} needs {module}, from the {extra} extra: pip install 'torch-etpf[{extra}]'"
        ) from error


def _check_not_refused(data: bytes) -> None:
    for start, what in _REFUSED.items():
        if re.match(start, data[:1000], re.DOTALL):
            raise ValueError(f"The file is {what}.")


def _table_in_zip(data: bytes, member: str | int | None) -> bytes:
    """The chosen file, or the only one that is no description. A workbook stays as it is."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "[Content_Types].xml" in archive.namelist():
            return data
        files = {p: PurePosixPath(p.filename).name for p in archive.infolist() if not p.is_dir()}
        tables = [part for part, name in files.items() if not _DESCRIPTIONS.fullmatch(name)]
        named = [p for i, p in enumerate(tables) if member in (i, p.filename, files[p])]
        is_workbook = len(tables) == 1 and tables[0].filename.lower().endswith(".xlsx")
        chosen = tables if member is None or is_workbook else named
        if len(chosen) != 1:
            listed = ", ".join(repr(part.filename) for part in tables[:20])
            raise ValueError(
                f"The archive holds {listed}. Choose one with sheet=."
                if tables
                else "The archive holds no table."
            )
        # zipfile never unpacks more than the size that the archive states.
        sources.check_size(chosen[0].file_size, "The file unpacks to")
        return archive.read(chosen[0])
