"""One progress bar that follows the stages of a job."""

import logging
import sys
import warnings
from typing import Any, Self

logger = logging.getLogger("daskwfcm")


def _someone_is_watching() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """A bar on standard error. ``show=None`` draws it in a terminal or a notebook only."""

    def __init__(self, show: bool | None = None) -> None:
        self._show = _someone_is_watching() if show is None else show
        self._bar: Any = None

    def stage(self, name: str, total: int, note: str = "", unit: str = "chunk") -> None:
        """Start counting ``total`` steps under a new name."""
        logger.debug("%s: %d %ss %s", name, total, unit, note)
        if not self._show:
            return
        if self._bar is None:
            with warnings.catch_warnings():
                # Without ipywidgets, tqdm warns and then draws a text bar, which serves as well.
                warnings.filterwarnings("ignore", message="IProgress not found")
                from tqdm.auto import tqdm
            self._bar = tqdm(desc=name, total=total, unit=unit, leave=False, dynamic_ncols=True)
        self._bar.unit = unit
        self._bar.set_description(name, refresh=False)
        self._bar.set_postfix_str(note, refresh=False)
        self._bar.reset(total)

    def advance(self, steps: int = 1) -> None:
        if self._bar is not None:
            self._bar.update(steps)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
