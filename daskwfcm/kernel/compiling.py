"""The decorators that compile the loops."""

import logging
from collections.abc import Callable
from typing import Any

import numba

logger = logging.getLogger("daskwfcm")


def compiled(function: Callable[..., object]) -> Any:
    """Compile on first use, serial and without the GIL, with a cache on disk where possible."""
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy")(function)
    # No folder may be writable. The cache also stands on private parts of Numba, which any of its
    # releases may rename, so even importing it can fail in any way.
    try:
        from daskwfcm.kernel.machine_code import MachineCodeCache

        dispatcher._cache = MachineCodeCache(function)
    except Exception as error:
        logger.info("%s is compiled without a cache: %r", function.__name__, error)
    return dispatcher


# The machine code of these two kinds of function is cached as part of their caller's.
linked: Any = numba.njit(error_model="numpy")
inlined: Any = numba.njit(inline="always", error_model="numpy")
