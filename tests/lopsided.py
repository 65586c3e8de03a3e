"""Data in which a few precise units disagree with the rest, and likelihoods by brute force.

The likelihoods are written out densely, with none of the package's code. A grid can only fall
short of the true maximum, so a fit that lies below the grid's highest point has missed it.
"""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tsa.arima_process import arma_acf

import statsmodels_elliptical as sme

#: A fit misses if it is this much below a grid. A range stops where the nearest rows have a
#: correlation of 1e-6, and the grids go on to 0, which can be higher by about 1e-5.
MISS = 1e-4
RATIOS = np.append(0, np.geomspace(1e-4, 100, 120))
COARSE = np.append(0, np.geomspace(2e-3, 50, 14))


def studies(seed, count=6):
    rng = np.random.default_rng(seed)
    v = np.append(10 ** rng.uniform(-3.5, -2, 2), 10 ** rng.uniform(-1.3, 0, count - 2))
    spread = np.where(v < 0.01, 0, 10 ** rng.uniform(-1, 0.3))
    return pd.DataFrame({"y": rng.normal(size=count) * np.sqrt(v + spread), "v": v})


def groups(seed, slope=0.0, inner=0.0):
    rng = np.random.default_rng(seed)
    sizes = np.array([20, 16, 2, 2, 1, 3, 2])
    g, within = np.repeat(np.arange(7), sizes), np.concatenate([np.arange(n) for n in sizes])
    h = 2 * g + (within == 1)
    x, spread = rng.normal(size=len(g)), np.where(sizes > 10, 0.03, rng.uniform(0.8, 2.5))[g]
    effects = rng.normal(size=7)[g] + slope * x * rng.normal(size=7)[g]
    effects += inner * rng.normal(size=14)[h]
    return pd.DataFrame({"y": spread * effects + rng.normal(size=len(g)), "x": x, "g": g, "h": h})


def elusive_slopes():
    """Under t(3), no start with each variance either 0 or large leads to the higher maximum."""
    y = [-0.56, 0.95, 1.49, -1.4, -0.52, 0.1, 0.23, 0.33, -0.19, -0.64, 0.52, -0.7, -0.18, 0.47]
    y += [0.44, 0.89, 0.92, 0.7, 1.5, -1.29, 0.29, 0.28, -0.07, 0.13, 0.34, -0.32, 2.09, 2.05]
    y += [-0.35, 1.14, 1.04, 0.3, -0.09, 0.71, 0.3, -0.38, 0.54, -2.39, -1.17, -3.62, -2.07]
    return groups(1).assign(y=[*y, -1.47, 0.84, 0.6, 3.6, 4.21])


def highest(y, X, matrices, restricted, scaled):
    """The highest normal log-likelihood among (C, n, n) covariances, `scaled` by a free σ²."""
    root = np.linalg.cholesky(matrices)
    white = np.linalg.solve(root, np.column_stack([X, y])[None])
    return _highest_whitened(white, np.log(root.diagonal(0, 1, 2)).sum(axis=1), restricted, scaled)


def _highest_whitened(white, volume, restricted, scaled):
    logs = np.log(np.abs(np.linalg.qr(white, mode="r").diagonal(0, 1, 2)))
    count, squares = white.shape[1] - restricted * (white.shape[2] - 1), np.exp(2 * logs[:, -1])
    misfit = count * (1 + np.log(squares / count)) if scaled else squares
    volume = volume + restricted * logs[:, :-1].sum(axis=1)
    return np.max(-volume - (misfit + count * np.log(2 * np.pi)) / 2)


def best_of_studies(data, restricted=False):
    matrices = np.diag(data.v) + RATIOS[:, None, None] * np.eye(len(data))
    return highest(data.y, np.ones((len(data), 1)), matrices, restricted, False)


def best_of_studies_under_t(data, df):
    y, v = data.y.to_numpy(), data.v.to_numpy()
    centres = np.append(y, np.linspace(y.min(), y.max(), 100))[:, None, None]
    return stats.t.logpdf(y, df, centres, np.sqrt(v + RATIOS[::2, None])).sum(axis=2).max()


def _same(labels):
    return np.equal.outer(labels.to_numpy(), labels.to_numpy()) * 1.0


def _best_mixed(data, parts, weights, restricted):
    matrices = np.eye(len(data)) + np.tensordot(np.array(weights), np.array(parts), 1)
    X = np.column_stack([np.ones(len(data)), data.x])
    return highest(data.y, X, matrices, restricted, True)


def best_intercept(data, restricted=False):
    return _best_mixed(data, [_same(data.g)], RATIOS[::2, None], restricted)


def best_of_two(data, second, restricted=False):
    parts = [_same(data.g), _same(data[second])]
    return _best_mixed(data, parts, list(product(COARSE, COARSE)), restricted)


def best_slope(data, restricted=False):
    x, same = data.x.to_numpy(), _same(data.g)
    parts = [same, same * np.add.outer(x, x), same * np.outer(x, x)]
    grid = product(COARSE[::2], (-1, -0.6, 0, 0.6, 1), COARSE[::2])
    return _best_mixed(data, parts, [(a, r * np.sqrt(a * b), b) for a, r, b in grid], restricted)


def crossed(seed):
    data = groups(seed)
    data["k"] = np.random.default_rng(seed).integers(4, size=len(data))
    return data


#: For each design: its data, its formula and keywords, and its brute force.
DESIGNS = {
    "meta-analysis": (studies, "y ~ 1", {"known_var": "v"}, best_of_studies),
    "random intercept": (groups, "y ~ x + (1 | g)", {}, best_intercept),
    "random slope": (lambda seed: groups(seed, slope=1), "y ~ x + (x | g)", {}, best_slope),
    "nested": (
        lambda seed: groups(seed, inner=0.7),
        "y ~ x + (1 | g/h)",
        {},
        lambda data, restricted: best_of_two(data, "h", restricted),
    ),
    "crossed": (
        crossed,
        "y ~ x + (1 | g) + (1 | k)",
        {},
        lambda data, restricted: best_of_two(data, "k", restricted),
    ),
}


def series(seed):
    """Short series with gaps, at irregular times u and places (u, v), in 8 to 15 groups."""
    rng = np.random.default_rng(seed)
    count, length = rng.integers(8, 16), rng.integers(5, 9)
    g, t = np.divmod(np.arange(count * length), length)
    errors, lag = rng.normal(size=(count, length)), rng.choice([0, 0.2, 0.5, 0.85, -0.4])
    for k in range(1, length):
        errors[:, k] += lag * errors[:, k - 1]
    x, effects = rng.normal(size=len(g)), rng.normal(0, rng.choice([0, 0.4, 1]), count)
    places = {"u": t + rng.uniform(-0.4, 0.4, len(g)), "v": rng.uniform(size=len(g))}
    data = pd.DataFrame({"y": x + errors.ravel() + effects[g], "x": x, "g": g, "t": t} | places)
    return data[rng.random(len(g)) < rng.choice([1, 0.8, 0.6])]


def _gaps(rows, columns):
    places = rows[list(columns)].to_numpy()
    return np.linalg.norm(places[:, None] - places, axis=2)


def best_correlated(correlations, ratios=(0,)):
    """Return a brute force over (C, n, n) `correlations` of a group, and a random intercept."""

    def best(data, restricted=False):
        white, volume = [], 0
        for _, rows in data.groupby("g"):
            root = np.linalg.cholesky(np.concatenate([correlations(rows) + r for r in ratios]))
            columns = np.column_stack([np.ones(len(rows)), rows.x, rows.y])
            white.append(np.linalg.solve(root, columns[None]))
            volume += np.log(root.diagonal(0, 1, 2)).sum(axis=1)
        return _highest_whitened(np.concatenate(white, axis=1), volume, restricted, True)

    return best


def _powers(column, values):
    return lambda rows: values[:, None, None] ** _gaps(rows, column)


def _spatial(function, ranges, nuggets=(0,)):
    def correlations(rows):
        full = function(_gaps(rows, "uv") / ranges[:, None, None])
        return np.concatenate([(1 - k) * full + k * np.eye(len(rows)) for k in nuggets])

    return correlations


def arma(coefficients):
    @cache
    def lags():
        return np.array([arma_acf([1, *-np.array(a)], [1, *b], 8) for a, b in coefficients])

    return lambda rows: lags()[:, _gaps(rows, "t").astype(int)]


def _exchangeable(rows):
    return np.where(np.eye(len(rows)), 1, np.linspace(-0.14, 0.98, 100)[:, None, None])


def _correlated_designs():
    """Return designs like `DESIGNS` for the correlation structures."""
    roots, few = np.linspace(-0.98, 0.98, 99), np.linspace(-0.999, 0.999, 21)
    rhos, ranges = np.exp(-np.geomspace(0.01, 60, 100)), np.geomspace(0.05, 30, 200)
    ratios = (0, 0.03, 0.1, 0.2, 0.4, 0.7, 1.2, 2, 4)
    kinds = {
        "exponential": (lambda h: np.exp(-h), ranges),
        "gaussian": (lambda h: np.exp(-h * h), ranges[ranges < 2]),
        "spherical": (lambda h: np.where(h < 1, 1 - 1.5 * h + 0.5 * h**3, 0), ranges),
    }
    pairs = list(product(few, few))
    alone = {
        "AR1": (sme.AR1("t"), _powers("t", roots)),
        "CAR1": (sme.CAR1("u"), _powers("u", rhos)),
        "exchangeable": (sme.Exchangeable(), _exchangeable),
        "MA(1)": (sme.ARMA(0, 1, "t"), arma(([], [a]) for a in roots)),
        "MA(2)": (sme.ARMA(0, 2, "t"), arma(([], [a * (1 + b), b]) for a, b in pairs)),
        "AR(2)": (sme.ARMA(2, 0, "t"), arma(([a * (1 - b), b], []) for a, b in pairs)),
        "ARMA(1, 1)": (sme.ARMA(1, 1, "t"), arma(([a], [b]) for a, b in pairs)),
    }
    for kind, (function, grid) in kinds.items():
        alone[kind] = sme.Spatial(["u", "v"], kind), _spatial(function, grid)
    nugget = _spatial(kinds["gaussian"][0], ranges[::4], np.linspace(0.01, 0.95, 12))
    alone["gaussian, nugget"] = sme.Spatial(["u", "v"], "gaussian", nugget=True), nugget
    designs = {
        name: (series, "y ~ x", {"groups": "g", "correlation": own}, best_correlated(grid))
        for name, (own, grid) in alone.items()
    }
    for name in ("AR1", "CAR1", "spherical"):
        own, grid = alone[name]
        best = best_correlated(grid, ratios)
        designs[f"{name}, intercept"] = series, "y ~ x + (1 | g)", {"correlation": own}, best
    return designs


CORRELATED = _correlated_designs()
