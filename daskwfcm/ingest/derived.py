"""The variables that are made from readings: parts of cycles, directions, and differences."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from daskwfcm.data.attributes import DERIVED, ENDS
from daskwfcm.data.dimensions import OBJECT, VARIABLE
from daskwfcm.data.windows import DAY_NAMES, MONTH_NAMES, Clock
from daskwfcm.engine.blocks import Array
from daskwfcm.errors import InputError
from daskwfcm.ingest import limits
from daskwfcm.ingest.columns import Column, Names, check_named, chosen, several

GivenCycle = str | Mapping[str, str | int | Iterable[str | int]] | None
_DAY, _WEEK, _YEAR = "day", "week", "year"
_MINUTES = 24 * 60
# A day is cut by minutes, a week by days and a year by months.
_SLOTS = {_DAY: _MINUTES, _WEEK: 7, _YEAR: 12}
_NAMES = {_WEEK: DAY_NAMES, _YEAR: MONTH_NAMES}
_WEEKDAYS = {name.title(): name for name in DAY_NAMES}
_MONTHS = {name.title(): name for name in MONTH_NAMES}
_READY_MADE: dict[str, str | dict[str, str]] = {
    **dict.fromkeys(("hour", "hourofday"), "1h"),
    **dict.fromkeys(("weekday", "dayofweek"), _WEEKDAYS),
    **dict.fromkeys(("month", "monthofyear"), _MONTHS),
    "season": {"DJF": "Dec-Feb", "MAM": "Mar-May", "JJA": "Jun-Aug", "SON": "Sep-Nov"},
    "daynight": {"day": "6-18", "night": "18-6"},
    "weekend": {"workday": "Mon-Fri", "weekend": "Sat-Sun"},
}
GivenCircular = Names | Mapping[str, float] | bool
COMPONENTS = {"sin": np.sin, "cos": np.cos}
_POINTS = "N NNE NE ENE E ESE SE SSE S SSW SW WSW W WNW NW NNW"
# This has the share of a full turn for each point of the compass.
COMPASS = {point: at / 16 for at, point in enumerate(_POINTS.split())}
FIRST = "totals with no earlier one to subtract"
FALLEN = "totals that fall, as at a reset"
REGAINED = "totals that come back from a single low reading"
SAME_TIME = "totals that repeat a time"
_SECONDS = {"D": 86400, "h": 3600, "min": 60, "s": 1, "ms": 1e-3, "us": 1e-6}
_ROUND_STEPS = np.concatenate(
    [
        *(unit * np.array([1, 2, 5, 10, 15, 20, 30]) for unit in (1, 60)),
        3600 * np.array([1, 2, 3, 4, 6, 8, 12, 24, 7 * 24, 30 * 24, 365 * 24]),
    ]
)
# A step within this share of a round one is that one, by an unsteady clock or in a short month.
_JITTER = 0.07
# Other steps are told apart to this many digits, which bounds the number of different ones.
_DIGITS = 4
GivenDifference = Names | bool


def _unknown(text: object) -> InputError:
    return InputError(
        f"--cycle (cycle=) does not understand {text!r}. Give hour, weekday, month, season, "
        "day-night, weekend, a length that divides the day, such as 6h, or parts of your own, such "
        "as night=22-6,day=6-22 or work=Mon-Fri,rest=Sat-Sun or wet=Nov-Apr,dry=May-Oct."
    )


def _point(text: str) -> tuple[str, int]:
    """The period that a time of day, a day or a month belongs to, and its slot there."""
    if match := re.fullmatch(r"(\d\d?)(?::([0-5]\d)|h)?", text):
        minute = 60 * int(match[1]) + int(match[2] or 0)
        if minute <= _MINUTES:
            return _DAY, minute % _MINUTES
    for period, names in _NAMES.items():
        if text.isalpha() and text[:3].upper() in names:
            return period, names.index(text[:3].upper())
    raise _unknown(text)


def _span(text: str) -> tuple[str, np.ndarray]:
    """A span of hours stops before its end, and one of days or months includes it."""
    ends = [_point(end.strip()) for end in text.split("-")]
    (period, first), (other, last) = ends[0], ends[-1]
    if len(ends) > 2 or period != other:
        raise _unknown(text)
    if period != _DAY:
        last += 1
    elif len(ends) == 1:
        last += 60
    size = _SLOTS[period]
    return period, (first + np.arange((last - first - 1) % size + 1)) % size


def _parts(text: str) -> Mapping[str, str | list[str]]:
    """The spans of each part of a cycle that is given as text."""
    known = _READY_MADE.get(re.sub(r"[\s_/-]", "", text.lower()), text)
    if not isinstance(known, str):
        return known
    if (length := re.fullmatch(r"([1-9]\d?)h", known)) and 24 % (step := int(length[1])) == 0:
        return {f"{hour:02}h": f"{hour}-{hour + step}" for hour in range(0, 24, step)}
    if "=" not in known.partition(",")[0]:
        raise _unknown(text)
    parts: dict[str, list[str]] = {}
    name = ""
    for item in known.split(","):
        named, _, span = item.rpartition("=")
        name = named.strip() or name
        parts.setdefault(name, []).append(span)
    return parts


@dataclass(frozen=True)
class Cycle:
    period: str
    names: tuple[str, ...]
    part_of_slot: tuple[int, ...]  # A slot that is in no part has -1.
    clock: Clock

    @classmethod
    def parse(cls, given: GivenCycle, clock: Clock) -> "Cycle | None":
        """Read a cycle's name, or its parts.

        >>> cycle = Cycle.parse("night=22-6,day=6-22", Clock())
        >>> cycle.parts(np.array(["2024-01-01T05:59", "2024-01-01T06:00"], "M8[s]")).tolist()
        [0, 1]
        """
        if given is None:
            return None
        parts = _parts(given) if isinstance(given, str) else given
        if not isinstance(parts, Mapping) or not parts or not all(map(several, parts.values())):
            raise _unknown(given)
        spans = [[_span(str(text)) for text in several(own)] for own in parts.values()]
        periods = {period for own in spans for period, _ in own}
        if len(periods) > 1:
            raise InputError(
                f"--cycle (cycle=) mixes parts of a {' and of a '.join(sorted(periods))}. Give "
                "only hours, only days or only months."
            )
        (period,), names = periods, tuple(map(str, parts))
        owners = np.full(_SLOTS[period], -1)
        for at, own in enumerate(spans):
            slots = np.concatenate([slots for _, slots in own])
            if (other := owners[slots].max()) >= 0:
                raise InputError(
                    f"The parts {names[other]!r} and {names[at]!r} of --cycle (cycle=) overlap. "
                    "Give each time to one; 6-22 ends at 22:00, and Mon-Fri includes Friday."
                )
            owners[slots] = at
        return cls(period, names, tuple(owners.tolist()), clock)

    def parts(self, wall: np.ndarray) -> np.ndarray:
        """The part that each time on the wall clock lies in, or -1."""
        if wall.dtype.kind == "O":
            fields = [(60 * t.hour + t.minute, t.dayofwk, t.month - 1) for t in wall]
            slots = np.array(fields)[:, list(_SLOTS).index(self.period)]
        else:
            unit = {_DAY: "m", _WEEK: "D", _YEAR: "M"}[self.period]
            # 1970-01-01 was a Thursday.
            slots = wall.astype(f"M8[{unit}]").view(np.int64) + 3 * (self.period == _WEEK)
        return np.array(self.part_of_slot, np.int16)[slots % _SLOTS[self.period]]

    def describe(self, part: int) -> str:
        """A part's spans, spelled in one way however they were given."""
        inside, size = np.array(self.part_of_slot) == part, _SLOTS[self.period]
        spans = []
        for first in np.flatnonzero(inside & ~np.roll(inside, 1)).tolist():
            stop = (first + int(np.argmin(np.roll(inside, -first)))) % size
            if self.period == _DAY:
                spans.append("-".join(f"{m // 60:02}:{m % 60:02}" for m in (first, stop)))
            else:
                ends = (_NAMES[self.period][slot].title() for slot in (first, stop - 1))
                spans.append("-".join(dict.fromkeys(ends)))
        return ", ".join(spans) or f"the whole {self.period}"


def _selectors(given: Names | bool) -> tuple[Column, ...]:
    """True stands for all the variables, and False for none."""
    if isinstance(given, bool):
        return ("*",) if given else ()
    return several(given)


def parse_circular(given: GivenCircular) -> dict[Column, float | None]:
    """The full turn of each variable, or None where its unit is to say."""
    pairs: Iterable[tuple[Column, object]]
    if isinstance(given, Mapping):
        pairs = given.items()
    else:
        items = _selectors(given)
        pairs = (
            (item.rpartition("=")[::2] if isinstance(item, str) and "=" in item else (item, None))
            for item in items
        )
    turns: dict[Column, float | None] = {}
    for name, turn in pairs:
        try:
            turns[name] = number = None if turn is None else float(str(turn))
        except ValueError:
            number = math.nan
        if number is not None and not 0 < number < math.inf:
            raise InputError(
                f"--circular (circular=) gives {name!r} the full turn {turn!r}. Give a positive "
                f"number, as in {name}=360, or only the name."
            )
    return turns


def full_turn(unit: str) -> float:
    """A full turn in radians if that is the unit, and otherwise in degrees.

    >>> full_turn("°"), round(full_turn("rad"), 2), full_turn("")
    (360.0, 6.28, 360.0)
    """
    in_radians = unit.strip().lower() in ("rad", "radian", "radians")
    return 2 * math.pi if in_radians else 360.0


def component(name: str, directions: np.ndarray, turn: float | np.ndarray) -> np.ndarray:
    """The sine or the cosine. A direction and the same one a turn later give the very same."""
    return COMPONENTS[name](np.mod(directions.astype(np.float64), turn) / turn * (2 * np.pi))


def parse_step(text: str) -> float:
    """A length of time in seconds."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?)?\s*([A-Za-z]+)", str(text).strip())
    units = {name.lower(): seconds for name, seconds in _SECONDS.items()} | {"w": 7 * 86400}
    if not match or match[2].lower() not in units or match[2] == "MS" or not float(match[1] or 1):
        raise InputError(f"--per (per=) does not understand {text!r}. Give 15min, 1h, 1D or so.")
    return float(match[1] or 1) * units[match[2].lower()]


def step_name(seconds: float) -> str:
    """What ``parse_step`` reads.

    >>> step_name(900.0), step_name(parse_step("24h"))
    ('15min', '1D')
    """
    ticks = {name: round(size * 1e6) for name, size in _SECONDS.items()}
    count = round(seconds * 1e6)
    return next(f"{count // size}{name}" for name, size in ticks.items() if count % size == 0)


def count_steps(seconds: np.ndarray) -> Counter[float]:
    """How often each length occurs, once those near a round one are taken for it."""
    lengths, counts = np.unique(seconds[seconds > 0], return_counts=True)
    between = np.sqrt(_ROUND_STEPS[1:].astype(float) * _ROUND_STEPS[:-1])
    nearest = _ROUND_STEPS[np.searchsorted(between, lengths)]
    scale = 10.0 ** (np.floor(np.log10(lengths)) + 1 - _DIGITS)
    plain = np.round(np.round(lengths / scale) * scale, 6)
    found, which = np.unique(
        np.where(abs(lengths - nearest) <= _JITTER * nearest, nearest, plain), return_inverse=True
    )
    return Counter(dict(zip(found.tolist(), np.bincount(which, counts).tolist(), strict=True)))


def usual_step(steps: Counter[float]) -> float | None:
    """The commonest length, and of several the shortest."""
    return min(steps, key=lambda length: (-steps[length], length), default=None)


@dataclass
class Tally:
    """What differences have shown. Its size does not depend on the number of readings."""

    steps: dict[int, Counter[float]] = field(default_factory=dict)  # These are by variable.
    skipped: Counter[str] = field(default_factory=Counter)

    def add(self, other: "Tally") -> None:
        self.skipped += other.skipped
        for variable, steps in other.steps.items():
            self.steps.setdefault(variable, Counter()).update(steps)

    def usual_steps(self) -> dict[int, float | None]:
        return {variable: usual_step(steps) for variable, steps in self.steps.items()}


@dataclass(frozen=True)
class Totals:
    """The readings of some cells, sorted by cell and then by time, with one for each time."""

    rows: np.ndarray  # These are their places among the readings that were given.
    cells: np.ndarray
    seconds: np.ndarray
    values: np.ndarray
    repeats: int

    @classmethod
    def of(cls, cells: np.ndarray, seconds: np.ndarray, values: np.ndarray) -> "Totals":
        rows = np.flatnonzero(~np.isnan(values))
        onward, later = np.diff(cells[rows]), np.diff(seconds[rows])
        if ((onward < 0) | ((onward == 0) & (later < 0))).any():
            rows = rows[np.lexsort((seconds[rows], cells[rows]))]
            onward, later = np.diff(cells[rows]), np.diff(seconds[rows])
        kept = np.delete(rows, 1 + np.flatnonzero((onward == 0) & (later == 0)))
        totals = values[kept].astype(np.float64)
        return cls(kept, cells[kept], seconds[kept], totals, len(rows) - len(kept))

    def _states(self) -> tuple[np.ndarray, np.ndarray]:
        """What ``ENDS`` would hold after each reading, and which readings start their cells."""
        starts = np.diff(self.cells, prepend=-1) != 0
        earlier = np.roll(self.values, 1)
        fell_from = np.where(~starts & (self.values < earlier), earlier, np.nan)
        return np.stack([self.values, self.seconds, fell_from], axis=-1), starts

    def ends(self, n_cells: int) -> np.ndarray:
        """(cell, 3) the values of ``ENDS``, which are NaN for a cell with no reading."""
        states, starts = self._states()
        ends, last = np.full((n_cells, len(ENDS)), np.nan), np.roll(starts, -1)
        ends[self.cells[last]] = states[last]
        return ends

    def steps(
        self, before: np.ndarray, counted: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, Counter[str]]:
        """The rise to each reading, the seconds that it took, and counts of the rises left out.

        ``before`` has, for each cell, the ends of the cell that it follows. A fall says nothing of
        what was consumed. Nor does the rise after it, if that makes up for the whole fall: the
        meter then dropped out for a moment, and was not reset. ``counted`` limits the counts to
        some of the readings.
        """
        states, starts = self._states()
        previous = np.roll(states, 1, axis=0)
        previous[starts] = before[self.cells[starts]]
        total, time, fell_from = previous.T
        follows = np.flatnonzero(starts[:-1] & ~starts[1:] & (self.values[:-1] < total[:-1])) + 1
        fell_from[follows] = total[follows - 1]
        rises, seconds = self.values - total, np.round(self.seconds - time, 6)
        reasons = {FIRST: ~(seconds > 0), FALLEN: rises < 0, REGAINED: self.values >= fell_from}
        skipped, left_out = Counter({SAME_TIME: self.repeats}), np.zeros(len(rises), bool)
        for reason, applies in reasons.items():
            new = applies & ~left_out
            skipped[reason] = int(np.count_nonzero(new if counted is None else new & counted))
            left_out |= applies
        rises[left_out] = seconds[left_out] = np.nan
        return rises, seconds, skipped


@dataclass(frozen=True)
class Derivation:
    """What the user has asked for. Variables are given by names or patterns."""

    cycle: Cycle | None = None
    circular: Mapping[Column, float | None] = field(default_factory=dict)
    difference: tuple[Column, ...] = ()
    per: float | None = None  # This is in seconds.

    @classmethod
    def parse(
        cls,
        cycle: GivenCycle,
        circular: GivenCircular,
        difference: GivenDifference,
        per: str | None,
        clock: Clock,
    ) -> "Derivation":
        totals = _selectors(difference)
        if per is not None and not totals:
            raise InputError("--per (per=) scales differences. Give --difference as well.")
        step = None if per is None else parse_step(per)
        return cls(Cycle.parse(cycle, clock), parse_circular(circular), totals, step)

    @property
    def needs_times(self) -> bool:
        return self.cycle is not None or bool(self.difference)

    def turn_of(self, name: Column, unit: str) -> float | None:
        """The full turn of a variable, or None if it is no direction."""
        turns = [turn for selector, turn in self.circular.items() if chosen(selector, [name])]
        return (turns[0] or full_turn(unit)) if turns else None

    def applied_to(
        self,
        names: Sequence[Column],
        units: Sequence[str],
        may_be_absent: bool,
        long_names: Sequence[str] = (),
    ) -> "Recipe":
        if not may_be_absent:
            check_named("circular", [*self.circular], names)
            check_named("difference", self.difference, names)
        totals = {name for selector in self.difference for name in chosen(selector, names)}
        turns = {at: self.turn_of(name, units[at]) for at, name in enumerate(names)}
        for at, name in enumerate(names):
            if name in totals and turns[at]:
                raise InputError(f"{name!r} is given as a total and as a direction. Choose one.")
        recipe = Recipe(
            tuple(names),
            tuple(units),
            tuple(long_names),
            self.cycle,
            {at: turn for at, turn in turns.items() if turn},
            {at: self.per for at, name in enumerate(names) if name in totals},
        )
        limits.check_variables(len(recipe.outputs))
        return recipe


@dataclass(frozen=True)
class Derived:
    """How a variable was made from its readings. Its text is the stored coordinate ``derived``.

    >>> Derived.parse("difference per 15min; 06:00-18:00").step
    900.0
    """

    component: str | None = None
    step: float | None = None
    is_timed: bool = True
    part: str | None = None

    def __str__(self) -> str:
        words = [f"{self.component} of a direction"] if self.component else []
        if self.step:
            length = step_name(self.step) if self.is_timed else f"step of {self.step:g}"
            words.append(f"difference per {length}")
        return "; ".join([*words, self.part] if self.part else words)

    @classmethod
    def parse(cls, text: str) -> "Derived":
        first, _, rest = text.partition("; ")
        if found := re.fullmatch(r"(sin|cos) of a direction", first):
            return cls(component=found[1], part=rest or None)
        if found := re.fullmatch(r"difference per (step of )?(\S+)", first):
            step = float(found[2]) if found[1] else parse_step(found[2])
            return cls(step=step, is_timed=not found[1], part=rest or None)
        return cls(part=text or None)


@dataclass(frozen=True)
class Output:
    """One variable of the result: the readings that it is made from, and which aspect of them."""

    source: int
    component: int
    part: int


@dataclass(frozen=True)
class Recipe:
    """A derivation for the variables that were found, which go by their places."""

    sources: tuple[Column, ...]
    units: tuple[str, ...]
    long_names: tuple[str, ...]
    cycle: Cycle | None
    turns: Mapping[int, float]
    steps: Mapping[int, float | None]  # These are the seconds that each total's rises are for.
    is_timed: bool = True  # Otherwise the steps are in the numbers of a coordinate.

    @property
    def n_parts(self) -> int:
        return 1 if self.cycle is None else len(self.cycle.names)

    @property
    def is_plain(self) -> bool:
        return not (self.cycle or self.turns or self.steps)

    @property
    def outputs(self) -> list[Output]:
        return [
            Output(source, component, part)
            for source in range(len(self.sources))
            for component in range(len(COMPONENTS) if source in self.turns else 1)
            for part in range(self.n_parts)
        ]

    def name(self, output: Output) -> Column:
        suffixes = [list(COMPONENTS)[output.component]] if output.source in self.turns else []
        suffixes += [self.cycle.names[output.part]] if self.cycle else []
        source = self.sources[output.source]
        return "_".join([str(source), *suffixes]) if suffixes else source

    @property
    def names(self) -> list[Column]:
        return [self.name(output) for output in self.outputs]

    def with_steps(self, usual: Mapping[int, float | None]) -> "Recipe":
        """Each total that has no step yet takes its usual one."""
        steps = {at: step or usual.get(at) for at, step in self.steps.items()}
        for at, step in steps.items():
            if step is None:
                raise InputError(
                    f"No meter has two rising totals of {self.sources[at]!r} in a row, so there is "
                    "no difference to take. Check --object and --time, or give --per (per=)."
                )
        return replace(self, steps=steps)

    def _description(self, output: Output) -> str:
        how = Derived(
            list(COMPONENTS)[output.component] if output.source in self.turns else None,
            self.steps.get(output.source),
            self.is_timed,
            self.cycle.describe(output.part) if self.cycle else None,
        )
        return str(how)

    def variable_coords(self) -> dict[str, xr.Variable]:
        """The units, long names and derivations of the outputs, where there are any."""
        outputs = self.outputs
        texts = {
            "units": ["" if o.source in self.turns else self.units[o.source] for o in outputs],
            DERIVED: [self._description(output) for output in outputs],
        }
        if any(self.long_names):
            pairs = zip((self.long_names[o.source] for o in outputs), texts[DERIVED], strict=True)
            texts["long_name"] = [f"{own} ({how})" if own and how else own for own, how in pairs]
        return {n: xr.Variable(VARIABLE, np.asarray(t, str)) for n, t in texts.items() if any(t)}

    def end_coords(self, ends: Array) -> dict[str, xr.Variable]:
        """``ends`` is (object, source, 3). Each output has those of its source."""
        spread = ends[:, [output.source for output in self.outputs]]
        return {n: xr.Variable((OBJECT, VARIABLE), spread[..., at]) for at, n in enumerate(ENDS)}
