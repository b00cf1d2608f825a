"""Warnings that name the option which would settle them."""

import sys
import uuid
from dataclasses import dataclass, field

from daskwfcm.errors import DataWarning, warn


def advise(message: str, flag: str, value: str) -> None:
    """Warn of what one flag settles. ``daskwfcm info`` adds that flag to what it proposes."""
    advice = DataWarning(message)
    vars(advice).update(flag=flag, value=value)
    warn(advice)  # type: ignore[arg-type]  # Python's warnings take an instance for a message.


_said: set[tuple[str, str]] = set()


@dataclass(frozen=True)
class TaskWarner:
    """Warns from within the tasks of one lazy result, once for each topic in each process."""

    result: str = field(default_factory=lambda: uuid.uuid4().hex)

    def warn(self, topic: str, message: str, flag: str = "", value: str = "") -> None:
        if (self.result, topic) in _said:
            return
        _said.add((self.result, topic))
        if _is_on_worker():
            sys.modules["distributed"].warn(message, DataWarning)  # This reaches the client.
        else:
            advise(message, flag, value)


def _is_on_worker() -> bool:
    try:
        sys.modules["distributed"].get_worker()
    except (KeyError, AttributeError, ValueError):
        return False
    return True


def advise_closing_right(evidence: str) -> None:
    advise(
        f"{evidence}, so each stamp probably ends its interval, and the last of a window now "
        "falls into the next. Give --closed right (closed='right'), or --closed left if not.",
        "--closed",
        "right",
    )
