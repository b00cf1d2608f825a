"""What CF and ERA5 say of missing values, flags, units and versions."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskwfcm as dw

ENDS = {"levels": [0, 1]}


@pytest.mark.parametrize("mark", ["missing_value", "_FillValue", "valid_max"])
@pytest.mark.parametrize("packing", [{}, {"scale_factor": np.float32(0.1), "add_offset": 3.0}])
@pytest.mark.parametrize("bits", [8, 16])
def test_unsigned_marks_are_masked_packed_or_not(mark, packing, bits, tmp_path):
    kind, top = np.dtype(f"i{bits // 8}"), 2**bits - 1
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("time", 4), file.createDimension("x", 1)
        v = file.createVariable("v", kind, ("time", "x"), fill_value=-1 if "Fill" in mark else None)
        v.set_auto_maskandscale(False)
        marks = {} if "Fill" in mark else {mark: kind.type(-2 if mark == "valid_max" else -1)}
        v.setncatts({"_Unsigned": "true", **packing, **marks})
        v[:] = np.array([[top - 3], [top - 2], [top - 1], [top]]).astype(kind)
    wanted = np.array([top - 3, top - 1]) * packing.get("scale_factor", 1) + packing.get(
        "add_offset", 0
    )
    with xr.open_dataset(path, mask_and_scale=False) as packed:
        for q in (dw.from_samples(path, **ENDS), dw.from_samples(packed, **ENDS)):
            np.testing.assert_allclose(q.values.ravel(), wanted, rtol=1e-6)


def test_na_values_are_found_among_packed_numbers(tmp_path):
    encoding = {"v": {"dtype": "i2", "scale_factor": np.float32(0.1), "_FillValue": -32768}}
    xr.Dataset({"v": ("time", [-999.9, 1, 2])}).to_netcdf(tmp_path / "a.nc", encoding=encoding)
    assert dw.from_samples(tmp_path / "a.nc", na_values=-999.9)["count"].values.item() == 2


FLAGS = np.array([1, 4, 2, 1, 5])
MEANINGS = {"flag_values": [1, 2, 4, 5], "flag_meanings": "good fair bad worse"}


@pytest.mark.parametrize(
    ("flag", "attrs", "keep", "count"),
    [
        (FLAGS, {}, "qc=1", 2),
        (FLAGS, {}, "qc<=2", 3),
        (FLAGS, {}, ["qc!=4", "qc!=5"], 3),
        (FLAGS.astype("S1"), {}, {"qc": [1, 2]}, 3),
        (FLAGS, MEANINGS, "qc=good,fair", 3),
        (FLAGS, {"flag_masks": [1, 2, 4], "flag_meanings": "land ice cloud"}, "qc!=cloud", 3),
    ],
)
def test_keep_reads_quality_flags(flag, attrs, keep, count, tmp_path):
    data = xr.Dataset({"salt": (("buoy", "time"), np.ones((2, 5))), "qc": ("time", flag, attrs)})
    data.to_netcdf(tmp_path / "a.nc")
    for source in (data, tmp_path / "a.nc"):
        assert dw.from_samples(source, keep=keep)["count"].values.tolist() == [[count]] * 2
    with pytest.raises(dw.InputError, match="no dimension or variable 'absent' for --keep"):
        dw.from_samples(data, variables="salt", keep="absent=1")


@pytest.mark.parametrize(
    ("attrs", "offset"),
    [
        ({"units_metadata": "temperature: difference"}, 0),
        ({"standard_name": "air_temperature_anomaly"}, 0),
        ({"standard_name": "air_temperature", "cell_methods": "time: range"}, 0),
        ({"units_metadata": "temperature: on_scale"}, -273.15),
    ],
)
def test_differences_of_temperature_take_no_offset(attrs, offset):
    data = xr.Dataset({"t": ("time", [1.0, 2.0], {"units": "K", **attrs})})
    q = dw.from_samples(data, units="t=degC", **ENDS)
    np.testing.assert_allclose(q.values.ravel(), np.array([1, 2]) + offset)


def test_eras_versions_and_names_of_time_are_joined(tmp_path):
    values = np.random.default_rng(0).normal(280, 3, (12, 3))
    times, lat = pd.date_range("2023", periods=12), {"lat": [1.0, 2, 3]}
    both = np.stack([values[:8] + 50, values[:8]], axis=1)
    both[5:, 0], both[5:, 1], both[:4, 0] = values[5:8], np.nan, np.nan
    old = {"time": times[:8], "expver": [5, 1], **lat}
    xr.Dataset({"t": (tuple(old), both)}, old).to_netcdf(tmp_path / "1.nc")
    new = {"valid_time": times[8:], **lat}
    xr.Dataset({"t": (tuple(new), values[8:])}, new).to_netcdf(tmp_path / "2.nc")
    for sample_dim in ("time", "valid_time"):
        q = dw.from_samples(tmp_path, sample_dim, levels=[0, 0.5, 1])
        np.testing.assert_allclose(q[:, 0].T, np.quantile(values, [0, 0.5, 1], axis=0))


@pytest.mark.parametrize("asked", [["b", "a"], ["a", "b"], ["z=b", "a"]])
def test_variables_come_in_the_order_asked(asked, tmp_path):
    for name, value in (("a", 1.0), ("b", 2.0)):
        data = xr.Dataset({name: (("time", "x"), np.full((3, 2), value))}, {"time": [0, 1, 2]})
        data.to_netcdf(tmp_path / f"{name}.nc")
    q = dw.from_samples(tmp_path, variables=asked, levels=1)
    assert q["variable"].values.tolist() == [name[0] for name in asked]
    assert q.values[0, :, 0].tolist() == [{"a": 1, "b": 2}[name[-1]] for name in asked]


@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        ([-2, 1, -3], {"_Unsigned": "True"}, [1, 65534]),
        ([-1, 2, -4], {"_Unsigned": "True", "scale_factor": 0.5, "missing_value": -1}, [1, 32766]),
        ([-9999, -1000, 5], {"scale_factor": 0.1, "missing_value": -999.9}, [-100, 0.5]),
    ],
)
@pytest.mark.filterwarnings("ignore::daskwfcm.errors.DataWarning")
def test_packing_that_xarray_takes_too_literally(stored, attrs, expected, tmp_path):
    xr.Dataset({"v": (("s", "time"), np.array([stored], "i2"))}).to_netcdf(tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc", "a") as file:
        file["v"].setncatts(attrs)
    np.testing.assert_allclose(dw.from_samples(tmp_path / "a.nc", levels=[0, 1])[0, 0], expected)
