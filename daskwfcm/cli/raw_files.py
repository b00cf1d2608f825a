"""What ``daskwfcm info`` says of files of readings: a command, which it has tried."""

import os
import re
import shlex
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from daskwfcm.cli.reading_flags import read_files, reading_options

if TYPE_CHECKING:
    from daskwfcm.errors import Remedy
    from daskwfcm.ingest.files import File, StorageOptions
    from daskwfcm.ingest.guessing.proposal import Proposal

_TRIALS = 5  # Each trial may bring advice, such as a unit, that the next one has to confirm.


@click.command()
@reading_options
def _options_of(**options: Any) -> dict[str, Any]:
    return options


def _within_budget(files: Sequence["File"]) -> list["File"]:
    """The first files, as many as are quick to read."""
    from daskwfcm.ingest.limits import TRIAL_BYTES, TRIAL_FILES

    chosen, size = [], 0
    for file in files[:TRIAL_FILES]:
        size += 0 if file.is_store else file.size()
        if size > TRIAL_BYTES:
            break
        chosen.append(file)
    return chosen


def _follow(proposal: "Proposal", remedy: "Remedy") -> None:
    if remedy.flag == "--duplicates" and remedy.flag in proposal.flags:
        at = proposal.flags.index(remedy.flag)
        del proposal.flags[at : at + 2]
    if remedy.value is None:
        proposal.flags.append(remedy.flag)
    elif remedy.value not in proposal.flags:
        proposal.add(remedy.flag, [remedy.value])


def _try(proposal: "Proposal", files: Sequence["File"], storage_options: "StorageOptions") -> None:
    """Read the files by the proposed flags, and add the flags that warnings and errors advise."""
    from daskwfcm.errors import DataWarning, InputError
    from daskwfcm.ingest.limits import TRIAL_BYTES

    for _ in range(_TRIALS):
        before = proposal.flags[:]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            try:
                options = _options_of.main(proposal.flags[:], standalone_mode=False)
                q, values = read_files(files, options, storage_options, False)
                if 0 < 8 * values <= 2 * TRIAL_BYTES:
                    q["count"].compute()  # Arrays show their sentinels only when they are read.
                proposal.facts["objects"] = q.sizes["object"]
            except InputError as error:
                if error.remedy is None or error.remedy.flag in proposal.flags:
                    proposal.needs.append(str(error))
                    return
                _follow(proposal, error.remedy)
        for warning in (one.message for one in caught if isinstance(one.message, DataWarning)):
            if warning.remedy is not None:
                _follow(proposal, warning.remedy)
            if warning.remedy is not None and warning.remedy.flag == "--na-values":
                proposal.sentinels.append(warning.remedy.finding)
            elif str(warning) not in proposal.notes:
                proposal.notes.append(str(warning))
        if proposal.flags == before:
            return


def describe_files(source: str, storage_options: "StorageOptions") -> dict[str, Any]:
    from daskwfcm.fs.location import Location
    from daskwfcm.ingest.files import ARRAYS, find_files
    from daskwfcm.ingest.guessing.outlines import propose_for_arrays
    from daskwfcm.ingest.guessing.roles import propose_for_table
    from daskwfcm.ingest.limits import FEWEST_OBJECTS

    files = find_files(source, storage_options)
    are_arrays = files[0].kind() in ARRAYS
    proposal = (
        propose_for_arrays(files, storage_options) if are_arrays else propose_for_table(files)
    )
    tried = _within_budget(files) or files[:are_arrays]
    if tried and not proposal.needs:
        _try(proposal, tried, storage_options)
    else:
        for suspect in proposal.sampled:
            proposal.add("--na-values", [suspect.option])
            proposal.sentinels.append(suspect.finding("sampled readings"))
    if len(tried) < len(files):
        proposal.facts.pop("objects", None)
        extent = f"tried on {len(tried):,} of {len(files):,} files" if tried else "not tried"
        proposal.notes.append(
            f"The command was {extent}, to keep this quick. "
            "It checks every row when it runs, and warns of sentinels."
        )
    objects = proposal.facts.get("objects", FEWEST_OBJECTS)
    if isinstance(objects, int) and objects < FEWEST_OBJECTS:
        proposal.needs.append(
            f"This gives too few objects to cluster: {objects}. Give more files, or say what an "
            "object is with --object, or with --time and --window."
        )
    location = Location(source, storage_options)
    shown = source if location.local else str(location)
    stem = re.sub(r"[^\w-]+", "", os.path.basename(shown.rstrip("/")).split(".")[0]) or "readings"
    command = ["daskwfcm", "cluster", shown, *proposal.flags, "-o", f"{stem}-clusters"]
    return {
        "source": shown,
        "kind": "readings",
        "files": len(files),
        **proposal.facts,
        "columns": proposal.columns,
        "suspected_sentinels": proposal.sentinels,
        "notes": proposal.notes,
        "needs": proposal.needs,
        "command": shlex.join(command),
    }
