"""Spellings of one unit agree, and different units do not."""

import itertools

import pytest

import daskwfcm as dw
from daskwfcm.data.units import conversion, same_unit
from tests.helpers import blobs, fit

SPELLINGS = [
    ["degC", "°C", "ºC", "℃", "deg C", "Deg_C", "degrees_Celsius", "Celsius", "C", "[°C]"],
    ["K", "kelvin", "degK", "Kelvin"],
    ["°F", "degF", "Degrees Fahrenheit"],
    ["m/s", "m s-1", "m s**-1", "m.s-1", "m s^-1", "meters/second", "metres per second", "m s⁻¹"],
    ["km/h", "kph", "km h-1"],
    ["kt", "knots", "Knots"],
    ["hPa", "mbar", "mb", "hpa", "millibars"],
    ["Pa", "N m-2"],
    ["µg/m³", "ug/m3", "μg m-3", "ug.m-3", "Micrograms/cubic meter"],
    ["mg/m3"],
    ["ppb", "ppbv", "PPB", "Parts per billion", "nmol/mol"],
    ["ppm", "umol mol-1"],
    ["%", "percent", "%RH"],
    ["1", "fraction"],
    ["W/m^2", "W m-2", "W/m²"],
    ["mW"],
    ["MW"],
    ["mm", "millimeters"],
    ["in", "inches"],
    ["degT", "degrees", "°"],
]


def test_spellings_agree_only_within_a_unit():
    numbered = [(at, text) for at, texts in enumerate(SPELLINGS) for text in texts]
    for (first, a), (second, b) in itertools.product(numbered, repeat=2):
        # A radian is 1, so only the size tells an angle from a share; none here is a radian.
        assert same_unit(a, b) == (first == second), (a, b)


@pytest.mark.parametrize("unit", ["", " ", "unknown", "-", "widgets", "m/", "((", "9**9**"])
def test_an_empty_or_unknown_unit_agrees_with_anything(unit):
    assert same_unit(unit, "K")
    assert same_unit("m/s", unit)


def test_conversions():
    assert conversion("K", "°C") == (1, -273.15)
    assert conversion("degC", "degF") == pytest.approx((1.8, 32))
    assert conversion("ppm", "ppb") == (1000, 0)
    assert conversion("ppb", "ug/m3") is None


def test_units_are_compared_where_a_model_meets_data(tmp_path):
    def stated(*units):
        return blobs().assign_coords(units=("variable", list(units)))

    q = stated("°C", "m/s", "NTU")
    fit(q).save(tmp_path / "model.zarr")
    model = dw.load(tmp_path / "model.zarr")
    for same in (stated("degC", "m s-1", "ntu")[:, ::-1], stated("", "", ""), blobs()):
        assert (model.predict(same) == model.predict(q)).all()
    kelvin = stated("K", "m/s", "NTU")
    for meeting in (model.predict, dw.WassersteinFCM(init=model).fit, lambda b: dw.distance(q, b)):
        with pytest.raises(dw.InputError, match="units differ.*'v0' in (°C.* in K|K.* in °C).*273"):
            meeting(kelvin)
    with pytest.warns(dw.DataWarning, match="may differ.*'v2' in NTU, and the data in FNU"):
        model.predict(stated("°C", "m/s", "FNU"))


@pytest.mark.parametrize(
    ("source", "target", "wanted"),
    [
        *((mega, kilo, (1000, 0)) for mega, kilo in (("MWatt", "kW"), ("MBytes", "kB"))),
        *((mega, "kbit/s", (1000, 0)) for mega in ("Mbits/sec", "Mbps", "Mb/s")),
        *((a, b, None) for a, b in (("mbps", "kbps"), ("Mg/L", "ug/L"))),
        ("Meters", "km", (0.001, 0)),
        ("kN", "N", (1000, 0)),
        ("rpm", "Hz", (1 / 60, 0)),
        ("Hz", "rad/s", (6.283185307179586, 0)),
        ("RPM", "1/min", (1, 0)),
        ("dBm", "dBW", (1, -30)),
        ("degF", "delta_degC", (5 / 9, 0)),
        *((a, b, None) for a, b in (("MWATT", "kW"), ("dBm", "mW"), ("mW", "dBm"), ("dB", "%"))),
        *((a, b, None) for a, b in (("deg", "%"), ("kbit/s", "Hz"), ("rad/s", "s-1"))),
    ],
)
def test_prefixes_turns_and_logarithms_convert_rightly_or_not_at_all(source, target, wanted):
    assert conversion(source, target) == (wanted and pytest.approx(wanted))
