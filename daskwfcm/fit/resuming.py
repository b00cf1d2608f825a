"""What a checkpoint holds of a fit, and whether it belongs to this data and these options.

The names in the file are those of docs/formats.md. They are spelled out here, so that renaming
something in the code cannot change the format.
"""

import hashlib
from dataclasses import asdict, dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from daskwfcm.data.quantile_data import Quantiles
from daskwfcm.errors import InputError
from daskwfcm.fit.options import Choices, GivenPrototypes, Options
from daskwfcm.fs.atomic_file import check_writable
from daskwfcm.fs.location import Location
from daskwfcm.kernel.sums import Sums
from daskwfcm.method.compression import Compression
from daskwfcm.method.quadrature import Quadrature
from daskwfcm.reductions.faults import Fault
from daskwfcm.solver.descent import Descent
from daskwfcm.solver.problem import ScoredSolution, Solution
from daskwfcm.solver.refinement import Finalist
from daskwfcm.solver.survey import Survey, SurveyPlan
from daskwfcm.storage.checkpoints import read_checkpoint, write_checkpoint

Record: TypeAlias = dict[str, Any]  # JSON that may hold arrays
_REMEDY = "Repeat the call that made it, or give another checkpoint path to start afresh."


@dataclass
class FitSoFar:
    """All that a fit has learned from its reads."""

    plan: SurveyPlan
    survey: Survey
    passes: int
    choices: Choices | None = None
    noise: float | None = None  # squared, once it is known
    finalists: list[Finalist] = field(default_factory=list)


def _hash(*arrays: np.ndarray | None) -> str:
    return hashlib.sha256(b"".join(a.tobytes() for a in arrays if a is not None)).hexdigest()[:16]


def _finalist_record(finalist: Finalist) -> Record:
    descent, run = finalist.descent, None
    if descent is not None:
        point = {"model": asdict(descent.solution), "sums": asdict(descent.current.sums)}
        run = {
            "point": point | {"objective": descent.objective},
            "history": descent.history,
            "gain": descent.gain,
        }
    return {
        "proposal": finalist.proposal and asdict(finalist.proposal),
        "run": run,
        "converged": finalist.converged,
        "forecast": finalist.forecast,
        "damping": finalist.damping,
    }


def _finalist(record: Record) -> Finalist:
    run, descent = record["run"], None
    if run is not None:
        point = run["point"]
        scored = ScoredSolution(
            Solution(**point["model"]), Sums(**point["sums"]), point["objective"]
        )
        descent = Descent(scored, run["history"], run["gain"])
    proposal = record["proposal"] and Solution(**record["proposal"])
    return Finalist(proposal, descent, record["converged"], record["forecast"], record["damping"])


def _survey_record(survey: Survey) -> Record:
    return {
        "faults": {kind: asdict(fault) for kind, fault in survey.faults.items()},
        "usable": survey.usable,
        "moments": asdict(survey.moments),
        "digest": survey.digest,
        "positions": survey.positions,
        "values": survey.values,
        "weights": survey.sample_weights,
    }


def _survey(record: Record) -> Survey:
    return Survey(
        faults={int(kind): Fault(**fault) for kind, fault in record["faults"].items()},
        usable=record["usable"],
        moments=Sums(**record["moments"]),
        digest=record["digest"],
        positions=record["positions"],
        values=record["values"],
        sample_weights=record["weights"],
    )


def _choices(record: Record | None) -> Choices | None:
    if record is None:
        return None
    return replace(Choices(**record), compression=Compression(**record["compression"]))


# The stored name of each field of the plan.
_PLAN_FIELDS = {"partial": "partial", "rate": "rate", "seed": "seed", "far": "extremes"}


class Checkpoint:
    def __init__(
        self, location: Location, quantiles: Quantiles, options: Options, random_state: int | None
    ) -> None:
        self.location, self._levels = location.uncached, quantiles.levels
        self._data = {
            "objects": len(quantiles),
            "variables": [str(name) for name in quantiles.variables],
            "levels": quantiles.levels.tolist(),
        }
        self._options = {**vars(options), "random_state": random_state}
        if isinstance(options.compress, list):
            self._options["compress"] = [str(name) for name in options.compress]
        if isinstance(options.init, GivenPrototypes):
            given = _hash(options.init.prototypes, options.init.weights)
            self._options["init"] = f"prototypes {given}"

    def load(self) -> FitSoFar | None:
        check_writable(self.location)
        if not self.location.exists():
            return None
        stored = read_checkpoint(self.location)
        for name, value in ({"compress": False} | stored["options"]).items():
            if value != self._options[name]:
                raise InputError(
                    f"The checkpoint {self.location} was made with other options: "
                    f"{name}={value!r}, not {self._options[name]!r}. {_REMEDY}"
                )
        for name, value in stored["data"].items():
            if value != self._data[name]:
                raise self.mismatch(name)
        plan = {name: stored["plan"][key] for key, name in _PLAN_FIELDS.items()}
        return FitSoFar(
            SurveyPlan(Quadrature(self._levels), digest=True, **plan),
            _survey(stored["survey"]),
            stored["passes"],
            _choices(stored.get("choices")),
            stored["noise"],
            [_finalist(record) for record in stored["tracks"]],
        )

    def mismatch(self, what: str) -> InputError:
        return InputError(
            f"The checkpoint {self.location} was made from other data: the {what} differ. {_REMEDY}"
        )

    def save(self, so_far: FitSoFar) -> None:
        stored = {
            "data": self._data,
            "options": self._options,
            "plan": {key: getattr(so_far.plan, name) for key, name in _PLAN_FIELDS.items()},
            "survey": _survey_record(so_far.survey),
            "passes": so_far.passes,
            "choices": so_far.choices and asdict(so_far.choices),
            "noise": so_far.noise,
            "tracks": [_finalist_record(finalist) for finalist in so_far.finalists],
        }
        write_checkpoint(self.location, stored)
