"""The estimator: scikit-learn's face on a fit. Parameters go in, labelled results come out."""

import copy
import numbers
import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from html import escape
from typing import Any, Self, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags

from daskwfcm.data.arguments import RandomState, seed_of
from daskwfcm.data.dimensions import Data, Dims, SampleWeight
from daskwfcm.data.quantile_data import Quantiles
from daskwfcm.display.notebook import model_html
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import InputError
from daskwfcm.fit.finishing import finish
from daskwfcm.fit.model import ARRAYS, FACTS, FINDINGS, FittedModel, shortlist_table
from daskwfcm.fit.options import READING_PARAMETERS, GivenPrototypes, Options, read_quantiles
from daskwfcm.fit.predictions import Prediction, save_result
from daskwfcm.fit.resuming import Checkpoint
from daskwfcm.fit.second_argument import second_argument_may_be_y
from daskwfcm.fit.stages import fit_all
from daskwfcm.fit.traits import checked_names
from daskwfcm.fs.location import Location, Target
from daskwfcm.literals import Algorithm, Auto, Constraint, Missing, Seeding, Weighting
from daskwfcm.storage.models import read_model, write_model
from daskwfcm.storage.output import Output
from daskwfcm.storage.quantiles import open_data

# The fields of the fitted model that the estimator shows with a trailing underscore, and follows.
_ATTRIBUTES = (*ARRAYS, "history", "names", *FACTS)


class WassersteinFCM(BaseEstimator):
    """Fuzzy c-means for distributions, with learned weights for variables and components.

    ``daskwfcm.cluster`` gives one of these with every choice made from the data.

    Parameters
    ----------
    n_clusters : int or "auto"
    m : float or "auto"
        Fuzziness. 1 gives hard clusters (Wasserstein k-means); larger values give softer ones.
        ``"auto"`` is 1.5, or less where the clusters would collapse into one.
    weighting : str
        Which weights are learned: ``"none"``, ``"variable"``, ``"component"``, ``"joint"``, or
        one of the last three with the prefix ``"cluster-"``, for weights that differ by cluster.
        ``"auto"`` is ``"variable"``, or ``"joint"`` where location would hide a signal in shape.
    compress : bool, "auto" or variable names
        Cluster these variables on a scale that shortens their tails. ``"auto"`` takes those with
        heavy tails. Prototypes keep their units.
    constraint : {"product", "sum"}
        Whether the weights of a group multiply or add to 1.
    theta : float
        Under the sum constraint, distances use the weights to this power.
    max_weight : float
        No weight exceeds this many times the one that the total dispersion would give.
    standardize : bool
        Divide each variable by its Wasserstein standard deviation. Prototypes keep their units.
    init : "k-means++", "random", prototypes or a fitted model
        Prototypes (cluster, variable, quantile) or a model give one start, and keep their
        cluster numbers. Otherwise clusters are numbered by the rising mean of the first variable.
    n_init : int
        The number of starts. With more than one, the search also tries moving single clusters.
    max_iter : int
        The most iterations from each start.
    tol : float
        Stop when the objective can gain no more than this share of itself.
    random_state : int or NumPy generator, optional
    algorithm : {"auto", "plain"}
        ``"auto"`` reaches a fixed point on all the data in a few reads. ``"plain"`` is the
        paper's iteration, with one read for each step.
    missing : {"raise", "drop", "partial"}
        For cells with NaN: refuse them, leave their objects out, or use the other variables.
    noise : float or "auto", optional
        Add a noise cluster at this distance from every object. ``transform`` gives squares.
    checkpoint : path or URL, optional
        A file in which state is saved after each pass. The same call resumes from it.
    progress : bool, optional
        Show a bar. By default, only in a terminal or a notebook.
    object_dim : str or list of str, optional
        The dimension(s) of objects. By default, what is left beside variables and levels.
    variable_dim, quantile_dim : str, optional
        The data's names for ``"variable"`` and ``"quantile"``.

    Attributes
    ----------
    prototypes_ : DataArray (cluster, variable, quantile)
    names_ : tuple of str
        A short name for each cluster, computed from what sets it apart. See ``set_names``.
    relevance_ : DataArray (variable, component)
        The share of each component's dispersion that the clusters explain, from 0 to 1.
    weights_ : DataArray (cluster, variable, component)
        What multiplies each component in distances. They undo units, and do not rank variables.
    verdict_ : {"grouped", "ungrouped", "undecided"} or None
        Whether gaps part the clusters, they only segment one cloud, or the objects are too few
        to tell. None for one cluster.
    m_, weighting_, compressed_ : float, str, list
        What the fit used, whether given or chosen.
    shortlist_ : DataFrame or None
        With ``n_clusters="auto"``, the plausible numbers of clusters and their evidence.
    scale_ : DataArray (variable)
        What each variable is divided by in distances; 1 without ``standardize``.
    cluster_sizes_ : DataArray (cluster)
        Sums of memberships, times the sample weights.
    objective_ : float
        J over all the data, at ``prototypes_`` and ``weights_``.
    history_ : ndarray
        J over all the data after each of the ``n_iter_`` iterations of the winning run.
    n_iter_, n_passes_, n_objects_ : int
        Iterations, reads of the data, and objects that took part.
    converged_ : bool
    noise_distance_ : float or None

    References
    ----------
    A. Irpino, R. Verde and F. de A. T. De Carvalho, *Fuzzy clustering of distribution-valued data
    using adaptive L2 Wasserstein distances*.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, truth = dw.datasets.make_scenario(1, random_state=0)
    >>> model = dw.WassersteinFCM(n_clusters=3, random_state=0).fit(q)
    >>> model.predict_proba(q).dims
    ('object', 'cluster')
    >>> bool(dw.compare(model.predict(q), truth)["rand"] > 0.95)
    True
    """

    prototypes_: xr.DataArray
    names_: tuple[str, ...]
    weights_: xr.DataArray
    relevance_: xr.DataArray
    scale_: xr.DataArray
    cluster_sizes_: xr.DataArray
    history_: np.ndarray
    objective_: float
    n_iter_: int
    n_passes_: int
    converged_: bool
    n_objects_: int
    noise_distance_: float | None
    m_: float
    weighting_: str
    compressed_: list[Hashable]
    verdict_: str | None

    def __init__(
        self,
        n_clusters: int | Auto = 3,
        *,
        m: float | Auto = 1.5,
        weighting: Weighting | Auto = "joint",
        compress: bool | str | Iterable[Hashable] = False,
        constraint: Constraint = "product",
        theta: float = 2.0,
        max_weight: float = 1e3,
        standardize: bool = False,
        init: "Seeding | WassersteinFCM | Data | ArrayLike" = "k-means++",
        n_init: int = 10,
        max_iter: int = 300,
        tol: float = 1e-6,
        random_state: RandomState = None,
        algorithm: Algorithm = "auto",
        missing: Missing = "raise",
        noise: float | Auto | None = None,
        checkpoint: Target | None = None,
        progress: bool | None = None,
        object_dim: Dims = None,
        variable_dim: str | None = None,
        quantile_dim: str | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.m = m
        self.weighting = weighting
        self.compress = compress
        self.constraint = constraint
        self.theta = theta
        self.max_weight = max_weight
        self.standardize = standardize
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.algorithm = algorithm
        self.missing = missing
        self.noise = noise
        self.checkpoint = checkpoint
        self.progress = progress
        self.object_dim = object_dim
        self.variable_dim = variable_dim
        self.quantile_dim = quantile_dim

    @second_argument_may_be_y
    def fit(
        self,
        q: Data,
        sample_weight: SampleWeight = None,
        *,
        y: object = None,  # noqa: ARG002
        storage_options: Mapping[str, Any] | None = None,
    ) -> Self:
        """Learn prototypes and weights, on the active Dask client if ``q`` is lazy.

        Parameters
        ----------
        q : quantile data
        sample_weight : array or str, optional
            A weight for each object, or the name of a coordinate.
        y : ignored
        storage_options : dict, optional
            fsspec options for a ``checkpoint`` that is a URL.

        Returns
        -------
        WassersteinFCM

        Examples
        --------
        >>> import daskwfcm as dw
        >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
        >>> dw.WassersteinFCM(3, random_state=0).fit(q).prototypes_.shape
        (3, 2, 32)
        """
        parameters = self.get_params(deep=False)
        quantiles = read_quantiles(q, parameters)
        options = Options.checked(parameters | {"init": _plain_init(self)}, quantiles)
        sample_weights = quantiles.sample_weights(sample_weight)
        seed, checkpoint = seed_of(self.random_state), None
        if self.checkpoint is not None:
            fixed = seed if isinstance(self.random_state, numbers.Integral) else None
            location = Location(self.checkpoint, storage_options)
            checkpoint = Checkpoint(location, quantiles, options, fixed)
        with Progress(self.progress) as progress:
            (solved,) = fit_all(quantiles, sample_weights, [options], seed, progress, checkpoint)
        return self._adopt(finish(solved, parameters))

    @second_argument_may_be_y
    def fit_predict(
        self, q: Data, sample_weight: SampleWeight = None, *, y: object = None
    ) -> xr.DataArray:
        """Call ``fit``, and then ``predict`` on the same data.

        Parameters
        ----------
        q, sample_weight, y
            As for ``fit``.

        Returns
        -------
        DataArray (object)

        Examples
        --------
        >>> import daskwfcm as dw
        >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
        >>> dw.WassersteinFCM(3, random_state=0).fit_predict(q).shape
        (300,)
        """
        return self.fit(q, sample_weight=sample_weight, y=y).predict(q)

    def predict_proba(self, q: Data) -> xr.DataArray:
        """Give each object's membership of each cluster. With ``noise``, they add to under 1.

        Parameters
        ----------
        q : quantile data

        Returns
        -------
        DataArray (object, cluster)
            It is lazy if ``q`` is. An object that is left out has NaN.

        Examples
        --------
        >>> import daskwfcm as dw
        >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
        >>> dw.WassersteinFCM(3, random_state=0).fit(q).predict_proba(q).shape
        (300, 3)
        """
        return Prediction.of(fitted_model(self), q).arrays()["memberships"]

    def predict_noise(self, q: Data) -> xr.DataArray:
        """Give each object's membership of the noise cluster, or 0 if the model has none.

        Parameters
        ----------
        q : quantile data

        Returns
        -------
        DataArray (object)

        Examples
        --------
        >>> import daskwfcm as dw
        >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
        >>> model = dw.WassersteinFCM(3, random_state=0).fit(q)
        >>> float(model.predict_noise(q).max())
        0.0
        """
        return Prediction.of(fitted_model(self), q).arrays(noise=True)["noise"]

    def predict(self, q: Data) -> xr.DataArray:
        """Give each object's cluster, which is the one with its largest membership.

        Parameters
        ----------
        q : quantile data

        Returns
        -------
        DataArray (object)
            It is lazy if ``q`` is. Noise, and an object that is left out, have −1.

        Examples
        --------
        >>> import daskwfcm as dw
        >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
        >>> set(dw.WassersteinFCM(3, random_state=0).fit(q).predict(q).values.tolist())
        {0, 1, 2}
        """
        return Prediction.of(fitted_model(self), q).labels()

    def transform(self, q: Data) -> xr.DataArray:
        """Give the weighted squared distance from each object to each prototype.

        Parameters
        ----------
        q : quantile data

        Returns
        -------
        DataArray (object, cluster)

        Examples
        --------
        >>> import daskwfcm as dw
        >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
        >>> dw.WassersteinFCM(3, random_state=0).fit(q).transform(q).shape
        (300, 3)
        """
        return Prediction.of(fitted_model(self), q).distances()

    def score(self, q: Data, y: object = None, sample_weight: SampleWeight = None) -> float:  # noqa: ARG002
        """Give minus the objective on ``q``, in one read, so that higher is better.

        It rises with ``n_clusters`` and with ``m``, so choose those with ``daskwfcm.sweep``.

        Parameters
        ----------
        q, y, sample_weight
            As for ``fit``.

        Returns
        -------
        float

        Examples
        --------
        >>> import daskwfcm as dw
        >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
        >>> model = dw.WassersteinFCM(3, random_state=0).fit(q)
        >>> model.score(q) > model.score(q + 1)
        True
        """
        return -Prediction.of(fitted_model(self), q).objective(sample_weight)

    def set_names(self, names: Sequence[str] | Mapping[int, str]) -> Self:
        """Name the clusters. The names are saved, and survive a refit with ``init=model``.

        Parameters
        ----------
        names : list or dict
            A name for each cluster in their order, or names for some by their numbers.

        Returns
        -------
        WassersteinFCM

        Examples
        --------
        >>> import daskwfcm as dw
        >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
        >>> dw.WassersteinFCM(3, random_state=0).fit(q).set_names({0: "quiet"}).names_[0]
        'quiet'
        """
        current = dict(enumerate(fitted_model(self).names))
        given = list((current | dict(names)).values()) if isinstance(names, Mapping) else names
        self.names_ = checked_names(given, len(current))
        return self

    def save(
        self,
        store: Target,
        *,
        data: Data | Target | None = None,
        overwrite: bool = False,
        append: bool = False,
        replace: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the model to a zarr store, whole or not at all; ``daskwfcm.load`` reads it.

        Parameters
        ----------
        store : path or URL
        data : quantile data, or the path or URL of a quantile store, optional
            The store then also gets ``memberships`` and ``labels`` for these objects (and
            ``noise`` if there is a noise cluster), streamed in one read.
        overwrite : bool
            Replace a model or a result that is already there.
        append : bool
            Add the objects to a result of this model, or create it. If ``data`` is the path of a
            growing store, only the objects that it has gained since the last time are assigned.
        replace : bool
            With ``append``, replace the objects that are stored already.
        storage_options : dict, optional
            fsspec options for URLs.

        Examples
        --------
        >>> import tempfile, daskwfcm as dw
        >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     dw.WassersteinFCM(3).fit(q).save(f"{folder}/result.zarr", data=q)
        """
        model, target = fitted_model(self), Location(store, storage_options)
        source = Location(data, storage_options) if isinstance(data, str | os.PathLike) else None
        inputs = () if source is None else (source,)
        output = Output(target, overwrite, append, replace, inputs, model.progress)
        if data is None:
            write_model(model.to_dataset(), output)
        else:
            q = cast(Data, data) if source is None else open_data(source)
            save_result(model, q, output, source)

    def _adopt(self, model: FittedModel) -> Self:
        """Keep ``model``, and show copies of its parts as attributes that the user owns."""
        self._model = model
        for name in (*_ATTRIBUTES, *FINDINGS):
            setattr(self, f"{name}_", copy.deepcopy(getattr(model, name)))
        self.shortlist_ = shortlist_table(model.shortlist)
        return self

    def __getstate__(self) -> dict[str, Any]:
        # A pickle holds the stored form of the model, so that it names none of our inner classes.
        state = dict(super().__getstate__())
        if "_model" in state:
            state["_model"] = self._model.to_dataset()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(WassersteinFCM().get_params() | state)
        if "_model" in state:
            self._model = FittedModel.from_dataset(state["_model"])
            self.names_ = state.get("names_", self._model.names)
        elif "prototypes_" in state:
            self._adopt(self._model_of_format_1())

    def _model_of_format_1(self) -> FittedModel:
        """The model of a pickle that held it only as attributes."""
        held = self.__dict__
        facts = {name: held[f"{name}_"] for name in FACTS}
        facts |= {"m": held.pop("_m"), "weight_power": held.pop("_power")}
        stored = xr.Dataset({name: held[f"{name}_"] for name in ARRAYS if name != "relevance"})
        stored["history"] = ("iteration", self.history_)
        parameters = self.get_params(deep=False)
        if not isinstance(self.init, str):
            given = GivenPrototypes.checked(
                _plain_init(self), parameters, Quantiles.of(self.prototypes_)
            )
            stored["init_prototypes"] = self.prototypes_.copy(data=given.prototypes)
            parameters["init"] = "prototypes"
        return FittedModel.from_dataset(stored.assign_attrs(parameters=parameters, fit=facts))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __sklearn_tags__(self) -> Tags:
        return replace(super().__sklearn_tags__(), estimator_type="clusterer")

    def __sklearn_clone__(self) -> Self:
        # scikit-learn would also clone a fitted model given as init, and so forget its fit.
        clone = BaseEstimator.__sklearn_clone__(copy.copy(self).set_params(init="random"))
        return clone.set_params(init=self.init)

    def _repr_html_(self) -> str:
        if not self.__sklearn_is_fitted__():
            return f"<pre>{escape(repr(self))}</pre>"
        return model_html(fitted_model(self))

    def _repr_mimebundle_(self, **_: object) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}


def fitted_model(estimator: WassersteinFCM) -> FittedModel:
    """The value that the rest of the package reads.

    As in scikit-learn, a change to an attribute such as ``prototypes_`` takes effect. So does a
    change to a parameter that says how to read data, such as ``missing``.
    """
    if not isinstance(estimator, WassersteinFCM):
        raise InputError(
            f"Expected a fitted WassersteinFCM, got {type(estimator).__name__}. Give the model "
            "itself, daskwfcm.load(store) for a saved one, or .best of a sweep."
        )
    if not estimator.__sklearn_is_fitted__():
        raise NotFittedError("This WassersteinFCM is not fitted yet. Call fit(q) first.")
    reading = {name: getattr(estimator, name) for name in READING_PARAMETERS}
    return replace(
        estimator._model,
        parameters={**estimator._model.parameters, **reading},
        **{name: getattr(estimator, f"{name}_") for name in _ATTRIBUTES},
    )


def estimator_of(model: FittedModel) -> WassersteinFCM:
    parameters = dict(model.parameters)
    if model.init_prototypes is not None:
        parameters["init"] = model.prototypes.copy(data=model.init_prototypes.copy())
    return WassersteinFCM(**parameters)._adopt(model)


def _plain_init(estimator: WassersteinFCM) -> str | FittedModel | Data | ArrayLike:
    init = estimator.init
    return fitted_model(init) if isinstance(init, WassersteinFCM) else init


def load(store: Target, *, storage_options: Mapping[str, Any] | None = None) -> WassersteinFCM:
    """Read clusters, and refuse a classifier. ``daskwfcm.load`` reads both."""
    return estimator_of(FittedModel.from_dataset(read_model(Location(store, storage_options))))
