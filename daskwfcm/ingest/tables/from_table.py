"""Quantile data from tables: data frames, and files of rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import dask
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from daskwfcm.data.attributes import FOUND, GRID_AXIS, GRID_DIMS
from daskwfcm.data.windows import Clock, Moment, Windowing
from daskwfcm.engine.blocks import Array
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import InputError
from daskwfcm.ingest import limits
from daskwfcm.ingest.columns import Column, Header, Names, several
from daskwfcm.ingest.derived import Derivation, GivenCircular, GivenCycle, GivenDifference
from daskwfcm.ingest.files import Paths, StorageOptions, find_files, is_paths
from daskwfcm.ingest.options import GivenNaValues, GivenUnits, NaValues, common_unit, wanted_units
from daskwfcm.ingest.previous_store import After, Earlier, continues
from daskwfcm.ingest.quantiles import GivenTail, resolve_tail
from daskwfcm.ingest.result import key_name, quantile_array
from daskwfcm.ingest.tables import graph
from daskwfcm.ingest.tables.conditions import GivenConditions, parse_conditions
from daskwfcm.ingest.tables.first_read import Census, census_of, is_counted, review
from daskwfcm.ingest.tables.formats import plan
from daskwfcm.ingest.tables.formats.parquet import ParquetPiece, frame_header
from daskwfcm.ingest.tables.layout import Layout, Spelling
from daskwfcm.ingest.tables.match_columns import bind, check_layout, needs_headers
from daskwfcm.ingest.tables.piece import Notes
from daskwfcm.ingest.tables.reduce import Reducer
from daskwfcm.ingest.tables.rows import Reader

if TYPE_CHECKING:
    import dask.dataframe as dd


def from_table(
    source: "pd.DataFrame | dd.DataFrame | Paths",
    object: Names = None,
    variables: Names = None,
    *,
    time: Names = None,
    window: str | None = None,
    timezone: str | None = None,
    closed: str | None = None,
    until: Moment | None = None,
    cycle: GivenCycle = None,
    circular: GivenCircular = None,
    difference: GivenDifference = None,
    per: str | None = None,
    after: After = None,
    duplicates: str | None = None,
    levels: int | ArrayLike | None = None,
    min_count: int = 1,
    name_column: str | None = None,
    value_column: str | None = None,
    unit_column: str | None = None,
    object_columns: Names = None,
    attach: Names = None,
    keep: GivenConditions = None,
    units: GivenUnits = None,
    level_column: str | None = None,
    bin_columns: Names = None,
    cumulative: bool = False,
    tail: GivenTail = None,
    na_values: GivenNaValues = None,
    decimal: str | None = None,
    time_format: str | None = None,
    encoding: str | None = None,
    header: bool = True,
    sheet: str | None = None,
    skip_bad: bool = False,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> xr.DataArray:
    """Take exact quantiles of the readings of each object in a table, in any order of rows.

    A column is given by its name, its position (``"#3"``, from 1) or a pattern (``"Temp*"``), and
    can be renamed (``"temp=Temp*"``).

    Parameters
    ----------
    source
        A pandas or Dask DataFrame, or paths, folders, globs and URLs of files: delimited text,
        Parquet, JSON Lines or workbooks.
    object
        The columns that name an object. ``"filename"``, ``"basename"``, ``"folder"``, ``"sheet"``
        and folders like ``site=A`` count too.
    variables
        The columns of readings; in a long table, the names to keep (default: all, sorted).
    time, window
        Make an object of each window, such as ``"6h"``, ``"1D"``, ``"1W"`` or ``"MS"``. The time
        is one column, a date and a time, or year, month, day, hour and so on.
    timezone
        Cut windows by the clock of this zone. Times without a zone are then taken as UTC.
    closed
        ``"right"`` if a time ends its interval, so that a window includes its end.
    until
        Leave out the windows that end after this time, or after ``"now"``.
    cycle
        Make a variable of each part of a cycle: ``"hour"``, ``"6h"``, ``"weekday"``, ``"month"``,
        ``"season"``, or parts such as ``{"night": "22-6", "day": "6-22"}``.
    circular
        The variables that are directions. Each becomes two, its sine and its cosine. A full turn
        is 360 unless the unit is radians, or it is given, as in ``{"hour": 24}``.
    difference, per
        The variables that are running totals. Each reading becomes the rise since the one before,
        scaled to the time ``per``, which by default is the usual step. Falls are left out.
    after
        The store that the result will be appended to, if it exists yet. Differences then go on
        from its last totals, and the table may lack some of its variables.
    duplicates
        For an object's second reading at one time: ``"warn"`` (the default), ``"drop"`` to count
        only the first, or ``"keep"``. With the first two, ``time`` needs no ``window``.
    levels
        A number of evenly spread levels, or the levels themselves. The default is 32, and for a
        table of quantiles its own levels.
    min_count
        A cell with fewer readings is missing.
    name_column, value_column
        The columns of a long table that hold the variable's name and the reading.
    unit_column
        The column that holds each reading's unit, if it is not called ``unit`` or the like.
    object_columns
        Columns of readings that are each an object. ``variables`` may then name their variable.
    attach
        Columns of numbers, such as a position, that become coordinates of the objects.
    keep
        The rows to read: ``{"flag": ["V", "A"]}``, or conditions such as ``"qc<=1"``.
    units
        The unit to convert a variable to, as in ``{"o3": "ppb"}``.
    level_column
        The values are quantiles, at the levels in this column.
    bin_columns
        The values are counts, in bins whose lower and upper edges (or only the upper) are here.
    cumulative, tail
        For histograms, as in ``from_histograms``.
    na_values
        Words and numbers that mean no reading, besides empty fields, ``NA`` and its kin.
        A dict, or a text such as ``"WVHT=99"``, gives them by column or variable.
    decimal, time_format, encoding
        Settle what text leaves open. ``decimal`` is ``"."`` or ``","``. ``time_format`` is
        ``"DMY"``, ``"MDY"``, ``"YMD"``, ``"excel"``, the unit of a count since 1970 (``"s"``,
        ``"ms"``, ``"us"``, ``"ns"``), or a ``strptime`` pattern for the columns joined by spaces.
    header
        False if the files have no row of names.
    sheet
        The sheets of a workbook to read, if several have the columns.
    skip_bad
        Pass over lines and values that cannot be read, with a warning that shows the first.
    storage_options
        fsspec options for URLs.
    progress
        Show a progress bar. The default shows one in a terminal or a notebook.

    Returns
    -------
    Quantile data sorted by its keys, with the readings of each cell in ``count``, and with what
    was read and skipped in ``attrs["ingest"]``. Files and Dask frames are checked now and give
    lazy data: write it with ``write_quantiles``, or each use reads them again.

    Examples
    --------
    >>> table = pd.DataFrame({"id": ["007", "7", "007"], "wind": [1.0, 5.0, 3.0]})
    >>> from_table(table, "id", "wind", levels=[0, 0.5, 1]).sel(object="007").values
    array([[1., 2., 3.]])
    """
    names = several(variables)
    if name_column is not None:
        names = tuple(map(str, names))
    elif object_columns is not None:
        names = names or ("value",)
    clock = Clock.parse(timezone, closed, is_used=window is not None or cycle is not None)
    layout = Layout(
        keys=several(object),
        time=several(time),
        variables=names,
        object_columns=several(object_columns),
        name=name_column,
        value=value_column,
        unit=unit_column,
        level=level_column,
        bins=several(bin_columns),
        cumulative=cumulative,
        tail=resolve_tail(tail),
        attach=several(attach),
        keep=parse_conditions(keep),
        windowing=Windowing.parse(window, clock, until),
        derivation=Derivation.parse(cycle, circular, difference, per, clock),
        duplicates=duplicates,
        units=wanted_units(units),
        spelling=Spelling(
            NaValues.parse(na_values), decimal, time_format, encoding, header, sheet, skip_bad
        ),
    )
    earlier = Earlier.open(after, storage_options)
    of_files = storage_options if after is None or is_paths(source) else None
    return read_table(source, layout, levels, min_count, of_files, progress, earlier)


def read_table(
    source: "pd.DataFrame | dd.DataFrame | Paths",
    layout: Layout,
    levels: int | ArrayLike | None,
    min_count: int,
    storage_options: StorageOptions,
    progress: bool | None,
    earlier: Earlier | None = None,
) -> xr.DataArray:
    """What ``from_table`` does, for a table that is described by a layout."""
    check_layout(layout)
    layout = replace(layout, continues=continues(earlier))
    limits.check_min_count(min_count)
    wanted = limits.checked_levels(limits.DEFAULT_LEVELS if levels is None else levels)

    def reducer_for(census: Census, reader: Reader) -> Reducer:
        bound = reader.layout
        found = review(census, bound, min_count, reader.text_keys)
        units = [common_unit(name, census.notes.units.get(name, {})) for name in found]
        recipe = bound.derivation.applied_to(found, units, bound.continues and not bound.variables)
        stored = None
        if earlier is not None and recipe.steps and bound.windowing is not None:
            recipe = earlier.with_stored_steps(recipe)
            windows = bound.windowing.window.before(census.windows.astype("M8[s]"))
            stored = earlier.last_totals(recipe, bound.key_names, windows)
        own = levels is None and layout.level is not None
        chosen = _own_levels(census) if own else wanted
        return Reducer(bound, recipe, chosen, min_count, stored)

    arrays: Sequence[Array]
    if isinstance(source, pd.DataFrame):
        reader = Reader(_bound_to_frame(source, layout, storage_options), False, {})
        readings, raw = reader.read(source, "The table", checking=True)
        raw.notes.settle()
        census = census_of(readings, raw, reader.layout)
        reducer = reducer_for(census, reader)
        readings = readings.named(reducer.recipe.sources)
        tally = reducer.tally(readings, None)
        arrays = reducer.with_steps(tally).reduce(readings, None)
    else:
        with Progress(progress) as bar:
            pieces, reader, notes = _pieces(source, layout, storage_options, bar)
            census = Census(Notes())
            if pieces:
                census, reader = graph.take_census(pieces, reader, bar)
            census.notes.add(notes)
            reducer = reducer_for(census, reader)
            arrays, tally = graph.reduce_lazily(pieces, census, reader, reducer, bar)
    census.notes.readings -= tally.skipped.total()
    census.notes.skipped += tally.skipped
    return _label(arrays, census, reducer.with_steps(tally), earlier is not None)


def _bound_to_frame(
    frame: "pd.DataFrame | dd.DataFrame", layout: Layout, storage_options: StorageOptions
) -> Layout:
    spelling = layout.spelling
    if (spelling.encoding, spelling.sheet, storage_options, spelling.header) != (*[None] * 3, True):
        raise InputError(
            "encoding, header, sheet and storage_options describe files. Omit them for a frame."
        )
    return bind(layout, {"The table": frame_header(frame)})


def _partitions(frame: "dd.DataFrame", layout: Layout) -> tuple[list[graph.NamedPiece], Layout]:
    """Only the wanted columns are computed, so a position gives way to its column's name."""
    header = frame_header(frame)
    places = layout.locate(header, "The table").columns
    names = {label: header.names[places[label]] for label in layout.selectors if label in places}
    used = [name for at, name in enumerate(frame.columns) if at in places.values()]
    pieces = [(part, f"Partition {at}") for at, part in enumerate(frame[used].to_delayed())]
    return pieces, replace(layout, selectors=layout.selectors | names)


def _pieces(
    source: "dd.DataFrame | Paths", layout: Layout, storage_options: StorageOptions, bar: Progress
) -> tuple[list[graph.NamedPiece], Reader, Notes]:
    """Return the pieces to read, their reader, and what planning them showed."""
    if dask.is_dask_collection(source) and hasattr(source, "columns"):
        frame = cast("dd.DataFrame", source)
        partitions, layout = _partitions(frame, _bound_to_frame(frame, layout, storage_options))
        return partitions, Reader(layout, False, {}), Notes()
    if not is_paths(source):
        raise InputError(
            "from_table takes a pandas or Dask DataFrame, or one or more paths; this "
            f"{type(source).__name__} is neither. For xarray data, use from_samples."
        )
    files = find_files(cast(Paths, source), storage_options)
    headers: dict[tuple[Column, ...], tuple[str, Header]] = {}
    if needs_headers(layout):
        for found in graph.scan_files(plan.read_headers, files, layout, bar):
            for name, header in found.items():
                headers.setdefault(header.names, (name, header))
        if not headers:
            raise InputError(f"{files[0].name} is empty, as are any other files. Check them.")
    layout = bind(layout, dict(headers.values()))
    pieces, notes = [], Notes()
    for planned, noted in graph.scan_files(plan.plan_file, files, layout, bar):
        pieces += planned
        notes.add(noted)
    text_keys = not all(isinstance(piece, ParquetPiece) for piece in pieces)
    return [(graph.node(p), p.file.name) for p in pieces], Reader(layout, text_keys, {}), notes


def _own_levels(census: Census) -> np.ndarray:
    if len(census.levels) > limits.MAX_LEVELS:
        raise InputError(
            f"The table has more than the limit of {limits.MAX_LEVELS:,} different levels. "
            "Choose the levels to read it at with --levels (levels=)."
        )
    return limits.checked_levels(census.levels)


def _coordinates(arrays: Sequence[Array], layout: Layout, zone: str) -> dict[str, xr.Variable]:
    """Name the keys, and after them the attached columns."""
    names = layout.key_names
    alone = len(names) == 1 and layout.windowing is None
    if alone and layout.keys == ("object",):
        names = ["object"]
    described: list[dict[str, object]] = [{GRID_AXIS: axis} for axis in range(len(names))]
    if layout.windowing is not None:
        described[-1] |= layout.windowing.attrs(zone)
    described += [{GRID_DIMS: names[:]} for _ in layout.attach]
    names += [key_name(name) for name in layout.attach]
    if len(set(names)) < len(names):
        raise InputError(f"Two of the coordinates {names} share a name. Rename one: 'new=old'.")
    triples = zip(names, arrays, described, strict=True)
    coords = {name: xr.Variable("object", array, attrs) for name, array, attrs in triples}
    return {"object": xr.Variable("object", arrays[0])} | coords if alone else coords


def _label(
    arrays: Sequence[Array], census: Census, reducer: Reducer, continued: bool
) -> xr.DataArray:
    quantiles, count, *along = arrays
    layout, recipe, notes = reducer.layout, reducer.recipe, census.notes
    ends = recipe.end_coords(along.pop(), continued) if recipe.steps else {}
    coords = recipe.variable_coords() | _coordinates(along, layout, notes.own_zone)
    q = quantile_array(
        quantiles,
        reducer.levels,
        recipe.names,
        coords | (ends if layout.windowing else {}),
        count=count if is_counted(census, layout) else None,
    )
    had = census.names if layout.is_long else census.columns
    found = [str(recipe.name(o)) for o in recipe.outputs if recipe.sources[o.source] in had]
    if not layout.variables or len(found) < len(recipe.outputs):
        q["variable"].encoding[FOUND] = found
    skipped = {reason: int(n) for reason, n in sorted(notes.skipped.items()) if n}
    q.attrs["ingest"] = {"rows": notes.rows, "readings": notes.readings, "skipped": skipped}
    return q
