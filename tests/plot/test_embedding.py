"""Figures of components and of the tree of clusters."""

import numpy as np
import pytest
from matplotlib.colors import to_hex

import daskwfcm as dw

from ..helpers import fit
from .tools import station_days


@pytest.mark.filterwarnings("ignore:Glyph")
def test_points_lie_at_their_scores_in_their_clusters_colours():
    q = station_days()
    model = fit(q)
    pca = dw.WassersteinPCA(3, model=model).fit(q)
    (points,) = dw.plot.scores(pca, q.chunk(object=20), components=(2, 0)).collections
    np.testing.assert_allclose(points.get_offsets(), pca.transform(q)[:, [2, 0]], atol=1e-9)
    colours = [dw.plot.cluster_color(label) for label in model.predict(q).values]
    assert list(map(to_hex, points.get_facecolors())) == colours
    by_station, by_time = (dw.plot.scores(pca, q, name).figure for name in ("station", "time"))
    assert len(by_station.legends[0].texts) == 5 and by_time.axes[1].get_ylabel() == "time"


def test_a_component_is_drawn_around_the_average_object():
    q = station_days()
    pca = dw.WassersteinPCA(2).fit(q)
    low, middle, high = (line.get_ydata() for line in dw.plot.components(pca)[0, 1].lines)
    np.testing.assert_allclose(middle, q.mean("object")[1])
    slopes = np.polyfit(pca.transform(q)[:, 0], q[:, 1], 1)[0]
    np.testing.assert_allclose(high - low, 4 * pca.explained_variance_[0] ** 0.5 * slopes)


def test_the_dendrogram_has_the_trees_heights():
    model = fit(station_days(), n_clusters=5)
    heights = [line.get_xdata()[1] for line in dw.plot.dendrogram(model).lines]
    np.testing.assert_allclose(sorted(heights), dw.hierarchy(model)[:, 2])
