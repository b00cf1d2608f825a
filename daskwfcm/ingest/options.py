"""The options that say how to read, declared once.

The keywords of ``from_table`` and ``from_samples``, their documentation and the flags of the
commands all follow from these classes. ``--help`` imports this file, so it imports no library.
"""

from __future__ import annotations

import functools
import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeAlias, TypeVar, get_args

from daskwfcm.literals import Closed, DecimalMark, Duplicates, StampClock

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from daskwfcm.data.windows import Moment
    from daskwfcm.ingest.columns import Names
    from daskwfcm.ingest.cycles import GivenCycle
    from daskwfcm.ingest.derived import GivenCircular, GivenVariables
    from daskwfcm.ingest.files import StorageOptions
    from daskwfcm.ingest.previous_store import After
    from daskwfcm.ingest.quantiles import GivenTail

Marks: TypeAlias = str | float | Sequence[str | float]
GivenNaValues: TypeAlias = Marks | Mapping[str, Marks] | None
GivenUnits: TypeAlias = str | Sequence[str] | Mapping[str, str] | None
GivenConditions: TypeAlias = str | Sequence[str] | Mapping[str, Marks] | None


@dataclass(frozen=True)
class Form:
    """What kind of value an option takes."""

    kind: str  # This is its type in a docstring.
    metavar: str | None = None
    choices: tuple[str, ...] = ()


def _text(metavar: str) -> Form:
    return Form("str", metavar)


def _one_of(words: object) -> Form:
    choices = get_args(words)
    return Form("{" + ", ".join(f'"{word}"' for word in choices) + "}", choices=choices)


COLUMN, SWITCH, COUNT = _text("COL"), Form("bool"), Form("int", "N")
COLUMNS = Form("str or list of str", "COLS")
PAIRS = Form("str, list of str or dict", "LIST")
MARKS = Form("str, float, list or dict", "LIST")
CONDITIONS = Form("str, list of str or dict", "CONDITION")
LEVELS = Form("int or array of float", "N|LIST")
TAIL = Form("str or pair", "RULE")


@dataclass(frozen=True)
class Declaration:
    form: Form
    summary: str  # This is the flag's help, and the docstring starts with it.
    details: str
    has_flag: bool  # The commands derive the other options from flags of their own.


def _option(
    form: Form, summary: str, details: str = "", *, default: object = None, has_flag: bool = True
) -> Any:
    return field(default=default, metadata={"is": Declaration(form, summary, details, has_flag)})


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The options for readings of any shape, as the user gave them."""

    object: Names = _option(
        COLUMNS,
        "The columns, dimensions or ids that name an object, or 'filename'.",
        'For tables, ``"basename"``, ``"folder"``, ``"sheet"`` and folders like ``site=A`` count '
        "too. For arrays, all other dimensions are then pooled.",
    )
    variables: Names = _option(
        COLUMNS,
        "The columns or arrays of readings; in a long table, the names to keep.",
        "For a long table and for arrays, the default is all of them.",
    )
    window: str | None = _option(
        _text("LENGTH"), "Make an object of each window of time, such as 6h, 1D, 1W or MS."
    )
    origin: Moment | int | None = _option(
        Form("str, int or datetime", "START"),
        "The start of one window, such as 06:00 for days, Oct for years, or 1961 for 30YS.",
    )
    timezone: str | None = _option(_text("ZONE"), "Cut windows and cycles by this zone's clock.")
    clock: StampClock | None = _option(
        _one_of(StampClock),
        "Whether times without a zone are in UTC (the default), or already in the given time zone.",
        'With ``"local"``, differences and repeats are right when that clock changes.',
    )
    closed: Closed | None = _option(
        _one_of(Closed),
        "Which end of a window belongs to it. Give right if times mark the ends of readings.",
    )
    until: Moment | None = _option(
        Form("str or datetime", "TIME"),
        "Leave out the windows that end after this time, such as 2024-03-05, or after 'now'.",
    )
    cycle: GivenCycle = _option(
        Form("str or dict", "PARTS"),
        "Make a variable of each hour, 6h, weekday, month or season, or of night=22-6,day=6-22.",
        'Parts can also be a dict, as in ``{"night": "22-6", "day": "6-22"}``.',
    )
    circular: GivenCircular = _option(
        PAIRS,
        "The variables that are directions, as in wd or hour=24. Each becomes a sine and a cosine.",
        "A full turn is 360 unless it is given, or the unit is radians. True takes all variables.",
    )
    difference: GivenVariables = _option(
        COLUMNS,
        "The variables that are running totals. Each reading becomes the rise since the last.",
        "Falls are left out. True takes all variables.",
    )
    per: str | None = _option(
        _text("LENGTH"), "Scale those rises to this time. The default is the usual interval."
    )
    steps: GivenVariables = _option(
        COLUMNS,
        "Add x_steps for each variable x: the changes from one reading to the next.",
        "They are in standard deviations of the cell's readings. True takes all variables.",
    )
    after: After = _option(
        Form("path or URL"),
        "The store that the result will be appended to, if it exists yet.",
        "Differences then go on from its last totals, and the data may lack some of its variables.",
        has_flag=False,
    )
    duplicates: Duplicates | None = _option(
        _one_of(Duplicates),
        "For an object's second reading at one time: warn by default, drop it, or keep it.",
        'To check a table without windows, give ``time`` and ``"warn"`` or ``"drop"``.',
    )
    levels: int | ArrayLike | None = _option(
        LEVELS,
        "A number of evenly spread levels, or the levels. The default is 32.",
        "A table of quantiles keeps its own levels by default.",
    )
    min_count: int = _option(COUNT, "A cell with fewer readings is missing.", default=1)
    bin_columns: Names = _option(
        COLUMNS, "The values are counts, in bins with these edges: lower,upper or only upper."
    )
    cumulative: bool = _option(SWITCH, "Each count includes the bins before it.", default=False)
    tail: GivenTail = _option(
        TAIL,
        "For open-ended bins: edge, extend, or a lower and an upper rule or bound, as in 0,edge.",
        "See ``from_histograms``.",
    )
    na_values: GivenNaValues = _option(
        MARKS,
        "More words or numbers that mean no reading, such as -9999, or WVHT=99 for one variable.",
        "Empty fields and words like ``NA`` always do. A dict gives them by variable or column.",
    )
    keep: GivenConditions = _option(
        CONDITIONS,
        "Read only what meets a condition, such as flag=V,A or flag!=N or 'qc<=1'.",
        'A dict lists the good values, as in ``{"flag": ["V", "A"]}``.',
    )
    units: GivenUnits = _option(
        PAIRS, "Convert variables to these units, as in o3=ppb.", 'Or give ``{"o3": "ppb"}``.'
    )
    storage_options: StorageOptions = _option(
        Form("dict"), "fsspec options for URLs.", has_flag=False
    )
    progress: bool | None = _option(
        SWITCH, "Show a bar. By default, only in a terminal or a notebook.", has_flag=False
    )


@dataclass(frozen=True)
class TableOptions(ReadOptions):
    object: Names = None
    variables: Names = None
    _: KW_ONLY
    time: Names = _option(
        COLUMNS, "The column or dimension of times, or date,time, or year,month,day,hour."
    )
    name_column: str | None = _option(COLUMN, "The column of a long table that names the variable.")
    value_column: str | None = _option(COLUMN, "The column of a long table that has the reading.")
    unit_column: str | None = _option(
        COLUMN, "The column of each reading's unit, if it is not called 'unit' or the like."
    )
    object_columns: Names = _option(
        COLUMNS,
        "Columns of readings that are each an object.",
        "``variables`` may then name their variable.",
    )
    time_columns: Names = _option(
        COLUMNS,
        "Columns of readings that are each a time of day, such as 00:30, or a numbered period.",
        "``time`` then gives each row's date, and ``variables`` may name their variable.",
    )
    attach: Names = _option(
        COLUMNS, "Columns of numbers or text to keep as coordinates, such as lat,lon,tariff."
    )
    level_column: str | None = _option(COLUMN, "The values are quantiles, at this column's levels.")
    decimal: DecimalMark | None = _option(_one_of(DecimalMark), "The decimal mark, if unclear.")
    time_format: str | None = _option(
        _text("FORMAT"),
        "If unclear: DMY, MDY, YMD, a strptime pattern, excel, or s, ms, us or ns since 1970.",
        "A pattern describes the columns of ``time``, joined by spaces.",
    )
    encoding: str | None = _option(_text("NAME"), "The code page of text that is not Unicode.")
    header: bool = _option(
        SWITCH, "Some files have no row of column names.", "Give False for those.", default=True
    )
    sheet: str | None = _option(_text("NAME"), "The sheet of a workbook to read, or a pattern.")
    skip_bad: bool = _option(
        SWITCH,
        "Pass over lines and values that cannot be read.",
        "A warning shows the first.",
        default=False,
    )


@dataclass(frozen=True)
class ArrayOptions(ReadOptions):
    sample_dim: str | Sequence[str] = _option(
        COLUMNS,
        "The dimension, or dimensions, that the readings lie along, or a variable of times.",
        default="time",
        has_flag=False,
    )
    _: KW_ONLY
    levels: int | ArrayLike | None = 32
    group: str | None = _option(_text("PATH"), "The group to read, in NetCDF files or zarr stores.")


def declarations(options: type[ReadOptions]) -> dict[str, Declaration]:
    both = (*fields(ReadOptions), *fields(options))
    return {one.name: one.metadata["is"] for one in both if one.metadata}


_Keywords = ParamSpec("_Keywords")
_Options = TypeVar("_Options", bound=ReadOptions)
_Source = TypeVar("_Source")
_Result = TypeVar("_Result")


def _documented(parameter: inspect.Parameter, declared: Declaration) -> str:
    default = "optional" if parameter.default is None else f"default {parameter.default!r}"
    text = textwrap.fill(f"{declared.summary} {declared.details}".strip(), 92)
    return f"{parameter.name} : {declared.form.kind}, {default}\n{textwrap.indent(text, '    ')}"


def with_keywords(
    options: Callable[_Keywords, _Options],
) -> Callable[
    [Callable[[_Source, _Options], _Result]], Callable[Concatenate[_Source, _Keywords], _Result]
]:
    """Give a function of a source and its options the signature and the docstring that users see.

    The options' entries take the place of ``{options}`` in its docstring.
    """

    def decorate(read: Callable[[_Source, _Options], _Result]) -> Any:
        own = inspect.signature(read)
        source, _ = own.parameters.values()
        keywords = inspect.signature(options).parameters.values()
        signature = own.replace(parameters=[source, *keywords])

        @functools.wraps(read)
        def public(*args: Any, **kwargs: Any) -> _Result:
            try:
                given = signature.bind(*args, **kwargs).arguments
            except TypeError as error:
                raise TypeError(f"{read.__name__}() {error}") from None
            return read(given.pop(source.name), options(**given))  # type: ignore[call-arg]

        declared = declarations(options)  # type: ignore[arg-type]
        entries = "\n".join(_documented(one, declared[one.name]) for one in keywords)
        public.__doc__ = inspect.cleandoc(read.__doc__ or "").replace("{options}", entries)
        vars(public)["__signature__"] = signature
        return public

    return decorate
