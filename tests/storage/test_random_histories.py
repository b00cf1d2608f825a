"""Random writes, failures and reads under awkward names, on a disk and on S3.

Changes are refused, cut short, held back and repeated. Those that were kept are delivered between
later writes, and in the middle of them.

DASKWFCM_TEST_HISTORIES sets the number of seeds.
"""

import os
import random
from contextlib import suppress
from functools import partial

import pytest
import xarray as xr

import daskwfcm as dw
from tests.storage.tools import Failure, amended, append, numbered, write

# Each name, taken as a pattern, matches some of the neighbours.
NAMES = ["run[1].zarr", "run?.zarr", "r*", "**", "é #1 %41+{a,b}.zarr", "[a-z]/run1.zarr"]
NEIGHBOURS = ["run1.zarr", "r", "run[1].zarr.bak", "a/run1.zarr", "é #1 A+a.zarr"]
FAILURES = ["once", "killed", "unanswered", "cut", "cut, killed", "held", "repeated"]
FAILURES += ["held, killed"] * 3
COORDINATES = ["x[1]", "x1", "x*", "c", "a b?#"]


class History:
    def __init__(self, place, seed):
        self.place, self.dice = place, random.Random(seed)
        self.names = self.dice.sample(NAMES, 1 + seed % 2)
        self.content = dict.fromkeys(self.names)
        self.network, self.delivered = random.Random(seed), 0
        self.readers, self.start, self.outcomes = [], 0, set()
        for name in NEIGHBOURS:
            for file in ("zarr.json", "quantiles/c/0/0/0"):
                place.put(f"{name}/{file}", name.encode())

    def open(self, name):
        with suppress(FileNotFoundError):
            try:
                return dw.open_quantiles(self.url(name), storage_options=self.place.options)
            except dw.StoreError as error:
                assert "is unfinished" in str(error)
        return None

    def url(self, name):
        return f"{self.place.root}/{name}"

    def others(self):
        own = tuple(f"{name}{end}" for name in self.names for end in ("/", ".daskwfcm-"))
        return {k: v for k, v in self.place.files().items() if not k.startswith(own)}

    def choose(self, name):
        """A change, and what the store holds after it."""
        old, options = self.content[name], {"storage_options": self.place.options}
        self.start += 100
        q = numbered(self.dice.randint(1, 22), self.start).drop_vars(["zero", "day"])
        if old is None or self.dice.random() < 0.4:
            extra = [self.dice.choice(COORDINATES)]
        else:
            extra = [name for name in old.coords if name in COORDINATES]
            again = self.dice.sample(list(old["object"].values), self.dice.choice([0, 1]))
            q = q.assign_coords(object=[*again, *q["object"].values[len(again) :]])
            q = q.assign_coords({c: ("object", q.values[:, 0, 0]) for c in extra})
            return lambda: append(q, self.url(name), replace=True, **options), amended(old, q)
        q = q.assign_coords({c: ("object", q.values[:, 0, 0]) for c in extra})
        return lambda: write(q, self.url(name), overwrite=True, **options), q

    def deliver(self, chance):
        """Deliver some of the changes that were kept. Any may come yet again."""
        for change in list(self.place.late):
            if self.network.random() < chance:
                change()
                self.delivered += 1
                if self.network.random() < 0.5:
                    self.place.late.remove(change)

    def check_all(self):
        for name, content in self.content.items():
            opened = self.open(name)
            assert opened is None if content is None else opened.compute().equals(content)

    def step(self, failure):
        name = self.dice.choice(self.names)
        old, before, delivered = self.content[name], self.others(), self.delivered
        change, new = self.choose(name)
        try:
            with self.place.failing(failure):
                change()
            allowed = [new]
        except dw.StoreError as error:
            assert failure.struck or (self.delivered > delivered and self.place.options is None)
            # A first write has nothing to leave unchanged, and may still have reached its end.
            allowed = [old] if "unchanged" in str(error) and old is not None else [old, new]
        opened = self.open(name)
        now = None if opened is None else opened.compute()
        assert any(now is q if now is None or q is None else now.equals(q) for q in allowed)
        self.outcomes.add("new" if now is not None and now.equals(new) else "old")
        self.content[name] = now
        assert self.others() == before
        if not failure.struck and self.delivered == delivered:
            assert not [path for path in self.place.files() if f"{name}.daskwfcm-" in path]
            plain = xr.open_zarr(self.url(name), storage_options=self.place.options, chunks=None)
            assert (plain["quantiles"].values == new.values).all()
        for lazy, values in self.dice.sample(self.readers, min(2, len(self.readers))):
            with suppress(dw.StoreError, dw.ClusterError):
                xr.testing.assert_equal(lazy.compute(), values)
        self.readers += [(opened, now)] * (now is not None)
        self.deliver(0.2)
        self.check_all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("DASKWFCM_TEST_HISTORIES", "1"))))
def test_a_store_is_always_whole_and_its_neighbours_are_untouched(place, seed):
    history, place.checks_copies = History(place, seed), seed % 4 < 2
    dice = history.dice
    for _ in range(40 if place.options is None else 12):
        step = dice.choice([10**6, dice.randrange(90), dice.randrange(40), dice.randrange(20)])
        chance = dice.choice([0, 0.02])
        history.step(Failure(step, dice.choice(FAILURES), partial(history.deliver, chance)))
    history.deliver(1)
    history.check_all()
    assert "new" in history.outcomes and history.delivered
