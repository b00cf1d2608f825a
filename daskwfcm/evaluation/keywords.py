"""The estimator's keywords, as type checkers see them where they are passed on."""

from collections.abc import Hashable, Iterable
from typing import TypedDict

from numpy.typing import ArrayLike

from daskwfcm.data.arguments import RandomState
from daskwfcm.data.dimensions import Data, Dims
from daskwfcm.estimator import WassersteinFCM
from daskwfcm.fs.location import Target
from daskwfcm.literals import Algorithm, Auto, Constraint, Missing, Seeding, Weighting


class SharedKeywords(TypedDict, total=False):
    """The estimator's keywords that ``sweep`` passes on."""

    compress: bool | str | Iterable[Hashable]
    constraint: Constraint
    theta: float
    max_weight: float
    standardize: bool
    init: Seeding | WassersteinFCM | Data | ArrayLike
    n_init: int
    max_iter: int
    tol: float
    random_state: RandomState
    algorithm: Algorithm
    missing: Missing
    noise: float | Auto | None
    checkpoint: Target | None
    progress: bool | None
    object_dim: Dims
    variable_dim: str | None
    quantile_dim: str | None


class Keywords(SharedKeywords, total=False):
    """The estimator's keywords that ``cluster`` passes on."""

    m: float | Auto
    weighting: Weighting | Auto
