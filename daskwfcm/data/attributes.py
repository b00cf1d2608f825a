"""The names of the coordinates and attributes that ingest writes, and that all else reads."""

GRID_AXIS = "grid_axis"  # attribute of a coordinate along objects: its axis in ``to_grid``
DERIVED = "derived"  # coordinate along variables: how each was made from its readings
DESCRIPTIONS = ("units", "long_name")  # coordinates along variables
GRID_DIMS = "grid_dims"  # This attribute of a coordinate lists the keys that it depends on.
# Where the source and not the user decides which variables there are, the encoding of their
# coordinate lists them under this key. An append takes any others to be absent for the day.
FOUND = "daskwfcm_found"
# These coordinates say how each cell's total ended, so that the next window can go on from there:
# its last value, the time of that in seconds since 1970 and, if that value was a fall, from what.
ENDS = ("last_total", "last_total_time", "last_total_fell_from")
# The encoding of the first has this key if a store was asked for the totals before.
CONTINUED = "daskwfcm_continued"
