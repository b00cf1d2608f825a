"""How odd each window is, and what is odd about it, from how far it lies from what was expected."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from daskwfcm.fleet import robust, tuning
from daskwfcm.fleet.expectation import Expectation, expect
from daskwfcm.fleet.panel import Panel
from daskwfcm.fleet.robust import earlier, filled, median, only, total
from daskwfcm.fleet.series import LEVEL, SPREAD, Series


@dataclass(frozen=True)
class Judgement:
    """Evidence is a log likelihood ratio against a sound sensor, and 0 where nothing is known."""

    expected: np.ndarray  # (S, P, 2, L) in the user's units
    count: np.ndarray  # (S, P, L) the readings that were expected
    flat: np.ndarray  # (S, P, L) the evidence that a variable is dead or stuck, or else 0
    shifted: np.ndarray  # (S, 4, P, L) that it is too high, too low, noisier and quieter
    score: np.ndarray  # (S, L)


def _precision(z: np.ndarray, ordinary: np.ndarray) -> np.ndarray:
    """(S, F, F) the inverse of the shrunken correlations of z (S, F, L), where it is ordinary."""
    sample = z[..., : ordinary.shape[-1]] * ordinary
    size = np.linalg.norm(sample, axis=1, keepdims=True)
    size = only(size, size > 0)
    sample *= filled(tuning.ODD * median(size) / size).clip(None, 1)
    sample /= np.linalg.norm(sample, axis=2, keepdims=True) + 1e-3
    share = (1 - tuning.SHRINKAGE - z.shape[1] / robust.count(size)).clip(0).astype(np.float32)
    correlation = share * (sample @ sample.swapaxes(1, 2))
    correlation[:, range(z.shape[1]), range(z.shape[1])] = 1
    return np.linalg.inv(correlation)


def _beside_the_others(z: np.ndarray, ordinary: np.ndarray) -> np.ndarray:
    """(S, P, L) each variable's z, less what the ordinary z of the other variables explain."""
    precision, cut = _precision(z, ordinary), z.clip(-tuning.ODD, tuning.ODD)
    diagonal = np.einsum("spp->sp", precision)[..., None]
    left = (z - cut + precision @ cut / diagonal) * np.sqrt(diagonal)
    return np.sign(z) * (np.sign(z) * left).clip(0, 2 * np.abs(z))


def _around(values: np.ndarray, keep: float, causal: bool, own: bool = False) -> np.ndarray:
    """A fading mean of the windows before each, and unless ``causal``, of those after it too."""

    def before(series: np.ndarray) -> np.ndarray:
        means = lfilter(np.array([1 - keep], "f4"), np.array([1, -keep], "f4"), series)
        return means if own else earlier(means, 0)

    return before(values) if causal else (before(values) + before(values[..., ::-1])[..., ::-1]) / 2


def _unrest(z: np.ndarray, past: int, causal: bool) -> np.ndarray:
    """How much z jumps between the windows around each, against its habit. A shift adds little."""
    jumps = np.abs(z - earlier(z))
    jumps = (jumps / median(jumps[..., :past])).clip(0, 4)
    excess = filled(jumps / robust.mean(jumps[..., :past]) - 1)
    return (1 + _around(excess, tuning.UNREST_KEPT, causal)).clip(tuning.CALMEST)


def _evidence(z: np.ndarray) -> np.ndarray:
    """For a shift upwards. Beyond the shift that is sought, z counts less, as tails are heavy."""
    sought = tuning.SOUGHT_SHIFT
    bent = np.minimum(z, sought + tuning.TAIL_SLOPE * (z - sought))
    return (sought * (bent - sought / 2)).clip(-tuning.MOST_AGAINST)


def _judged(found: Expectation, past: int, causal: bool) -> Judgement:
    z = filled(found.z).clip(-tuning.LARGEST_Z, tuning.LARGEST_Z)
    ordinary = ~(found.flat | (found.outage > 0)).any(axis=1, keepdims=True)[..., :past]
    level, spread = (
        _beside_the_others(z[:, :, k] * ~found.flat, ordinary) for k in (LEVEL, SPREAD)
    )
    # A gain moves the spread along with the level, and is told once.
    along = (z[:, :, LEVEL] * np.sign(spread) - 1).clip(0)
    spread = np.sign(spread) * (np.abs(spread) - along).clip(0)
    alone = np.stack([level / _unrest(found.z[:, :, LEVEL], past, causal), spread], axis=1)

    # Windows count less if they resemble their neighbours, or if little has been learnt so far.
    calm = (alone * (np.abs(alone) < tuning.ODD))[..., :past]
    resemblance = filled(total(calm[..., 1:] * calm[..., :-1]) / total(calm**2))
    resemblance = resemblance.clip(0, tuning.MOST_CORRELATION)
    known = np.isfinite(found.z).swapaxes(1, 2)
    learnt = total(known[..., :past]).astype(np.float32)
    worth = (1 - resemblance) / (1 + resemblance) * learnt / (learnt + tuning.HALF_LEARNT) * known
    worth /= np.float32(
        1 + np.log(z.shape[1]) / tuning.NEEDED_EVIDENCE
    )  # Each variable is a chance.
    shifted = np.stack([_evidence(s * alone[:, k]) for k in (LEVEL, SPREAD) for s in (1, -1)], 1)
    worth = worth.repeat(2, axis=1)
    # A window that is plainly ordinary always counts, so that an episode ends with its fault.
    plain = (shifted <= -tuning.MOST_AGAINST) & (worth > 0)
    shifted *= np.maximum(worth, plain * np.float32(tuning.PLAIN_WORTH))
    outage = found.outage.clip(None, tuning.LARGEST_Z)
    shifted[:, 1] = np.where(
        outage > 0, np.maximum(shifted[:, 1], _evidence(outage)), shifted[:, 1]
    )
    # Readings at a limit of detection are flat too. They are stuck if they are also far too low.
    plainly = ~found.at_limit | (z[:, :, LEVEL] < -tuning.PLAINLY)
    flat = found.flat * np.where(plainly, tuning.FLAT_EVIDENCE, tuning.LIMIT_EVIDENCE)

    parts = z.reshape(len(z), -1, z.shape[-1])
    distance = np.sqrt((parts * (_precision(parts, ordinary) @ parts)).sum(axis=1).clip(0))
    score = distance + tuning.FLAT_SCORE * flat.max(axis=1) + outage.clip(None, 10).max(axis=1)
    neighbours = _around(score.clip(None, 10), 0.0, causal)
    lasting = np.abs(_around(alone.clip(-5, 5), 0.5, causal, own=True)).max(axis=(1, 2))
    score += tuning.CONTEXT * (neighbours + lasting) * known.any(axis=(1, 2))
    return Judgement(found.scale.undo(found.expected), found.count, flat, shifted, score)


def _stages(length: int) -> Iterator[tuple[int, int]]:
    """What is learnt from the windows before the first number judges those up to the second."""
    past = tuning.LEAST_PAST
    while past < length:
        stop = min(int(past * tuning.GROWTH) + 1, length)
        yield past, stop
        past = stop


def stage_start(row: int) -> int:
    """The first of the windows that a causal run judges together with this one."""
    return max((past for past, _ in _stages(row + 1)), default=0)


def judge(series: Series, panel: Panel, causal: bool, first: int = 0) -> Judgement:
    """If ``causal``, what is said of a window depends on no later one, and starts at ``first``."""
    sensors, variables, length = series.level.shape
    with np.errstate(all="ignore"):
        if not causal:
            return _judged(expect(series, panel, length), length, causal)
        whole = Judgement(
            np.full((sensors, variables, 2, length), np.nan),
            np.full(series.level.shape, np.nan, np.float32),
            np.zeros(series.level.shape),
            np.zeros((sensors, 4, variables, length), np.float32),
            np.zeros((sensors, length)),
        )
        for past, stop in (stage for stage in _stages(length) if stage[1] > first):
            stage = _judged(expect(series.until(stop), panel, past), past, causal)
            for name, values in vars(stage).items():
                getattr(whole, name)[..., past:stop] = values[..., past:]
    return whole
