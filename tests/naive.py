"""The paper's formulas written out directly, sharing no code or algebra with the package."""

import numpy as np

# weighting: (dispersions pooled over, constraint taken over), as in the paper's Π-a to Π-f
RULES = {
    "variable": ("cluster component", "variable"),
    "component": ("cluster", "variable"),
    "cluster-variable": ("component", "variable"),
    "cluster-component": ("", "variable"),
    "joint": ("cluster", "variable component"),
    "cluster-joint": ("", "variable component"),
}
WEIGHTINGS = ["none", *RULES]
AXES = {"cluster": 0, "variable": 1, "component": 2}


def integral(f, levels, power):
    """∫ f^power over [0, 1] by Simpson's rule, which is exact on each linear piece."""
    f = np.concatenate([f[..., :1], f, f[..., -1:]], axis=-1)
    a, b = f[..., :-1], f[..., 1:]
    pieces = (a**power + 4 * ((a + b) / 2) ** power + b**power) / 6
    return pieces @ np.diff(np.concatenate([[0], levels, [1]]))


def components(x, g, levels):
    """(object, cluster, variable, [location, shape]) squared distances."""
    gap = np.asarray(x, float)[:, None] - np.asarray(g, float)[None]
    mean = integral(gap, levels, 1)
    return np.stack([mean**2, integral(gap - mean[..., None], levels, 2)], axis=-1)


def stretch(x):
    return x.shape[1] / np.isfinite(x).all(axis=2).sum(axis=1)


def distances(x, g, metric, levels):
    return np.nansum(components(x, g, levels) * metric, axis=(2, 3)) * stretch(x)[:, None]


def memberships(d, m, noise=None):
    """With ``noise``, the last column is the noise cluster's."""
    if noise is not None:
        d = np.column_stack([d, np.full(len(d), noise**2)])
    if m == 1:
        return np.eye(d.shape[1])[d.argmin(axis=1)]
    u = np.empty_like(d)
    for k, row in enumerate(d):
        if (row == 0).any():
            u[k] = (row == 0) / (row == 0).sum()
        else:
            with np.errstate(over="ignore"):
                u[k] = 1 / ((row[:, None] / row[None]) ** (1 / (m - 1))).sum(axis=1)
    return u


def learn(dispersion, weighting, constraint="product", theta=2.0):
    if weighting == "none":
        return np.ones_like(dispersion)
    pooled, group = (tuple(AXES[name] for name in names.split()) for names in RULES[weighting])
    d = dispersion.sum(axis=pooled, keepdims=True)
    if constraint == "sum":
        weights = d ** (-1 / (theta - 1)) / (d ** (-1 / (theta - 1))).sum(group, keepdims=True)
    else:
        weights = np.exp(np.log(d).mean(axis=group, keepdims=True)) / d
    return np.broadcast_to(weights, dispersion.shape)


def total_variance(x, levels):
    """(variable, component) mean squared distance to the overall barycenter."""
    return np.nanmean(components(x, np.nanmean(x, axis=0)[None], levels), axis=0)[0]


def iterate(
    x, g, levels, steps, m=1.5, weighting="joint", constraint="product", theta=2.0,
    standardize=False, sample_weight=None, noise=None, weights=None,
):  # fmt: skip
    """A list of (prototypes, weights, memberships, J), one for each iteration. No cap."""
    x = np.asarray(x, float)
    s = np.ones(len(x)) if sample_weight is None else np.asarray(sample_weight, float)
    unit = total_variance(x, levels).sum(axis=1)[:, None] if standardize else 1.0
    power = theta if constraint == "sum" else 1
    weights = np.ones((len(g), x.shape[1], 2)) if weights is None else weights
    present = np.isfinite(x).all(axis=2)
    u = memberships(distances(x, g, weights**power / unit, levels), m, noise)
    out = []
    for _ in range(steps):
        w = s[:, None] * u[:, : len(g)] ** m
        mass = np.einsum("ki,kp->ip", w, present)
        g = np.einsum("ki,kpq->ipq", w, np.nan_to_num(x)) / mass[..., None]
        dispersion = np.einsum("ki,kipc->ipc", w, np.nan_to_num(components(x, g, levels)))
        dispersion *= (w.sum(axis=0)[:, None] / mass)[..., None]
        weights = learn(dispersion / unit, weighting, constraint, theta)
        d = distances(x, g, weights**power / unit, levels)
        u = memberships(d, m, noise)
        objective = ((s / stretch(x))[:, None] * u[:, : len(g)] ** m * d).sum()
        if noise is not None:
            objective += (s / stretch(x) * u[:, -1] ** m).sum() * noise**2
        out.append((g, weights, u, objective))
    return out
