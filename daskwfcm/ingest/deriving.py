"""The variables that are made from readings: differences, components, parts of cycles."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from daskwfcm.data.attributes import CONTINUED, DERIVED, ENDS
from daskwfcm.data.dimensions import OBJECT, VARIABLE
from daskwfcm.data.windows import Clock
from daskwfcm.engine.blocks import Array
from daskwfcm.errors import InputError
from daskwfcm.ingest import limits
from daskwfcm.ingest.converting import check_named
from daskwfcm.ingest.cycles import Cycle, GivenCycle
from daskwfcm.ingest.directions import COMPONENTS, GivenCircular, full_turn, parse_circular
from daskwfcm.ingest.selecting import Column, Names, chosen, several
from daskwfcm.ingest.totals import parse_step, step_name

GivenDifference = Names | bool
DIFFERENCE = "difference per "  # The description of a differenced variable starts like this.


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
        totals = ("*",) * difference if isinstance(difference, bool) else several(difference)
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
        words = []
        if output.source in self.turns:
            words.append(f"{list(COMPONENTS)[output.component]} of a direction")
        if step := self.steps.get(output.source):
            words.append(DIFFERENCE + (step_name(step) if self.is_timed else f"step of {step:g}"))
        if self.cycle is not None:
            words.append(self.cycle.describe(output.part))
        return "; ".join(words)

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

    def end_coords(self, ends: Array, continued: bool) -> dict[str, xr.Variable]:
        """``ends`` is (object, source, 3). Each output has those of its source."""
        spread = ends[:, [output.source for output in self.outputs]]
        coords = {n: xr.Variable((OBJECT, VARIABLE), spread[..., at]) for at, n in enumerate(ENDS)}
        if continued:
            coords[ENDS[0]].encoding[CONTINUED] = True
        return coords
