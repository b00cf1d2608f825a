"""Every row is used or counted as skipped, and one table gives one answer in any form."""

import gzip
import json
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import daskwfcm as dw
from daskwfcm.ingest import limits

LEVELS = [0, 0.3, 0.5, 1]
TIME_FORMS = ("%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M %p", "%Y%m%dT%H%M%S", "period")


def seeded_log(rng):
    times = pd.date_range("2024-03-13", periods=72, freq="h")
    log = pd.MultiIndex.from_product([["007", "NA", "Zoë"], times], names=["id", "t"]).to_frame(
        False
    )
    log["x"] = np.where(rng.random(len(log)) < 0.3, np.nan, rng.normal(0, 50, len(log)).round(2))
    return log


def text_lines(log, rng):
    """The lines of the log in one of many spellings, and the options that those need."""
    delimiter, form = rng.choice([",", ";", "\t", "|"]), rng.choice(TIME_FORMS)
    mark, gap = "." if delimiter == "," else rng.choice([".", ","]), rng.choice(["", "NA", "-999"])
    if form == "period":
        times = [f"{t} to {t + pd.Timedelta('1h')}" for t in log["t"]]
    else:
        times = log["t"].dt.strftime(str(form))
    values = [gap if np.isnan(x) else str(x).replace(".", mark) for x in log["x"]]
    rows = [delimiter.join(fields) for fields in zip(log["id"], times, values, strict=True)]
    if rng.random() < 0.5:  # The writer leaves off an empty last field.
        rows = [row.removesuffix(delimiter) for row in rows]
    head = [delimiter.join(["id", "t", "x"]), *[delimiter.join(["", "", "kW"])] * rng.integers(2)]
    cut, lines = rng.integers(100, 200), [*["Export 7", ""] * rng.integers(2), *head]
    lines += [*rows[:cut], *["", "Page 2", *head] * rng.integers(2), *rows[cut:]]
    return [*lines, *["", "End of export"] * rng.integers(2)], {"na_values": -999}


def written(log, form, rng, folder):
    """The source, its options, and how many lines or rows it has below its header."""
    path = folder / f"log.{form}"
    if form in ("csv", "csv.gz"):
        lines, options = text_lines(log, rng)
        data = rng.choice(["\n", "\r\n"]).join(lines).encode(rng.choice(["utf-8", "utf-16"]))
        path.write_bytes(gzip.compress(data) if form.endswith("gz") else data)
        return path, options, len(lines) - 1
    if form == "days.csv":
        days = log.assign(t=log["t"].dt.floor("D"), hour=log["t"].dt.strftime("%H:%M"))
        days.pivot(index=["id", "t"], columns="hour", values="x").to_csv(path)
        return path, {"time_columns": "*:*"}, 9
    if form == "meters.csv":
        log.pivot(index="t", columns="id", values="x").to_csv(path)
        return path, {"object": None, "object_columns": "*"}, 72
    if form == "long.csv":
        log.assign(name="x").rename(columns={"x": "value"}).to_csv(path, index=False)
        return path, {"name_column": "name", "value_column": "value"}, len(log)
    if form == "xlsx":
        log.to_excel(path, index=False, startrow=(above := int(rng.integers(3))))
        return path, {}, len(log) + above
    if form == "jsonl":
        log.to_json(path, orient="records", lines=True, date_format="iso")
    if form == "parquet":
        log.assign(t=log["t"].dt.to_period("h")).to_parquet(path, row_group_size=50)
    return log if form == "frame" else path, {}, len(log)


FORMS = (
    *["csv"] * 8,
    "csv.gz",
    "days.csv",
    "meters.csv",
    "long.csv",
    "xlsx",
    "jsonl",
    "parquet",
    "frame",
)


@pytest.mark.parametrize("seed", range(32))
def test_one_table_gives_the_same_quantiles_in_every_form(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(limits, "CHUNK_BYTES", int(rng.choice([3000, 2**25])))
    log = seeded_log(rng).sample(frac=1, random_state=seed)
    source, options, lines = written(log, FORMS[seed % len(FORMS)], rng, tmp_path)
    options = {"object": "id", "variables": "x", "time": "t", "window": "1D"} | options
    q = dw.from_table(source, levels=LEVELS, **options)
    wanted = log.groupby(["id", log["t"].dt.floor("D")])["x"].quantile(LEVELS).unstack()
    np.testing.assert_allclose(q[:, 0], wanted, atol=1e-9)
    read = q.attrs["ingest"]
    of_readings = sum(n for why, n in read["skipped"].items() if why.startswith("readings"))
    assert read["readings"] == log["x"].count() == len(log) - of_readings
    assert read["rows"] + sum(read["skipped"].values()) - of_readings == lines


DAYS = [f"{day:%Y-%m-%d}" for day in pd.date_range("2024", periods=40)]


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize(("early", "late"), [(";", ""), ("", ";"), (";7", ""), ("", ";7")])
def test_rows_of_another_width_are_no_titles(early, late, header, tmp_path):
    rows = [f"{day};{at};5{early if at < 6 else late}" for at, day in enumerate(DAYS)]
    (tmp_path / "a.csv").write_text("\n".join(["Site 4", *["day;a;b;c"] * header, *rows]))
    q = dw.from_table(tmp_path / "a.csv", "filename", "#2", header=header, levels=[0, 1])
    assert (q.values.ravel().tolist(), q["count"].values.item()) == ([0, 39], 40)


def test_rows_above_the_header_bring_a_warning(tmp_path):
    rows = [f"{day},1.5" for day in DAYS]
    (tmp_path / "a.csv").write_text("\n".join([*rows[:5], "day,x", *rows[5:]]))
    with pytest.warns(dw.DataWarning, match="other tables: 5.*above the header"):
        dw.from_table(tmp_path / "a.csv", "filename", "x")


@pytest.mark.parametrize("options", [{}, {"skip_bad": True}, {"keep": "flag=A"}])
@pytest.mark.parametrize("between", ["day,sold,flag", "\nwhen,what,how", "\nSold\nday,,flag"])
@pytest.mark.parametrize("room", [400, 2**25])
def test_a_second_table_is_not_read_as_the_first(between, options, room, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "CHUNK_BYTES", room)
    own, other = (["\n".join(f"{day},{value},A" for day in DAYS)] for value in (1, 9))
    (tmp_path / "a.csv").write_text("\n".join(["day,bought,flag", *own, between, *other] * 2))
    with pytest.warns(dw.DataWarning, match="other tables: 82"):
        q = dw.from_table(tmp_path / "a.csv", "filename", "bought", levels=[1], **options)
    assert (q.values.item(), q["count"].values.item()) == (1, 80)


def test_the_same_columns_under_another_title_bring_a_warning(tmp_path):
    path, table = tmp_path / "a.csv", "{}\nid,x\na,1\nb,2\n\n"
    path.write_text(table.format("Rain on 2024-05-01") + table.format("Page 2\nRain on 2024-05-02"))
    assert dw.from_table(path, "id", "x")["count"].sum() == 4
    path.write_text(table.format("Rain") + table.format("Humidity"))
    with pytest.warns(dw.DataWarning, match="line 8 .* under the title 'Humidity'"):
        dw.from_table(path, "id", "x")


def test_a_row_of_faults_heads_no_table(tmp_path):
    (tmp_path / "a.csv").write_text("meter,x,y\nmeter_a,1,2\nmeter_a,ERR,LOW\nmeter_a,3,4\n")
    assert (
        dw.from_table(tmp_path / "a.csv", "meter", "x", na_values="ERR")["count"].values.item() == 2
    )


def test_a_lower_header_row_names_what_the_upper_leaves_open(tmp_path):
    rows = [",wind,wind,rain", "day,,flag,mm", ",Smp,Smp,Tot", *(f"{day},3,8,0" for day in DAYS)]
    (tmp_path / "a.csv").write_text("\n".join(rows))
    options = {"time": "day", "window": "YS", "keep": "wind (flag)=8", "levels": 1}
    q = dw.from_table(tmp_path / "a.csv", None, "wind", **options)
    assert (q.values.item(), q["count"].values.item(), "units" in q.coords) == (3, 40, False)


KEYS = {
    "interval": pd.cut([1, 7, 1], [0, 5, 10]),
    "period": pd.PeriodIndex(["2024-01", "2024-02", "2024-01"], freq="M"),
    "tuple": [(1, 2), (1, 3), (1, 2)],
    "uuid": [uuid.UUID(int=n) for n in (1, 2, 1)],
    "sparse": pd.arrays.SparseArray([1, 2, 1]),
    "complex": np.array([1j, 2j, 1j]),
    "half": np.array([1, 2, 1], np.float16),
    "mixed": [1, "b", 1],
}
ARROW_KEYS = {
    "bytes": pa.array([b"\xfe", b"\xff", b"\xfe"]),
    "fixed": pa.array([b"ab", b"cd", b"ab"], pa.binary(2)),
    "uuid": pa.array([bytes([n] * 16) for n in (1, 2, 1)], pa.uuid()),
    "clock": pa.array([1, 2, 1], pa.time32("s")),
    "decimal": pa.array(map(Decimal, ("1.5", "2.5", "1.5"))),
    "struct": pa.array([{"a": 1}, {"a": 2}, {"a": 1}]),
    "list": pa.array([[1], [2], [1]]),
    "period": pa.array(KEYS["period"].array),
    "interval": pa.array(pd.arrays.IntervalArray.from_tuples([(0, 5), (5, 9), (0, 5)])),
}


@pytest.mark.parametrize("kind", KEYS)
def test_keys_of_any_pandas_type(kind):
    log = pd.DataFrame({"key": KEYS[kind], "x": [1.0, 5, 3]})
    assert dw.from_table(log, "key", "x", levels=1).values.ravel().tolist() == [2, 5]


@pytest.mark.parametrize("kind", ARROW_KEYS)
def test_keys_of_any_arrow_type(kind, tmp_path):
    pq.write_table(pa.table({"key": ARROW_KEYS[kind], "x": [1.0, 5, 3]}), tmp_path / "a.parquet")
    dw.write_quantiles(dw.from_table(tmp_path / "a.parquet", "key", "x", levels=1), tmp_path / "q")
    assert dw.open_quantiles(tmp_path / "q").values.ravel().tolist() == [2, 5]


def test_decimals_give_their_nearest_floats(tmp_path):
    values = pa.array(map(Decimal, ("-999.9", "0.3", "1.1")), pa.decimal128(18, 4))
    pq.write_table(pa.table({"x": values}), tmp_path / "a.parquet")
    q = dw.from_table(tmp_path / "a.parquet", "filename", "x", na_values=-999.9, levels=[0, 1])
    assert q.values.ravel().tolist() == [0.3, 1.1]


def test_a_delta_table_gives_its_current_rows_or_is_refused(tmp_path):
    for folder in ("site=a b", "_delta_log"):
        (tmp_path / folder).mkdir()
    for at in range(3):
        pd.DataFrame({"x": [10.0**at]}).to_parquet(tmp_path / "site=a b" / f"{at}.parquet")

    def commit(version, *actions):
        lines = (
            json.dumps({verb: {"path": f"site=a%20b/{at}.parquet", **more}})
            for verb, at, more in actions
        )
        (tmp_path / "_delta_log" / f"{version:020}.json").write_text("\n".join(lines))

    commit(0, ("add", 0, {}))
    commit(1, ("add", 1, {}), ("remove", 0, {}))
    for source in (tmp_path, f"{tmp_path}/*/*.parquet"):
        assert dw.from_table(source, "site", "x", levels=[0, 1]).values.tolist() == [[[10, 10]]]
    commit(2, ("add", 1, {"deletionVector": {"cardinality": 1}}), ("remove", 1, {}))
    with pytest.raises(dw.InputError, match="deletion vectors"):
        dw.from_table(tmp_path, "site", "x")
    (tmp_path / "_delta_log" / f"{0:020}.json").unlink()
    with pytest.raises(dw.InputError, match="shortened log"):
        dw.from_table(tmp_path, "site", "x")


@pytest.mark.parametrize(
    ("names", "unit"),
    [
        (["Park", "Bridge (EW)", "Mall"], None),
        (["Park", "Gate (A)", "Mall"], None),
        (["Bridge (N)", "Bridge (S)", "Bridge (W)"], None),
        (["Park (kW)", "Gate (kW)", "Mall"], "kW"),
    ],
)
def test_a_bracket_in_a_sensors_name_is_no_unit(names, unit):
    q = dw.from_table(pd.DataFrame(np.ones((2, 3)), columns=names), object_columns="*")
    assert (q["units"].item() if "units" in q.coords else None) == unit


def test_a_name_that_suggests_a_difference_takes_no_offset_on_a_guess():
    log = pd.DataFrame({"id": "a", "anomaly (degF)": [9.0]})
    with pytest.raises(dw.InputError, match="may be a difference"):
        dw.from_table(log, "id", "anomaly", units="anomaly=degC")
    q = dw.from_table(log, "id", "anomaly", units="anomaly=delta_degC", levels=1)
    assert q.values.item() == pytest.approx(5)


@pytest.mark.parametrize("kind", ["M8[ns]", "m8[ns]"])
def test_keys_within_a_microsecond_are_not_merged(kind):
    with pytest.raises(dw.InputError, match="less than a microsecond"):
        dw.from_table(pd.DataFrame({"id": np.array([1, 2], kind), "x": 1.0}), "id", "x")


def test_rows_of_units_and_methods_are_passed_over_for_a_column_without_a_unit(tmp_path):
    rows = ["t,warmth,bearing", "TS,,Deg", ",Smp,Smp", "2023-05-01 00:00,3,90"]
    (tmp_path / "a.dat").write_text("\n".join(rows))
    q = dw.from_table(tmp_path / "a.dat", None, "warmth", time="t", window="1D", levels=1)
    assert q.values.item() == 3
