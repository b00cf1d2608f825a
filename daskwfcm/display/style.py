"""The colours, labels and number formats that every view of a model shares."""

import colorsys

import xarray as xr

from daskwfcm.data.arguments import whole_number
from daskwfcm.data.dimensions import VARIABLE
from daskwfcm.data.labelling import variable_texts
from daskwfcm.data.relation import relations_of

# Okabe and Ito's colours without their yellow, which is too faint for a line; then Paul Tol's.
_COLORS = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#000000", "#56b4e9"),
    *("#882255", "#332288", "#999933", "#44aa99", "#ddcc77"),
)

# The title of each index, and which way is better.
INDICES = {
    "fuzzy_silhouette": ("fuzzy silhouette", "higher"),
    "qpi": ("quality of partition (QPI)", "higher"),
    "partition_coefficient": ("partition coefficient", "higher"),
    "modified_partition_coefficient": ("modified partition coefficient", "higher"),
    "partition_entropy": ("partition entropy", "lower"),
    "xie_beni": ("Xie-Beni", "lower"),
    "xie_beni_weighted": ("Xie-Beni, weighted", "lower"),
}


def cluster_color(cluster: int) -> str:
    """Give the colour that a cluster has in every figure.

    The first twelve come from palettes that were designed for colour-blind readers.

    Parameters
    ----------
    cluster : int
        The label −1 is grey.

    Returns
    -------
    str

    Examples
    --------
    >>> import daskwfcm as dw
    >>> dw.plot.cluster_color(0)
    '#0072b2'
    """
    if whole_number("cluster", cluster, -1) < len(_COLORS):
        return _COLORS[cluster] if cluster >= 0 else "#bbbbbb"
    channels = colorsys.hls_to_rgb(cluster * 0.618034 % 1, 0.35 + 0.15 * (cluster % 3), 0.6)
    return "#" + "".join(f"{round(255 * channel):02x}" for channel in channels)


def cluster_title(cluster: int, name: str) -> str:
    """A cluster's number and name, as legends and headers show them."""
    return f"cluster {cluster}: {name}" if name else f"cluster {cluster}"


def with_units(name: object, long_name: object, units: object) -> str:
    """``long_name [units]``, as xarray labels an axis."""
    return f"{long_name or name} [{units}]" if units else str(long_name or name)


def unit_texts(array: xr.DataArray) -> list[str]:
    """What follows a number of each variable: its unit, or what it is relative to."""
    texts = variable_texts(array, "units")
    for p, relation in enumerate(relations_of(array)):
        if relation is not None:
            link = f"{texts[p]} from".lstrip() if relation.subtract else "times"
            texts[p] = f"{link} {relation.level}"
    return texts


def variable_labels(array: xr.DataArray) -> list[str]:
    long_names, units = variable_texts(array, "long_name"), unit_texts(array)
    long_names = [text if long_names.count(text) == 1 else "" for text in long_names]
    return list(map(with_units, array[VARIABLE].values.tolist(), long_names, units))


def number(value: float, digits: int = 3) -> str:
    """At least ``digits`` significant digits, with an exponent only for extreme sizes."""
    if 10**digits - 0.5 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:.{digits}g}"
