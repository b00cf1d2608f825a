"""Each way to spell a local path names the same place, on Windows too."""

import ntpath
import os
from pathlib import Path
from types import SimpleNamespace

import pytest

from daskwfcm.fs import location
from daskwfcm.fs.location import Location
from daskwfcm.ingest.files import find_files


@pytest.mark.parametrize(
    "spelling",
    [r"C:\data\q.zarr", "C:/data/q.zarr/", "file:///C:/data/q.zarr", r"file://C:\data\x\..\q.zarr"],
)
def test_a_path_of_windows_is_one_place_and_contains_its_files(spelling, monkeypatch):
    windows = SimpleNamespace(path=ntpath, sep="\\", PathLike=os.PathLike)
    monkeypatch.setattr(location, "os", windows)
    store = Location(spelling)
    assert store.local and str(store) == "C:/data/q.zarr"
    assert store.contains(Location(r"C:\data\q.zarr\quantiles\table.csv"))
    assert not store.contains(Location(r"C:\data\q.zarr2"))


def test_a_folder_gives_its_files_however_this_system_spells_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("raw/a/x.csv", "raw/b/x.csv", "raw/.hidden/y.txt", "raw/_SUCCESS"):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).touch()
    spellings = [Path("raw"), tmp_path / "raw", Path("raw/*/*.csv"), f".{os.sep}raw{os.sep}"]
    for spelling in [*spellings, (tmp_path / "raw").as_uri()]:
        assert [file.supplies["filename"] for file in find_files(spelling, None)] == ["a/x", "b/x"]
