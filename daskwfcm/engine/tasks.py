"""The callables that run on workers. They import no library but NumPy."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from importlib.resources import files
from importlib.resources.abc import Traversable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

import daskwfcm
from daskwfcm.errors import ClusterError

if TYPE_CHECKING:
    from dask.array import Array
    from dask.delayed import Delayed

Lazy: TypeAlias = "Array | Delayed"
SAME_RELEASE = "Install the same release on the scheduler and on every worker, then restart them."


def _sources(folder: Traversable) -> Iterator[bytes]:
    """The text of every module, with the same line ends on every platform."""
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.removesuffix(".py").isidentifier():  # An editor's spare copies are not.
            if entry.is_dir():
                yield from _sources(entry)
            elif entry.name.endswith(".py"):
                yield entry.read_bytes().replace(b"\r\n", b"\n")


# This is taken on import, since an upgrade may change the files under a running process.
_FINGERPRINT = hashlib.sha256(b"\0".join(_sources(files("daskwfcm")))).hexdigest()[:8]


def release() -> str:
    """The version and a fingerprint of the source, which tells apart two states of one version."""
    return f"{daskwfcm.__version__}+{_FINGERPRINT}"


def require_release(wanted: str) -> None:
    if wanted != release():
        raise ClusterError(
            f"The package daskwfcm has release {release()}, not {wanted}, on a worker. "
            f"{SAME_RELEASE}"
        )


class Boxed:
    """A value that Dask passes on as it is, without searching it for tasks or keys."""

    def __init__(self, value: object) -> None:
        self.value = value


def as_numpy(array: object) -> np.ndarray:
    """A plain array. Masked values become NaN, and so masked integers become floats."""
    if not isinstance(array, np.ma.MaskedArray):
        return np.asarray(array)
    return np.ma.filled(array.astype(float) if array.dtype.kind in "iub" else array, np.nan)


def _as_block(value: object, ndim: int) -> np.ndarray:
    block = np.empty((1,) * ndim, object)
    block[(0,) * ndim] = value
    return block


@dataclass(frozen=True)
class Call:
    """Call ``function(start, *block, argument)``, and shape its result as a Dask block."""

    function: Callable[..., Any]
    present: tuple[bool, ...]
    ndim: int
    boxed: bool
    # A user may compute a lazy result on any cluster, so each task checks its worker too.
    release: str = field(default_factory=release)

    def __call__(self, argument: Boxed, start: np.ndarray, *arrays: object) -> np.ndarray:
        require_release(self.release)
        given = iter(arrays)
        block = [as_numpy(next(given)) if present else None for present in self.present]
        result = self.function(int(start[0]), *block, argument.value)
        if self.boxed:
            return _as_block(result, self.ndim)
        return result.reshape(result.shape + (1,) * (self.ndim - result.ndim))


@dataclass(frozen=True)
class MergeCall:
    """Call ``merge(parts, argument)``, and box its result as a Dask block."""

    merge: Callable[[list[Any], Any], Any]

    def __call__(self, parts: np.ndarray, argument: Boxed) -> np.ndarray:
        return _as_block(self.merge(list(parts.ravel()), argument.value), parts.ndim)
