"""Quantile data from tables: data frames, and files of rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import dask
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed
from numpy.typing import ArrayLike

from daskwfcm.data.attributes import CONTINUED, ENDS, FOUND, GRID_AXIS, GRID_DIMS
from daskwfcm.data.record import Record
from daskwfcm.engine.blocks import Array
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import InputError
from daskwfcm.ingest import limits
from daskwfcm.ingest.columns import Column, Header, several
from daskwfcm.ingest.files import Paths, StorageOptions, find_files, is_paths
from daskwfcm.ingest.options import TableOptions, with_keywords
from daskwfcm.ingest.previous_store import Earlier, continues
from daskwfcm.ingest.request import NaValues, common_unit
from daskwfcm.ingest.result import key_name, quantile_array
from daskwfcm.ingest.tables import graph
from daskwfcm.ingest.tables.clock_changes import shows_local_clock
from daskwfcm.ingest.tables.first_read import Census, census_of, is_counted, review
from daskwfcm.ingest.tables.formats import plan
from daskwfcm.ingest.tables.formats.parquet import ParquetPiece, frame_header
from daskwfcm.ingest.tables.layout import Layout, Spelling
from daskwfcm.ingest.tables.match_columns import bind, check_layout, needs_headers
from daskwfcm.ingest.tables.piece import Notes
from daskwfcm.ingest.tables.readings import Readings
from daskwfcm.ingest.tables.reduce import Reducer
from daskwfcm.ingest.tables.rows import Reader

if TYPE_CHECKING:
    import dask.dataframe as dd


@with_keywords(TableOptions)
def from_table(
    source: "pd.DataFrame | dd.DataFrame | Paths", options: TableOptions
) -> xr.DataArray:
    """Take exact quantiles of the readings of each object in a table, in any order of rows.

    A column is given by its name, its position (``"#3"``, from 1) or a pattern (``"Temp*"``), and
    can be renamed (``"temp=Temp*"``).

    Parameters
    ----------
    source : DataFrame, path or list of paths
        A pandas or Dask DataFrame, or paths, folders, globs and URLs of files: delimited text,
        Parquet, JSON Lines or workbooks.
    {options}

    Returns
    -------
    DataArray
        Quantile data sorted by its keys, with the readings of each cell in ``count``, and with
        what was read and skipped in ``attrs["ingest"]``. Files and Dask frames are checked now
        and give lazy data: write it with ``write_quantiles``, or each use reads them again.

    Examples
    --------
    >>> import pandas as pd, daskwfcm as dw
    >>> table = pd.DataFrame({"id": ["007", "7", "007"], "wind": [1.0, 5.0, 3.0]})
    >>> dw.from_table(table, "id", "wind", levels=[0, 0.5, 1]).sel(object="007").values
    array([[1., 2., 3.]])
    """
    layout = Layout.of(
        options,
        time=several(options.time),
        object_columns=several(options.object_columns),
        time_columns=several(options.time_columns),
        name=options.name_column,
        value=options.value_column,
        unit=options.unit_column,
        level=options.level_column,
        attach=several(options.attach),
        spelling=Spelling(
            NaValues.parse(options.na_values),
            options.decimal,
            options.time_format,
            options.encoding,
            options.header,
            options.sheet,
            options.skip_bad,
        ),
    )
    if layout.is_long:
        layout = replace(layout, variables=tuple(map(str, layout.variables)))
    elif layout.melted and not layout.variables:
        layout = replace(layout, variables=("value",))
    earlier = Earlier.open(options.after, options.storage_options)
    of_files = options.storage_options if options.after is None or is_paths(source) else None
    return read_table(
        source, layout, options.levels, options.min_count, of_files, options.progress, earlier
    )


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
    wanted = limits.checked_levels(limits.DEFAULT_LEVELS if levels is None else levels)

    def reducer_for(census: Census, reader: Reader) -> Reducer:
        bound = reader.layout
        found = review(census, bound, min_count, reader.text_keys)
        units = [common_unit(name, census.notes.units.get(name, {})) for name in found]
        recipe = bound.derivation.applied_to(found, units, bound.continues and not bound.variables)
        stored = None
        if earlier is not None and recipe.totals and bound.windowing is not None:
            recipe = earlier.with_stored_intervals(recipe)
            windows = bound.windowing.window.before(census.windows.astype("M8[s]"))
            stored = earlier.last_totals(recipe, bound.key_names, windows)
        own = levels is None and layout.level is not None
        chosen = _own_levels(census) if own else wanted
        return Reducer(bound, recipe, chosen, min_count, stored)

    arrays: Sequence[Array]
    with Progress(progress if not isinstance(source, pd.DataFrame) else False) as bar:
        census, reader, rows = _first_read(source, layout, storage_options, bar)
        if shows_local_clock(census.notes, layout):
            local = replace(layout, is_local=True)
            census, reader, rows = _first_read(source, local, storage_options, bar)
        reducer = reducer_for(census, reader)
        if isinstance(rows, Readings):
            limits.check_result(len(rows.keys), len(reducer.recipe.outputs), len(reducer.levels))
            readings = rows.named(reducer.recipe.sources)
            tally = reducer.tally(readings, None)
            arrays = reducer.with_intervals(tally).reduce(readings, None)
        else:
            arrays, tally = graph.reduce_lazily(rows, census, reader, reducer, bar)
    census.notes.readings -= tally.skipped.total()
    census.notes.skipped += tally.skipped
    return _label(arrays, census, reducer.with_intervals(tally), earlier is not None)


def _first_read(
    source: "pd.DataFrame | dd.DataFrame | Paths",
    layout: Layout,
    storage_options: StorageOptions,
    bar: Progress,
) -> tuple[Census, Reader, Readings | list[Delayed]]:
    """Check the table. A frame gives its readings, and other sources the pieces to read again."""
    if isinstance(source, pd.DataFrame):
        reader = Reader(_bound_to_frame(source, layout, storage_options), False, {})
        readings, raw = reader.read(source, "The table", checking=True)
        raw.notes.settle()
        return census_of(readings, raw, reader.layout), reader, readings
    pieces, reader, notes = _pieces(source, layout, storage_options, bar)
    census = Census(Notes())
    if pieces:
        census, reader = graph.take_census(pieces, reader, bar)
    census.notes.add(notes)
    return census, reader, pieces


def _bound_to_frame(
    frame: "pd.DataFrame | dd.DataFrame", layout: Layout, storage_options: StorageOptions
) -> Layout:
    spelling = layout.spelling
    if (spelling.encoding, spelling.sheet, storage_options, spelling.header) != (*[None] * 3, True):
        raise InputError(
            "encoding, header, sheet and storage_options describe files. Omit them for a frame."
        )
    return bind(layout, {"The table": frame_header(frame)})


def _partitions(frame: "dd.DataFrame", layout: Layout) -> tuple[list[Delayed], Layout]:
    """Only the wanted columns are computed, so a position gives way to its column's name."""
    header = frame_header(frame)
    places = layout.locate(header, "The table").columns
    names = {label: header.names[places[label]] for label in layout.selectors if label in places}
    used = [name for at, name in enumerate(frame.columns) if at in places.values()]
    pieces = [graph.partition(part, at) for at, part in enumerate(frame[used].to_delayed())]
    return pieces, replace(layout, selectors=layout.selectors | names)


def _pieces(
    source: "dd.DataFrame | Paths", layout: Layout, storage_options: StorageOptions, bar: Progress
) -> tuple[list[Delayed], Reader, Notes]:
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
    return graph.in_tasks(pieces, layout), Reader(layout, text_keys, {}), notes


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
    ends = recipe.end_coords(along.pop()) if recipe.totals else {}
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
        q.attrs[FOUND] = found
    if continued and ENDS[0] in q.coords:
        q.attrs[CONTINUED] = 1
    skipped = {reason: int(n) for reason, n in sorted(notes.skipped.items()) if n}
    q.attrs["ingest"] = Record.of(
        {"rows": notes.rows, "readings": notes.readings, "skipped": skipped}
    )
    return q
