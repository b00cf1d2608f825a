"""Text is parsed once where that is possible, and the answer is the same where it is not."""

import errno
import gc
import pickle
import shutil

import dask
import pytest

import daskwfcm as dw
from daskwfcm.ingest import limits
from daskwfcm.ingest.tables import rows
from daskwfcm.ingest.tables.formats.csv_rows import TextPiece
from tests.ingest.tables.test_tables import DAYS, assert_equals_pandas, readings

TABLE = readings()


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "CHUNK_BYTES", 15_000)
    TABLE.to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "temporary").mkdir()
    with dask.config.set({"temporary-directory": str(tmp_path / "temporary")}):
        yield tmp_path / "a.csv"


@pytest.fixture
def parsed(monkeypatch):
    """Where each piece that was parsed starts."""
    starts, load = [], TextPiece.load

    def noting(piece, layout):
        starts.append(piece.span.start)
        return load(piece, layout)

    monkeypatch.setattr(TextPiece, "load", noting)
    return starts


def shelved(path):
    return list(path.parent.glob("temporary/daskwfcm-*/*"))


@pytest.mark.parametrize(
    ("keys", "options"), [(1000, {}), (20, {}), (1000, {"duplicates": "drop"})]
)
def test_each_piece_is_parsed_once(keys, options, path, parsed, monkeypatch):
    monkeypatch.setattr(limits, "SAMPLE_KEYS", keys)
    q = dw.from_table(path, **DAYS, **options)
    assert len(shelved(path)) == len(parsed) > 3
    assert_equals_pandas(q, TABLE)
    assert len(parsed) == len(set(parsed))
    assert not shelved(path)
    assert_equals_pandas(q, TABLE)


@pytest.mark.slow
def test_the_folder_goes_with_the_data_and_a_copy_of_the_graph_does_without(path):
    q = dw.from_table(path, **DAYS)
    pickled = pickle.dumps(q)
    pickle.loads(pickled)
    gc.collect()
    assert shelved(path)
    del q
    gc.collect()
    assert not list(path.parent.glob("temporary/daskwfcm-*"))
    assert_equals_pandas(pickle.loads(pickled), TABLE)


def test_a_full_disk_only_costs_time(path, parsed, monkeypatch):
    def fail(_readings, stream, _protocol):
        stream.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(rows.pickle, "dump", fail)
        q = dw.from_table(path, **DAYS)
    assert not shelved(path)
    assert_equals_pandas(q, TABLE)
    assert len(parsed) == 2 * len(set(parsed))


def test_half_of_the_free_disk_is_left(path, monkeypatch):
    usage = shutil.disk_usage(path)

    def shrinking(_folder):
        return usage._replace(free=100 - 30 * len(shelved(path)))

    monkeypatch.setattr(rows.shutil, "disk_usage", shrinking)
    with dask.config.set(scheduler="synchronous"):
        q = dw.from_table(path, **DAYS)
    assert len(shelved(path)) == 2
    assert_equals_pandas(q, TABLE)


def test_a_rewritten_file_is_an_error_and_added_rows_wait(path):
    q, later = (dw.from_table(path, **DAYS) for _ in range(2))
    with path.open("a") as stream:
        stream.write("000,2024-02-27 00:00:00,1e6,1\n")
    assert_equals_pandas(q, TABLE)
    path.write_text(path.read_text().replace("\n001,", "\n002,"))
    with pytest.raises(dw.InputError, match="a.csv has changed"):
        later.compute()
