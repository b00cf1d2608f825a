"""The variables that are made from readings: parts of cycles, directions, rises and steps."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from daskwfcm.data.attributes import DERIVED, ENDS
from daskwfcm.data.dimensions import OBJECT, VARIABLE
from daskwfcm.engine.blocks import Array
from daskwfcm.errors import InputError
from daskwfcm.ingest import limits
from daskwfcm.ingest.columns import Column, Names, check_named, chosen, several
from daskwfcm.ingest.cycles import Cycle
from daskwfcm.ingest.totals import interval_name, parse_interval

GivenCircular = Names | Mapping[str, float] | bool
COMPONENTS = {"sin": np.sin, "cos": np.cos}
_POINTS = "N NNE NE ENE E ESE SE SSE S SSW SW WSW W WNW NW NNW"
# This has the share of a full turn for each point of the compass.
COMPASS = {point: at / 16 for at, point in enumerate(_POINTS.split())}
GivenVariables = Names | bool
_STEPS = "steps in standard deviations"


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


@dataclass(frozen=True)
class Derivation:
    """What the user has asked for. Variables are given by names or patterns."""

    cycle: Cycle | None = None
    circular: Mapping[Column, float | None] = field(default_factory=dict)
    difference: tuple[Column, ...] = ()
    per: float | None = None  # This is in seconds.
    steps: tuple[Column, ...] = ()

    @classmethod
    def parse(
        cls,
        cycle: Cycle | None,
        circular: GivenCircular,
        difference: GivenVariables,
        per: str | None,
        steps: GivenVariables,
    ) -> "Derivation":
        totals = _selectors(difference)
        if per is not None and not totals:
            raise InputError("--per (per=) scales differences. Give --difference as well.")
        seconds = None if per is None else parse_interval(per)
        return cls(cycle, parse_circular(circular), totals, seconds, _selectors(steps))

    @property
    def follows_readings(self) -> bool:
        """Whether each reading is set against the one before it."""
        return bool(self.difference or self.steps)

    @property
    def needs_times(self) -> bool:
        return self.cycle is not None or self.follows_readings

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
            check_named("steps", self.steps, names)
        totals = {name for selector in self.difference for name in chosen(selector, names)}
        stepped = {name for selector in self.steps for name in chosen(selector, names)}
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
            frozenset(at for at, name in enumerate(names) if name in stepped),
        )
        limits.check_variables(len(recipe.outputs))
        return recipe


@dataclass(frozen=True)
class Derived:
    """How a variable was made from its readings. Its text is the stored coordinate ``derived``.

    >>> how = Derived.parse("difference per 15min; steps in standard deviations; 06:00-18:00")
    >>> how.per, how.is_steps, how.part
    (900.0, True, '06:00-18:00')
    """

    component: str | None = None
    per: float | None = None  # The rises of a total are for this interval.
    is_timed: bool = True
    part: str | None = None
    is_steps: bool = False

    def __str__(self) -> str:
        words = [f"{self.component} of a direction"] if self.component else []
        if self.per:
            length = interval_name(self.per) if self.is_timed else f"step of {self.per:g}"
            words.append(f"difference per {length}")
        if self.is_steps:
            words.append(_STEPS)
        return "; ".join([*words, self.part] if self.part else words)

    @classmethod
    def parse(cls, text: str) -> "Derived":
        how = cls()
        for words in filter(None, text.split("; ")):
            if found := re.fullmatch(r"(sin|cos) of a direction", words):
                how = replace(how, component=found[1])
            elif found := re.fullmatch(r"difference per (step of )?(\S+)", words):
                per = float(found[2]) if found[1] else parse_interval(found[2])
                how = replace(how, per=per, is_timed=not found[1])
            elif words == _STEPS:
                how = replace(how, is_steps=True)
            else:
                how = replace(how, part=words)
        return how


@dataclass(frozen=True)
class Output:
    """One variable of the result: the readings that it is made from, and which aspect of them."""

    source: int
    component: int
    is_steps: bool
    part: int


@dataclass(frozen=True)
class Recipe:
    """A derivation for the variables that were found, which go by their places."""

    sources: tuple[Column, ...]
    units: tuple[str, ...]
    long_names: tuple[str, ...]
    cycle: Cycle | None
    turns: Mapping[int, float]
    totals: Mapping[int, float | None]  # These are the seconds that each total's rises are for.
    stepped: frozenset[int]  # These sources give their steps too.
    is_timed: bool = True  # Otherwise the intervals of totals are in the numbers of a coordinate.

    @property
    def n_parts(self) -> int:
        return 1 if self.cycle is None else len(self.cycle.names)

    @property
    def is_plain(self) -> bool:
        return not (self.cycle or self.turns or self.totals or self.stepped)

    @property
    def room(self) -> int:
        """How many times the usual memory a reading needs while its cell is reduced."""
        return limits.DIFFERENCE_ROOM if self.totals or self.stepped else 1

    @property
    def outputs(self) -> list[Output]:
        return [
            Output(source, component, is_steps, part)
            for source in range(len(self.sources))
            for component in range(len(COMPONENTS) if source in self.turns else 1)
            for is_steps in ((False, True) if source in self.stepped else (False,))
            for part in range(self.n_parts)
        ]

    def name(self, output: Output) -> Column:
        suffixes = [list(COMPONENTS)[output.component]] if output.source in self.turns else []
        suffixes += ["steps"] if output.is_steps else []
        suffixes += [self.cycle.names[output.part]] if self.cycle else []
        source = self.sources[output.source]
        return "_".join([str(source), *suffixes]) if suffixes else source

    @property
    def names(self) -> list[Column]:
        return [self.name(output) for output in self.outputs]

    def with_intervals(self, usual: Mapping[int, float | None]) -> "Recipe":
        """Each total that has no interval yet takes its usual one."""
        totals = {at: per or usual.get(at) for at, per in self.totals.items()}
        for at, per in totals.items():
            if per is None:
                raise InputError(
                    f"No meter has two rising totals of {self.sources[at]!r} in a row, so there is "
                    "no difference to take. Check --object and --time, or give --per (per=)."
                )
        return replace(self, totals=totals)

    def _description(self, output: Output) -> str:
        how = Derived(
            list(COMPONENTS)[output.component] if output.source in self.turns else None,
            self.totals.get(output.source),
            self.is_timed,
            self.cycle.describe(output.part) if self.cycle else None,
            output.is_steps,
        )
        return str(how)

    def _unit(self, output: Output) -> str:
        return "" if output.is_steps or output.source in self.turns else self.units[output.source]

    def variable_coords(self) -> dict[str, xr.Variable]:
        """The units, long names and derivations of the outputs, where there are any."""
        outputs = self.outputs
        texts = {
            "units": [self._unit(output) for output in outputs],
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
