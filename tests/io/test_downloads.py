"""Tables laid out as agencies publish them. The numbers are made up."""

import ast
import itertools
import math
import re
from datetime import UTC, datetime

import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("error")

BUOY = """#YY  MM DD hh mm WDIR WSPD
#yr  mo dy hr mn degT m/s
2019 12 31 22 50  350  1.2
2019 12 31 23 50   99  0.9
2020 01 01 00 50   10  1.1
"""
GAUGE = """# Data provided for site 01234500
#    TS   parameter     Description
#
agency_cd\tsite_no\tdatetime\ttz_cd\t7_00060\t7_00060_cd
5s\t15s\t20d\t6s\t14n\t10s
USGS\t01234500\t2023-11-05 01:00\tEDT\t810\tA
USGS\t01234500\t2023-11-05 01:30\tEDT\t820\tA:[91]
USGS\t01234500\t2023-11-05 01:00\tEST\t830\tP
USGS\t01234500\t2023-11-05 01:30\tEST\t840\tP
"""
NEXT_GAUGE = """#
agency_cd\tsite_no\tdatetime\ttz_cd\t8_00065\t8_00065_cd\t9_00060\t9_00060_cd
5s\t15s\t20d\t6s\t14n\t10s\t14n\t10s
USGS\t07654300\t2023-11-05 03:00\tEST\t2.5\tP\t55\tP
"""
WORLD = """Entity,Code,Year,Level
France,FRA,2000,1.5
France,FRA,2001,2.5
"Korea, South",KOR,2000,7.5
"Korea, South",KOR,2001,8.5
"""
PROSE = """# Monthly means, in parts per million
#            decimal     monthly   #days  st.dev
#             date       average         of days
 1958    3   1958.2027      315.70     21    0.31
 1958    4   1958.2877      317.45     25    0.42
"""


@pytest.mark.parametrize(
    "contents",
    [
        BUOY,
        BUOY.replace("#yr  mo dy hr mn degT m/s\n", "").replace("#YY", "YYYY"),
        BUOY.replace("\n20", "\n"),
    ],
    ids=["units", "no units", "short years"],
)
@pytest.mark.parametrize("time", [None, ["YY", "MM", "DD", "hh", "mm"], [0, 1, 2, 3, 4]])
def test_a_buoy_has_whole_dates(read, contents, time):
    if time and time[0] == "YY" and "YYYY" in contents:
        time = ["YYYY", *time[1:]]
    observations = read(contents, time, time_unit="hours")
    assert observations.times.tolist() == [0, 1, 2]
    assert observations.dates[-1] == datetime(2020, 1, 1, 0, 50)
    assert observations.names == ("WDIR", "WSPD")


def test_a_buoy_with_the_newest_row_first_may_be_sorted(read):
    lines = BUOY.replace("0.9", "MM").splitlines()
    contents = "\n".join(lines[:2] + lines[:1:-1])
    with pytest.raises(ValueError, match="backwards: set sort=True"):
        read(contents)
    observations = read(contents, columns="wspd", sort=True, missing="MM")
    np.testing.assert_array_equal(observations.values[:, 0], [1.2, math.nan, 1.1])


def test_rain_in_mm_is_no_month(read):
    assert read("year,mm\n2000,612\n2001,580").values.tolist() == [[612], [580]]


@pytest.mark.parametrize(
    "code", ["99.00", "999", "9999.0", "99.9", "9.99", "-9.99", "-99", "-0.99"]
)
def test_a_run_of_nines_gets_a_warning(read, code):
    cells = [code if k % 5 == 4 else f"{1 + k / 100}" for k in range(20)]
    contents = "t,y\n" + "\n".join(f"{k},{cell}" for k, cell in enumerate(cells))
    with pytest.warns(UserWarning, match="Row 6.*missing=") as caught:
        read(contents)
    assert caught[0].filename.endswith("conftest.py")
    advice = ast.literal_eval(re.search(r"missing=(.*)\.$", str(caught[0].message))[1])
    assert read(contents, missing=advice).values.isnan().sum() == 4


def test_the_advice_on_a_code_spares_a_true_value_in_another_column(read):
    contents = BUOY + "2020 01 01 01 50  999 99.0\n"
    with pytest.warns(UserWarning, match=r"missing=\{'WDIR': \[999\], 'WSPD': \[99\]\}"):
        read(contents)
    values = read(contents, missing={"wdir": 999, "wspd": [99]}).values
    np.testing.assert_array_equal(values, [[350, 1.2], [99, 0.9], [10, 1.1], [math.nan] * 2])


def test_nines_among_their_like_get_no_warning(read):
    assert read("t,humidity\n1,80\n2,99\n3,93\n4,99\n5,97\n6,99").values.max() == 99


def test_a_code_in_an_input_gets_a_warning(read):
    with pytest.warns(UserWarning, match="column 'u'.*missing="):
        read("t,y,u\n1,2,0.5\n2,3,-999", inputs="u")


@pytest.mark.parametrize(
    "options", [{}, {"time": "datetime", "columns": "7_00060"}, {"time": ["datetime", "tz_cd"]}]
)
def test_a_gauge_is_read_across_a_change_of_the_clock(read, options):
    observations = read(GAUGE, time_unit="minutes", **options)
    assert observations.times.tolist() == [0, 30, 60, 90]
    assert observations.dates[0] == datetime(2023, 11, 5, 5, tzinfo=UTC)
    assert observations.values.tolist() == [[810], [820], [830], [840]]


def test_each_gauge_of_a_file_has_its_own_header(read):
    with pytest.raises(ValueError, match=r"Another table.*where="):
        read(GAUGE + NEXT_GAUGE)
    assert len(read(GAUGE + NEXT_GAUGE, where={"site_no": "01234500"})) == 4
    for options in ({"where": {"site_no": 7654300}}, {"header": 11}):
        second = read(GAUGE + NEXT_GAUGE, **options)
        assert (second.names, second.values.tolist()) == (("8_00065", "9_00060"), [[2.5, 55]])


@pytest.mark.parametrize(
    "contents",
    [
        WORLD,
        WORLD.replace("KOR,200", "KOR,199"),
        WORLD.replace("Year", "Day").replace(",200", ",2020-01-1"),
        "station,t,y\n7,1,0.5\n7,2,0.6\n9,1,0.7\n9,2,0.8".replace(",t,", ",time,"),
    ],
    ids=["same years", "other years", "days", "numbered"],
)
def test_several_series_ask_for_where_and_never_for_sort(read, contents):
    with pytest.raises(ValueError, match="where=") as caught:
        read(contents)
    assert "sort" not in str(caught.value).split("table.csv")[1]
    advice = ast.literal_eval(re.search(r"where=(\{.*?\})", str(caught.value))[1])
    assert read(contents, where=advice).values.shape == (2, 1)
    with pytest.warns(UserWarning, match="where="):
        read(contents, sort=True)


def test_series_that_take_turns_get_a_warning_unless_they_are_listed(read):
    contents = "time,site,y\n1,A,1.5\n1,B,2.5\n2,A,3.5\n2,B,4.5"
    with pytest.warns(UserWarning, match="where="):
        read(contents)
    assert read(contents, where={"site": ["A", "B"]}).times.tolist() == [1, 1, 2, 2]


def test_repeated_readings_are_one_series(read):
    assert len(read("t,y,note\n1,1.5,\n1,2.5,again\n2,3.5,\n3,3.5,")) == 4


@pytest.mark.parametrize(
    ("where", "levels"),
    [
        ({"entity": "korea, south"}, [7.5, 8.5]),
        ({1: "FRA"}, [1.5, 2.5]),
        ({"Code": "KOR", "Year": 2001}, [8.5]),
        ({"Code": "KOR", "Year": range(2000, 2002)}, [7.5, 8.5]),
    ],
)
def test_where_chooses_rows(read, where, levels):
    assert read(WORLD + "World,,2000,oops\n", where=where).values[:, 0].tolist() == levels


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"Entity": "Frence"}, "Did you mean 'France'"),
        ({"Entity": ["France", "Spain"]}, "no 'Spain'"),
        ({"Entiti": "France"}, "Did you mean 'Entity'"),
        ("France", "where must map"),
        ({"Entity": None}, "where= takes"),
    ],
)
def test_a_mistake_in_where_is_named(read, where, message):
    with pytest.raises(ValueError, match=message):
        read(WORLD, where=where)


def test_a_table_without_times_asks_for_time_false(read):
    contents = '"u","y",\n3.25,5.2,\n3.24,5.3,\n3.27,5.1,\n'
    for options in ({}, {"inputs": "u"}, {"columns": "y"}, {"columns": ["u", "y"]}):
        with pytest.raises(ValueError, match="time=False") as caught:
            read(contents, **options)
        assert "sort=" not in str(caught.value)
    with pytest.warns(UserWarning, match="time=False"):
        read(contents, sort=True)
    observations = read(contents, time=False, inputs="u")
    assert observations.times.tolist() == [1, 2, 3]
    assert observations.values.tolist() == [[5.2], [5.3], [5.1]]


@pytest.mark.parametrize(
    ("contents", "values"),
    [
        ("Water level\n1.5\n\n2.5\n", [1.5, math.nan, 2.5]),
        ('y\n""\n1.5\nNA\n', [math.nan, 1.5, math.nan]),
        ("1.5\n2.5", [1.5, 2.5]),
        ("y\n\n1.5\n2.5", [math.nan, 1.5, 2.5]),
        ("y\r\r\n1.5\r\r\n2.5", [1.5, 2.5]),
        ("a,1.5\nb,2.5", [1.5, 2.5]),
        (",y\n0,1.5\n1,2.5", [1.5, 2.5]),
        ("# y\n1.5\n2.5", [1.5, 2.5]),
        ("y,z\nNA,NA\n1.5,1\n\n,\n2.5,1", [math.nan, 1.5, math.nan, 2.5]),
        ("NA,2\n1.5,3", [math.nan, 1.5]),
        ("y,z\nm,s\n1.5,3", [1.5]),
    ],
)
def test_without_times_every_row_counts(read, contents, values):
    np.testing.assert_array_equal(read(contents, time=False).values[:, 0], values)


def test_one_column_with_decimal_commas_is_not_taken_for_two(read):
    with pytest.raises(ValueError, match="ambiguous"):
        read("y\n1,5\n2,5", time=False)
    assert read("y\n1,5\n2,5", time=False, decimal=",").values.tolist() == [[1.5], [2.5]]


def test_a_series_in_one_row_gets_a_warning(read):
    with pytest.warns(UserWarning, match="one row"):
        read(",".join("1" * 30), time=False)


@pytest.mark.parametrize(
    "contents", ["time,y\n23:50,1\n00:00,2\n00:10,3", "Day,y\n364,1\n365,2\n1,3\n2,4"]
)
def test_a_clock_that_starts_again_asks_for_the_rest_of_the_time(read, contents):
    with pytest.raises(ValueError, match=r"time="):
        read(contents)


def test_headings_in_prose_leave_the_columns_to_positions(read):
    assert read(PROSE, time=2, columns=3).values.tolist() == [[315.70], [317.45]]
    assert read(PROSE, time=[0, 1], columns=3).times.tolist() == [0, 31]
    with pytest.raises(ValueError, match="give positions"):
        read(PROSE, columns="average")
    with pytest.raises(ValueError, match="with time="):
        read(PROSE)


def test_header_names_the_row_of_names(read):
    contents = "t a b\ns one two\nx y z\n1 2 3"
    assert read(contents.replace("x y z\n", ""), header=1).names == ("a", "b")
    assert read(contents, header=False).names == ("1", "2")
    with pytest.raises(ValueError, match="counted from 1"):
        read(contents, header=0)


def test_a_second_column_of_dates_and_a_closing_sentence_are_left_out(read):
    contents = "Rates\nJul.Day YYYY/MM/DD Wdy rate\n2450451 1997/01/02 Thu 0.59\n"
    observations = read(contents + "2450452 1997/01/03 Fri 0.58\n(C) 2015 by the exchange office")
    assert observations.values.tolist() == [[0.59], [0.58]]


def test_a_measurement_does_not_become_the_time_while_dates_are_left_out(read):
    with pytest.raises(ValueError, match="'Day' holds dates"):
        read("y,z,Day\n1.5,3,2020-01-13\n2.5,4,2020-01-14")
    assert read("Region,Day,y\n1st,2020-01-13,3\n1st,2020-01-15,4", columns="y").times.tolist() == [
        0,
        2,
    ]


@pytest.mark.parametrize("header", ["Year,mm,y", "yr,mm,y", "Year,Mn,Fe"])
def test_a_short_name_joins_the_year_only_where_years_repeat(read, header):
    assert read(f"{header}\n2000,5,1\n2001,7,2").times.tolist() == [2000, 2001]
    assert read(f"{header}\n2000,1,1\n2000,2,2").times.tolist() == [0, 31]


def test_a_buoy_may_count_seconds(read):
    contents = "#YY MM DD hh mm ss T HEIGHT\n#yr mo dy hr mn s - m\n"
    contents += "2020 01 01 00 00 00 3 5.1\n2020 01 01 00 00 15 3 5.2"
    assert read(contents, time_unit="s").times.tolist() == [0, 15]


def test_a_constant_measurement_is_no_identifier(read):
    assert read("t,Reynolds number,soil Cd\n1,200,3\n2,200,3").values.shape == (2, 2)


def test_entities_that_follow_one_another_get_a_warning(read):
    with pytest.warns(UserWarning, match="where="):
        read(WORLD.replace("KOR,200", "KOR,201"))
    assert len(read("t,y,flag\n5,1,A\n6,2,A\n1,3,P\n2,4,P", sort=True)) == 4


def test_a_column_that_chooses_rows_is_not_the_time(read):
    assert read("id,t,y\n1,0,1\n1,4,2\n2,0,3", where={"id": 1}).times.tolist() == [0, 4]


@pytest.mark.parametrize(
    "values", [[95, 99, 96, 99, 98, 97, 99], [3, 9, 20, 45, 99], [99.9, 99.99]]
)
def test_true_nines_get_no_warning(read, values):
    assert len(read("y\n" + "\n".join(map(str, values)), time=False)) == len(values)


@pytest.mark.parametrize("contents", ["y\n<0.1\n2\n3", "y\n1\n2\n<0.1"])
def test_without_times_a_bad_first_or_last_cell_is_not_dropped(read, contents):
    with pytest.raises(ValueError, match=r"'<0\.1' is not a number"):
        read(contents, time=False)


def test_a_clock_that_is_set_back_asks_for_offsets(read):
    with pytest.raises(ValueError, match="UTC offsets"):
        read("time,y\n2023-11-05 01:10,1\n2023-11-05 01:50,2\n2023-11-05 01:20,3")


def test_an_input_hides_no_series_unless_it_tells_them_apart(read):
    contents = "time,u,y,site\n1,0.1,5,7\n2,0.2,6,7\n1,0.3,7,9\n2,0.4,8,9"
    with pytest.raises(ValueError, match=r"where=\{'site': '7'\}"):
        read(contents, inputs="u")
    assert len(read(contents, inputs="site", sort=True)) == 4


def test_a_short_year_does_not_displace_a_first_column_that_repeats(read):
    assert read("t,xx,yy\n1,5,1\n1,7,2\n2,9,3").times.tolist() == [1, 1, 2]
    assert (
        read("taken,yr,mo\n2020-01-05,2020,1\n2020-01-05,2020,1\n2020-01-20,2020,1").times[2] == 15
    )


def test_one_repeated_time_makes_no_series_of_a_count(read):
    rows = [f"{min(k, 29)},{k % 5},{k / 7}" for k in range(31)]
    assert len(read("t,count,y\n" + "\n".join(rows), "t", "y")) == 31


@pytest.mark.parametrize("unit", ["degree_C", "1e-3"])
def test_a_grid_with_a_row_of_units_asks_for_one_point(read, unit):
    points = itertools.product((1, 2, 3), (10.5, 11.5), (20.5, 21.5))
    contents = f"time,latitude,longitude,sst\nUTC,degrees_north,degrees_east,{unit}\n"
    contents += "\n".join(f"2020-01-0{d}T00:00:00Z,{y},{x},{d + x}" for d, y, x in points)
    with pytest.warns(UserWarning, match="'latitude'.*where="):
        assert read(contents).names == ("latitude", "longitude", "sst")
    point = read(contents, where={"latitude": 10.5, "longitude": 21.5})
    assert point.values.tolist() == [[22.5], [23.5], [24.5]]


def test_the_advice_for_a_table_without_names_includes_the_day(read):
    with pytest.raises(ValueError, match=r"perhaps \[0, 1, 2\]"):
        read("1974,5,19,333.46\n1974,5,20,333.5\n1975,6,22,334.1")
