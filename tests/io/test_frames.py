"""Observations from pandas and xarray."""

import math

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from torch_etpf import Observations

pytestmark = pytest.mark.filterwarnings("error")

DATES = pd.to_datetime(["2020-02-28", "2020-02-29", "2020-03-02"])
LEVELS = [0.1, math.nan, 2 / 3]
FRAME = pd.DataFrame({"level": LEVELS, "date": DATES, "note": ["a", "b", "c"]})


@pytest.mark.parametrize(
    "data",
    [
        FRAME,
        FRAME.set_index("date"),
        FRAME.set_index("date")["level"],
        FRAME.set_index("date").to_period("D"),
        FRAME.set_index(["note", "date"]),
        FRAME.rename(columns={"date": "when"}),
        FRAME.set_axis([4, 9, 17]),
        FRAME.convert_dtypes(),
        FRAME.convert_dtypes(dtype_backend="pyarrow"),
        FRAME.astype(object),
        FRAME.assign(date=["28.02.2020", "29.02.2020", "02.03.2020"]),
        FRAME.assign(date=[20200228, 20200229, 20200302], level=["0.1", "n/a", repr(2 / 3)]),
    ],
)
def test_a_frame_gives_what_its_file_would(data):
    observations = Observations.from_pandas(data)
    assert observations.times.tolist() == [0, 1, 3]
    assert observations.names == ("level",)
    assert list(observations.dates) == list(DATES)
    np.testing.assert_array_equal(observations.values[:, 0], LEVELS)


@pytest.mark.parametrize(
    ("index", "options", "times"),
    [
        (
            pd.date_range("2021-03-27", periods=3, tz="Europe/Paris"),
            {"time_unit": "h"},
            [0, 24, 47],
        ),
        (pd.date_range("2020-01-31", periods=3, freq="ME"), {"time_unit": "months"}, [0, 1, 2]),
        (pd.to_timedelta([-90, 0, 0.25], unit="s"), {}, [-90, 0, 0.25]),
        (DATES, {"origin": "2020-02-27"}, [1, 2, 4]),
        (DATES, {"time": False}, [1, 2, 3]),
        ([1871, 1872, 1875], {}, [1871, 1872, 1875]),
        ([0.5, 0.75, 2.0], {}, [0.5, 0.75, 2]),
    ],
)
def test_the_index_gives_the_times(index, options, times):
    observations = Observations.from_pandas(pd.Series([5, 3, 4], index), **options)
    assert observations.times.tolist() == times
    assert observations.values.tolist() == [[5], [3], [4]]


def test_columns_have_roles_and_codes_match_in_single_precision():
    frame = pd.DataFrame({"t": [1, 2], "y": np.float32([-99.9, 1.5]), "on": [True, False], 7: 0.5})
    with pytest.warns(UserWarning, match=r"missing=\[-99.9\]") as caught:
        Observations.from_pandas(frame)
    assert caught[0].filename == __file__
    observations = Observations.from_pandas(frame, inputs="on", variance=7, missing=-99.9)
    np.testing.assert_array_equal(observations.values, [[math.nan], [1.5]])
    assert observations.inputs.tolist() == [[1], [0]]
    assert frame["y"].notna().all()


def test_series_of_one_frame_make_a_batch():
    frame = pd.concat({"A": FRAME, "B": FRAME[1:]}, names=["site", None]).droplevel(1)
    with pytest.raises(ValueError, match="where="):
        Observations.from_pandas(frame)
    each = [Observations.from_pandas(frame, where={"site": s}, origin=DATES[0]) for s in "AB"]
    assert Observations.stack(each).values.shape == (3, 2, 1)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (FRAME.assign(level=[1, math.inf, 2]), "Row 2, column 'level'.*not finite"),
        (FRAME.assign(level=[1, "high", 2]), "Row 2, column 'level'.*not a number"),
        (FRAME.assign(date=[DATES[0], pd.NaT, DATES[2]]), "Row 2.*no time"),
        (FRAME[::-1], "sort=True"),
        (FRAME[:0], "no rows"),
        (pd.Series([3.0, 1.0]), "time=False"),
        (pd.DataFrame({"cases per day": [1, 2], "b": [3, 4]}, [5, 9]), "time='index'"),
    ],
)
def test_a_fault_in_a_frame_is_named(data, message):
    with pytest.raises(ValueError, match=message):
        Observations.from_pandas(data)


def field():
    values = np.arange(12.0).reshape(2, 3, 2)
    return xr.Dataset(
        {
            "sst": (("lat", "time", "lon"), values),
            "error": (("time", "lon", "lat"), 1 + values.transpose(1, 2, 0)),
            "wind": ("time", [7, 8, 9]),
        },
        {"time": DATES, "lat": np.float32([10.1, 20]), "lon": [5, 6]},
    )


def test_each_place_is_a_component():
    data = field()
    observations = Observations.from_xarray(data, variance="error", inputs="wind")
    assert observations.times.tolist() == [0, 1, 3]
    assert observations.names[:2] == ("sst lat=10.1 lon=5", "sst lat=10.1 lon=6")
    assert observations.values[1].tolist() == [2, 3, 8, 9]
    assert (observations.variance == observations.values + 1).all()
    assert Observations.from_xarray(data["sst"]).values.equal(observations.values)


def test_where_chooses_places_and_rows():
    where = {"LAT": 10.1, "lon": [6, 5], "wind": [7, 9]}
    observations = Observations.from_xarray(field(), columns="sst", where=where)
    assert observations.values.tolist() == [[1, 0], [5, 4]]
    with pytest.raises(ValueError, match="no 15 in 'lat'"):
        Observations.from_xarray(field(), where={"lat": 15})


@pytest.mark.parametrize(("calendar", "days"), [("noleap", 28), ("360_day", 30), ("standard", 29)])
def test_a_model_calendar_counts_its_own_days(calendar, days):
    time = xr.date_range("2020-02-01", periods=2, freq="MS", calendar=calendar, use_cftime=True)
    data = xr.DataArray([1.0, 2.0], {"time": time})
    assert Observations.from_xarray(data).times.tolist() == [0, days]
    monthly = Observations.from_xarray(data, time_unit="months", origin="2020-01-01")
    assert monthly.times.tolist() == [1, 2]


def test_fill_values_and_scales_are_applied_once():
    raw = xr.Dataset(
        {
            "packed": ("time", np.int16([4, -1]), {"_FillValue": -1, "scale_factor": 0.5}),
            "unwritten": ("time", np.float32([9.96921e36, 3])),
        },
        {"time": ("time", [0, 36], {"units": "hours since 2020-01-01"})},
    )
    for data in (raw, xr.decode_cf(raw)):
        observations = Observations.from_xarray(data)
        assert observations.times.tolist() == [0, 1.5]
        np.testing.assert_array_equal(observations.values, [[2, math.nan], [math.nan, 3]])


def test_an_array_without_times_needs_time_false():
    data = xr.DataArray([[1.0, 2.0], [3.0, 4.0]])
    with pytest.raises(ValueError, match="time=False"):
        Observations.from_xarray(data)
    assert Observations.from_xarray(data, time=False).values.tolist() == [[1, 2], [3, 4]]


def test_the_column_that_is_called_the_time_comes_before_other_dates():
    frame = pd.DataFrame({"year": [2000, 2001, 2002], "y": LEVELS, "peak": DATES})
    assert Observations.from_pandas(frame).times.tolist() == [2000, 2001, 2002]
    dataset = frame.set_index("year").to_xarray()
    assert Observations.from_xarray(dataset).times.tolist() == [2000, 2001, 2002]
    stations = xr.Dataset(
        {"y": (("time", "site"), np.ones((2, 3)))}, {"time": [4, 5], "since": ("site", DATES)}
    )
    assert Observations.from_xarray(stations).values.shape == (2, 3)


def test_a_forecast_runs_along_its_steps():
    steps = pd.MultiIndex.from_product([DATES[:1], pd.to_timedelta([0, 6], unit="h")])
    series = pd.Series([1.0, 2.0], steps.set_names(["time", "step"]))
    assert Observations.from_pandas(series, time_unit="h").times.tolist() == [0, 6]


def test_a_time_that_never_changes_gets_a_warning():
    with pytest.warns(UserWarning, match="same 'year'"):
        Observations.from_pandas(pd.DataFrame({"year": 2020, "y": [1.5, 2.5]}))


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
def test_a_code_for_a_numbered_column_goes_by_its_label(dtype):
    frame = pd.DataFrame({1: [1, -99.9, 3], 2: [5.0, 6, 7]}, DATES).astype(dtype)
    values = Observations.from_pandas(frame, missing={1: -99.9}).values
    np.testing.assert_array_equal(values, [[1, 5], [math.nan, 6], [3, 7]])


def test_a_frame_in_a_model_calendar_is_refused():
    time = xr.date_range("2000-02-27", periods=4, calendar="noleap")
    with pytest.raises(ValueError, match="from_xarray"):
        Observations.from_pandas(pd.Series(1.0, time))
