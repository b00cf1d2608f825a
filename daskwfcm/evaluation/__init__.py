"""Judge, compare, describe and choose clusterings."""
