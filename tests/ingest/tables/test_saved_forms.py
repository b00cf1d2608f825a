"""Files as people save them give the values of the clean file, or an error that says what to do."""

import gzip
import re
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import daskwfcm as dw
from daskwfcm.ingest import limits

CLEAN = """\
station,time,wind_speed,pressure
007,2024-04-03 01:00,1.5,1013.25
7,2024-04-03 13:30,-2.25,998
NA,2024-04-25 00:00,,1001.5
007,2024-04-03 23:59,4.5,1015.75
NA,2024-04-25 12:00,3,1002.5
"""
MEDIANS = [[3, 1014.5], [-2.25, 998], [3, 1002]]
OPTIONS = {"variables": ["wind_speed", "pressure"], "time": "time", "window": "1D", "levels": 1}
HEADER, *ROWS = CLEAN.splitlines()
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return dw.from_table(path, **{"object": "station", **OPTIONS, **options}).compute()

    return run


def assert_clean(q):
    assert q.values[..., 0].tolist() == MEDIANS
    assert q["station"].values.tolist() == ["007", "7", "NA"]
    assert q["time"].dt.strftime("%F").values.tolist() == ["2024-04-03"] * 2 + ["2024-04-25"]
    assert q["count"].values.tolist() == [[2, 2], [1, 1], [1, 2]]


def lines(*rows):
    return "\n".join(rows) + "\n"


def each_row(change):
    return lines(*(change(row.split(",")) for row in (HEADER, *ROWS)))


def dates(pattern):
    return re.sub(r"2024[^,]+", lambda found: pd.Timestamp(found[0]).strftime(pattern), CLEAN)


def counted(origin, unit):
    def count(found):
        return str((pd.Timestamp(found[0]) - pd.Timestamp(origin)) / pd.Timedelta(1, unit))

    return re.sub(r"2024[^,]+", count, CLEAN)


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page in a title": ("Messung Süd\n" + CLEAN).encode("cp1252"),
    "gzip by content": gzip.compress(CLEAN.encode("utf-16")),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "old line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "decimal commas": SEMICOLONS,
    "semicolons": "sep=;\n" + CLEAN.replace(",", ";"),
    "thousands points": re.sub(r";1(0\d\d)", r";1.\1", SEMICOLONS),
    "thousands spaces": re.sub(r";1(0\d\d)", ";1\u00a0\\1", SEMICOLONS),
    "thousands commas": re.sub(r",1(0[\d.]+)", r',"1,\1"', CLEAN),
    "bars": CLEAN.replace(",", "|"),
    "aligned by spaces": dates("%FT%R").replace(",,", ",NA,").replace(",", "   "),
    "titles": lines("Report, April", ",,,", "# by station", "", HEADER, *ROWS),
    "units": lines(HEADER, ",UTC,m/s,[hPa]", ",,Avg,Avg", *ROWS),
    "blank rows": lines(HEADER, "", *ROWS[:2], "  ", ",,,", *ROWS[2:], "", ",,,"),
    "joined files": lines(HEADER, *ROWS[:2], "# restarted", HEADER, *ROWS[2:]),
    "header spelling": lines(" STATION ,Time,Wind Speed , Pressure", *ROWS),
    "column order": each_row(lambda row: ",".join(reversed(row))),
    "padded": each_row(" , ".join),
    "quoted": each_row(lambda row: ",".join(f'"{cell}"' for cell in row)),
    "padded quotes": each_row(lambda row: ", ".join(f'"{cell}"' for cell in row)),
    "line breaks in a field": each_row(lambda row: ",".join([*row, '"a\nb,c\nd"'])),
    "stray quote": each_row(lambda row: ",".join([*row, '5" pipe'])),
    "trailing separator": lines(HEADER, *(row + "," for row in ROWS)),
    "trailing separator above": lines(HEADER + ",", *ROWS),
    "signs and exponents": CLEAN.replace("-2.25", "\u22122.25").replace(",998", ",+9.98E2"),
    **{f"missing as {w}": CLEAN.replace(",,", f",{w},") for w in ("NA", "NaN", "#N/A", " Null")},
    **{
        f"dates as {pattern}": dates(pattern)
        for pattern in (
            *("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%y %H:%M", "%Y/%m/%d", "%d-%b-%y"),
            *("%B %d %Y", "%Y%m%d", "%Y%m%d%H%M", "%Y%m%d%H", "%FT%T.123456789Z"),
        )
    },
    "seconds since 1970": counted("1970", "s"),
    "milliseconds since 1970": counted("1970", "ms"),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_the_same_result_as_the_clean_file(form, read, monkeypatch):
    assert_clean(read(FORMS[form]))
    monkeypatch.setattr(limits, "CHUNK_BYTES", 40)  # about a row in each piece
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (
            CLEAN.replace(",,", ",ERR,"),
            "line 4, column 'wind_speed': 'ERR'.*--na-values",
            {"na_values": "err"},
        ),
        (CLEAN.replace(",,", ",-inf,"), "line 4.*infinite.*--na-values", {"na_values": "inf"}),
        (dates("%y/%m/%d"), "line 2, column 'time'.*--time-format", {"time_format": "YMD"}),
        (dates("%Y-%j"), "line 2.*--time-format", {"time_format": "%Y-%j"}),
        (counted("1899-12-30", "D"), "line 2.*excel", {"time_format": "excel"}),
    ],
)
def test_the_option_in_the_message_settles_it(content, message, options, read):
    with pytest.raises(dw.InputError, match=f"log.csv, {message}"):
        read(content)
    assert_clean(read(content, **options))


def test_an_ambiguous_date_is_never_guessed(read):
    content = lines(HEADER, "a,04/04/2024,1,1", "a,03/04/2024,1,1")
    with pytest.raises(dw.InputError, match="line 3, column 'time': '03/04/2024'.*DMY or MDY"):
        read(content)
    assert read(content, time_format="DMY")["time"].dt.month.values.tolist() == [4, 4]
    assert read(content, time_format="MDY")["time"].dt.month.values.tolist() == [3, 4]


@pytest.mark.parametrize(
    ("row", "thousands"),
    [
        ('a,2024-01-01,"1,234",7', "."),
        ("a;2024-01-01;1.234;7", ","),
        ("a\t2024-01-01\t1,234\t7", "."),
    ],
)
def test_an_ambiguous_number_is_never_guessed(row, thousands, read):
    content = lines(HEADER.replace(",", row[1]), row)
    with pytest.raises(dw.InputError, match="line 2, column 'wind_speed': '1.234'.*--decimal"):
        read(content)
    assert read(content, decimal=thousands)[0, 0] == 1234
    assert read(content, decimal=",."[thousands == ","])[0, 0] == 1.234


def test_sentinels_units_and_skipped_rows_are_reported(read):
    content = lines("Title", HEADER, ",,m/s,[hPa]", "", *ROWS).replace("00:00,,", "00:00,-9999.0,")
    q = read(content, na_values=-9999)
    assert_clean(q)
    assert q["units"].values.tolist() == ["m/s", "hPa"]
    assert q.attrs["ingest"] == {
        "rows": 5,
        "readings": 9,
        "skipped": {
            "blank rows": 1,
            "readings that match na_values": 1,
            "title, unit, comment and repeated header rows": 2,
        },
    }


@pytest.mark.parametrize(
    ("header", "pattern"),
    [("date,clock", "%d.%m.%Y,%H:%M"), ("y,m,d,h", "%Y,%m,%d,%H"), ("date,h", "%F,%H")],
)
def test_time_in_several_columns(header, pattern, read):
    content = dates(pattern).replace("time", header)
    assert_clean(read(content, time=header.split(",")))
    hours = read(content, time=header.split(","), window="1h", na_values=["0", "00"])[
        "time"
    ].dt.hour
    assert hours.values.tolist() == [1, 23, 13, 0, 12]


def test_clock_times(read):
    times = ["4/25/2024 12:10 AM", "4/25/2024 12:10 PM", "4/25/2024 1:10 pm", "4/25/2024 24:00"]
    q = read(lines(HEADER, *(f"a,{time},1,1" for time in times)), window="1h", closed="left")
    assert q["time"].dt.strftime("%d %H").values.tolist() == ["25 00", "25 12", "25 13", "26 00"]
    q = read(lines(HEADER, "a,25 Apr 2024 03:00 +0530,1,1"), window="1min")
    assert q["time"].values == np.datetime64("2024-04-24T21:30")


@pytest.mark.parametrize(
    ("name", "page"),
    [
        ("Zürich", "cp1252"),
        ("北京万寿西宫", "gb18030"),
        ("서울 종로구", "cp949"),
        ("Москва Северная", "cp1251"),
        ("東京都かつしか区", "cp932"),
    ],
)
def test_code_pages_are_detected_and_the_guess_is_shown(name, page, read):
    content = CLEAN.replace("NA", name).encode(page)
    with pytest.warns(dw.DataWarning, match=f"read as {page}.*--encoding"):
        assert read(content)["station"].values[-1] == name
    assert read(content, encoding=page)["station"].values[-1] == name


def test_a_column_name_shows_the_code_page(read):
    content = CLEAN.replace("pressure", "ciśnienie").encode("cp1250")
    assert_clean(read(content, variables=["wind_speed", "ciśnienie"]))


def test_two_ways_to_store_an_accent_are_one_object(read):
    q = read(CLEAN.replace("NA", "é", 1).replace("NA", "e\u0301"))
    assert q["station"].values.tolist() == ["007", "7", "é"]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("Total,2024-04-03,1,1", "line 7 is read as the object"),
        ("a,,1,1", "no time.*line 7"),
        ("7,2024-04", "cut short: 1.*line 7"),
        ('7,2024-04-03,1,"10', "cut short: 1.*line 7"),
        ("na,2024-04-03,1,1", "both 'NA' and 'na'"),
    ],
)
def test_doubtful_rows_warn(row, message, read):
    with pytest.warns(dw.DataWarning, match=message):
        read(CLEAN + row)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "\n\n7,2024-04-03,about 3,1", "line 9, column 'wind_speed': 'about 3'"),
        (lines(HEADER, "7,2024-04-03,calm,low", *ROWS), "line 2, column 'wind_speed'"),
        (CLEAN + '7,2024-04-03,"1,234",1', "line 7.*--decimal"),
        (CLEAN + '7,2024-04-03,"1,5",1', "line 7|changes its decimal mark"),
        (CLEAN + "7,2024-04-03,1,5,1000", "line 7 has 5 fields where the header has 4"),
        (CLEAN + "7,2024-04\n" + ROWS[0], "line 7 has 2 fields"),
        (CLEAN + "7,2024-02-30,1,1", "line 7, column 'time'"),
        (CLEAN + "7,12:30,1,1", "line 7, column 'time'"),
        (dates("%d/%m/%Y") + "7,04/26/2024,1,1", "line 7.*order DMY|changes its order"),
        (each_row(lambda row: ",".join([*row, "x"])).replace("998,x", '998,"x'), "line 3.*quote"),
        (CLEAN.replace("NA", "ééé").encode() + b"\xe9,2024-04-03,1,1", "line 7.*--encoding"),
        (CLEAN.replace("pressure", "presure"), "no column 'pressure'.*Did you mean 'presure'"),
        (each_row(lambda row: ",".join([*row, row[3]])), "2 columns called 'pressure'"),
        (HEADER, "no rows"),
        (gzip.compress(CLEAN.encode())[:-12], "damaged or unfinished gzip"),
        (b"PAR1" + bytes(40), "damaged or unfinished Parquet"),
        (bytes(range(256)), "neither delimited text nor Parquet"),
    ],
    ids=lambda value: value if len(value) < 60 and isinstance(value, str) else "",
)
@pytest.mark.parametrize("room", [60, 2**20])
def test_faults_are_named_with_their_line(content, message, room, read, monkeypatch):
    monkeypatch.setattr(limits, "CHUNK_BYTES", room)
    with pytest.raises(dw.InputError, match=message):
        read(content)


@pytest.mark.parametrize(("above", "line"), [("", 1), (CLEAN, 7)])
def test_the_limit_on_lines(above, line, read):
    with pytest.raises(dw.InputError, match=f"line {line} is longer than the limit of 4 MiB"):
        read(above + "x" * 5 * 2**20)


def test_workbooks_and_absent_files(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as book:
        book.writestr("[Content_Types].xml", "")
    with pytest.raises(dw.InputError, match="Save the sheet as CSV"):
        dw.from_table(tmp_path / "a.xlsx", "id", "x")
    with pytest.raises(dw.InputError, match=r"No file is found at .*\*.csv"):
        dw.from_table(tmp_path / "*.csv", "id", "x")
