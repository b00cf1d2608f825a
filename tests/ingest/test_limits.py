"""Small inputs that declare huge sizes are refused before any memory is taken."""

import zipfile

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
import zarr
from scipy import stats

import daskwfcm as dw
from tests.cli.test_ingest import run


@pytest.mark.parametrize("far", ["BZ1048576", "XFD1048576", "XFD400"])
def test_a_far_cell_is_refused_but_not_in_another_sheet(far, tmp_path):
    book = openpyxl.Workbook()
    for row in (("id", "x"), ("a", 1)):
        book.active.append(row)
    book.create_sheet("notes")[far] = "note"
    book.save(tmp_path / "a.xlsx")
    assert dw.from_table(tmp_path / "a.xlsx", "id", "x", levels=1).values.item() == 1
    with pytest.raises(dw.InputError, match="limit of 5,000,000 cells"):
        dw.from_table(tmp_path / "a.xlsx", "id", "x", sheet="notes")


def test_repeated_rows_of_an_ods_file_are_counted(tmp_path):
    cell = '<table:table-cell office:value-type="float" table:number-columns-repeated="9000"/>'
    row = f'<table:table-row table:number-rows-repeated="900000">{cell}</table:table-row>'
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("content.xml", f"<table:table>{row}</table:table>")
    with pytest.raises(dw.InputError, match="row 900,000 and column 9,000"):
        dw.from_table(tmp_path / "a.ods", "id", "x")


@pytest.mark.parametrize("has_labels", [False, True])
def test_a_netcdf_file_cannot_declare_any_size(has_labels, tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 2 * 10**9), file.createDimension("x", 10**6)
        if has_labels:
            file.createVariable("time", "f8", ("time",), chunksizes=(1000,))
        file.createVariable("v", "f4", ("time", "x"), chunksizes=(10, 10))
    with pytest.raises(dw.InputError, match="more than the limit"):
        dw.from_samples(tmp_path / "a.nc")


def test_quantiles_that_cannot_fit_in_memory_are_refused():
    log = pd.DataFrame({"id": np.arange(100_000), "name": np.arange(100_000) % 2000, "x": 1.0})
    with pytest.raises(dw.InputError, match="half the memory"):
        dw.from_table(log, "id", name_column="name", value_column="x", levels=10_000)


def test_every_source_in_memory_checks_the_size_of_its_result():
    many, coords = 10**7, {"variable": ["a"], "quantile": [0.5]}
    zeros = np.broadcast_to(0.0, (many, 1, 1))
    q = xr.DataArray(zeros, coords, ("object", "variable", "quantile"))
    for make in (
        lambda: dw.regrid(q, 10_000),
        lambda: dw.from_histograms(zeros, [0, 1], levels=10_000),
        lambda: dw.from_distributions(
            dict.fromkeys("abcdefghij", stats.norm(zeros[::10, 0, 0])), levels=10_000
        ),
    ):
        with pytest.raises(dw.InputError, match="half the memory"):
            make()


def test_a_zarr_store_cannot_declare_any_chunk(tmp_path):
    zarr.open_group(tmp_path / "a.zarr", mode="w").create_array(
        "v", shape=(10**5,) * 2, chunks=(10**5,) * 2, dtype="f4", dimension_names=["time", "x"]
    )
    with pytest.raises(dw.InputError, match="bytes in a chunk, more than the limit"):
        dw.from_samples(tmp_path / "a.zarr")


def test_tables_that_are_held_whole_have_limits(tmp_path, monkeypatch):
    q = dw.from_table(pd.DataFrame({"id": ["a"], "x": 1.0}), "id", "x")
    path = tmp_path / "a.jsonl"
    path.write_text("".join(f'{{"id": "a", "k{at}": 1}}\n' for at in range(8000)))
    assert "limit of 50,000,000 cells" in run(f"info {path}", fails=True)
    with pytest.raises(dw.InputError, match="limit of 50,000,000 cells"):
        dw.attach(q, path)
    monkeypatch.setattr("daskwfcm.ingest.limits.MAX_REGISTER_BYTES", 1000)
    with pytest.raises(dw.InputError, match="larger than the limit"):
        dw.attach(q, path)


def test_huge_ranges_and_windows_are_refused():
    assert "limit of 1,000" in run("sweep absent.zarr -c 2-1000000000", fails=True)
    with pytest.raises(dw.InputError, match="limit of 10,000 years"):
        dw.from_table(pd.DataFrame(), None, "x", time="t", window="999999YS")


def test_a_million_clusters_are_refused():
    q, _ = dw.datasets.make_scenario(1, 10, random_state=0)
    with pytest.raises(dw.InputError, match="limit of 1,000"):
        dw.WassersteinFCM(10**6).fit(q)
