"""The words that options take. Type hints, checks and flags all follow from these."""

from typing import Literal

Auto = Literal["auto"]
Weighting = Literal[
    "none",
    "variable",
    "component",
    "cluster-variable",
    "cluster-component",
    "joint",
    "cluster-joint",
]
Constraint = Literal["product", "sum"]
Seeding = Literal["k-means++", "random"]
Algorithm = Literal["auto", "plain"]
Missing = Literal["raise", "drop", "partial"]

Closed = Literal["left", "right"]
StampClock = Literal["utc", "local"]
Duplicates = Literal["warn", "drop", "keep"]
DecimalMark = Literal[".", ","]
Reference = Literal["own", "peers"]
