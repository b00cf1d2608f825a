"""What the names of columns and of arrays usually mean."""

import re
from collections.abc import Sequence

from daskwfcm.ingest.guessing.previews import PreviewColumn, words_of

Columns = list[PreviewColumn]
# These are matched against whole names, in lower case and without spaces or underscores.
_NAMES = {
    "year": r"y+|year|yr|jahr",
    "month": r"m+|mo|mon|month|monat",
    "day": r"d+|dy|day|tag",
    "hour": r"h+|hr|he|hour(ending|beginning)?|stunde",
    "minute": r"mm|mi|mn|min|minute",
    "hhmm": r"hhmm|hourminute|time",
    "calendar": r"(water|fiscal|iso)?(year|yr)|yyyy|jahr|jaar|année|anno|año|month|monat|mois|mes"
    r"|day|hour|hr|hh|minute|second|week(day|no|number)?|quarter|season|doy|dow|julian(day)?"
    r"|(day|week|hour)of(year|week|day|month)|(settlement|trading)?(period|interval)|halfhour"
    r"|(decimal|unix)?(date|time|year)(stamp)?|epoch|(utc|tz)?offset|timezone",
    "id": r"(stations?|stn|site|sensor|device|logger|probe|meter|buoy|location|node|host|city"
    r"|country|plant|turbine|serial|wban|gauge|customer|account|household|house|home|building"
    r"|inverter|well|cast|profile|float|platform)(id|no|nr|code|name|number|key)?|(.*\.)?id|name"
    r"|mac|mpan|mprn|nmi|ean|esiid|lclid|imei",
    "name": r"(parameter|param|variable|metric|field|pollutant|element|species|quantity"
    r"|characteristic)(name|code)?",
    "value": r"value|val|reading|result(measurevalue)?|(sample)?measurement|concentration",
    "position": r"lat|latitude|lon|long|lng|longitude|elev|elevation|altitude|easting|northing",
    "vertical": r"depth|dep|z|height|altitude|pres|press|pressure",
    "counter": r"|no|nr|index|record|rec|row|table|unnamed:\d+|indexlevel\d+",
    "level": r"level|quantile",
    "lower": r"lower",
    "upper": r"upper",
}
# These are matched against each word of a name.
_WORDS = {
    "flag": r".*flags?|qc|qa|qf|qn|quality|validity|valid|status|cd",
    "code": r"id|key|code|type|class|category|mode|version|zip|postcode|fips|serial|poc|wmo|usaf",
    "start": r"start|begin(ning)?|from|von|van|début|inicio",
    "end": r"end(ing|e)?|eind|stop|to|until|bis|tot|fin|he",
    "direction": r"m?wd|wdir|dir|direction|winddir(ection)?|drct|bearing|heading|azimuth"
    r"|(wind)?richt(ung|ing)",
    "angle": r"dd?|angle|yaw|position|course|cog|phase|aspect|deg(rees?)?",
    "spread": r"std|stdev|sd|sigma|dev|deviation|var|spread|speed",
}


def called(columns: Sequence[PreviewColumn], role: str, *kinds: str) -> Columns:
    kinds = kinds or ("number", "text")
    return [c for c in columns if c.kind in kinds and re.fullmatch(_NAMES[role], c.word)]


def has_word(name: object, role: str) -> bool:
    return any(re.fullmatch(_WORDS[role], word) for word in words_of(name))


def names_a_direction(name: object) -> bool:
    """Whether the name is that of a bearing.

    >>> [names_a_direction(name) for name in ("WindDir", "direct radiation", "wd_std")]
    [True, False, False]
    """
    return has_word(name, "direction") and not has_word(name, "spread")


def without(columns: Columns, *taken: Columns) -> Columns:
    others = {column for some in taken for column in some}
    return [column for column in columns if column not in others]
