"""A coordinate of any type is read back equal, or refused before anything is written.

DASKWFCM_TEST_COORDINATES sets the number of seeds.
"""

import datetime
import decimal
import fractions
import json
import os
import uuid
import zoneinfo

import dask
import dask.array as da
import dateutil.tz
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
import zarr

import daskwfcm as dw
from daskwfcm.storage import read
from tests.storage.tools import numbered

pytestmark = pytest.mark.filterwarnings(
    "ignore:Consolidated metadata", "ignore:The data type", "ignore:Unable to decode time axis"
)
N = 6
BARE = numbered(N).drop_vars(["object", "day", "zero"])
ZONES = {
    "UTC": "UTC",
    "zoneinfo": zoneinfo.ZoneInfo("America/Sao_Paulo"),
    "dateutil": dateutil.tz.gettz("Europe/Rome"),
    "tzutc": dateutil.tz.tzutc(),
    "tzoffset": dateutil.tz.tzoffset("IST", 19800),
    "named offset": datetime.timezone(datetime.timedelta(hours=2), "CET"),
}
CALENDARS = ["360_day", "noleap", "all_leap", "julian", "standard", "proleptic_gregorian"]


def objects(values):
    return np.fromiter(values, object)


def gapped(values, gap=None):
    return objects(gap if at == 1 else value for at, value in enumerate(values))


def storable(rng):
    k = rng.permutation(100)[:N]
    words = [f"{rng.choice(['é', '007', ' a ', 'nan', '温'])}{i}" for i in k[1:]] + [""]
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(k * 3 + 0.5, "D")
    for dtype in ["i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"]:
        limits = np.iinfo(dtype)
        yield dtype, np.array([limits.min, limits.max, *k[2:].tolist()], dtype)
    for dtype in ["f2", "f4", "f8", ">f8", "c8", "c16"]:
        yield dtype, np.array([np.nan, np.inf, *rng.normal(size=N - 2)], dtype)
    yield "bool", k % 2 == 0
    for dtype in ["U", "T", "O"]:
        yield f"text {dtype}", np.array(words, dtype)
    yield "bytes", np.array([word.encode() for word in words])
    for gap in (None, np.nan, pd.NA):
        yield f"text with {gap}", gapped(words, gap)
    for unit in ["s", "ms", "us", "ns"]:
        counts = rng.integers(-(10**9), 10**9, N)
        yield f"M8[{unit}]", np.array(gapped(counts.tolist(), "NaT"), f"M8[{unit}]")
        yield f"m8[{unit}]", np.array(gapped(counts.tolist(), "NaT"), f"m8[{unit}]")
    yield "nanoseconds of today", days.as_unit("ns") + pd.to_timedelta(k, "ns")
    yield "far years", np.array(["0900", "2500", *days[2:]], "M8[s]")
    for name, zone in ZONES.items():
        yield name, days.tz_localize(zone).insert(1, pd.NaT)[:N]
    for calendar in CALENDARS:
        start = f"{rng.choice([1000, 2001, 2400])}-02-27"
        freq = str(rng.choice(["37h", "1500ms"]))
        dates = xr.date_range(start, periods=N, freq=freq, calendar=calendar, use_cftime=True)
        yield calendar, dates.values
    for freq in ["M", "W", "Q-NOV", "h"]:
        yield f"period {freq}", days.to_period(freq)
    ordered = np.sort(k)
    for ends in (ordered, ordered / 7, days.sort_values(), pd.to_timedelta(ordered, "h")):
        closed = str(rng.choice(["left", "right", "both", "neither"]))
        yield f"interval {ends.dtype}", pd.IntervalIndex.from_arrays(ends, ends[[-1] * N], closed)
    for values in (words, k, days, gapped(words), pd.cut(k, 3)):
        yield f"category {values[0]!r}", pd.Categorical(values, ordered=True)
    for dtype in ["Int64", "UInt8", "Float32", "int64[pyarrow]", "double[pyarrow]"]:
        yield dtype, pd.array(k, dtype)
        yield f"{dtype} with NA", pd.array(gapped(k.tolist()), dtype)
    yield "long Int64 with NA", pd.array(gapped((k + 2**60).tolist()), "Int64")
    yield "boolean", pd.array(gapped((k % 2 == 0).tolist()), "boolean")
    for dtype in ["string[python]", "string[pyarrow]", pd.ArrowDtype(pa.string())]:
        yield f"{dtype!r}", pd.array(gapped(words), dtype)
    yield "Arrow's times", pd.array(days, pd.ArrowDtype(pa.timestamp("us")))
    yield "dates", gapped(days.date)
    yield "times of day", objects(datetime.time(i % 24, i % 60) for i in k)
    yield "decimals", objects(decimal.Decimal(int(i)) / 10 for i in k)
    yield "UUIDs", objects(uuid.UUID(int=int(i)) for i in k)
    yield "huge integers", objects(int(i) + 10**30 for i in k)
    yield "integers as objects", gapped(k.tolist())
    yield "times in several zones", objects(map(pd.Timestamp.tz_localize, days, ZONES.values()))
    yield "nothing", objects([None] * N)


UNSTORABLE = {
    "text and numbers": objects(["a", 1] * 3),
    "tuples": objects((1, k) for k in range(N)),
    "fractions": objects(fractions.Fraction(k, 3) for k in range(N)),
    "records": np.zeros(N, "i4,f4"),
    "bytes that are no text": np.array([b"\xff"] * N),
    "half a character": np.array(["\ud800"] * N),
    "the mark of a gap": objects(["\uffff"] * N),
    "two calendars": np.concatenate(
        [xr.date_range("2001", periods=3, calendar=name).values for name in CALENDARS[:2]]
    ),
    "a zone with no name": pd.date_range(
        "2024", periods=N, freq="50D", tz=dateutil.tz.tzoffset(None, 3601)
    ),
}


def listed(coord):
    """Python's own values, which compare exactly. Times with a zone also keep their wall clock."""
    values = coord.to_index() if coord.ndim == 1 else pd.Series(coord.values.ravel())
    return [
        None if pd.isna(v) else (v, v.utcoffset()) if getattr(v, "tzinfo", None) else v
        for v in values
    ]


def forms(values):
    q = BARE.assign_coords(k=("object", values))
    yield "plain", q
    if isinstance(q["k"].dtype, np.dtype) and q["k"].dtype.kind != "T":
        yield "lazy", q.chunk(object=4)
        yield "table", BARE.assign_coords(k=(BARE.dims[:2], np.stack([q["k"].values] * 2, 1)))
    if getattr(q["k"].dtype, "storage", "") != "pyarrow":
        yield "scalar", BARE.assign_coords(k=q["k"][0].variable)  # xarray fails on Arrow's.
    if q["k"].dtype != "f2" and getattr(q["k"].dtype, "isnative", True):  # pandas has no index.
        yield "index", q.swap_dims(object="k").rename(k="object")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("DASKWFCM_TEST_COORDINATES", "1"))))
def test_coordinates_of_every_type_come_back_equal(seed, tmp_path):
    rng = np.random.default_rng(seed)
    for at, (name, values) in enumerate(storable(rng)):
        choices = list(forms(values))
        form, q = choices[(seed + at) % len(choices)]
        key, path = "object" if form == "index" else "k", tmp_path / f"{at}.zarr"
        try:
            dw.write_quantiles(q, path)
            found = dw.open_quantiles(path)
            if q[key].dtype == "f2" or q[key].dtype == ">f8":
                np.testing.assert_array_equal(found[key], q[key])
            else:
                assert listed(found[key]) == listed(q[key].compute())
            np.testing.assert_array_equal(xr.open_zarr(path)["quantiles"], q)
        except Exception as error:
            error.add_note(f"This is {name}, as {form}.")
            raise


@pytest.mark.parametrize("name", UNSTORABLE)
def test_any_other_is_refused_before_a_write(name, tmp_path):
    with pytest.raises(dw.InputError, match="coordinate 'k' cannot be stored"):
        dw.write_quantiles(BARE.assign_coords(k=("object", UNSTORABLE[name])), tmp_path / "a/q")
    assert not os.listdir(tmp_path)


def test_lazy_objects_that_turn_out_to_be_no_text_leave_no_store(tmp_path):
    lazy = da.from_delayed(dask.delayed(UNSTORABLE["tuples"]), (N,), object)
    with pytest.raises(dw.InputError, match="coordinate 'k' cannot be stored"):
        dw.write_quantiles(BARE.assign_coords(k=("object", lazy)), tmp_path / "q.zarr")
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("name", ["text with None", "dates", "360_day", "dateutil", "period M"])
def test_a_coordinate_grows_and_is_read_lazily_in_its_own_type(name, tmp_path, monkeypatch):
    values = dict(storable(np.random.default_rng(0)))[name]
    q = BARE.assign_coords(object=np.arange(N), k=("object", values))
    for part in (q[:3], q[3:]):
        dw.write_quantiles(part.chunk() if name == "360_day" else part, tmp_path / "q", append=True)
    monkeypatch.setattr(read, "LOADED", N if name == "dateutil" else 3)
    assert listed(dw.open_quantiles(tmp_path / "q")["k"].compute()) == listed(q["k"])
    with pytest.raises(dw.InputError, match="Cannot append"):
        other = q.assign_coords(object=q["object"] + N, k=("object", UNSTORABLE["fractions"]))
        dw.write_quantiles(other, tmp_path / "q", append=True)


def test_attributes_do_not_turn_numbers_into_times(tmp_path):
    attrs = {"units": "days since launch", "calendar": "lunar", "dtype": "bool"}
    q = BARE.assign_coords(age=("object", np.arange(N), attrs))
    dw.write_quantiles(q, tmp_path / "q.zarr")
    xr.testing.assert_identical(dw.open_quantiles(tmp_path / "q.zarr")["age"], q["age"])
    assert xr.open_zarr(tmp_path / "q.zarr")["age"].values.tolist() == list(range(N))


def test_a_zone_as_an_earlier_release_stored_it_is_read(tmp_path):
    times = pd.date_range("2024-07-01", periods=N, tz="Europe/Rome")
    dw.write_quantiles(BARE.assign_coords(k=("object", times)), tmp_path / "q.zarr")
    root = (file := tmp_path / "q.zarr/zarr.json").read_text()
    for folder in ("/usr/share/zoneinfo/", "C:\\conda\\share\\zoneinfo\\", ""):
        printed = f"tzfile({folder + 'Europe/Rome'!r})"
        file.write_text(root.replace('"Europe/Rome"', json.dumps(printed)))
        assert dw.open_quantiles(tmp_path / "q.zarr")["k"].to_index().equals(times)
    file.write_text(root.replace("Europe/Rome", "CEST"))
    with pytest.warns(dw.DataWarning, match="'CEST' is unknown"):
        assert (dw.open_quantiles(tmp_path / "q.zarr")["k"].to_index() == times).all()


def test_zeros_in_a_zarr_2_store_stay_zeros_and_a_chosen_fill_value_does_not(tmp_path):
    group = zarr.open_group(tmp_path / "x.zarr", mode="w", zarr_format=2)
    values = np.array([[[0, 0]], [[0, 1.0]]])
    for name, dims, data, fill, attrs in [
        ("x", BARE.dims, values, 0, {"coordinates": "time depth"}),
        ("quantile", ["quantile"], np.array([0.25, 0.75]), 0, {}),
        ("object", ["object"], np.arange(2), 0, {}),
        ("time", ["object"], np.arange(2), 0, {"units": "days since 2024-01-01"}),
        ("depth", ["object"], np.array([0, -9]), -9, {}),
    ]:
        attrs |= {"_ARRAY_DIMENSIONS": dims}
        group.create_array(name, data=data, fill_value=fill, attributes=attrs)
    q = dw.open_quantiles(tmp_path / "x.zarr")
    np.testing.assert_array_equal(q, values)
    np.testing.assert_array_equal(q["depth"], [0, np.nan])
    assert q["object"].values.tolist() == [0, 1]
    assert q["time"].dt.day.values.tolist() == [1, 2]


def test_zarrs_default_format_does_not_matter(tmp_path):
    with zarr.config.set({"default_zarr_format": 2}):
        for part in (numbered(3), numbered(2, 3), numbered(2, 4)):
            dw.write_quantiles(part, tmp_path / "q.zarr", append=True, replace=True)
        xr.testing.assert_equal(dw.open_quantiles(tmp_path / "q.zarr"), numbered(6))
