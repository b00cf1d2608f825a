"""Units of measurement as files spell them: which are the same, and how they convert.

Pint does the algebra. This module only turns the spellings of CF and of loggers into Pint's.
"""

import math
import re
import unicodedata
from functools import cache, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from daskwfcm.errors import InputError, warn

if TYPE_CHECKING:
    import pint

_NOT_STATED = ("", "-", "--", "?", "na", "n/a", "none", "null", "unknown")
_DEGREE = r"(?:°|deg(?:ree)?s?\.?|o)?[\s_]*"
# Whole units, in any letter case. Among readings, C is no coulomb and F is no farad.
_WHOLE = {
    rf"{_DEGREE}(?:c|celsius|centigrade)": "degC",
    rf"{_DEGREE}(?:f|fahrenheit)": "degF",
    rf"{_DEGREE}(?:k|kelvins?)": "kelvin",
    r"(?:°|deg(?:ree)?s?\.?)[\s_]*(?:t|true|compass)?": "degree",
    r"(?:%|percent(?:age)?|per cent|pct)\s*(?:rh)?|rh\s*%": "percent",
    r"1|0-1|fraction|unitless|dimensionless": "dimensionless",
    r"parts per million": "ppm",
    r"parts per billion": "ppb",
}
# Words within a unit, in any letter case, that Pint would not know or would take for another.
_WORDS = {
    **dict.fromkeys(("mb", "mbar"), "millibar"),
    **dict.fromkeys(("kt", "kts", "kn"), "knot"),
    **dict.fromkeys(("kph", "kmh", "kmph"), "(km/hour)"),
    **dict.fromkeys(("ppm", "ppmv"), "ppm"),
    **dict.fromkeys(("ppb", "ppbv"), "ppb"),
    **{word.lower(): word for word in ("hPa", "kPa", "kW", "kWh", "mph", "inHg", "mmHg", "ug")},
    "mps": "(m/s)",
    "mcg": "ug",
    **dict.fromkeys(("rev", "revs"), "revolution"),
    "rpm": "rpm",
}
# In these spellings, the capital letter makes another unit of a word above. Mb may be either.
_EXACT = {"MB": "MB", "kN": "kN", "Mb": "unclear", "Mbar": "unclear"}
_LARGE_PREFIXES = "MGTP"
_LONGEST = 60  # A longer text is a description, and is not worth parsing.


def is_stated(unit: str) -> bool:
    """Whether the text says anything about a unit."""
    return unit.strip().lower() not in _NOT_STATED


@cache
def _registry() -> "pint.UnitRegistry":
    import pint  # Loading its definitions takes a moment, which most runs are spared.

    registry: pint.UnitRegistry = pint.UnitRegistry(on_redefinition="ignore")
    registry.define("ppb = 1e-9")
    return registry


def _word(found: re.Match[str]) -> str:
    """Pint's spelling of a word. Long ones may have any letter case, but mega is never milli."""
    word = found[0]
    if (known := _EXACT.get(word) or _WORDS.get(word.lower())) or len(word) <= 4:
        return known or word
    head, rest = word[0], word[1:].lower()
    prefixes = [prefix for prefix, *_ in _registry().parse_unit_name(word.lower())]
    if head in _LARGE_PREFIXES and "" not in prefixes and _registry().parse_unit_name(head + rest):
        return "unclear" if word.isupper() and head in "MP" else head + rest
    return word.lower()


@lru_cache(maxsize=1024)
def _parsed(unit: str) -> "pint.Quantity | None":
    """One of the unit, or None if it is not known."""
    text = unicodedata.normalize("NFKC", unit.replace("º", "°")).strip(" []")
    if not is_stated(text) or len(text) > _LONGEST:
        return None
    whole = [name for pattern, name in _WHOLE.items() if re.fullmatch(pattern, text, re.I)]
    text = text.replace("μ", "u").replace("−", "-")
    text = re.sub(r"\bmbps\b|\bMg/[Ll]\b", "unclear", text)  # These have the wrong letter case.
    text = re.sub(r"\b([kMG])b(?:ps|/s(?:ec)?)\b", r"\1bit/s", text)
    text = re.sub(r"[A-Za-z]+", _word, text)
    # CF writes a product with spaces or dots, and a power as a bare number: kg m-2 s-1.
    text = re.sub(r"(?<=[A-Za-z\d])\.(?=[A-Za-z])", " ", text)
    text = re.sub(r"(?<=[A-Za-z])(-?\d)(?![\dA-Za-z])", r"**\1", text)
    try:
        return _registry().Quantity(1.0, _registry().parse_units(whole[0] if whole else text))
    except Exception:  # Pint's parser lets errors of many types through.
        return None


def is_known(unit: str) -> bool:
    """Whether the text is a unit that can be compared and converted."""
    return _parsed(unit) is not None


def _hidden_powers(one: "pint.Quantity") -> tuple[float, float]:
    """The powers of angles and of bits, which Pint takes for plain numbers."""
    powers = dict(_registry().Quantity(1.0, _registry().get_root_units(one.units)[1]).unit_items())
    return complex(powers.get("radian", 0)).real, complex(powers.get("bit", 0)).real


def _turns_between(old: "pint.Quantity", new: "pint.Quantity") -> float | None:
    """The factor that Pint misses, as a hertz is a turn in a second. None if the kinds differ."""
    (angles, bits), (new_angles, new_bits) = _hidden_powers(old), _hidden_powers(new)
    if (angles, bits) == (new_angles, new_bits):
        return 1.0
    counts_turns = re.search("hertz|revolution|turn", f"{old.units} {new.units}")
    if bits == new_bits and abs(new_angles - angles) == 1 and counts_turns:
        return math.tau ** (new_angles - angles)
    return None


def conversion(source: str, target: str, is_difference: bool = False) -> tuple[float, float] | None:
    """The factor and the offset that take numbers to another unit, or None if there are none.

    A difference, as of two temperatures, takes no offset. So does a unit such as ``delta_degC``.

    >>> conversion("km/h", "m s-1"), conversion("rpm", "Hz"), conversion("dBm", "mW")
    ((0.277777777777778, 0.0), (0.0166666666666667, 0.0), None)
    """
    if source.strip() == target.strip():
        return 1.0, 0.0
    old, new = _parsed(source), _parsed(target)
    if old is None or new is None or old.dimensionality != new.dimensionality:
        return None
    if old.units == new.units:
        return 1.0, 0.0
    if is_difference or "delta_" in f"{old.units} {new.units}":
        old, new = (one - one if "degree_" in str(one.units) else one for one in (old, new))
    try:
        with np.errstate(all="ignore"):
            # A long step keeps the offset's rounding out of the factor, unless it overflows.
            points = np.array([0.0, 1.0, 8.0, 2.0**30])
            offset, one, near, far = _registry().convert(points, old.units, new.units).tolist()
        turns = _turns_between(old, new)
    except (TypeError, AttributeError, ValueError):  # Pint refuses some products with offsets.
        return None
    factor = (far - offset) / points[-1] if math.isfinite(far) else (near - offset) / points[-2]
    is_linear = math.isclose(one - offset, factor, rel_tol=1e-6)  # Decibels to watts are not.
    if turns is None or not (is_linear and math.isfinite(offset)):
        return None
    digits = 15 if math.isfinite(far) else 12
    return float(f"{factor * turns:.{digits}g}"), 0.0 if is_difference else round(offset, 11)


def same_unit(a: str, b: str) -> bool:
    """Whether two texts may name one unit. An empty or unknown unit agrees with anything.

    >>> same_unit("m s-1", "m/s"), same_unit("°C", "K"), same_unit("", "K")
    (True, False, True)
    """
    if a == b or not (is_stated(a) and is_stated(b) and is_known(a) and is_known(b)):
        return True
    factor, offset = conversion(a, b) or (math.nan, math.nan)
    return math.isclose(factor, 1, rel_tol=1e-9) and offset == 0


def units_agree(a: str, b: str) -> bool:
    """As ``same_unit``, but units that are not known must be spelled alike."""
    plain_a, plain_b = (re.sub(r"[\s_^]", "", text) for text in (a, b))
    if plain_a == plain_b:
        return True
    if is_known(a) and is_known(b):
        return same_unit(a, b)
    # MVAr is not mVAr, but a text that is all in capitals has lost that difference.
    is_mega_and_milli = {plain_a[:1], plain_b[:1]} == {"M", "m"} and plain_a[1:] == plain_b[1:]
    return plain_a.casefold() == plain_b.casefold() and not is_mega_and_milli


def require_same_unit(variable: object, a: tuple[str, str], b: tuple[str, str]) -> None:
    """Refuse numbers that cannot be compared. Each pair is a unit, and what has it."""
    (unit, holder), (other_unit, other) = a, b
    differ = f"{holder} has {variable!r} in {unit}, and {other} in {other_unit}"
    if not same_unit(unit, other_unit):
        steps = conversion(other_unit, unit)
        how = "" if steps is None else f" (multiply by {steps[0]:g}, and add {steps[1]:g})"
        raise InputError(
            f"The units differ: {differ}. Bring {other} to {unit}{how} and correct its `units`, "
            f"or ingest it again with --units (units=)."
        )
    if is_stated(unit) and is_stated(other_unit) and not units_agree(unit, other_unit):
        warn(f"The units may differ: {differ}. If they do, convert {other} first.")
