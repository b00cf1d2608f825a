"""Learn classes from a few labelled objects, and from all the unlabelled ones."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from daskwfcm.data.arguments import MAX_CLUSTERS
from daskwfcm.data.coordinates import key_hashes
from daskwfcm.data.dimensions import (
    CLASS,
    COMPONENT,
    QUANTILE,
    VARIABLE,
    Data,
    Dims,
    PerObject,
    SampleWeight,
)
from daskwfcm.data.quantile_data import Quantiles
from daskwfcm.embedding import class_blocks
from daskwfcm.embedding.class_blocks import Gathering, Rule, Totals
from daskwfcm.embedding.stored import embedding_from, embedding_to
from daskwfcm.engine.blocks import Array, Blocks
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import InputError, listing
from daskwfcm.estimator import WassersteinFCM
from daskwfcm.estimator import load as load_clusters
from daskwfcm.fit.first_read import take_survey
from daskwfcm.fit.setting import Setting
from daskwfcm.fs.location import Location, Target
from daskwfcm.kernel.fused import moments
from daskwfcm.method.compression import Compression
from daskwfcm.method.distances import COMPONENTS, per_feature
from daskwfcm.method.prototypes import explained_shares
from daskwfcm.reductions.assignment import add_up
from daskwfcm.reductions.embedding import Embedding, flat
from daskwfcm.solver import discriminant, tails, tuning
from daskwfcm.solver.discriminant import UNLABELLED, Discriminant, Examples
from daskwfcm.solver.problem import variance_beyond_rounding
from daskwfcm.storage.models import CLASSIFIER, read_classifier, write_model, write_result
from daskwfcm.storage.output import Output

Labels = PerObject | Mapping[Any, Any] | str


class WassersteinClassifier(ClassifierMixin, BaseEstimator):
    """Classify objects from a few labels, and learn from the unlabelled objects too.

    Each class has a prototype. All classes share one metric, which plays down what varies within
    classes. Missing cells are left out of an object's distances. Fitting takes three reads.

    Parameters
    ----------
    compress : bool
        Shorten the tails of the variables that have heavy ones. Prototypes keep their units.
    progress : bool, optional
        Show a bar. By default, only in a terminal or a notebook.
    object_dim, variable_dim, quantile_dim : str, optional
        As for ``WassersteinFCM``.

    Attributes
    ----------
    classes_ : ndarray
    prototypes_ : DataArray (class, variable, quantile)
        The barycenter of each class's members, labelled or not.
    relevance_ : DataArray (variable, component)
        The share of each component's dispersion that the classes explain, from 0 to 1.
    class_sizes_ : DataArray (class)
        The number of members, or the sum of their sample weights.
    held_out_accuracy_ : float
        How often the classifier was right on labels that it had not seen, in five folds. It is NaN
        if no class has two labels. With few labels it is a rough figure.
    n_labelled_, n_held_out_ : int
        The labelled objects, and those that this figure is from.

    Examples
    --------
    >>> import numpy as np, daskwfcm as dw
    >>> q, truth = dw.datasets.make_scenario(1, random_state=0)
    >>> y = np.where(np.arange(len(q)) % 25 == 0, truth, -1)  # four labels for each class
    >>> model = dw.WassersteinClassifier().fit(q, y)
    >>> model.score(q, truth) > 0.9
    True
    """

    def __init__(
        self,
        *,
        compress: bool = True,
        progress: bool | None = None,
        object_dim: Dims = None,
        variable_dim: str | None = None,
        quantile_dim: str | None = None,
    ) -> None:
        self.compress = compress
        self.progress = progress
        self.object_dim = object_dim
        self.variable_dim = variable_dim
        self.quantile_dim = quantile_dim

    def _read(self, q: Data) -> Quantiles:
        return Quantiles.of(q, self.object_dim, self.variable_dim, self.quantile_dim)

    def fit(
        self,
        q: Data,
        y: Labels,
        sample_weight: SampleWeight = None,
        *,
        groups: PerObject | str | None = None,
    ) -> Self:
        """Learn the classes.

        Parameters
        ----------
        q : quantile data
        y : array, Series, dict or str
            A class for each object, with −1, NaN, None or "" for those without one. A Series or a
            dict may list only the labelled objects, by their ids. A string names a coordinate.
        sample_weight : array or str, optional
            A weight for each object, or the name of a coordinate.
        groups : array or str, optional
            Objects of one group are held out together. If a label holds for all of a sensor's
            windows, name the sensor here, or ``held_out_accuracy_`` will be too high.

        Returns
        -------
        WassersteinClassifier

        Examples
        --------
        >>> import daskwfcm as dw
        >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
        >>> dw.WassersteinClassifier().fit(q, {0: "a", 100: "b", 200: "c"}).classes_.tolist()
        ['a', 'b', 'c']
        """
        if not isinstance(self.compress, bool | np.bool_):
            raise InputError(f"compress must be True or False; got {self.compress!r}.")
        quantiles = self._read(q)
        values, weights = quantiles.values, quantiles.sample_weights(sample_weight)
        with Progress(self.progress) as bar:
            labels = _per_object(quantiles, y, "y")
            classes = _classes(labels, bar)
            if len(classes) < 2:
                raise InputError(
                    f"y has labels of {len(classes)} class(es), and it takes two. Label some "
                    "objects of each class, and give the others -1."
                )
            known = Blocks.of(labels).map(class_blocks.class_numbers, classes, (), np.int16)
            read = take_survey(
                quantiles, Blocks.of(values, weights), bar, n_clusters=2, missing="partial", seed=0
            )
            setting = Setting.of(quantiles, read.plan, read.survey, False, None)
            embedding = _embedding(setting, self.compress)
            records = Blocks.of(values, weights, known, _hashes(quantiles, groups)).reduce(
                class_blocks.gather_block,
                class_blocks.merge_gathered,
                Gathering(embedding, read.survey.positions),
                bar,
                "Gathering labels",
            )
            examples = _examples(records, setting, classes)
            rule = Rule(embedding, discriminant.learn(examples, len(classes)))
            totals = Blocks.of(values, weights, known).reduce(
                class_blocks.total_block, class_blocks.merge_totals, rule, bar, "Classifying"
            )
        stored = _stored(quantiles, embedding, classes, totals, examples)
        parameters = self.get_params() | {"progress": None}
        return self._show(stored.assign_attrs(parameters=parameters))

    def _show(self, stored: xr.Dataset) -> Self:
        """Keep the stored form, and show its parts as attributes."""
        facts, self._stored = stored.attrs[CLASSIFIER], stored
        self.classes_ = np.array(stored[CLASS].values.tolist())
        self.prototypes_ = stored["prototypes"].copy()
        self.relevance_ = stored["relevance"].copy()
        self.class_sizes_ = stored["class_sizes"].copy()
        self.n_labelled_, self.n_held_out_ = facts["n_labelled"], facts["n_held_out"]
        self.held_out_accuracy_ = facts["n_right"] / (self.n_held_out_ or np.nan)
        return self

    def _prepared(self, q: Data) -> tuple[Quantiles, Rule]:
        check_is_fitted(self)
        stored, like = self._stored, self._stored["prototypes"]
        learned = Discriminant(stored["centres"].values, stored["covariance"].values)
        rule = Rule(embedding_from(stored, like), learned, stored.attrs[CLASSIFIER]["temperature"])
        return self._read(q).matched(like, "the classifier"), rule

    def predict_proba(self, q: Data) -> xr.DataArray:
        """Give the probability of each class, scaled to agree with the held-out labels.

        Parameters
        ----------
        q : quantile data

        Returns
        -------
        DataArray (object, class)
            It is lazy if ``q`` is. An object without data has NaN.

        Examples
        --------
        >>> import daskwfcm as dw
        >>> q, truth = dw.datasets.make_scenario(1, random_state=0)
        >>> dw.WassersteinClassifier().fit(q, truth).predict_proba(q).dims
        ('object', 'class')
        """
        quantiles, rule = self._prepared(q)
        shares = Blocks.of(quantiles.values).map(
            class_blocks.class_probabilities, rule, self.classes_.shape, np.float64
        )
        return quantiles.wrap(shares, "probabilities", {CLASS: self.classes_})

    def predict(self, q: Data) -> xr.DataArray:
        """Give the likeliest class of each object.

        Parameters
        ----------
        q : quantile data

        Returns
        -------
        DataArray (object)
            It is lazy if ``q`` is. An object without data has −1, or "" among classes of text.

        Examples
        --------
        >>> import daskwfcm as dw
        >>> q, truth = dw.datasets.make_scenario(1, random_state=0)
        >>> int(dw.WassersteinClassifier().fit(q, truth).predict(q)[-1].values)
        2
        """
        return _likeliest(self.predict_proba(q))

    def score(self, q: Data, y: Labels, sample_weight: SampleWeight = None) -> float:
        """Give the accuracy on the objects that have a label and data, in one read.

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
        >>> q, truth = dw.datasets.make_scenario(1, random_state=0)
        >>> dw.WassersteinClassifier().fit(q[::10], truth[::10]).score(q, truth) > 0.9
        True
        """
        quantiles, rule = self._prepared(q)
        labels = _per_object(quantiles, y, "y")
        with Progress(self.progress) as bar:
            # A class that the fit never saw gets a number of its own, and so counts as wrong.
            given = pd.Index(self.classes_).union(pd.Index(_classes(labels, bar)), sort=False)
            numbers = Blocks.of(labels).map(
                class_blocks.class_numbers, given.to_numpy(), (), np.int16
            )
            blocks = Blocks.of(quantiles.values, quantiles.sample_weights(sample_weight), numbers)
            right, total = blocks.reduce(class_blocks.hits_block, add_up, rule, bar, "Scoring")
        if not total:
            raise InputError("No object has both a label and data, so there is nothing to score.")
        return float(right / total)

    def save(
        self,
        store: Target,
        *,
        data: Data | None = None,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the classifier to a zarr store, whole or not at all; ``daskwfcm.load`` reads it.

        Parameters
        ----------
        store : path or URL
        data : quantile data, optional
            The store then also gets ``labels`` and ``probabilities`` for these objects.
        overwrite : bool
            Replace a model that is already there.
        storage_options : dict, optional
            fsspec options for a URL.

        Examples
        --------
        >>> import tempfile, daskwfcm as dw
        >>> q, truth = dw.datasets.make_scenario(1, random_state=0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     dw.WassersteinClassifier().fit(q, truth).save(f"{folder}/classes.zarr", data=q)
        """
        check_is_fitted(self)
        output = Output(Location(store, storage_options), overwrite, progress=self.progress)
        if data is None:
            write_model(self._stored, output)
        else:
            save_classes(self, data, output)


def assigned_by(model: WassersteinClassifier, q: Data) -> dict[str, xr.DataArray]:
    """Probabilities and labels that share one read."""
    probabilities = model.predict_proba(q)
    return {"probabilities": probabilities, "labels": _likeliest(probabilities)}


def save_classes(model: WassersteinClassifier, q: Data, output: Output) -> None:
    write_result(model._stored, assigned_by(model, q), output, None)


def _likeliest(probabilities: xr.DataArray) -> xr.DataArray:
    classes = np.array(probabilities[CLASS].values.tolist())
    names = np.append(classes, "" if classes.dtype.kind == "U" else UNLABELLED)
    labels: xr.DataArray = xr.apply_ufunc(
        class_blocks.likeliest,
        probabilities,
        kwargs={"names": names},
        input_core_dims=[[CLASS]],
        dask="parallelized",
        output_dtypes=[names.dtype],
        keep_attrs="override",
    )
    return labels.rename("labels")


def load(
    store: Target, *, storage_options: Mapping[str, Any] | None = None
) -> "WassersteinFCM | Any":
    """Read a fitted model from a store that ``save`` or a command has written.

    Parameters
    ----------
    store : path or URL
    storage_options : dict, optional
        fsspec options for a URL.

    Returns
    -------
    WassersteinFCM or WassersteinClassifier

    Examples
    --------
    >>> import tempfile, daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     dw.WassersteinFCM(3).fit(q).save(f"{folder}/model.zarr")
    ...     dw.load(f"{folder}/model.zarr").n_clusters
    3
    """
    stored = read_classifier(Location(store, storage_options))
    if stored is None:
        return load_clusters(store, storage_options=storage_options)
    return WassersteinClassifier(**stored.attrs["parameters"])._show(stored)


def _per_object(quantiles: Quantiles, given: Labels, what: str) -> Array:
    source, dims = quantiles.source, quantiles.object_dims
    if isinstance(given, str):
        if given not in source.coords:
            raise InputError(
                f"{what}={given!r} is not a coordinate of the data; those are "
                f"{listing(source.coords)}."
            )
        return quantiles.per_object(source.coords[given], what)
    series = pd.Series(given) if isinstance(given, Mapping) else given
    if not isinstance(series, pd.Series):
        return quantiles.per_object(series, what)
    if len(dims) == 1 and not (
        isinstance(series.index, pd.RangeIndex) and len(series) == len(source)
    ):
        ids = source.get_index(dims[0])
        if not series.index.is_unique or len(series.index.difference(ids)):
            odd = series.index[series.index.duplicated() | ~series.index.isin(ids)]
            raise InputError(
                f"{what} names {listing(odd)} twice, or the data has no such object. To join a "
                "table of labels by other coordinates, use daskwfcm.attach."
            )
        series = series.astype(object).reindex(ids)
    return quantiles.per_object(series.astype(object).to_numpy(na_value=None), what)


def _classes(labels: Array, progress: Progress) -> np.ndarray:
    found = Blocks.of(labels).reduce(
        class_blocks.distinct_labels, class_blocks.merge_labels, MAX_CLUSTERS, progress, "Labels"
    )
    if len(found) > MAX_CLUSTERS:
        raise InputError(
            f"y has more classes than the limit of {MAX_CLUSTERS:,}. Give classes, and not a "
            "measurement or an id."
        )
    try:
        classes = np.array(sorted(found.tolist()))
    except TypeError:
        raise InputError(
            f"y mixes numbers and text: {listing(found)}. Give only one kind."
        ) from None
    is_whole = classes.dtype.kind == "f" and (classes == classes.round()).all()
    return classes.astype(np.int64) if is_whole else classes


def _hashes(quantiles: Quantiles, groups: PerObject | str | None) -> Array | None:
    if groups is None:
        return None
    values = _per_object(quantiles, groups, "groups")
    if isinstance(values, np.ndarray):
        return key_hashes(values)
    return values.map_blocks(key_hashes, meta=np.empty(0, np.uint64))


def _embedding(raw: Setting, compress: bool) -> Embedding:
    """Give each variable a dispersion of 1, and keep its location and its main axes of shape."""
    quantiles, quadrature = raw.quantiles, raw.quadrature
    variables, size = len(quantiles.variables), len(quantiles.levels)
    if variables > tuning.MOST_FEATURES:
        raise InputError(
            f"The data has {variables:,} variables, and the classifier's limit is "
            f"{tuning.MOST_FEATURES:,}. Select those that may matter."
        )
    few, compression = raw.sample.thinned(tuning.OBJECTS_FOR_TAILS), Compression.none(variables)
    if compress:
        heavy = tails.kurtosis(quadrature, few) > tuning.HEAVY_KURTOSIS
        compression = tails.compression_of(quadrature, few, heavy, quantiles.rounding)
    sample = raw.compressed(compression).sample
    overall = moments(quadrature, sample.values, sample.sample_weights)
    variance = variance_beyond_rounding(overall, quantiles.rounding[:, None])
    metric = (variance > 0) / np.maximum(variance.sum(axis=1, keepdims=True), tuning.TINY)
    factors = np.sqrt(per_feature(metric, size + 1))
    whole = Embedding(quadrature, compression, quantiles.variables, overall.means()[0], factors)
    points = whole.points(few.values)
    shapes = flat(points).reshape(points.shape)[..., :-1].swapaxes(0, 1)
    scatters = (shapes.swapaxes(1, 2) * few.sample_weights) @ shapes
    kept = min(tuning.SHAPE_AXES, size - 1, tuning.MOST_FEATURES // variables - 1)
    axes = np.zeros((variables, size + 1, kept + 1))
    axes[:, -1, 0] = 1
    axes[:, :-1, 1:] = np.linalg.eigh(scatters)[1][..., size - kept :]
    return replace(whole, axes=axes)


def _examples(records: np.ndarray, setting: Setting, classes: np.ndarray) -> Examples:
    if unseen := np.setdiff1d(np.arange(len(classes)), records["known"]).tolist():
        raise InputError(
            f"The objects that are labelled {listing(classes[unseen])} have no data, or no weight. "
            "Label others of that class, or leave it out."
        )
    weights = records["weight"].copy()
    weights[np.isin(records["position"], setting.survey.positions)] = setting.sample.sample_weights
    return Examples(
        records["point"], records["known"], records["weight"], weights, records["group"]
    )


def _stored(
    quantiles: Quantiles,
    embedding: Embedding,
    classes: np.ndarray,
    totals: Totals,
    examples: Examples,
) -> xr.Dataset:
    """The classifier as docs/formats.md describes it."""
    learned, sums = Discriminant.of(totals.labelled, totals.everyone), totals.moments
    distances, truth = discriminant.held_out(examples, len(classes))
    margin = np.median(np.sort(learned.distances(examples.points), axis=1)[:, 1])
    prototypes = embedding.compression.undo(embedding.quadrature.restore(sums.means()))
    prototypes[sums.cell_mass == 0] = np.nan
    relevance = explained_shares(sums.means(), sums.cell_mass, np.maximum(sums.scatter(), 0))
    arrays = {
        "prototypes": ((CLASS, VARIABLE, QUANTILE), prototypes),
        "relevance": ((VARIABLE, COMPONENT), relevance * (embedding.factors[:, [-1, 0]] > 0)),
        "class_sizes": (CLASS, totals.everyone.mass),
        "centres": ((CLASS, VARIABLE, "axis"), learned.centres),
        "covariance": (("row", "column"), learned.covariance),
    }
    coords = {CLASS: classes, QUANTILE: quantiles.levels, COMPONENT: np.array(COMPONENTS)}
    facts = {
        "n_labelled": totals.labelled.count,
        "n_held_out": len(truth),
        "n_right": int((distances.argmin(axis=1) == truth).sum()),
        "temperature": discriminant.temperature_of(distances, truth, float(margin)),
    }
    stored = embedding_to(embedding).assign(arrays).assign_attrs({CLASSIFIER: facts})
    return stored.assign_coords({**quantiles.variable_coords, **coords})
