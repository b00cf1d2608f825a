"""The limits and tuning numbers of ingest, and the checks on options that all sources share."""

import numpy as np
import psutil
from dask.utils import format_bytes
from numpy.typing import ArrayLike

from daskwfcm.data.levels import resolve_levels
from daskwfcm.errors import InputError, counted

MAX_LEVELS = 10_000
MAX_VARIABLES = 10_000
MAX_LINE_BYTES = 4 * 2**20
MAX_READINGS = 500_000_000  # This counts one object's readings over all its variables.
MAX_ARRAY_VALUES = 10**13  # This is for one array of a NetCDF file or a zarr store.
MAX_AXIS_LABELS = 10**8  # The labels of a dimension are held in memory.
MAX_CHUNK_BYTES = 2**32  # A stored chunk is unpacked whole.
MAX_REGISTER_BYTES = 2**28  # A table about the objects is held whole. This counts it unpacked.
MAX_PREVIEW_COLUMNS = 20_000
# A sheet is held whole, with the empty cells up to its last. Beyond the smaller of these sizes,
# a tenth of its cells must be filled.
MAX_SHEET_CELLS, MAX_SPARSE_SHEET_CELLS = 50_000_000, 5_000_000
MAX_SHEET_BYTES = 2**31  # This is for each part of a workbook, unpacked.
HEADER_LINES = 1000  # A header stands within this many lines, and a footer has no more.
DEFAULT_LEVELS = 32

# What one task should hold. Sorting needs about four times as much while it runs.
CHUNK_BYTES = 32 * 2**20
# This many values are handled at a time, so that temporary arrays stay in the processor's cache.
TILE_VALUES = 2**16
# Differences and steps need about this many times as much, so their tasks take fewer readings.
DIFFERENCE_ROOM = 4
# Text is read in runs of this size: the first for the header, and the rest to find row ends.
HEAD_BYTES = 2**18
RUN_BYTES = 2**20
# Rows are gathered in Python, or taken from Parquet, in batches of about this many.
BATCH_SIZE = 2**18
# Small files share a task: up to so many, and to this share of a full piece, as long as that leaves
# this many tasks.
FILES_IN_TASK, SHARE_OF_TASK, FEWEST_TASKS = 256, 0.25, 16
# Small results are merged in a tree with this many branches at each node.
FAN_IN = 8
# No piece has this many rows, so only a frame in memory has its keys hashed by several threads.
THREADED_ROWS = 2**23
# Text keys are sorted, not hashed, if over half of this many differ: a hash table would be large.
PROBED_KEYS = 2048
# Below this size, an archive that Dask rechunks in memory is not worth a warning.
SMALL_ARCHIVE_BYTES = 2**28

# The first read of a table keeps all its keys, up to this many and this size, with their counts.
# That spares a read to count the objects. Merging this many such sets takes about 350 MiB.
SAMPLE_KEYS, SAMPLE_BYTES, KEYS_FAN_IN = 2**21, 2**25, 4
# A cluster merges those sets in pairs, which needs this many bytes for each thread of a worker.
WORKERS_KEYS_FAN_IN, MEMORY_FOR_ALL_KEYS = 2, 2**30
# Smaller workers keep only this many. Of more keys than are kept, a sample of this size cuts the
# objects into parts of equal size.
FEW_KEYS = 2**18
# An object with this many rows is kept in that sample in any case, as it may fill a part.
HEAVY_ROWS = 10_000
# Repeated times are sought among this many rows. An overlap of 1 row in 25,000 is then found
# 99 times in 100, whatever the size of the table.
SAMPLE_ROWS = 2**17
# A variable's units are remembered up to this number, which is enough for a message.
MAX_UNITS = 8

# Sentinels are sought among this many distinct values at each end of a variable.
EXTREME_VALUES = 12
# This many of them may stand together beyond the readings, as -9999, -8888 and -7777 do.
STACKED_SENTINELS = 3
# A value lies apart if the gap to the rest is so many times the steps between the next values,
# and so many times the range of the rest. A value that is spelled like a sentinel needs less.
NEIGHBOURS = 4
TELLTALE_STEPS, TELLTALE_RANGES = 8, 0.1
ORDINARY_STEPS, ORDINARY_RANGES = 20, 2.0
# If a valid range rules out more than this share of varied readings, the range itself is in doubt.
DOUBTFUL_INVALID_SHARE = 0.1

# Two coordinates differ only by rounding if they are within both of these shares, of the step of
# their axis and of its largest value. That covers float32, and degrees written to four decimals.
ROUNDING_OF_STEP, ROUNDING_OF_SIZE = 0.01, 1e-5

# `daskwfcm info` judges columns by this many rows, and tries its proposal on up to this much text.
PREVIEW_ROWS = 5000
TRIAL_BYTES, TRIAL_FILES = 64 * 2**20, 500
# It looks for a window that gives an object this many readings, and for this many objects.
AMPLE_READINGS, FEWEST_READINGS = 20, 3
AMPLE_OBJECTS, FEWEST_OBJECTS = 20, 4


def checked_levels(levels: int | ArrayLike) -> np.ndarray:
    """Resolve the levels, and refuse too many before anything is allocated."""
    count = levels if isinstance(levels, int | np.integer) else np.size(levels)
    if count > MAX_LEVELS:
        raise InputError(
            f"{count:,} quantile levels are more than the limit of {MAX_LEVELS:,}. "
            "Ask for fewer; 32 suit most data."
        )
    return resolve_levels(levels)


def check_variables(count: int) -> None:
    if count > MAX_VARIABLES:
        raise InputError(
            f"{count:,} variables are more than the limit of {MAX_VARIABLES:,}. Choose the ones "
            "to cluster by, and check that objects or readings were not taken for variables."
        )
    if count == 0:
        raise InputError("The input has no variables. Give at least one.")


def check_readings(count: int, which: str) -> None:
    if count > MAX_READINGS:
        raise InputError(
            f"{which} has {count:,} readings, more than the limit of {MAX_READINGS:,} for one "
            "object. Cut it into windows (--window, window=), or take fewer variables at a time."
        )


def check_result(objects: int, variables: int, levels: int) -> None:
    """Refuse quantiles that are to be made in memory, and could not fit there."""
    size, memory = 8 * objects * variables * levels, psutil.virtual_memory().total
    if size > memory // 2:
        raise InputError(
            f"{objects:,} objects of {counted(variables, 'variable')} at {levels:,} levels take "
            f"{format_bytes(size)}, more than the limit of half the memory. Ask for fewer levels, "
            "or give files or Dask data, whose quantiles are made in parts."
        )


def check_cells(rows: int, columns: int, where: str) -> None:
    """Refuse a table that is to be held whole, and is larger than a sheet may be."""
    if rows * columns > MAX_SHEET_CELLS:
        raise InputError(
            f"{where} has {rows:,} rows of {columns:,} fields, more than the limit of "
            f"{MAX_SHEET_CELLS:,} cells for a table in memory. Check it, or keep fewer fields."
        )


def check_min_count(min_count: int) -> None:
    if not isinstance(min_count, int | np.integer) or min_count < 1:
        raise InputError(f"min_count={min_count!r}: give a whole number of at least 1.")
