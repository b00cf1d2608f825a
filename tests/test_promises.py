"""What released versions promised: their public interface, and the stores that they wrote.

Add to interface.json and to the fixtures; never change what is there.
``python -m tests.test_promises`` records new names, keywords and flags.
"""

import inspect
import json
import pickle
import shutil
import zipfile
from pathlib import Path

import click
import numpy as np
import pytest
import xarray as xr

import daskwfcm as dw
from daskwfcm.cli import COMMANDS, main
from tests.helpers import assert_same_model, blobs, fit, streamed
from tests.naive import WEIGHTINGS

FIXTURES = Path(__file__).parent / "fixtures"


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        ("*" if p.kind is p.KEYWORD_ONLY else "**" if p.kind is p.VAR_KEYWORD else "")
        + p.name
        + ("" if p.default is p.empty else f"={p.default!r}")
        for p in parameters
    ]


def interface():
    found = {}
    for module in (dw, dw.datasets, dw.plot):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = signature(value) if inspect.isfunction(value) else []
    for name, value in vars(dw.WassersteinFCM).items():
        if inspect.isfunction(value) and (name == "__init__" or name[0] != "_"):
            found[f"WassersteinFCM.{name}"] = signature(value)
    for name in COMMANDS:
        parameters = main.get_command(click.Context(main), name).params
        flags = [p.opts + p.secondary_opts for p in parameters if isinstance(p, click.Option)]
        arguments = [p.name.upper() for p in parameters if isinstance(p, click.Argument)]
        found[f"daskwfcm {name}"] = arguments + [flag for names in flags for flag in names]
    return found


def test_the_released_interface_still_stands_and_all_of_todays_is_recorded():
    released, today = json.loads((FIXTURES / "interface.json").read_text()), interface()
    for name, parameters in released.items():
        assert set(parameters) <= set(today[name]), name
        positional = [p for p in parameters if p[0] not in "*-"]
        assert today[name][: len(positional)] == positional, name
    assert {name: set(p) for name, p in today.items()} == {n: set(p) for n, p in released.items()}


@pytest.fixture
def format_1(tmp_path):
    with zipfile.ZipFile(FIXTURES / "format-1.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path, json.loads((tmp_path / "expected.json").read_text())


def test_stores_of_format_1_open_whole(format_1):
    folder, expected = format_1
    q = dw.open_quantiles(folder / "quantiles.zarr")
    np.testing.assert_allclose(q.sum(["object", "quantile"]), expected["sums"])
    assert q["object"].values[7] == "o7"
    assert str(q["day"].values[7]).startswith("2024-01-08")
    assert q["units"].values.tolist() == ["°C", "ppb"]
    for name in ("model.zarr", "result.zarr"):
        model = dw.load(folder / name)
        assert model.get_params().items() >= expected["options"].items()
        np.testing.assert_allclose(model.predict_proba(q)[:3], expected["memberships"], atol=1e-12)
        assert model.objective_ == expected["objective"]
    result = xr.open_zarr(folder / "result.zarr")
    np.testing.assert_allclose(result["memberships"], model.predict_proba(q), atol=1e-12)
    np.testing.assert_allclose(result["noise"], model.predict_noise(q), atol=1e-12)


def test_a_checkpoint_of_format_1_resumes(format_1):
    folder, expected = format_1
    shutil.copy(folder / "halfway.checkpoint", folder / "state")
    with streamed("1KiB"):
        model = fit(
            dw.open_quantiles(folder / "quantiles.zarr"),
            checkpoint=folder / "state",
            **expected["options"],
        )
    assert_same_model(model, dw.load(folder / "model.zarr"), 1e-2)
    assert model.history_[0] == expected["first objective"]


@pytest.fixture
def pickles():
    with zipfile.ZipFile(FIXTURES / "format-1-pickles.zip") as archive:
        names = ("model", "sweep", "unfitted")
        loaded = {name: pickle.loads(archive.read(f"{name}.pickle")) for name in names}
        return loaded, json.loads(archive.read("expected.json"))


def test_pickles_of_format_1_load_and_predict(pickles, tmp_path):
    (loaded, expected), q = pickles, blobs()
    loaded["model"].save(tmp_path / "model.zarr")
    again = pickle.loads(pickle.dumps(loaded["model"]))
    for model in (loaded["model"], dw.load(tmp_path / "model.zarr"), again):
        np.testing.assert_allclose(model.predict_proba(q)[:4], expected["memberships"], atol=1e-12)
        assert model.objective_ == expected["objective"]
        assert "cluster 2" in model._repr_html_()
        assert (model.m_, model.weighting_, model.compressed_) == (2, "cluster-joint", [])
        assert model.relevance_.isnull().all() and "Cluster 2 (" in dw.findings(model)
        assert len(dw.summary(model)) == 9
    np.testing.assert_allclose(loaded["sweep"].best.predict_proba(q)[:4], expected["best"], 1e-9)
    assert "fuzzy_silhouette" in repr(loaded["sweep"])
    assert loaded["unfitted"].get_params() == dw.WassersteinFCM(4).get_params()


@pytest.fixture
def format_2(tmp_path, monkeypatch):
    """Four days of six meters, as release 0a47136 stored them, and the readings of a fifth."""
    with zipfile.ZipFile(FIXTURES / "format-2.zip") as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    return json.loads(Path("expected.json").read_text())


def test_stores_and_pickles_of_format_2_open_whole(format_2):
    q = dw.open_quantiles("quantiles.zarr")
    np.testing.assert_array_equal(q, format_2["quantiles"])
    pickled = pickle.loads(Path("model.pickle").read_bytes())
    for model in (dw.load("model.zarr"), dw.load("result.zarr"), pickled):
        np.testing.assert_allclose(model.predict_proba(q), format_2["memberships"], atol=1e-12)
        assert (model.objective_, model.compressed_) == (format_2["objective"], ["kWh"])
        assert "Cluster 1" in dw.findings(model)
    assert pickle.loads(Path("sweep.pickle").read_bytes()).best.n_clusters == 2


def test_stores_of_format_2_take_appends(format_2):
    reading = {"time": "time", "window": "1D", "difference": "kWh", "levels": 8}
    names = ("meter", ["kWh", "volts"])
    day = dw.from_table("after.csv", *names, after="quantiles.zarr", **reading)
    dw.write_quantiles(day, "quantiles.zarr", append=True)
    model = dw.load("result.zarr")
    model.save("result.zarr", data=day, append=True)
    whole = dw.from_table(["before.csv", "after.csv"], *names, **reading).compute()
    q = dw.open_quantiles("quantiles.zarr").compute()
    np.testing.assert_allclose(q.sortby(["meter", "time"]), whole)
    stored = xr.open_zarr("result.zarr")["memberships"]
    np.testing.assert_allclose(stored[:24], format_2["memberships"], atol=1e-12)
    np.testing.assert_allclose(stored, model.predict_proba(q), atol=1e-12)


@pytest.mark.parametrize("weighting", WEIGHTINGS)
def test_seeded_fits_give_the_released_results(pickles, weighting):
    model, expected = fit(blobs(apart=1.5), weighting=weighting), pickles[1]["fits"][weighting]
    assert model.objective_ == pytest.approx(expected["objective"], rel=1e-8)
    np.testing.assert_allclose(model.weights_, expected["weights"], rtol=1e-3)
    np.testing.assert_allclose(model.prototypes_[..., 3], expected["medians"], atol=1e-3)


if __name__ == "__main__":
    lines = (f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items())
    (FIXTURES / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
