"""A row for each meter and day, with a column for each half hour."""

import numpy as np
import pandas as pd
import pytest

import daskwfcm as dw

STARTS = pd.date_range("2023", periods=48, freq="30min")
ENDS = STARTS + pd.Timedelta("30min")
NAMES = {
    "starts": list(STARTS.strftime("%H:%M")),
    "ends": [*ENDS[:-1].strftime("%H:%M:%S"), "24:00:00"],
    "ends at 0:00": [f"{end.hour}:{end.minute:02}" for end in ENDS],
    "ranges": [f"{a:%H:%M}-{b:%H:%M}" for a, b in zip(STARTS, ENDS, strict=True)],
    "twelve hours": list(STARTS.strftime("%I:%M %p")),
    "digits": list(ENDS.strftime("kWh_%H%M")),
    "from 1": [str(n) for n in range(1, 49)],
    "from 0": [f"hh_{n}" for n in range(48)],
}
VALUES = np.random.default_rng(0).gamma(2, 0.2, (2, 5, 48)).round(3)
DAYS = {"time": "date", "levels": [0, 0.5, 1]}


def table(names, values=VALUES, first="2023-05-01"):
    dates = pd.date_range(first, periods=values.shape[1])
    rows = pd.MultiIndex.from_product([["m1", "m2"], dates], names=["meter", "date"])
    return pd.DataFrame(values.reshape(len(rows), -1), rows, names).reset_index()


def naive(values):
    return np.moveaxis(np.nanquantile(values, DAYS["levels"], axis=-1), 0, -1)


@pytest.mark.parametrize("closed", [None, "right"])
@pytest.mark.parametrize("form", NAMES)
def test_each_reading_counts_for_its_own_day_and_hours(form, closed, tmp_path):
    if closed and form in ("starts", "twelve hours"):
        closed = "left"
    table(NAMES[form]).assign(total=9).to_csv(tmp_path / "a.csv", index=False)
    options = {"time_columns": "*", "window": "1D", "cycle": "6h", "closed": closed, **DAYS}
    q = dw.from_table(tmp_path / "a.csv", "meter", "kWh", **options)
    assert q["variable"].values.tolist() == ["kWh_00h", "kWh_06h", "kWh_12h", "kWh_18h"]
    np.testing.assert_allclose(q, naive(VALUES.reshape(10, 4, 12)))
    assert q.attrs["ingest"] == {"rows": 10, "readings": 480, "skipped": {}}


@pytest.mark.parametrize(("flag", "selector"), [("{} flag", "*flag"), ("Q", "Q"), ("q_{}", "q_*")])
def test_a_flag_beside_each_reading_rules_out_that_one(flag, selector, tmp_path):
    log, bad = table(NAMES["ends"]), np.random.default_rng(1).random((10, 48)) < 0.2
    for at, name in enumerate(NAMES["ends"]):
        log.insert(3 + 2 * at, flag.format(name), np.where(bad[:, at], "E", "A"), True)
    log.to_csv(tmp_path / "a.csv", index=False)
    options = {"time_columns": "*", "window": "1D", **DAYS}
    np.testing.assert_allclose(
        dw.from_table(tmp_path / "a.csv", "meter", **options), naive(VALUES.reshape(10, 1, 48))
    )
    q = dw.from_table(tmp_path / "a.csv", "meter", keep=f"{selector}=A", **options)
    np.testing.assert_allclose(q[:, 0], naive(np.where(bad, np.nan, VALUES.reshape(10, 48))))
    assert q.attrs["ingest"]["skipped"] == {"readings that fail keep": bad.sum()}


def test_channels_totals_and_incomplete_windows():
    totals = table(NAMES["starts"], np.tile(np.arange(240.0), 2).reshape(2, 5, 48))
    log = pd.concat([totals.assign(channel="in"), table(NAMES["starts"]).assign(channel="out")])
    options = {"time_columns": "*:*", "name_column": "channel", "difference": "in", **DAYS}
    q = dw.from_table(log, "meter", window="1D", until="2023-05-05 12:00", **options)
    assert (q.sel(variable="in") == 1).all()
    np.testing.assert_allclose(q.sel(variable="out"), naive(VALUES[:, :4].reshape(8, 48)))
    assert q.attrs["ingest"]["skipped"]["readings of windows that are not complete"] == 4 * 48


def test_fifty_periods_follow_the_local_clock():
    values = np.ones((2, 3, 50))
    values[:, [0, 2], 48:] = np.nan
    log = table([f"P{n}" for n in range(1, 51)], values, "2023-10-28")
    options = {"time_columns": "P*", "window": "1D", **DAYS}
    with pytest.raises(dw.InputError, match="25 hours"):
        dw.from_table(log, "meter", **options)
    q = dw.from_table(log, "meter", timezone="Europe/London", clock="local", **options)
    assert q["count"].values.ravel().tolist() == [48, 50, 48] * 2


def test_a_day_may_start_in_the_morning_and_needs_no_date():
    log = table(list(np.roll(NAMES["starts"], -12)))
    q = dw.from_table(log, "meter", time_columns="*:*", window="1D", origin="06:00", **DAYS)
    np.testing.assert_allclose(q, naive(VALUES.reshape(10, 1, 48)))
    q = dw.from_table(log, "meter", time_columns="*:*", levels=DAYS["levels"])
    np.testing.assert_allclose(q, naive(VALUES.reshape(2, 1, -1)))


def test_columns_that_are_no_day_are_refused():
    log = table([f"v{n}" for n in range(3, 51)])
    with pytest.raises(dw.InputError, match="do not each name another time"):
        dw.from_table(log, "meter", time_columns="v*", window="1D", **DAYS)
