"""One progress bar that follows the stages of a job."""

import logging
import sys
import time
import warnings
from typing import Any, Self

logger = logging.getLogger("daskwfcm")
# A bar that nobody asked for appears only once the job has run for this many seconds.
_PATIENCE = 0.5


def _someone_is_watching() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """A bar on standard error. ``show=None`` draws it in a terminal or a notebook only."""

    def __init__(self, show: bool | None = None) -> None:
        self._show = _someone_is_watching() if show is None else show
        self._due = time.monotonic() + (_PATIENCE if show is None else 0.0)
        self._bar: Any = None
        self._stage: dict[str, Any] = {}

    def stage(self, name: str, total: int, note: str = "", unit: str = "chunk") -> None:
        """Start counting ``total`` steps under a new name."""
        logger.debug("%s: %d %ss %s", name, total, unit, note)
        self._stage = {"desc": name, "total": total, "unit": unit, "postfix": note, "initial": 0}
        if self._bar is None:
            self.advance(0)
            return
        # A bar that began midway would go on subtracting those steps, and show a negative rate.
        self._bar.unit, self._bar.initial = unit, 0
        self._bar.set_description(name, refresh=False)
        self._bar.set_postfix_str(note, refresh=False)
        self._bar.reset(total)

    def advance(self, steps: int = 1) -> None:
        if self._bar is not None:
            self._bar.update(steps)
            return
        self._stage["initial"] = self._stage.get("initial", 0) + steps
        if self._show and time.monotonic() >= self._due:
            with warnings.catch_warnings():
                # Without ipywidgets, tqdm warns and then draws a text bar, which serves as well.
                warnings.filterwarnings("ignore", message="IProgress not found")
                from tqdm.auto import tqdm
            self._bar = tqdm(**self._stage, leave=False, dynamic_ncols=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
