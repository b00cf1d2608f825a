"""Principal components of distributions, under the Wasserstein distance."""

import copy
from dataclasses import replace
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from daskwfcm.data.arguments import whole_number
from daskwfcm.data.dimensions import OBJECT, QUANTILE, VARIABLE, Data, Dims, SampleWeight
from daskwfcm.data.quantile_data import Quantiles
from daskwfcm.embedding.stored import embedding_from, embedding_to
from daskwfcm.engine.blocks import Blocks
from daskwfcm.engine.progress import Progress
from daskwfcm.errors import InputError, warn
from daskwfcm.estimator import WassersteinFCM, fitted_model
from daskwfcm.method.compression import Compression
from daskwfcm.method.distances import per_feature
from daskwfcm.method.quadrature import Quadrature
from daskwfcm.reductions.assignment import add_up
from daskwfcm.reductions.embedding import (
    Embedding,
    Projection,
    centre_block,
    merge_centres,
    scatter_block,
    scores_block,
)
from daskwfcm.solver.eigen import leading_directions
from daskwfcm.solver.problem import variance_beyond_rounding

PC = "pc"
_MOST_COMPONENTS = 1000


class WassersteinPCA(BaseEstimator):
    """The few directions in which the objects' distributions differ most.

    A missing cell counts as the average one. Fitting takes two reads of the data, or up to 21
    where the variables times the levels exceed a thousand.

    Parameters
    ----------
    n_components : int
    model : WassersteinFCM, optional
        Measure by this fitted model's distance: its variables, weights and compression. Weights
        that differ by cluster are averaged. By default, the distance is the plain one.
    standardize : bool
        Divide each variable by its Wasserstein standard deviation, as mixed units need.
    progress : bool, optional
        Show a bar. By default, only in a terminal or a notebook.
    object_dim, variable_dim, quantile_dim : str, optional
        As for ``WassersteinFCM``.

    Attributes
    ----------
    explained_variance_, explained_variance_ratio_ : ndarray (pc)
        The variance of each component's scores, and its share of the total.
    mean_ : DataArray (variable, quantile)
        The barycenter, whose scores are all 0.
    components_ : DataArray (pc, variable, quantile)
        What a score of 1 adds to each quantile, on the compressed scale where there is one.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
    >>> pca = dw.WassersteinPCA(2).fit(q)
    >>> pca.transform(q).dims
    ('object', 'pc')
    >>> bool(pca.explained_variance_ratio_.sum() > 0.7)
    True
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        model: WassersteinFCM | None = None,
        standardize: bool = False,
        progress: bool | None = None,
        object_dim: Dims = None,
        variable_dim: str | None = None,
        quantile_dim: str | None = None,
    ) -> None:
        self.n_components = n_components
        self.model = model
        self.standardize = standardize
        self.progress = progress
        self.object_dim = object_dim
        self.variable_dim = variable_dim
        self.quantile_dim = quantile_dim

    def fit(self, q: Data, y: object = None, sample_weight: SampleWeight = None) -> Self:  # noqa: ARG002
        """Find the components.

        Parameters
        ----------
        q : quantile data
        y : ignored
        sample_weight : array or str, optional
            A weight for each object, or the name of a coordinate.

        Returns
        -------
        WassersteinPCA

        Examples
        --------
        >>> import daskwfcm as dw
        >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
        >>> dw.WassersteinPCA(3).fit(q).components_.shape
        (3, 2, 32)
        """
        quantiles = read_for(self, q)
        model = None if self.model is None else fitted_model(self.model)
        if model is not None:
            if self.standardize:
                raise InputError("A model's weights already set the scales. Leave out standardize.")
            quantiles = quantiles.matched(model.prototypes, "the model")
        shape = (len(quantiles.variables), len(quantiles.levels) + 1)
        count = whole_number("n_components", self.n_components, most=_MOST_COMPONENTS)
        compression = Compression.none(shape[0]) if model is None else model.compression
        quadrature, zeros = Quadrature(quantiles.levels), np.zeros(shape)
        embedding = Embedding(quadrature, compression, quantiles.variables, zeros, zeros)
        given = Blocks.of(quantiles.values, quantiles.sample_weights(sample_weight))
        with Progress(self.progress) as bar, given.kept() as blocks:
            sums, objects = blocks.reduce(centre_block, merge_centres, embedding, bar, "Centring")
            if count > min(objects - 1, shape[0] * (shape[1] - 1)):
                raise InputError(
                    f"n_components={count} is too many for {objects:,} object(s) with data, and "
                    f"{shape[0] * (shape[1] - 1):,} quantile(s) in each. Ask for fewer."
                )
            metric = np.ones((shape[0], 2)) if model is None else model.shared_metric
            if self.standardize:
                variance = variance_beyond_rounding(sums, quantiles.rounding[:, None]).sum(axis=1)
                metric /= np.where(variance > 0, variance, np.inf)[:, None]
            factors = np.sqrt(per_feature(metric, shape[1]))
            embedding = replace(embedding, centre=sums.means()[0], factors=factors)

            def product(directions: np.ndarray | None) -> np.ndarray:
                job = Projection(embedding, directions)
                return blocks.reduce(scatter_block, add_up, job, bar, "Components")

            scatters, directions, converged = leading_directions(product, factors.size, count)
        if not converged:
            warn(
                "The components are approximate, because many directions explain nearly the same. "
                "Choose fewer variables for exact ones.",
                ConvergenceWarning,
            )
        self._keep(quantiles, embedding, directions)
        self.explained_variance_ = scatters / sums.mass[0] * objects / (objects - 1)
        self.explained_variance_ratio_ = scatters / ((metric * sums.scatter()[0]).sum() or 1)
        return self

    def _keep(self, quantiles: Quantiles, embedding: Embedding, directions: np.ndarray) -> None:
        quadrature, factors = embedding.quadrature, embedding.factors
        coords = {**quantiles.variable_coords, QUANTILE: quantiles.levels}
        self._space = embedding_to(embedding).assign(directions=(("row", PC), directions))
        middle = embedding.compression.undo(quadrature.restore(embedding.centre))
        self.mean_ = xr.DataArray(middle, coords, (VARIABLE, QUANTILE), name="mean")
        changes = directions.T.reshape(-1, *factors.shape) / np.where(factors > 0, factors, np.inf)
        self.components_ = xr.DataArray(
            quadrature.restore_change(changes),
            {PC: np.arange(len(changes)), **coords},
            (PC, VARIABLE, QUANTILE),
            name="components",
        )

    def transform(self, q: Data) -> xr.DataArray:
        """Place objects on the components.

        Parameters
        ----------
        q : quantile data

        Returns
        -------
        DataArray (object, pc)
            The scores, lazy if ``q`` is. An object without data has NaN.

        Examples
        --------
        >>> import daskwfcm as dw
        >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
        >>> dw.WassersteinPCA(3).fit(q).transform(q[:10]).shape
        (10, 3)
        """
        check_is_fitted(self)
        quantiles = read_for(self, q).matched(self.mean_, "the components")
        job = Projection(embedding_from(self._space, self.mean_), self._space["directions"].values)
        numbers = self.components_[PC].values
        scores = Blocks.of(quantiles.values).map(scores_block, job, numbers.shape, np.float64)
        return quantiles.wrap(scores, "scores", {PC: numbers})

    def fit_transform(
        self, q: Data, y: object = None, sample_weight: SampleWeight = None
    ) -> xr.DataArray:
        """Call ``fit``, and then ``transform`` on the same data.

        Parameters
        ----------
        q, y, sample_weight
            As for ``fit``.

        Returns
        -------
        DataArray (object, pc)

        Examples
        --------
        >>> import daskwfcm as dw
        >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
        >>> dw.WassersteinPCA(3).fit_transform(q).shape
        (300, 3)
        """
        return self.fit(q, y, sample_weight).transform(q)

    def inverse_transform(self, scores: ArrayLike) -> xr.DataArray:
        """Give the distributions that some scores stand for, in memory.

        Parameters
        ----------
        scores : array (object, pc)

        Returns
        -------
        DataArray (object, variable, quantile)
            Where a quantile function would fall, it is held level.

        Examples
        --------
        >>> import daskwfcm as dw
        >>> q, _ = dw.datasets.make_scenario(1, random_state=0)
        >>> dw.WassersteinPCA(2).fit(q).inverse_transform([[0, 0], [1, 0]]).shape
        (2, 2, 32)
        """
        check_is_fitted(self)
        given, count = np.atleast_2d(np.asarray(scores, float)), len(self.components_)
        if given.ndim != 2 or given.shape[1] != count:
            raise InputError(f"scores must have the shape (objects, {count}); got {given.shape}.")
        compression = embedding_from(self._space, self.mean_).compression
        moved = compression.apply(self.mean_.values) + np.tensordot(given, self.components_, 1)
        values = compression.undo(np.maximum.accumulate(moved, axis=-1))
        return xr.DataArray(values, self.mean_.coords, (OBJECT, VARIABLE, QUANTILE), "quantiles")

    def __sklearn_clone__(self) -> Self:
        # scikit-learn would also clone the model, and so forget its fit.
        clone = BaseEstimator.__sklearn_clone__(copy.copy(self).set_params(model=None))
        return clone.set_params(model=self.model)


def read_for(pca: WassersteinPCA, q: Data) -> Quantiles:
    names = ("object_dim", "variable_dim", "quantile_dim")
    return Quantiles.of(q, *(getattr(pca, n) or getattr(pca.model, n, None) for n in names))


def fitted_components(pca: WassersteinPCA) -> np.ndarray:
    """(k, P) the share of each component that lies in each variable."""
    if not isinstance(pca, WassersteinPCA):
        raise InputError(f"Expected a fitted WassersteinPCA, got {type(pca).__name__}.")
    check_is_fitted(pca)
    squares = pca._space["directions"].values.T ** 2
    return np.asarray(squares.reshape(*pca.components_.shape[:2], -1).sum(axis=2))
