"""Tables about the objects, joined by their keys."""

import gzip

import numpy as np
import pandas as pd
import pytest

import daskwfcm as dw


@pytest.fixture
def q():
    times = pd.date_range("2024-03-01", periods=4, freq="12h", tz="Europe/Rome")
    log = pd.MultiIndex.from_product([["007", "NA", "é"], times], names=["id", "time"])
    return dw.from_table(log.to_frame(False).assign(x=1.0), "id", "x", time="time", window="1D")


@pytest.mark.parametrize(
    "content",
    [
        b'ID,site,kW,code\n007,"a, b",1.5,01\nNA,c,,02\n',
        "Register\r\n\r\nsite;id;kW;code\r\na, b;007;1,5;01\r\nc;NA;;02\r\n".encode("utf-16"),
        gzip.compress(b"id\tsite\tkW\tcode\n007\ta, b\t1.5\t01\nNA\tc\t\t02\nNA\tc\t\t02", mtime=0),
        b'{"id": "007", "site": "a, b", "kW": 1.5, "code": "01"}\n'
        b'{"id": "NA", "site": "c", "code": "02"}\n',
    ],
)
@pytest.mark.parametrize("lazy", [False, True])
def test_files_of_any_form_give_the_same_columns(q, tmp_path, content, lazy):
    (tmp_path / "assets").write_bytes(content)
    found = dw.attach(q.chunk(object=4) if lazy else q.compute(), tmp_path / "assets")
    assert bool(found["site"].chunks) == lazy
    assert found["site"].values[::2].tolist() == ["a, b", "c", ""]
    assert found["code"].values[::2].tolist() == ["01", "02", ""]
    np.testing.assert_array_equal(found["kW"][::2], [1.5, np.nan, np.nan])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("id;kW;x\n007;1.250;0,5\nNA;7;2\n", [1250, 7]),
        ("id;kW;x\n007;1,250;0,5\nNA;7;2\n", [1.25, 7]),
        ('id,kW,x\n007,"1,250",0.5\nNA,7,2\n', [1250, 7]),
        ("id,kW\n007,1.250\nNA,n/a\n", [1.25, np.nan]),
        ('id,kW,note\n,kW,\n007\0,1,"two\nlines"\nNA,2,\n# checked\n', [1, 2]),
    ],
)
def test_numbers_are_read_as_the_file_spells_them(q, tmp_path, content, expected):
    (tmp_path / "a.csv").write_text(content)
    np.testing.assert_array_equal(dw.attach(q, tmp_path / "a.csv")["kW"][:4:2], expected)


def test_one_word_among_measures_brings_a_warning(q, tmp_path):
    rows = [f"{id},2024-03-0{day},1.5" for id in ("007", "NA") for day in (1, 2)]
    (tmp_path / "a.csv").write_text("\n".join(["id,time,kW", *rows]) + " or so")
    with pytest.warns(dw.DataWarning, match="'1.5 or so' is no number"):
        assert dw.attach(q, tmp_path / "a.csv")["kW"].values[0] == "1.5"


def test_a_number_in_doubt_stays_text(q, tmp_path):
    (tmp_path / "a.csv").write_text("id;kW\n007;1,250\nNA;7\n")
    with pytest.warns(dw.DataWarning, match="'1,250' may have a decimal mark"):
        assert dw.attach(q, tmp_path / "a.csv")["kW"].values[0] == "1,250"


@pytest.mark.parametrize(
    "content",
    ['{"id": "007", "a": 1}\n{"id": "NA", "a": 2},\n', 'id,a\n007,"x\nNA,y"\n', 'id,a\n007,"x\n'],
)
def test_a_faulty_line_is_never_passed_over(q, tmp_path, content):
    (tmp_path / "a").write_text(content)
    with pytest.raises(dw.InputError, match="Line 2 of"):
        dw.attach(q, tmp_path / "a")


def test_a_later_sheet_with_spelled_dates_and_decomposed_accents(q, tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About": ["The register"]}).to_excel(book, sheet_name="cover")
        table = pd.DataFrame({"id": ["e\u0301"], "time": "02.03.2024", "state": "broken"})
        table.to_excel(book, sheet_name="faults", index=False)
    assert np.flatnonzero(dw.attach(q, tmp_path / "a.xlsx")["state"] == "broken").tolist() == [5]


def test_a_frame_with_its_own_index_and_a_gap_among_whole_keys():
    q = dw.from_table(pd.DataFrame({"id": ["7", "8"], "x": 1.0}), "id", "x")
    table = pd.DataFrame({"id": [np.nan, 8, 7], "site": ["?", "b", "a"]}, [5, 5, 3])
    with pytest.warns(dw.DataWarning, match="1 row of The table with an empty key"):
        assert dw.attach(q, table)["site"].values.tolist() == ["a", "b"]


def test_times_are_joined_on_the_objects_own_clock(q):
    table = pd.DataFrame({"id": ["é", "x"], "date": "2024-03-02", "state": "broken"})
    with pytest.warns(dw.DataWarning, match="1 row of The table fit no object.* id x"):
        found = dw.attach(q, table, ["id", "time=date"])
    assert np.flatnonzero(found["state"] == "broken").tolist() == [5]


@pytest.mark.parametrize(
    ("table", "problem"),
    [
        ({"sensor": ["007"], "site": ["a"]}, "no column with the name of one of the objects' keys"),
        ({"id": ["7"], "site": ["a"]}, "No row .* first row is for id 7"),
        ({"id": ["NA", "NA"], "site": ["a", "b"]}, "rows that differ for id NA"),
        ({"time": ["03/01/2024"], "site": ["a"]}, "must hold dates such as"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(q, table, problem):
    with pytest.raises(dw.InputError, match=problem):
        dw.attach(q, pd.DataFrame(table))
