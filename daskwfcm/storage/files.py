"""Write a single file so that it appears whole or not at all."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import IO

from daskwfcm.errors import InputError
from daskwfcm.storage.location import Location
from daskwfcm.storage.publishing import check_writable, write_errors


def suffix_of(target: str) -> str:
    """The ending of a path or a URL as it was typed, in lower case."""
    name = target.partition("?")[0] if "://" in target else target
    return os.path.splitext(name.rstrip("/"))[1].lower()


def _check_free(location: Location, overwrite: bool) -> None:
    if not location.exists():
        return
    if not location.fs.isfile(location.path):
        raise FileExistsError(
            f"{location} exists and is not a file, so it is never replaced. Choose another path."
        )
    if not overwrite:
        raise FileExistsError(
            f"{location} exists. Pass --overwrite to replace it, or choose another path."
        )


def check_file(location: Location, overwrite: bool, inputs: Iterable[Location] = ()) -> None:
    """Raise unless a file may be written here. Call it before long work."""
    for source in inputs:
        if source.contains(location):
            raise InputError(
                f"The output {location} is the input {source}, or lies inside it. "
                "Choose another output path."
            )
    with write_errors(location):
        _check_free(location, overwrite)
    check_writable(location)


@contextmanager
def publish_file(
    location: Location, overwrite: bool, inputs: Iterable[Location] = ()
) -> Iterator[IO[bytes]]:
    """Yield a draft to write in; if all goes well, move it to ``location``."""
    check_file(location, overwrite, inputs)
    fs, draft = location.fs, f"{location.path}.daskwfcm-draft-{uuid.uuid4().hex[:12]}"
    with write_errors(location):
        try:
            with fs.open(draft, "wb") as file:
                yield file
            _check_free(location, overwrite)  # it may have changed meanwhile
            if location.local:
                os.replace(draft, location.path)
            else:
                fs.cp_file(draft, location.path)
        finally:
            with suppress(Exception):
                fs.rm_file(draft)
