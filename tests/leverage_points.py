"""Small groups with bad leverage points, and their t likelihoods maximised by brute force.

The likelihoods use none of the package's code. Each is raised by the EM algorithm from the lines
through many random subsets of the rows. That can only fall short of the true maximum, so a fit
that lies below the result has missed it.
"""

import numpy as np
import pandas as pd
from scipy import special, stats

FORMULA, DF = "y ~ x + arm + (1 | g)", 2
#: A fit misses if it is this much below the brute force. It is well above the quadrature's error.
MISS = 0.01


def groups_with_leverage(seed):
    """Return 6 to 10 groups of 2 to 4 rows, of which two lie far out in x and off the line."""
    rng = np.random.default_rng(seed)
    count = rng.integers(6, 11)
    g = np.repeat(np.arange(count), rng.integers(2, 5, count))
    x, effects = rng.normal(size=len(g)), rng.normal(0, rng.choice([3, 5]), count)
    y = 5 + rng.uniform(0, 1) * x - g % 2 + effects[g] + rng.normal(size=len(g))
    bad = [0, 1] if seed % 2 else rng.choice(len(g), 2, replace=False)
    x[bad], y[bad] = rng.normal(5.5, 0.4, 2), rng.normal(rng.uniform(-20, -8), 0.5, 2)
    y *= 10.0 ** (seed % 3 - 1)  # the search must not depend on the unit
    return pd.DataFrame({"y": y, "x": x, "arm": g % 2, "g": g})


def regression(seed, rows, df, clustered=0.0):
    """Return three predictors and t errors, with a share of the rows in a cluster of outliers."""
    rng, wild = np.random.default_rng(seed), np.arange(rows) < clustered * rows
    X = rng.normal(size=(rows, 3)) + np.outer(wild, [6, 0, 0])
    y = np.where(wild, rng.uniform(-20, -5), X.sum(axis=1)) + rng.standard_t(df, rows)
    return pd.DataFrame(X, columns=["u", "v", "w"]).assign(y=y)


def _starts(data, count):
    """Return the design, the response, and the coefficients of lines through five rows each."""
    X, y = np.column_stack([np.ones(len(data)), data.x, data.arm]), data.y.to_numpy()
    rows = np.random.default_rng(0).random((count, len(y))).argsort(axis=1)[:, :5]
    return X, y, (np.linalg.pinv(X[rows]) @ y[rows, None])[:, :, 0]


def best_by_unit(data, df=DF):
    """Maximise the multivariate t likelihood of the groups, on a grid of the variance ratio."""
    X, y, beta = _starts(data, 40)
    members = np.equal.outer(data.g.to_numpy(), np.unique(data.g)) * 1.0
    sizes, best = members.sum(axis=0), -np.inf
    for ratio in np.append(0, np.geomspace(0.05, 100, 20)):
        root = np.linalg.cholesky(np.eye(len(y)) + ratio * members @ members.T)
        white_X, white_y = np.linalg.solve(root, X), np.linalg.solve(root, y)
        squares = (white_y - beta @ white_X.T) ** 2
        scale = np.median(squares, axis=1, keepdims=True)
        for _ in range(25):
            weights = (df + sizes) / (df + squares @ members / scale) @ members.T
            weighted = white_X.T * weights[:, None]
            found = np.linalg.solve(weighted @ white_X, weighted @ white_y[:, None])[:, :, 0]
            squares = (white_y - found @ white_X.T) ** 2
            scale = np.average(squares, axis=1, weights=weights, keepdims=True)
        densities = special.gammaln((df + sizes) / 2) - special.gammaln(df / 2)
        densities = densities - sizes / 2 * np.log(df * np.pi * scale)
        densities -= (df + sizes) / 2 * np.log1p(squares @ members / scale / df)
        best = max(best, densities.sum(axis=1).max() - np.log(root.diagonal()).sum())
    return best


def best_by_row(data, df=DF):
    """Maximise the likelihood of t rows with a normal intercept, integrated on an even grid."""
    X, y, beta = _starts(data, 24)
    members = np.equal.outer(np.unique(data.g), data.g.to_numpy()) * 1.0
    spread = np.median(np.abs(y - beta @ X.T), axis=1)
    # The effects' standard deviation is the coefficient of the nodes.
    coefficients, scale = np.column_stack([beta, spread]), spread[:, None, None] ** 2 / 4

    def joint(nodes):
        """Return the design at the nodes, the squared residuals, and each group's log-terms."""
        design = np.dstack([X[:, None].repeat(len(nodes), 1), np.tile(nodes, (len(y), 1))])
        squares = (y[:, None] - np.tensordot(coefficients, design, (1, 2))) ** 2
        rows = -(df + 1) / 2 * np.log1p(squares / scale / df) - np.log(scale) / 2
        prior = special.log_softmax(-(nodes**2) / 2)
        return design.reshape(-1, 4), squares, members @ rows + prior

    for _ in range(60):
        design, squares, terms = joint(np.linspace(-4, 4, 41))
        weights = members.T @ special.softmax(terms, axis=2) * (df + 1) / (df + squares / scale)
        scale = np.average(squares, axis=(1, 2), weights=weights, keepdims=True)
        weighted = design.T * weights.reshape(len(beta), 1, -1)
        right = weighted @ y.repeat(41)[:, None]
        coefficients = np.linalg.solve(weighted @ design, right)[:, :, 0]
    loglike = special.logsumexp(joint(np.linspace(-7, 7, 701))[2], axis=2).sum(axis=1)
    return loglike.max() + len(y) * stats.t.logpdf(0, df)


#: The brute force for each value of the keyword `tails`.
BEST = {"unit": best_by_unit, "rows": best_by_row}
