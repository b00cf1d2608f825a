"""The histories of a batch of sensors, and the scale on which they are compared."""

from dataclasses import dataclass

import numpy as np

from daskwfcm.fleet import tuning
from daskwfcm.fleet.cells import NO_CELL
from daskwfcm.fleet.robust import mean, median, only, typical

LEVEL, SPREAD = 0, 1  # the two *parts* of a variable


@dataclass(frozen=True)
class Series:
    """S sensors in the L windows that each has sent. The fields of their cells are (S, P, L)."""

    traces: np.ndarray  # (S, L)
    real: np.ndarray  # (S, L) false where a shorter history is filled up with missing cells
    windows: np.ndarray  # (S, L)
    level: np.ndarray
    spread: np.ndarray
    count: np.ndarray
    zeros: np.ndarray
    distinct: np.ndarray
    signed: np.ndarray

    @classmethod
    def of(cls, traces: np.ndarray, lengths: np.ndarray) -> "Series":
        real = np.arange(traces.shape[1]) < lengths[:, None]

        def field(name: str) -> np.ndarray:
            values = np.where(real[..., None], traces["cells"][name], NO_CELL[name])
            return np.ascontiguousarray(values.swapaxes(1, 2), "f8" if name == "level" else "f4")

        names = ("level", "spread", "count", "zeros", "distinct", "signed")
        return cls(traces, real, traces["window"].astype(np.intp), *map(field, names))

    def until(self, stop: int) -> "Series":
        return Series(*(values[..., :stop] for values in vars(self).values()))

    @property
    def parts(self) -> np.ndarray:
        """(S, P, 2, L)."""
        return np.stack([self.level, self.spread], axis=2)


@dataclass(frozen=True)
class Scale:
    """Each sensor's own scale for parts (S, P, 2, L): asinh(x / knee), less an origin.

    It is even below the knee and logarithmic above. An *amount* is a variable that is never
    negative. Its knee lies below its usual size, so that a gain looks alike in all windows.
    """

    knee: np.ndarray
    origin: np.ndarray
    unit: np.ndarray  # the standard deviation of all the sensor's readings, on this scale
    amount: np.ndarray  # (S, P, 1)

    @classmethod
    def of(cls, series: Series, sound: np.ndarray) -> "Scale":
        """From the cells (S, P, L) that are ``sound``."""
        level, width = only(series.level, sound), typical(only(series.spread, sound))
        size, centre = typical(np.abs(level)), median(level)
        sd = np.maximum(np.hypot(typical(np.abs(level - centre)), width), tuning.ROUNDING * size)
        sd = np.where(sd > 0, sd, 1.0)
        amount = (mean(only(series.signed, sound)) < tuning.STRAY_NEGATIVES) & (size > 0)
        bend = np.where(amount, tuning.KNEE * size, 10 * np.maximum(sd, size))
        knee = np.stack([bend, np.maximum(width, 0.1 * sd)], axis=2)
        origin = np.stack([np.arcsinh(centre / bend), np.zeros_like(centre)], axis=2)
        unit = sd[:, :, None] / np.hypot(knee, np.stack([size, width], axis=2))
        return cls(knee, origin, unit.astype(np.float32), amount)

    def apply(self, parts: np.ndarray) -> np.ndarray:
        return (np.arcsinh(parts / self.knee) - self.origin).astype(np.float32)

    def undo(self, scaled: np.ndarray) -> np.ndarray:
        parts = np.sinh(scaled + self.origin) * self.knee
        never_negative = np.stack([self.amount, np.ones_like(self.amount)], axis=2)
        return np.where(never_negative, parts.clip(0), parts)
