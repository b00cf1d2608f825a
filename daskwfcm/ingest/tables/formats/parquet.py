"""Pieces of tables whose columns have types: Parquet files and pandas frames."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING

import google_crc32c
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from daskwfcm.data.windows import TICK
from daskwfcm.ingest.columns import Header
from daskwfcm.ingest.files import File, changed
from daskwfcm.ingest.limits import BATCH_SIZE, RUN_BYTES
from daskwfcm.ingest.tables.keys import TEXT, is_text, letters, normalised, to_numpy
from daskwfcm.ingest.tables.layout import Layout, Places
from daskwfcm.ingest.tables.piece import Raw

if TYPE_CHECKING:
    import dask.dataframe as dd


@cache
def _know_pandas_types() -> None:
    """Arrow reads periods as plain counts until pandas has converted one of its own."""
    pa.array(pd.array([], "period[D]"))


@contextmanager
def open_parquet(file: File) -> Iterator[pyarrow.parquet.ParquetFile]:
    _know_pandas_types()
    with file.open("parquet") as stream:
        try:
            yield pyarrow.parquet.ParquetFile(stream, buffer_size=RUN_BYTES, pre_buffer=False)
        except (pa.ArrowInvalid, OSError) as error:
            if getattr(error, "errno", None):
                raise
            raise file.damaged("Parquet", error) from None


def _footer_checksum(parquet: pyarrow.parquet.ParquetFile) -> int:
    """The footer has the size and the extremes of every column of every row group."""
    sink = pa.BufferOutputStream()
    parquet.metadata.write_metadata_file(sink)
    return int(google_crc32c.value(sink.getvalue().to_pybytes()))


def _checksum(columns: list[pa.Array]) -> int:
    checksum = 0
    for column in columns:
        if is_text(column) and len(column):
            checksum = google_crc32c.extend(checksum, letters(column))
            column = pc.binary_length(column)
        if (values := to_numpy(column)).dtype.kind != "O":
            checksum = google_crc32c.extend(checksum, np.ascontiguousarray(values).view(np.uint8))
    return checksum


@dataclass(frozen=True)
class ParquetPiece:
    file: File
    places: Places
    footer: int  # This is the footer's checksum, which ties all pieces to one write of the file.
    groups: list[int]
    skip: int  # So many rows of those groups belong to earlier pieces.
    size: int
    row: int

    def share(self, layout: Layout) -> float:
        return self.size / layout.piece_rows

    def load(self, layout: Layout) -> Raw:
        batches, at, stop = [], 0, self.skip + self.size
        with open_parquet(self.file) as parquet:
            if _footer_checksum(parquet) != self.footer:
                raise changed(self.file.name)
            header = parquet.schema_arrow.names
            names = {label: header[place] for label, place in self.places.columns.items()}
            columns = list(dict.fromkeys(names.values()))
            for batch in parquet.iter_batches(BATCH_SIZE, self.groups, columns, use_threads=False):
                if at + len(batch) > self.skip:
                    batches.append(batch[max(self.skip - at, 0) : stop - at])
                at += len(batch)
                if at >= stop:
                    break
        table = pa.Table.from_batches(batches)
        found = {
            label: plain_column(table[name], label in layout.time, layout)
            for label, name in names.items()
        }
        raw = Raw(self.file.name, found, lambda row: f"row {self.row + row + 1}")
        raw.checksum = _checksum(list(found.values()))
        return raw.with_places(self.places)


def parquet_header(file: File) -> Header:
    with open_parquet(file) as parquet:
        return Header(parquet.schema_arrow.names)


def plan_parquet(file: File, layout: Layout) -> list[ParquetPiece]:
    """Join small row groups, and cut large ones."""
    with open_parquet(file) as parquet:
        places = layout.locate(Header(parquet.schema_arrow.names), file.name, file)
        sizes = [parquet.metadata.row_group(at).num_rows for at in range(parquet.num_row_groups)]
        footer = _footer_checksum(parquet)
    room = layout.piece_rows
    pieces: list[ParquetPiece] = []
    row = 0
    for group, size in enumerate(sizes):
        last = pieces[-1] if pieces else None
        if last and not last.skip and last.size + size <= room:
            pieces[-1] = replace(last, groups=[*last.groups, group], size=last.size + size)
        elif size:
            step = -(-size // max(1, round(size / room)))
            pieces += [
                ParquetPiece(
                    file, places, footer, [group], skip, min(step, size - skip), row + skip
                )
                for skip in range(0, size, step)
            ]
        row += size
    return pieces


def frame_header(frame: "pd.DataFrame | dd.DataFrame") -> Header:
    """The columns of a frame, followed by the named levels of its index."""
    levels = getattr(frame.index, "names", None) or [frame.index.name]
    named = (name for name in levels if name is not None and name not in frame.columns)
    return Header([*frame.columns, *named])


def _is_of_pandas(kind: pa.DataType) -> bool:
    return str(getattr(kind, "extension_name", "")).startswith("pandas.")


def _to_arrow(column: pd.Series | pd.Index) -> pa.Array:
    """Periods, intervals and values of mixed types become their texts."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return pa.array(column.to_numpy())
    with suppress(pa.ArrowException, OverflowError, TypeError):
        converted = pa.array(column, from_pandas=True)
        if not _is_of_pandas(getattr(converted.type, "value_type", converted.type)):
            return normalised(converted)
    texts = (None if gap else str(one) for one, gap in zip(column, pd.isna(column), strict=True))
    return pa.array(texts, TEXT)


def plain_column(
    column: pd.Series | pd.Index | pa.ChunkedArray, is_time: bool, layout: Layout
) -> pa.Array:
    """The column in a plain type. A period that is a time counts for the window of its start."""
    if isinstance(column, pa.ChunkedArray) and _is_of_pandas(column.type):
        column = pd.Series(column.type.to_pandas_dtype().__from_arrow__(column))
    if is_time and not isinstance(column, pa.ChunkedArray):
        if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype == object:
            column = pd.Index(np.asarray(column), tupleize_cols=False).infer_objects()
        if isinstance(column.dtype, pd.PeriodDtype):
            starts = pd.PeriodIndex(column).start_time.to_numpy().astype("M8[us]")
            is_alone = len(layout.time) == 1 and not layout.time_columns
            return pa.array(starts + TICK * (layout.clock.closed == "right" and is_alone))
    return normalised(column) if isinstance(column, pa.ChunkedArray) else _to_arrow(column)


def load_frame(frame: pd.DataFrame, layout: Layout, source: str) -> Raw:
    header, columns = frame_header(frame), {}
    places = layout.locate(header, source)
    for label, at in places.columns.items():
        own = at < frame.shape[1]
        column = frame.iloc[:, at] if own else frame.index.get_level_values(header.names[at])
        columns[label] = plain_column(column, label in layout.time, layout)
    return Raw(source, columns, lambda row: f"index {frame.index[row]}").with_places(places)
