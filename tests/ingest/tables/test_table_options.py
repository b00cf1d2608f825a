"""Columns by position and pattern, rows that are no rows, and the files that tables come in."""

import datetime
import json

import dask.dataframe as dd
import numpy as np
import openpyxl
import pandas as pd
import pytest

import daskwfcm as dw
from daskwfcm.ingest import limits


@pytest.fixture(params=[2**20, 30], ids=["whole", "row by row"])
def read(request, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "CHUNK_BYTES", request.param)
    monkeypatch.chdir(tmp_path)

    def run(*contents, **options):
        paths = [tmp_path / f"{name}.txt" for name in "abc"[: len(contents)]]
        for path, content in zip(paths, contents, strict=True):
            path.write_text(content, encoding="utf-8", newline="")
        return dw.from_table([path.name for path in paths], **{"levels": 1, **options}).compute()

    return run


def medians(q):
    return dict(zip(q["variable"].values.tolist(), q.values[..., 0].T.tolist(), strict=True))


def skipped(q):
    return {reason.split()[0]: count for reason, count in q.attrs["ingest"]["skipped"].items()}


TABLE = "Temperatures of May\nid,Temp 1,Temp 2,#2,a=b\np,1,2,3,4\nq,5,6,7,8\n"


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ("temp*", {"Temp 1": [1, 5], "Temp 2": [2, 6]}),
        (["#3", "t=*1"], {"Temp 2": [2, 6], "t": [1, 5]}),
        (["#2", "a=b"], {"#2": [3, 7], "a=b": [4, 8]}),
        ("*", {"Temp 1": [1, 5], "Temp 2": [2, 6], "#2": [3, 7], "a=b": [4, 8]}),
    ],
)
def test_positions_patterns_and_new_names(variables, expected, read):
    frame = pd.DataFrame([row.split(",") for row in TABLE.splitlines()[2:]])
    frame.columns = TABLE.splitlines()[1].split(",")
    options = {"object": "site=#1", "variables": variables, "levels": 1}
    frames = (dw.from_table(one, **options) for one in (frame, dd.from_pandas(frame, 2)))
    for q in (read(TABLE, **options), *frames):
        assert medians(q) == expected
        assert q["site"].values.tolist() == ["p", "q"]


def test_a_pattern_over_files_with_other_names(read):
    files = ('t,"Temp, °C (S/N 1)"\n0,10\n', 't,"Temp, °F (S/N 2)"\n0,68\n')
    options = {"object": "filename", "units": "temp=degC"}
    assert medians(read(*files, variables="temp=Temp*", **options)) == {
        "temp": pytest.approx([10, 20])
    }
    with pytest.warns(dw.DataWarning, match="read as one variable.*'Temp=Temp"):
        read(*files, variables="Temp*", **options)
    with pytest.warns(dw.DataWarning, match="°C in a.txt; °F in b.txt"):
        read(*files, object="filename", variables="Temp")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": "t=Temp*"}, "2 columns called"),
        ({"variables": "#9"}, "no column '#9'"),
        ({"variables": "#3", "na_values": "Tmp=9"}, "names 'Tmp'"),
        ({"variables": "#3", "keep": "flag=V"}, "no column 'flag'"),
        ({"variables": "#3", "keep": "flag"}, "does not understand"),
        ({"variables": "#3", "duplicates": "drop"}, "Give --time"),
        ({"variables": "#3", "sheet": "May"}, "not a workbook"),
        ({"object_columns": ["Temp 1", "Tmp 2"]}, "no column 'Tmp 2'"),
    ],
)
def test_a_selector_that_does_not_fit_is_named(options, message, read):
    with pytest.raises(dw.InputError, match=message):
        read(TABLE, object="id", **options)


def test_no_header_loses_no_row(read):
    text = " Plain\n  40.1 -105.2 1689 m\n2023 5 14 0 7.5\n2023 5 14 1 8.5\n2023 5 15 1 3.0\n"
    options = {"variables": "ghi=#5", "time": ["#1", "#2", "#3", "#4"], "window": "1D"}
    q = read(text, header=False, **options)
    assert (medians(q), skipped(q)) == ({"ghi": [8, 3]}, {"title,": 2})
    with pytest.raises(dw.InputError, match="--no-header"):
        read(text.split("m\n")[1], **options)


def test_notes_that_name_the_columns_are_not_the_header(read):
    text = "# STN T\n# T : in tenths, by STN\n# STN,   T\n\n  260, 1\n  260, 3\n"
    assert medians(read(text, object="STN", variables="T")) == {"T": [2]}


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_later_tables_may_order_their_columns_otherwise(end, read):
    text = (
        "time,x,y\n,m,s\n2024-01-01 00:00,1,10\n\n#group,false,true\n"
        "y,note,time,x\ns,,,cm\n20,a,2024-01-01 01:00,200\n"
        "Logger 7, program 2\ntime,x,y\n,m,s\n2024-01-01 02:00,3,30\n\nMean,2,20\nSource: us\n"
    )
    with (
        pytest.warns(dw.DataWarning, match="footer rows: 2.*line 14.*'Mean,2,20'"),
        pytest.warns(dw.DataWarning, match="stand under the title 'Logger 7, program 2'"),
    ):
        q = read(
            text.replace("\n", end), variables=["x", "#3"], time="time", window="1D", units="x=m"
        )
    assert medians(q) == {"x": [2], "y": [20]}
    assert q["count"].values.tolist() == [[3, 3]]
    assert skipped(q) == {"blank": 2, "footer": 2, "title,": 7}


@pytest.mark.parametrize(
    ("last", "objects"),
    [("c,NA,\n", 3), ("\nc,NA,\n", 3), ("\nUnits,m,s\n", 2), ("End of data\n", 2)],
)
def test_a_footer_takes_no_row_with_it(last, objects, read):
    q = read("id,x,y\na,1,2\nb,3,4\n" + last, object="id", variables=["x", "y"])
    assert q.sizes["object"] == objects


@pytest.mark.parametrize("last", ["c,5\nd,6\n", "c,high,low\n", "c,5,6,7\n"])
def test_faulty_last_rows_are_no_footer(last, read):
    with pytest.raises(dw.InputError, match="line 4"):
        read("id,x,y\na,1,2\nb,3,4\n" + last, object="id", variables=["x", "y"])


def test_rows_with_odd_times_or_ids_are_no_footer(read):
    options = {"time": "t", "time_format": "%HZ%d%m%Y", "window": "1D"}
    assert medians(read("t,x\n06Z01012024,1\n12Z01012024,3\n", variables="x", **options)) == {
        "x": [2]
    }
    assert medians(read("id,x\n#a,1\n#b,3\n", object="id", variables="x")) == {"x": [1, 3]}


def test_a_table_about_the_site_is_not_the_header(read):
    text = "Source,City,Latitude,Zone\nUs,-,40.5,-7\nYear,Day,GHI,\n2024,1,5,\n2024,2,7,\n"
    assert medians(read(text, object="#1", variables="#3")) == {"GHI": [6]}


def test_a_field_more_than_the_header_is_a_row_name_only_if_it_looks_like_one(read):
    with pytest.warns(dw.DataWarning, match="row's name"):
        assert medians(read('id x\n"p" a 1\n"q" a 3\n', object="id", variables="x")) == {"x": [2]}
    with pytest.raises(dw.InputError, match="3 fields"):
        read("id,x\na,1,5\nb,2,5\n", object="id", variables="x")


def test_skip_bad_counts_what_it_passes_over_and_shows_the_first(read):
    rows = ["2024-01-01 00:00,1,5", "2024-01-01 01:00,2s,6", "2024-01-41 02:00,9,9", "garbage"]
    rows += ['2024-01-01 03:00,"9,9', "2024-01-01 04:00,3,inf", "2024-01-01 05:00,,7"]
    text, options = "\n".join(["t,x,y", *rows, ""]), {"time": "t", "window": "1D"}
    with pytest.raises(dw.InputError, match="--skip-bad"):
        read(text, variables=["x", "y"], **options)
    with pytest.warns(dw.DataWarning) as caught:
        q = read(text, variables=["x", "y"], skip_bad=True, **options)
    assert medians(q) == {"x": [2], "y": [6]}
    assert skipped(q) == {"lines": 3, "values": 2, "readings": 1}
    assert any("line 3, column 'x': '2s'" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("header", "cells", "pattern", "time"),
    [
        ("y,doy,hm", "2024,60,5", "%Y %j %H%M", "2024-02-29T00:05"),
        ("y,doy,hm", "2024,60,240", "%Y %j %H%M", "2024-02-29T02:40"),
        ("y,doy,hm", "2024,60,2400", "%Y %j %H%M", "2024-03-01T00:00"),
        ("Year,DOY,hour", "2024,3,7", None, "2024-01-03T07:00"),
        ("d,m,y", "5,3,99", "%d %m %y", "1999-03-05T00:00"),
        ("yy,mm,dd", "99,3,5", None, "1999-03-05T00:00"),
        ("date,hour", "5 Mar 2024,7", "%d %b %Y", "2024-03-05T07:00"),
        ("date,clock", "03/05/2024,24:00", "%m/%d/%Y %H:%M", "2024-03-06T00:00"),
        ("date,clock", "25/03/2024,18.30.00", None, "2024-03-25T18:30"),
        ("t", "25. 3. 2024 18.30", None, "2024-03-25T18:30"),
        ("t", "20240325:0010", None, "2024-03-25T00:10"),
        ("t", "2024-03-25T06:00Z/PT1H", None, "2024-03-25T06:00"),
    ],
)
def test_times(header, cells, pattern, time, read):
    options = {"time": header.split(","), "time_format": pattern, "closed": "left"}
    q = read(f"{header},x\n{cells},1\n", variables="x", window="1min", na_values=99, **options)
    assert [c.values[0] for c in q.coords.values() if c.dtype.kind == "M"] == [np.datetime64(time)]


def test_closed_right_equals_pandas():
    times = pd.date_range("2024-03-30", periods=200, freq="30min", tz="Europe/Rome")
    series = pd.Series(np.random.default_rng(0).normal(size=200), times, name="x")
    q = dw.from_table(
        series.reset_index(), variables="x", time="index", window="1D", closed="right", levels=1
    )
    expected = series.resample("1D", closed="right", label="left").median()
    np.testing.assert_allclose(q.values.ravel(), expected)
    np.testing.assert_array_equal(q["index"], expected.index.tz_localize(None))


@pytest.mark.parametrize(
    ("keep", "median"),
    [
        ({"qc": 0}, 1),
        ("qc<=1", 1.5),
        ("flag=V,", 2.5),
        (["flag=V", "flag=A", "qc!=0"], 2),
        ("x>1", 3),
    ],
)
def test_keep(keep, median, read):
    text = "id,x,qc,flag\na,1,0.0,V\na,2,1,A\na,4,2,\n"
    assert medians(read(text, object="id", variables="x", keep=keep)) == {"x": [median]}


def test_columns_as_objects_equal_a_melted_table(read):
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.integers(0, 9, (8, 3)), columns=["M2", "M1", "M3"])
    wide = wide.assign(t=pd.date_range("2024", periods=8, freq="6h"), site=list("ab") * 4)
    files = (wide[:4].to_csv(index=False), wide[4:].drop(columns="M3").to_csv(index=False))
    q = read(*files, object="site", object_columns="M?", variables="load", time="t", window="1D")
    long = wide.assign(M3=wide["M3"][:4]).melt(["t", "site"]).dropna()
    expected = long.groupby(["site", "variable", long["t"].dt.floor("1D")])["value"].median()
    assert medians(q) == {"load": expected.tolist()}
    assert q["column"].values.tolist() == expected.index.get_level_values(1).tolist()
    assert (
        medians(read(files[0], object_columns="M*"))["value"]
        == wide[["M1", "M2", "M3"]][:4].median().tolist()
    )


def test_attached_columns_are_numbers_and_must_not_move(read):
    text = "id;lat;x\na;9,5;1\nb;-3;2\na;;3\n"
    assert read(text, object="id", variables="x", attach="lat")["lat"].values.tolist() == [9.5, -3]
    with pytest.warns(dw.DataWarning, match=r"'lat' runs from -3 to 5 within the object \(b\)"):
        q = read(text + "b;5;1\n", object="id", variables="x", attach="lat")
    assert q["lat"].values.tolist() == [9.5, 1]


def test_json_lines_keep_ids_as_typed_and_flatten_records(read):
    records = [
        {"id": 7, "r": {"x": 1}},
        {"id": "007", "r": {"x": 2.5}, "y": "4"},
        {"id": 7, "r": {}},
    ]
    text = "\n".join(map(json.dumps, records)) + '\n\n{"id": 7, "r'
    with pytest.warns(dw.DataWarning, match="cut short: 1.*line 5"):
        q = read(text, object="id", variables=["r.x", "y"])
    assert q["id"].values.tolist() == ["007", "7"]
    np.testing.assert_array_equal(q.values[..., 0], [[2.5, 4], [1, np.nan]])
    with pytest.raises(dw.InputError, match="line 5.*not a JSON record"):
        read(text + "\n{}\n", object="id", variables="y")


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    for title, scale in (("North", 1), ("South", 10)):
        sheet = book.create_sheet(title)
        for row in (["Levels"], [], ["id", "day", "clock", "x"], [None, None, None, "m"]):
            sheet.append(row)
        for hour, value in enumerate([1.125, 2, "n/a"]):
            sheet.append(
                [
                    7,
                    datetime.date(2024, 3, 4),
                    datetime.time(hour),
                    value * (scale if hour < 2 else 1),
                ]
            )
    book.save(path := tmp_path / "a.xlsx")
    options = {"variables": "x", "time": ["day", "clock"], "window": "1D", "levels": 1}
    with pytest.raises(dw.InputError, match="'North', 'South'.*--sheet"):
        dw.from_table(path, "id", **options)
    q = dw.from_table(path, "id", sheet="south", **options)
    assert (q.values.item(), q["id"].item(), q["units"].item()) == (15.625, "7", "m")
    assert q["time"].values == np.datetime64("2024-03-04")
    assert medians(dw.from_table(path, "sheet", **options)) == {"x": [1.5625, 15.625]}
