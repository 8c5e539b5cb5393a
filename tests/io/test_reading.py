"""Text tables: every way of saving one gives the result of the clean file."""

import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_etpf import read_observations
from torch_etpf.io import sources

CLEAN = "year,level,débit\n1871,1.25,1120.5\n1872,,963\n1874,-0.5,12000\n"
SEMICOLONS = CLEAN.replace(",", ";")
HEADER, BODY = CLEAN.split("\n", 1)
VALUES = [[1120.5, 1.25], [963, math.nan], [12000, -0.5]]


SAME = {
    "clean": CLEAN,
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "blanks": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "decimal commas between tabs": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": f'{HEADER}\n1871,"1,25","1120,5"\n1872,,963\n1874,"-0,5",12000',
    "thousands commas": CLEAN.replace("1120.5", '"1,120.5"').replace("12000", '"12,000"'),
    "thousands points": "year;level;débit\n1871;1,25;1.120,5\n1872;;963\n1874;-0,5;12.000",
    "thousands spaces": CLEAN.replace("1120", "1\u00a0120").replace("12000", "12 000"),
    "other numerals": CLEAN.replace("-0.5", "−5D-1").replace("1.25", "１．２５"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    "windows": CLEAN.encode("cp1252"),
    "title": "Flow at Aswan, 1871 to 1874\n\n" + CLEAN,
    "padded title": "Flow at Aswan,,\n,,\n" + CLEAN,
    "export details": "Station,Aswan\nExported,2024-01-31\nRows,3\n\n" + CLEAN,
    "comments": f'# year, level, débit\n# he said, "hello\n{HEADER}\n# checked\n{BODY}# end',
    "header as a comment": "# " + CLEAN,
    "separator line": "sep=;\n" + SEMICOLONS,
    "units": f"{HEADER}\n,[m],[m3/s]\n{BODY}",
    "dashes for units": f"{HEADER}\n-,-,-\n{BODY}",
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", " \n "),
    "letter case": CLEAN.upper(),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "row index": ",year,level,débit\n0,1871,1.25,1120.5\n1,1872,,963\n2,1874,-0.5,12000\n",
    "remarks": 'year,level,débit,note\n1871,1.25,1120.5,"a; b,\nc"\n1872,,963\n1874,-0.5,12000,ok',
    "repeated header": CLEAN.replace("1874", f"{HEADER}\n1874"),
    "footer": CLEAN + "Total,0.75,14083.5\n\nSource: the ministry, 1875\n",
    **{
        word: CLEAN.replace(",,", f",{word},") for word in ("NA", "n/a", "NaN", "#N/A", "-", "null")
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("contents", SAME.values(), ids=SAME)
def test_gives_the_result_of_the_clean_file(read, contents):
    named = read(contents, time="Year", columns=["débit", "level"])
    assert named.times.tolist() == [1871, 1872, 1874]
    assert named.times.dtype == named.values.dtype == torch.float64
    assert named.dates is None
    np.testing.assert_array_equal(named.values, VALUES)
    found = read(contents)
    assert [name.lower() for name in found.names] == ["level", "débit"]
    np.testing.assert_array_equal(found.values.flip(-1), VALUES)


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.lists(st.floats(allow_infinity=False), min_size=1, max_size=6),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), (";", "."), (" ", ".")]),
)
def test_every_float_comes_back_exactly(tmp_path_factory, values, marks):
    path = tmp_path_factory.getbasetemp() / "floats.csv"
    rows = [f"{k}{marks[0]}{repr(value).replace('.', marks[1])}" for k, value in enumerate(values)]
    path.write_text("\n".join([f"t{marks[0]}y", *rows]))
    with warnings.catch_warnings(action="ignore"):
        observations = read_observations(path, decimal=marks[1])
    np.testing.assert_array_equal(observations.values[:, 0], values)


@pytest.mark.parametrize(
    "text", ["abc", "12 kg", "<0.5", "#DIV/0!", "inf", "1e999", "1_0", "1.2.3"]
)
@pytest.mark.parametrize("row", [2, 3, 4])
def test_a_bad_cell_is_named(read, text, row):
    lines = ["t,y", "1,1.5", "2,2.5", "3,3.5"]
    lines[row - 1] = f"{row - 1},{text}"
    with pytest.raises(ValueError, match=f"table.csv: Row {row + 2}, column 'y': '{text}'"):
        read("# title\n\n" + "\n".join(lines))


@pytest.mark.parametrize("names", [(), ("t", "y")])
@pytest.mark.parametrize("text", ["x1", ""])
@pytest.mark.parametrize("row", [2, 3, 4])
def test_a_row_with_a_bad_time_is_not_dropped(read, row, text, names):
    lines = ["t,y", "1,1.5", "2,2.5", "3,3.5"]
    lines[row - 1] = f"{text},7"
    with pytest.raises(ValueError, match=f"Row {row}, column 't': '{text}'"):
        read("\n".join(lines), *names)


@pytest.mark.parametrize(
    ("contents", "point", "comma"),
    [
        ("t;y\n1;1,234\n2;5", 1234, 1.234),
        ('t,y\n1,"1,234"\n2,5', 1234, 1.234),
        ("t;y\n1;1.234\n2;5.678", 1.234, 1234),
        ("t\ty\n1\t1.234\n2\t963", 1.234, 1234),
    ],
)
def test_an_ambiguous_number_asks_for_decimal(read, contents, point, comma):
    with pytest.raises(ValueError, match=r"Row 2, column 'y'.*ambiguous.*decimal="):
        read(contents)
    assert read(contents, decimal=".").values[0] == point
    assert read(contents, decimal=",").values[0] == comma


@pytest.mark.parametrize("contents", ["t;y;z\n1;1,234;0,5", "t;y\n1;1,234\n2;2,5", "t,y\n1,1.234"])
def test_other_cells_settle_the_decimal_mark(read, contents):
    assert read(contents, "t", "y").values[0] == 1.234


@pytest.mark.parametrize(
    ("contents", "arguments", "message"),
    [
        ("t;y\n1;1,5\n2;2.5", {}, r"Row 3.*'2\.5'.*one decimal mark"),
        ("t,y\n1,1,234\n2,5", {}, "Row 2 has 3 cells"),
        ("t a b\n1 2 3\n2 5", {}, "Row 3 has 2 cells"),
        ('t,y,note\n1,2,"open\n2,3,x\n3,4,y', {"columns": "y"}, "Row 2 has an unclosed quote"),
        (CLEAN, {"columns": "levle"}, "Did you mean 'level'"),
        ("t,y,y\n1,2,3", {"columns": "y"}, "2 columns are called 'y'"),
        (CLEAN, {"columns": ["level", "LEVEL"]}, "2 times"),
        (CLEAN, {"columns": []}, "at least one"),
        ("a,b\n1,2", {"columns": ["a", "b"]}, "time="),
        ("t,y\n1,2\n####,3", {}, "Row 3, column 't': '####'"),
        ("t,y\n2020-01-01 10:00 CET,1", {}, "Row 2, column 't'.*date_format="),
        ("t,y\n2,1\n1,1", {}, "Row 3.*sort=True"),
        ("y\n1\n2", {}, "column of times"),
        ("t,y\n", {}, "no rows"),
        ("", {}, "no rows"),
        (b"t,y\n1,2\n\0\0\0", {}, "Row 3.*damaged"),
        (b"\xd0\xcf\x11\xe0", {}, "Save it as xlsx"),
        (CLEAN, {"encoding": "utf-9"}, "encoding="),
        (CLEAN, {"decimal": ";"}, "decimal must"),
        (CLEAN, {"inputs": "level"}, "Row 3, column 'level'.*input must be known"),
        ("t,y,r\n1,2,1\n2,3,0", {"variance": "r"}, "Row 3, column 'r'.*variance"),
    ],
)
def test_an_error_names_its_cause(read, contents, arguments, message):
    with pytest.raises(ValueError, match=message):
        read(contents, **arguments)


def test_columns_have_roles(read):
    table = "t,y,u,r,x\n2,,6,,8\n1,2,3,4,5"
    observations = read(table, inputs="u", variance="r", truth="x", sort=True)
    assert observations.names == ("y",)
    assert observations.inputs.tolist() == [[3], [6]]
    assert observations.truth.tolist() == [[5], [8]]
    assert observations.variance[0] == 4


def test_columns_by_position_without_a_header(read):
    observations = read("1,2,3\n4,5,6", time=1, columns=[2, 0])
    assert observations.times.tolist() == [2, 5]
    assert observations.values.tolist() == [[3, 1], [6, 4]]


@pytest.mark.parametrize("header", ["time,0,1", "time,5.5,10.5", "# time,0,1"])
def test_names_may_be_numbers(read, header):
    observations = read(f"{header}\n1,2,3\n4,5,6")
    assert observations.names == tuple(header.split(",")[1:])
    assert observations.values.tolist() == [[2, 3], [5, 6]]


@pytest.mark.parametrize("label", ["#2", "mean", "site: B"])
def test_a_label_does_not_make_a_row_a_comment_or_a_footnote(read, label):
    assert read(f"site,t,y\nA,1,5\n{label},2,6", "t", "y").values.tolist() == [[5], [6]]


def test_a_name_may_start_like_a_comment(read):
    assert read("% cover,t\n#NV,1\n5,2", "t", "% cover").times.tolist() == [1, 2]


def test_a_name_matches_without_its_unit(read):
    observations = read("Station,12\nTime [s],Flow (m³/s)\n1,2", "time", "flow")
    assert observations.names == ("Flow (m³/s)",)


def test_another_encoding_is_named(read):
    contents = "год,сток\n1,2".encode("cp1251")
    with pytest.raises(ValueError, match="encoding="):
        read(contents, columns="сток")
    assert read(contents, columns="сток", encoding="cp1251").values.item() == 2


def test_a_sentinel_is_missing_only_when_declared(read):
    contents = "t,y\n1,-999.0\n2,5\n3,gap"
    with pytest.warns(UserWarning, match=r"missing=\[-999\]"):
        assert read(contents, missing="gap").values[0] == -999
    assert read(contents, missing=[-999, "Gap"]).values.isnan().ravel().tolist() == [1, 0, 1]


def test_an_absent_file_is_named(tmp_path):
    with pytest.raises(ValueError, match=r"nowhere\.csv: Cannot read"):
        read_observations(tmp_path / "nowhere.csv")


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(sources.MAX_BYTES + 10**6)
    with pytest.raises(ValueError, match="251 MB, and the limit is 250 MB"):
        read_observations(tmp_path / "large.csv")


@pytest.mark.parametrize("contents", ["t,y\n" + "1,2\n" * 600, "t" + ",y" * 99 + "\n1,2" * 20])
def test_too_many_cells_are_refused(read, monkeypatch, contents):
    monkeypatch.setattr(sources, "MAX_CELLS", 1000)
    with pytest.raises(ValueError, match="limit of 1,000"):
        read(contents)


@pytest.mark.parametrize(
    ("contents", "options", "times"),
    [
        ("Date,Time (UTC),y\n2024-01-01,00:00,1\n2024-01-01,06:00,2", {}, [0, 0.25]),
        ("Date,Hour,y\n2024-01-01,0,1\n2024-01-01,6,2", {}, [0, 0.25]),
        ("Sample,Time (s),y\n1,0.0,1\n2,0.5,2", {}, [0, 0.5]),
        ("Year,Quarter,y\n2020,4,1\n2021,1,2", {"time": ["Year", "Quarter"]}, [0, 92]),
        ("Year,Quarter,y\n2020,4,1\n2021,1,2", {"time": ["Quarter", "Year"]}, [0, 92]),
        ("Year,Week,y\n2020,1,1\n2020,2,2", {"time": ["Year", "Week"]}, [0, 7]),
        ("Year,Day,y\n2020,1,1\n2020,40,2", {"time": [0, 1], "date_format": "%Y %j"}, [0, 39]),
        ("Monat;y\n01.2020;1,5\n02.2020;2,5", {}, [0, 31]),
        ("t,y\n998,1\n999,999", {"missing": [999]}, [998, 999]),
        ("a,b,t,y\nok,A,1,1\ncheck: ice,A,2,3", {"time": "t"}, [1, 2]),
        ("a,b,t,y\nUSGS:01,A,1,1\nUSGS:01,A,2,3", {"time": "t"}, [1, 2]),
        ("m,y\nJan-20,NA\nFeb-20,2\nMar-20,", {"date_format": "%b-%y"}, [0, 31, 60]),
        ("Jan-20,1\nFeb-20,2", {"date_format": "%b-%y", "columns": 1}, [0, 31]),
    ],
)
def test_every_row_gets_its_own_time(read, contents, options, times):
    assert read(contents, **{"columns": "y", **options}).times.tolist() == times


@pytest.mark.parametrize(
    ("contents", "options", "message"),
    [
        ('"","t","y"\n"1",0.5,7\n"2",0.75,8', {}, "name it with time="),
        ("Station,Datum,y\n433,01.01.2024,1\n433,02.01.2024,2", {}, "name it with time="),
        ("Year,Week,y\n2020,1,5\n2020,2,6", {}, "with time="),
        ("Year,Day,y\n2020,1,5\n2020,2,6", {"time": ["Year", "Day"]}, "%Y %j"),
        ("date,y\n2024-01-01,1\n2024-01-02,2\nJan 3 2O24 10:00,3", {}, "Row 4"),
        ("t,y\n10.2020,1\n11.2020,2", {}, "ambiguous"),
        ("t,y\n1,2", {"day_first": "false"}, "day_first must be true or false"),
        ("t,y\n1,2", {"sort": "false"}, "sort must be true or false"),
    ],
)
def test_a_doubtful_time_is_refused(read, contents, options, message):
    with pytest.raises(ValueError, match=message):
        read(contents, columns="y", **options)
