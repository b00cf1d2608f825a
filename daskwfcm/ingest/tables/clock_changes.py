"""Notice that times with no zone skip or repeat an hour, exactly when some zone's clock does."""

from collections import Counter

import numpy as np

from daskwfcm.data.zones import Offsets
from daskwfcm.errors import Remedy, warn
from daskwfcm.ingest.result import advise
from daskwfcm.ingest.tables.layout import Layout
from daskwfcm.ingest.tables.piece import Notes

# Nearly all clocks that change do so at the same times of their own as one of these.
_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki"),
    *("America/New_York", "Australia/Sydney", "Pacific/Auckland"),
)
_AROUND = (-2, -1, 0, 1, 2)  # Rows are counted in the hour of a change, and in these others.
_EVEN = 0.9  # The other hours must be this much alike for that hour to stand out.


def note_changes(notes: Notes, times: np.ndarray, layout: Layout) -> None:
    """Count times that have no zone in the hours around each change, where that could matter."""
    clock, ticks = layout.clock, times.view(np.int64)
    guessed = _ZONES if layout.derivation.follows_readings else ()
    for zone in (clock.timezone,) if clock.timezone else guessed:
        offsets = Offsets.around(zone, times)
        shown = offsets.starts[1:] + np.minimum(offsets.east[1:], offsets.east[:-1])
        if not len(shown):
            continue
        hours = shown[:, None] + abs(offsets.jumps)[:, None] * np.array(
            [*_AROUND, len(_AROUND) - 2]
        )
        # A stamp that ends its interval may be written by the clock before the change, or after.
        for late in (0, 1) if clock.closed == "right" else (0,):
            places = np.searchsorted(hours.ravel() + late, ticks, "right")
            counts = np.bincount(places, minlength=hours.size + 1)[1:].reshape(hours.shape)[:, :-1]
            for at, hour in np.argwhere(counts).tolist():
                change = (zone, late, int(shown[at]), bool(offsets.jumps[at] > 0))
                notes.changes[change, _AROUND[hour]] += int(counts[at, hour])


def _evidence(notes: Notes) -> str:
    """What shows a local clock, if the changes of one zone do and none of them belies it."""
    found: dict[tuple[str, int], str] = {}
    verdicts = Counter[tuple[tuple[str, int], bool]]()
    for change in sorted({change for change, _ in notes.changes}):
        zone, late, shown, is_forward = change
        own, others = notes.changes[change, 0], [notes.changes[change, h] for h in _AROUND if h]
        if min(others) >= _EVEN * max(*others, 1):
            shows = own == 0 if is_forward else own >= 2 * _EVEN * min(others)
            verdicts[(zone, late), shows] += shows or is_forward
            if shows:
                hour = str(np.datetime64(shown, "us").astype("M8[m]")).replace("T", " ")
                verb = "skip" if is_forward else "repeat"
                found.setdefault((zone, late), f"The times {verb} the hour from {hour}")
    return next((text for way, text in found.items() if not verdicts[way, False]), "")


def shows_local_clock(notes: Notes, layout: Layout) -> bool:
    """Warn of a local clock, and say whether to read by it: rises would otherwise be wrong."""
    if not (evidence := _evidence(notes)):
        return False
    zone = layout.clock.timezone
    if zone is None:
        warn(
            f"{evidence}, as a clock with summer time does, so the differences and steps there are "
            "wrong. Give that clock's zone, as in --timezone Europe/Rome, and --clock local "
            "(clock='local'). If the clock does not change, give --clock utc."
        )
        return False
    is_taken = bool(layout.derivation.difference)
    how = "so they are read by that clock, and not in UTC" if is_taken else "but are read as UTC"
    advise(
        f"{evidence}, as the clock of {zone} does, {how}. Say which holds with --clock local or "
        "--clock utc (clock=).",
        Remedy("--clock", "local"),
    )
    return is_taken
