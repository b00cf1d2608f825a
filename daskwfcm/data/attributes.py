"""The names of the coordinates and attributes that ingest writes, and that all else reads."""

# These coordinates lie along the variables. The last says how each was made from its readings.
DESCRIPTIONS = ("units", "long_name")
DERIVED = "derived"
# These coordinates say how each cell's total ended, so that the next window can go on from there:
# its last value, the time of that in seconds since 1970 and, if that value was a fall, from what.
ENDS = ("last_total", "last_total_time", "last_total_fell_from")

# These are attributes of the coordinates along objects.
GRID_AXIS = "grid_axis"  # A key has its axis in ``to_grid``.
# Each key also has the names of all, as JSON: xarray copies attributes to what is computed from a
# coordinate, and drops them from one that is assigned anew.
GRID_KEYS = "grid_keys"
GRID_DIMS = "grid_dims"  # Any other coordinate lists the keys that it depends on.
# The times at which windows start say which windows those are.
WINDOW, WINDOW_ZONE, WINDOW_CLOSED = "window", "window_timezone", "window_closed"

# These are attributes of the quantiles. Where the source and not the user decides which variables
# there are, the first lists them, and an append takes any others to be absent for the day.
FOUND = "variables_found"
CONTINUED = "totals_continued"  # This is 1 if a store was asked for the totals before.

# This attribute of memberships has the clusters' names, in the order of their numbers.
CLUSTER_NAMES = "cluster_names"
