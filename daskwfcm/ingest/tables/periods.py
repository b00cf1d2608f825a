"""Times that are written as periods, such as ``6:00-6:59`` or ``2024-05-01 to 2024-05-08``."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskwfcm.ingest.columns import Column
from daskwfcm.ingest.tables.keys import mask, spellings, to_numpy
from daskwfcm.ingest.tables.piece import Raw

_FULL_DATE = r"(?:\d{8}|\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?\d{4})"
_DATE = (
    rf"(?:{_FULL_DATE}|\d\d?/\d\d?/\d\d|\d{{4}}-\d\d"
    r"|\d\d?[- /]?[a-z]{3,9}\.?[- /,]*\d{2,4}|[a-z]{3,9}\.? \d\d?,? \d{4})"
)
_ISO_DATE = r"\d{4}-?\d\d-?\d\d"
_CLOCK = r"\d\d?[:.]\d\d"
_TO = r"(?:\s+(?:to|until|till|through|bis|tot|au?|à|al|hasta|-|/)\s+|\s*(?:[–—~]|--|\.\.)\s*)"
_DAY_NAME = r"(?:[a-z]{2,9},? )?"
# Each of these has the period's start as its one group.
_PERIODS = (
    rf"({_ISO_DATE}[^/]*)/(?:{_ISO_DATE}.*|P[\dTYMWDHS.]+|\d\d:\d\d.*)",
    rf"[\[(]({_ISO_DATE}[^,]*), {_ISO_DATE}.*[\])]",
    rf"(?:from )?(.*?{_DATE}.*?){_TO}{_DAY_NAME}{_DATE}.*",
    rf"({_FULL_DATE}.*?)-{_FULL_DATE}.*",
    rf"(.*?[\s,_]{_CLOCK}\S*){_TO}\d.*",
    rf"(.*?{_DATE}[t\s,_]+{_CLOCK}.*?){_TO}{_CLOCK}.*",
    rf"(.*?{_DATE}[t\s,_]+{_CLOCK}(?::\d\d)?(?: ?[ap]m)?)-{_CLOCK}(?::\d\d(?: ?[ap]m)?| ?[ap]m)",
)
# What follows the dash may be the end of a period, or an offset from UTC.
_DASHED = (
    r"(?P<start>.*[T\s,_](?P<hour>\d\d?)[:.](?P<minute>\d\d))"
    r"-(?P<end_hour>\d\d?)(?P<mark>[:.])(?P<end_minute>\d\d)"
)
WHOLE_HOURS = r"(\d\d?)(\s*[-–]\s*)(\d\d?)"


def _are_ranges(raw: Raw, name: Column, column: pa.Array) -> bool:
    """Whether texts such as 06:00-07:00 are periods. Their ends then follow their starts."""
    parts = pc.extract_regex(spellings(column)[0], f"^{_DASHED}$").drop_null()

    def minutes(prefix: str) -> np.ndarray:
        hours, rest = (to_numpy(parts.field(prefix + p).cast("int64")) for p in ("hour", "minute"))
        return 60 * hours + rest

    starts, ends = minutes(""), minutes("end_")
    lengths, offsets = len(np.unique((ends - starts) % 1440)), len(np.unique(ends))
    is_no_offset = (ends > 720) | ~np.isin(ends % 60, (0, 30))
    is_no_offset |= mask(pc.equal(parts.field("mark"), "."))
    is_no_offset |= mask(pc.equal(pc.utf8_length(parts.field("end_hour")), 1))
    is_iso = pc.match_substring_regex(parts.field("start"), r"\dT\d").true_count > 0
    if (is_no_offset & (ends > 0)).any() or lengths < offsets:
        options = ["ranges"]
    elif is_iso or ((ends <= starts) & (ends > 0)).any() or lengths > offsets or not starts.any():
        options = ["offsets"]
    else:
        options = ["ranges", "offsets"]

    def doubt() -> str:
        return raw.describe(
            name,
            mask(column.is_valid()),
            "may end in an offset from UTC, or be a period. Give --time-format (time_format=) a "
            "pattern: with %z for an offset, or that of the start alone for a period.",
        )

    return raw.choose("way of ending times", options, doubt) == "ranges"


def starts_of_periods(
    raw: Raw, name: Column, column: pa.Array, first: str, time_format: str | None
) -> pa.Array | None:
    """The start of each period, or None if the times, of which this is the first, are none."""
    hours = rf"(.*{_FULL_DATE}[\s,_]+){WHOLE_HOURS}"
    if re.fullmatch(hours, first) and "%" not in (time_format or ""):
        first = re.sub(hours, r"\1\2:00\3\4:00", first)
        column = pc.replace_substring_regex(column, rf"^{hours}\s*$", r"\1\2:00\3\4:00")
    pattern = next((one for one in _PERIODS if re.fullmatch(one, first, re.IGNORECASE)), None)
    if pattern is None and re.fullmatch(_DASHED, first):
        given = time_format or ""
        if "%z" not in given and ("%" in given or _are_ranges(raw, name, column)):
            pattern = _DASHED
    if pattern is None:
        return None
    return pc.replace_substring_regex(column, rf"(?i)^\s*{pattern}\s*$", r"\1")
