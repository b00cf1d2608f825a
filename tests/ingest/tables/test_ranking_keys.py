"""Every way of numbering keys gives what Python's own sort gives."""

import bisect
import uuid

import numpy as np
import pyarrow as pa
import pytest

from daskwfcm.ingest.tables.keys import distinct, places_among

KEYS = {
    "padded numbers": lambda n: f"sensor-{n:06}",
    "ragged numbers": lambda n: f"s{n * 37}",
    "uuids": lambda n: str(uuid.uuid5(uuid.NAMESPACE_OID, str(n))),
    "a difference beyond the first bits": lambda n: (
        f"{uuid.uuid5(uuid.NAMESPACE_OID, str(n // 2))}{n}"
    ),
    "accents": lambda n: f"{'zéΩ京'[n % 4]}{n}",
    "zero bytes": lambda n: f"{n // 2}" + "\0" * (n % 2),
    "long": lambda n: f"{'x' * 70}{n}",
    "few": lambda n: "ab"[: n % 3],
    "dense integers": lambda n: n - 50,
    "sparse integers": lambda n: (n - 50) * 1_000_003,
    "huge integers": lambda n: (n - 2500) * 2**51,
}


@pytest.mark.parametrize("kind", KEYS)
@pytest.mark.parametrize("rows", [1, 1300, 9000])
def test_keys_are_numbered_in_sorted_order(kind, rows):
    given = [
        KEYS[kind](n) for n in np.random.default_rng(rows).integers(0, 5000, rows + 3).tolist()
    ]
    keys, codes = distinct([pa.array(given)[3:]])
    assert keys[0].to_pylist() == sorted(set(given[3:]))
    assert keys[0].take(codes).to_pylist() == given[3:]


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("count", [0, 1, 300])
@pytest.mark.parametrize("kind", KEYS)
def test_places_among_keys_are_those_of_bisect(kind, count, side):
    rng = np.random.default_rng(count)
    rows = [(KEYS[kind](n), day) for n, day in rng.integers(0, (40, 9), (400, 2)).tolist()]
    known = sorted(set(rows[:count]))
    table = pa.table(list(zip(*known, *rows, strict=True)), names=["id", "day"])
    found = places_among(table[: len(known)], table[len(known) :], side)
    assert found.tolist() == [getattr(bisect, f"bisect_{side}")(known, row) for row in rows]
