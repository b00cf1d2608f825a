"""How a model's clusters would join, two at a time."""

import numpy as np
from scipy.spatial.distance import pdist, squareform

from daskwfcm.errors import InputError
from daskwfcm.estimator import WassersteinFCM, fitted_model
from daskwfcm.method.distances import per_feature
from daskwfcm.solver.tuning import TINY


def hierarchy(model: WassersteinFCM) -> np.ndarray:
    """Join the prototypes into Ward's tree, each with the weight of its cluster's size.

    Where the number of clusters is unclear, fit many, and look at how they join with
    ``daskwfcm.plot.dendrogram``. No data is read.

    Parameters
    ----------
    model : WassersteinFCM
        Its distance is used. Weights that differ by cluster are averaged.

    Returns
    -------
    ndarray (n_clusters − 1, 4)
        A linkage matrix for ``scipy.cluster.hierarchy``, whose leaves are the clusters. Half the
        square of a height is what that join adds to the sum of squares within clusters.

    Examples
    --------
    >>> import daskwfcm as dw
    >>> from scipy.cluster.hierarchy import fcluster
    >>> q, truth = dw.datasets.make_scenario(1, random_state=0)
    >>> model = dw.WassersteinFCM(6, random_state=0).fit(q)
    >>> joined = fcluster(dw.hierarchy(model), 3, "maxclust")  # a group for each cluster
    >>> bool(dw.compare(joined[model.predict(q)], truth)["rand"] > 0.9)
    True
    """
    fitted = fitted_model(model)
    count, centers = fitted.n_clusters, fitted.centers
    if count < 2:
        raise InputError("One cluster has nothing to join. Fit at least two.")
    points = (centers * np.sqrt(per_feature(fitted.shared_metric, centers.shape[-1]))).reshape(
        count, -1
    )
    sizes = np.maximum(fitted.cluster_sizes.values, TINY**0.25)
    costs = 2 * squareform(pdist(points, "sqeuclidean")) / np.add.outer(1 / sizes, 1 / sizes)
    np.fill_diagonal(costs, np.inf)
    names, leaves, rows = np.arange(count), np.ones(count), []
    for step in range(count - 1):
        a, b = np.unravel_index(costs.argmin(), costs.shape)
        rows.append([*sorted(names[[a, b]]), np.sqrt(max(costs[a, b], 0)), leaves[a] + leaves[b]])
        # The joined cluster takes a's place, with costs by the formula of Lance and Williams.
        joined = (sizes[a] + sizes) * costs[a] + (sizes[b] + sizes) * costs[b] - sizes * costs[a, b]
        costs[a] = costs[:, a] = joined / (sizes[a] + sizes[b] + sizes)
        costs[b] = costs[:, b] = np.inf
        names[a], leaves[a], sizes[a] = count + step, leaves[a] + leaves[b], sizes[a] + sizes[b]
    return np.array(rows)
