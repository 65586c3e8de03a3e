"""The simulated data of the speed benchmarks."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter


def linear(rows: int, columns: int) -> tuple[str, pd.DataFrame]:
    """Return a formula and data with t(4) errors."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    return f"y ~ {' + '.join(data)}", data.assign(y=data.sum(axis=1) + rng.standard_t(4, rows))


def slopes(groups: int, least: int, most: int) -> pd.DataFrame:
    """Return groups with a random intercept and slope."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(groups), rng.integers(least, most + 1, groups))
    x, effects = rng.normal(size=len(g)), rng.normal(size=(groups, 2)) @ [[1, 0.2], [0, 0.5]]
    y = 1 + effects[g, 0] + (2 + effects[g, 1]) * x + rng.normal(size=len(g))
    return pd.DataFrame({"y": y, "x": x, "g": g})


def intercepts(
    groups: int, least: int, most: int, rho: float = 0.0, spread: float = 0.0
) -> pd.DataFrame:
    """Return groups with a random intercept, autoregression in t, and a log variance in x."""
    rng = np.random.default_rng(0)
    sizes = rng.integers(least, most + 1, groups)
    g = np.repeat(np.arange(groups), sizes)
    x, t = rng.normal(size=len(g)), np.arange(len(g)) - (np.cumsum(sizes) - sizes)[g]
    errors = lfilter([1], [1, -rho], rng.normal(size=len(g))) * np.exp(spread * x / 2)
    return pd.DataFrame(
        {"y": 1 + 2 * x + rng.normal(size=groups)[g] + errors, "x": x, "g": g, "t": t}
    )


def schools(count: int, classes: int, pupils: int) -> pd.DataFrame:
    """Return pupils in classes in schools."""
    rng = np.random.default_rng(0)
    room = np.arange(count * classes * pupils) // pupils
    school, x = room // classes, rng.normal(size=len(room))
    effects = rng.normal(size=count)[school] + 0.7 * rng.normal(size=count * classes)[room]
    y = 1 + 2 * x + effects + rng.normal(size=len(room))
    return pd.DataFrame({"y": y, "x": x, "school": school, "room": room % classes})


def crossed(first: int, second: int, rows: int) -> pd.DataFrame:
    """Return rows that fall at random on the levels of two factors."""
    rng = np.random.default_rng(0)
    a, b, x = rng.integers(first, size=rows), rng.integers(second, size=rows), rng.normal(size=rows)
    effects = rng.normal(size=first)[a] + 0.7 * rng.normal(size=second)[b]
    return pd.DataFrame({"y": 1 + 2 * x + effects + rng.normal(size=rows), "x": x, "a": a, "b": b})


def experiment(
    subjects: int, items: int, each: int, wild: bool = False
) -> tuple[str, pd.DataFrame]:
    """Return subjects with three effects, who each meet some of the items, which have two.

    The errors are t(4) if they are `wild`, and otherwise normal.
    """
    rng = np.random.default_rng(0)
    subject = np.arange(subjects).repeat(each)
    item = np.concatenate([rng.choice(items, each, replace=False) for _ in range(subjects)])
    X = np.column_stack([np.ones(len(item)), rng.choice([-0.5, 0.5], len(item))])
    X = np.column_stack([X, rng.normal(size=len(item))])
    by_subject = X * rng.normal(size=(subjects, 3))[subject] @ [1, 0.4, 0.3]
    by_item = X[:, :2] * rng.normal(size=(items, 2))[item] @ [0.6, 0.3]
    errors = rng.standard_t(4, len(item)) if wild else rng.normal(size=len(item))
    y = X @ [1, 0.3, 0] + by_subject + by_item + errors
    data = pd.DataFrame({"y": y, "a": X[:, 1], "x": X[:, 2], "subject": subject, "item": item})
    return "y ~ a + x + (a + x | subject) + (a | item)", data


def wild_rows(groups: int, slope: float) -> pd.DataFrame:
    """Return groups of 10 rows with t(4) errors, whose slopes have this standard deviation."""
    rng = np.random.default_rng(0)
    g = np.arange(10 * groups) // 10
    x, effects = rng.normal(size=len(g)), rng.normal(size=(groups, 2)) * [1, slope]
    y = 1 + effects[g, 0] + (2 + effects[g, 1]) * x + rng.standard_t(4, len(g))
    return pd.DataFrame({"y": y, "x": x, "g": g})


def noisy_series(rows: int) -> pd.DataFrame:
    """Return one normal AR(1) series plus t(4) errors."""
    rng = np.random.default_rng(0)
    process = lfilter([1.2], [1, -0.8], rng.normal(size=rows))
    return pd.DataFrame({"y": process + rng.standard_t(4, rows), "x": rng.normal(size=rows)})


def decays(groups: int, size: int) -> pd.DataFrame:
    """Return exponential decays whose height and rate vary by group."""
    rng = np.random.default_rng(0)
    g = np.arange(groups * size) // size
    t, a, k = rng.uniform(0, 3, len(g)), rng.normal(10, 1.5, groups), rng.normal(0.6, 0.2, groups)
    return pd.DataFrame({"y": rng.normal(a[g] * np.exp(-k[g] * t), 0.3), "t": t, "g": g})


def lifetimes(rows: int, columns: int) -> tuple[str, pd.DataFrame]:
    """Return a formula and log-normal lifetimes, about a quarter of them censored."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, columns - 1))).add_prefix("x")
    y = 1 + data.to_numpy() @ np.linspace(-0.5, 0.5, columns - 1) + rng.normal(size=rows)
    limit, text = 2.2 + rng.normal(size=rows), f"Surv(time, event) ~ {' + '.join(data)}"
    return text, data.assign(time=np.exp(np.minimum(y, limit)), event=(y <= limit).astype(int))


def six_groups() -> pd.DataFrame:
    """Return unbalanced groups, with x varying within them and arm between them."""
    rng, g = np.random.default_rng(1), np.arange(6).repeat([3, 4, 5, 6, 7, 3])
    x, arm = rng.normal(size=len(g)), g % 2
    y = x + arm + 2 * rng.normal(size=6)[g] + rng.normal(size=len(g))
    return pd.DataFrame({"y": y, "x": x, "arm": arm, "g": g})
