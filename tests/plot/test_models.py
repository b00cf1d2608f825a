"""Figures of a model: what is drawn, against direct computation."""

import io
import itertools
from html import unescape

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import LogNorm, to_hex
from scipy import stats
from sklearn.exceptions import NotFittedError

import daskwfcm as dw
from daskwfcm import plot
from daskwfcm.estimator import fitted_model
from daskwfcm.plot import curves

from ..helpers import blobs, fit, labelled, read_beijing, read_pyramids, streamed
from ..planting import homes
from .tools import NAMES, station_days, without_matplotlib


@pytest.fixture(scope="module")
def q():
    return blobs()


@pytest.fixture(scope="module")
def model(q):
    return fit(q, weighting="cluster-joint")


def only(curves, levels):
    """A model with one cluster, whose prototype is ``curves`` (variable, quantile)."""
    return fit(labelled(np.array([curves, curves], float), levels), n_clusters=1)


def band_at(collection, place, axis=0):
    corners = collection.get_paths()[0].vertices
    values = corners[np.isclose(corners[:, axis], place), 1 - axis]
    return values.min(), values.max()


def lines(ax, gid=None):
    return [line for line in ax.lines if line.get_gid() == gid]


@pytest.mark.parametrize(("kind", "axis"), [("quantile", 0), ("cdf", 1)])
def test_curves_are_the_prototypes_and_bands_the_members_percentiles(q, model, kind, axis):
    q = q.copy()
    q[::7, 1] = np.nan
    model = fit(q, missing="partial")
    labels, levels = model.predict(q).values, q["quantile"].values
    axes = plot.prototypes(model, q, kind=kind, band=0.8)
    for (p, ax), i in itertools.product(enumerate(axes), range(3)):
        drawn = ax.lines[i].get_xydata()
        np.testing.assert_allclose(drawn[:, axis], [0, *levels, 1])
        np.testing.assert_allclose(drawn[1:-1, 1 - axis], model.prototypes_[i, p])
        assert ax.lines[i].get_color() == plot.cluster_color(i)
        wanted = np.nanpercentile(q.values[labels == i, p], [10, 90], axis=0).T
        np.testing.assert_allclose([band_at(ax.collections[i], t, axis) for t in levels], wanted)


def test_the_density_of_a_normal_prototype_is_normal():
    levels = (np.arange(200) + 0.5) / 200
    (ax,) = plot.prototypes(only([stats.norm.ppf(levels, 101325, 2)], levels))
    x, y = ax.lines[0].get_xydata()[4:-4].T
    np.testing.assert_allclose(y, stats.norm.pdf(x, 101325, 2), rtol=0.02)
    assert not lines(ax, "point mass")


def test_a_density_band_shows_shapes_and_its_bar_locations():
    levels, means = np.linspace(0, 1, 11), np.linspace(-40, 40, 81)
    q = labelled(means[:, None, None] + 4 * (levels - 0.5), levels)
    (ax,) = plot.prototypes(fit(q, n_clusters=1), q)
    np.testing.assert_allclose(band_at(ax.collections[0], 0.2), [0.25, 0.25])
    np.testing.assert_allclose(lines(ax, "means")[0].get_xdata(), [-20, 20])


def test_a_point_mass_is_a_stem_as_high_as_its_share():
    levels = np.linspace(0, 1, 11)
    rain, constant = plot.prototypes(only([np.maximum(levels - 0.7, 0) * 10, 0 * levels], levels))
    (stem,) = lines(rain, "point mass")
    np.testing.assert_allclose(stem.get_xydata(), [[0, 0], [0, 0.7]], atol=1e-9)
    assert np.nanmax(rain.lines[0].get_ydata()) == pytest.approx(0.1)
    assert "70%" in rain.get_title("right")
    assert "100%" in constant.get_title("right")


@pytest.mark.parametrize("kind", curves.KINDS)
def test_one_level_and_a_cluster_without_members_are_drawn(kind):
    q = blobs(size=1)
    model = fit(q)
    axes = plot.prototypes(model, q.isel(object=[0]), kind=kind)
    assert all(np.isfinite([*ax.get_xlim(), *ax.get_ylim()]).all() for ax in axes)


def test_the_sample_of_members_is_bounded_uniform_and_free_of_chunking(monkeypatch):
    monkeypatch.setattr(curves, "MEMBERS", 200)
    q = blobs(3000)
    q[:, 2] = np.linspace(0, 1e-3, 3000)[:, None]  # tells the position
    model = fit(q, weighting="none")
    whole = curves.sample_members(fitted_model(model), q)
    with streamed(block="16KiB"):
        chunked = curves.sample_members(fitted_model(model), q.chunk(object=41))
    for i, (a, b) in enumerate(zip(whole, chunked, strict=True)):
        np.testing.assert_array_equal(a, b)
        assert len(a) == 200
        assert (model.predict(labelled(a)) == i).all()
        assert stats.kstest(a[:, 2, 0] * 1e3, "uniform").pvalue > 0.001


def test_pyramid_bars_hold_the_mass_of_their_bins():
    levels = np.linspace(0, 1, 5)
    model = only([[0, 5, 10, 20, 40], [0, 10, 10, 10, 30]], levels)
    (ax,) = plot.pyramids(model, step=10)
    left, right = ([bar.get_width() for bar in bars] for bars in ax.containers)
    np.testing.assert_allclose(left, [-0.5, -0.25, -0.125, -0.125], atol=1e-9)
    np.testing.assert_allclose(right, [0.25, 0.625, 0.125, 0], atol=1e-9)


def test_the_young_pyramid_has_the_wider_base(shared):
    axes = plot.pyramids(fit(read_pyramids(shared), n_clusters=2))
    young, old = ([bar.get_width() for bar in ax.containers[1]] for ax in axes)
    assert len(young) == 21
    assert young[0] > 0.11 > 0.07 > old[0]
    assert [text.get_text() for text in axes[0].texts] == ["male", "female"]


@pytest.mark.slow
def test_beijing_stays_readable_with_11_variables_and_8_clusters(shared):
    q = read_beijing(shared)[::12]
    model = fit(q, n_clusters=8, weighting="cluster-joint", missing="drop", n_init=1)
    axes, heat = plot.prototypes(model, q), plot.weights(model)
    for artists in ([*axes, *axes[0].figure.legends], heat.texts):
        artists[0].figure.canvas.draw()
        boxes = [artist.get_tightbbox() for artist in artists]
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert len(lines(axes[9], "point mass")) >= 8


def test_weights_are_on_a_log_scale_without_the_constant_ones(q):
    q = q.copy()
    q[:, 1] = 4.0
    model = fit(q, weighting="cluster-joint")
    ax = plot.weights(model)
    table = ax.images[0].get_array()
    assert isinstance(ax.images[0].norm, LogNorm)
    assert ax.images[0].norm(1.0) == pytest.approx(0.5)
    np.testing.assert_array_equal(table.filled(0), np.hstack(model.weights_.values.T))
    assert table.mask[1].all() and "constant" in ax.get_xlabel()
    shared = fit(q, weighting="joint")
    np.testing.assert_array_equal(plot.weights(shared).images[0].get_array(), shared.weights_[0])


def test_convergence_draws_the_history(q):
    model = fit(q, algorithm="plain", init="random", max_iter=3, n_init=1)
    ax = plot.convergence(model)
    np.testing.assert_array_equal(ax.lines[0].get_xydata().T, [[1, 2, 3], model.history_])
    assert ax.get_title().startswith("NOT converged")


@pytest.mark.slow
def test_a_sweep_has_a_line_for_each_series_and_rings_the_recommended(q):
    result = dw.sweep(q, [4, 2, 3], weighting=["none", "joint"], n_init=2, random_state=0)
    (ax,) = plot.sweep(result, indices="xie_beni")
    for line, ring, name in zip(ax.lines, ax.collections, ["none", "joint"], strict=True):
        wanted = [float(dw.validity(result.models[c, 1.5, name], q)["xie_beni"]) for c in (2, 3, 4)]
        np.testing.assert_allclose(line.get_xydata().T, [[2, 3, 4], wanted])
        best = int(result.table["recommended"].sel(weighting=name, m=1.5).idxmax())
        np.testing.assert_allclose(ring.get_offsets(), [[best, wanted[best - 2]]])
    assert len(plot.sweep(result)) == 7


@pytest.mark.slow
def test_names_stay_text_and_no_global_state_changes():
    q = station_days().assign_coords(long_name=("variable", ["", "", "Sum"]))
    model, before = fit(q), dict(matplotlib.rcParams)
    axes = [plot.prototypes(model)[0], plot.weights(model)]
    axes += [plot.pyramids(model, variables=NAMES[:2])[0]]
    assert dict(matplotlib.rcParams) == before
    wanted = [["<b>bold</b> [<i>]", "$x^$ [$]", "Sum"], NAMES, NAMES[:2]]
    for ax, texts in zip(axes, wanted, strict=True):
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            ax.figure.savefig(svg := io.StringIO(), format="svg")
        assert all(f">{text}</text>" in unescape(svg.getvalue()) for text in texts)


@pytest.mark.slow
def test_given_axes_are_drawn_on_and_returned(q, model):
    figure, grid = plt.subplots(2, 3)
    assert list(plot.prototypes(model, ax=grid[0])) == list(grid[0])
    assert plot.weights(model, ax=grid[1, 0]) is grid[1, 0]
    assert plot.prototypes(model, variables="v2", ax=grid[1, 1])[0].get_xlabel() == "v2"
    assert plot.memberships(model.predict_proba(q), ax=grid[1, 2]) is grid[1, 2]
    assert plt.get_fignums() == [figure.number] and not figure.legends


def test_every_cluster_has_a_colour_of_its_own():
    colors = [plot.cluster_color(i) for i in np.arange(-1, 64)]
    assert len(set(map(to_hex, colors))) == 65


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: plot.prototypes(m, kind="pdf"), "'density', 'cdf'"),
        (lambda m: plot.prototypes(m, band=80), "such as 0.8"),
        (lambda m: plot.prototypes(m, variables=["v9"]), "'v0', 'v1', 'v2'"),
        (lambda m: plot.prototypes(m, ax=[1]), "3 matplotlib Axes, one for each variable"),
        (lambda m: plot.prototypes(m, blobs(size=5)), "regrid"),
        (lambda m: plot.pyramids(m), "two sides, not 3"),
        (lambda m: plot.pyramids(m, variables=["v0", "v1"], step=0), "step must be"),
        (lambda m: plot.weights(m.weights_), "fitted WassersteinFCM, got DataArray"),
        (lambda m: plot.sweep(m), "daskwfcm.sweep"),
        (lambda m: plot.memberships(m), "predict_proba"),
        (lambda m: plot.timeline(m.predict(blobs())), "predict_proba"),
        (lambda m: plot.memberships(m.transform(blobs())), "more than 1"),
        (lambda m: plot.memberships(m.predict_proba(blobs()) * np.nan), "all 90 objects"),
        (lambda m: plot.timeline(m.predict_proba(blobs())), "name one with time="),
        (lambda m: plot.cluster_map(m.predict_proba(blobs()), x="object"), "needs numbers"),
        (lambda m: plot.cluster_color(-2), "at least -1"),
    ],
)
def test_bad_input_is_explained_and_leaves_no_figure(model, call, message):
    with pytest.raises(dw.InputError, match=message):
        call(model)
    assert not plt.get_fignums()


def test_an_unfitted_model_is_refused():
    with pytest.raises(NotFittedError):
        plot.weights(dw.WassersteinFCM())


def test_the_html_view_gives_means_spreads_and_weights_and_escapes_names():
    levels = np.linspace(0, 1, 5)
    q = labelled(np.array([[12 * levels], [12 * levels + 2], [24 * levels + 100]]), levels)
    html = fit(q, n_clusters=2, m=1, weighting="none")._repr_html_()
    assert "3 objects in 2 clusters" in html and "2 objects, 67%" in html
    assert ">7 ± 4<" in html and ">112 ± 7<" in html and ">1 · 1<" in html
    html = fit(station_days())._repr_html_()
    assert "&lt;b&gt;bold&lt;/b&gt; [&lt;i&gt;]" in html and "<b>" not in html


@pytest.mark.slow
def test_without_matplotlib_only_plotting_fails_and_says_what_to_install():
    done = without_matplotlib(
        "import daskwfcm as dw\n"
        "print(dw.WassersteinFCM(n_init=1).fit(dw.datasets.make_scenario(1)[0])._repr_html_())\n"
        "dw.plot"
    )
    assert "300 objects in 3 clusters" in done.stdout
    assert "pip install matplotlib" in done.stderr.splitlines()[-1]


def test_relevance_bars_are_the_shares_largest_first(model):
    panel = plot.relevance(model)
    ordered = model.relevance_.sortby(-model.relevance_.max("component"))
    np.testing.assert_allclose([bar.get_width() for bar in panel.patches], ordered.T.values.ravel())
    assert len(panel.get_yticklabels()) == len(ordered)


def test_a_pyramid_has_no_false_top_bar_and_any_quantile_data_is_drawn():
    edges = np.arange(0.0, 105, 5)
    counts = np.exp(-((edges[None, :-1] / 39) ** 1.8))
    q = dw.from_histograms({"male": counts, "female": counts}, {"male": edges, "female": edges})
    (ax,) = dw.plot.pyramids(dw.barycenter(q), step=5)
    widths = [bar.get_width() for bar in ax.patches if bar.get_width() > 0]
    assert widths == sorted(widths, reverse=True)
    np.testing.assert_allclose(widths, counts[0, : len(widths)] / counts.sum(), atol=0.006)
    (line,) = dw.plot.prototypes(q.isel(object=0), kind="quantile")[0].lines
    np.testing.assert_array_equal(line.get_ydata()[1:-1], q[0, 0])


def test_the_parts_of_a_cycle_are_one_profile():
    q, _ = homes(0, 8)
    model = fit(q, n_clusters=2)
    axes = dw.plot.prototypes(model)
    assert len(axes) == q.sizes["variable"] and len(set(axes)) == 1
    np.testing.assert_allclose(
        axes[0].lines[1].get_ydata(), model.prototypes_[1].median("quantile")
    )
