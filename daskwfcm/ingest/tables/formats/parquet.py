"""Pieces of tables whose columns have types: Parquet files and pandas frames."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import google_crc32c
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from daskwfcm.ingest.columns import Header
from daskwfcm.ingest.files import File, changed
from daskwfcm.ingest.limits import BATCH_SIZE, RUN_BYTES
from daskwfcm.ingest.tables.keys import is_text, letters, normalised, to_numpy
from daskwfcm.ingest.tables.layout import Layout, Places
from daskwfcm.ingest.tables.piece import Raw

if TYPE_CHECKING:
    import dask.dataframe as dd


@contextmanager
def open_parquet(file: File) -> Iterator[pyarrow.parquet.ParquetFile]:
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

    def load(self, layout: Layout) -> Raw:  # noqa: ARG002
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
        found = {label: normalised(table[name]) for label, name in names.items()}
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


def _to_arrow(column: pd.Series | pd.Index) -> pa.Array:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return pa.array(column.to_numpy())
    if isinstance(column.dtype, pd.PeriodDtype | pd.IntervalDtype):
        column = column.astype("string")
    try:
        return normalised(pa.array(column, from_pandas=True))
    except (pa.ArrowInvalid, pa.ArrowTypeError, OverflowError):  # The types are mixed.
        return normalised(pa.array(column.astype("string")))


def load_frame(frame: pd.DataFrame, layout: Layout, source: str) -> Raw:
    header, columns = frame_header(frame), {}
    places = layout.locate(header, source)
    for label, at in places.columns.items():
        own = at < frame.shape[1]
        columns[label] = _to_arrow(
            frame.iloc[:, at] if own else frame.index.get_level_values(header.names[at])
        )
    return Raw(source, columns, lambda row: f"index {frame.index[row]}").with_places(places)
