"""Trials for the heuristics that notice a slip in the user's data or formula.

Each result is a table of 0 and 1, with a row for each seed and a column for each kind of input. The
mean of a column is the share of those inputs that draw the warning or the error.
"""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd

import statsmodels_elliptical as sme
from statsmodels_elliptical._errors import gathered
from statsmodels_elliptical._formula.data.table import Source, Table
from statsmodels_elliptical._formula.data.totals import warn_of_totals
from statsmodels_elliptical._formula.expressions.expression import curve_parameters

from ..trial import Trial, means, of

Sheet = Callable[[np.random.Generator], pd.DataFrame]
#: Names that people give to the parameters of a curve.
_PARAMETERS = """A B D K T a b c d k m r s a0 b0 b1 k1 k2 t0 x0 y0 ka ke Km Vm mu tau top lag off
base bottom baseline shift offset drift trend slope gain rate decay scale level alpha beta delta
plateau"""


# Sheets that hold no total.


def _counts(rng: np.random.Generator) -> pd.DataFrame:
    """Return 3 to 12 small, skewed counts in rising order, beside their ranks."""
    y = np.sort(rng.geometric(0.3, rng.integers(3, 13)) - 1)
    return pd.DataFrame({"x": np.arange(1, len(y) + 1), "y": y})


def _skewed(rng: np.random.Generator) -> pd.DataFrame:
    """Return 8 to 20 very skewed amounts in rising order."""
    y = np.sort(rng.lognormal(4, 2, rng.integers(8, 21)).round(2))
    return pd.DataFrame({"x": rng.normal(size=len(y)), "y": y})


def _amounts(rng: np.random.Generator, fewest: int = 4) -> pd.DataFrame:
    """Return up to 30 amounts near 100, with a predictor and a column of names."""
    n = rng.integers(fewest, 31)
    return pd.DataFrame({"name": "site", "x": rng.normal(size=n), "y": rng.lognormal(4.6, 0.5, n)})


def _innocent_label(rng: np.random.Generator) -> pd.DataFrame:
    sheet = _amounts(rng)
    sheet.loc[0, "name"] = "All Saints"
    return sheet


# Sheets that hold one. The predictor of the added row is no help.


def _with_row(sheet: pd.DataFrame, name: str, y: float) -> pd.DataFrame:
    return pd.concat([sheet, pd.DataFrame({"name": [name], "x": 0.7, "y": y})], ignore_index=True)


def _unlabelled_total(rng: np.random.Generator) -> pd.DataFrame:
    """Add the total, and then round all rows to two decimals, as an export does."""
    return _with_row(sheet := _amounts(rng), "site", sheet.y.sum()).round(2)


def _stale_total(rng: np.random.Generator) -> pd.DataFrame:
    """Add a total that counts a row which has since been deleted."""
    return _with_row((sheet := _amounts(rng))[1:], "Total", sheet.y.sum())


def _rounded_mean(rng: np.random.Generator) -> pd.DataFrame:
    """Add the mean, to two significant digits."""
    return _with_row(sheet := _amounts(rng), "Mean", float(f"{sheet.y.mean():.2g}"))


def _rounded_subtotals(rng: np.random.Generator) -> pd.DataFrame:
    """Follow each third of the rows with its total, to three significant digits."""
    sheet = _amounts(rng, fewest=9)
    thirds = (part for _, part in sheet.groupby(sheet.index % 3))
    parts = [_with_row(part, "Subtotal", float(f"{part.y.sum():.3g}")) for part in thirds]
    return pd.concat(parts, ignore_index=True)


@functools.cache
def _read(sheet: Sheet) -> list[tuple[Source, Table]]:
    sources = [Source(sheet(np.random.default_rng(seed))) for seed in range(1000)]
    return [(source, source.table(["x", "y"])) for source in sources]


def _is_warned_of(source: Source, table: Table) -> bool:
    with gathered() as messages:
        warn_of_totals(source, table, None)
    return bool(messages)


def _warnings(*sheets: Sheet) -> np.ndarray:
    return np.transpose([[_is_warned_of(*each) for each in _read(sheet)] for sheet in sheets])


# Names beside a named curve.


def _is_refused(name: str, columns: tuple[str, ...]) -> bool:
    try:
        curve_parameters(f"{name} + SSmicmen(input, p1, p2)", (*columns, "input"), (), ())
    except ValueError:
        return True
    return False


def _mistyped(column: str, rng: np.random.Generator) -> str:
    """Drop one character, or change it, or double it."""
    k = rng.integers(len(column))
    return column[:k] + rng.choice(["", "q", 2 * column[k]]) + column[k + 1 :] or "q"


def _refused_names() -> np.ndarray:
    """Try a parameter's name and a mistyped column's beside the columns of example data, and t."""
    rng, found = np.random.default_rng(0), []
    frames = [sme.datasets.load(name) for name in sme.datasets.names()]
    headers = [("t", *(name for name in frame if name.isidentifier())) for frame in frames]
    for k in rng.integers(len(headers), size=2000):
        names = rng.choice(_PARAMETERS.split()), _mistyped(str(rng.choice(headers[k])), rng)
        found.append([_is_refused(name, headers[k]) for name in names])
    return np.array(found)


_TOTALS = "_formula.data.totals"
TRIALS = [
    Trial(
        "1,000 sheets each of counts, skewed amounts, an unlabelled total",
        lambda: _warnings(_counts, _skewed, _unlabelled_total),
        of(
            _TOTALS,
            EXACT_TOTAL=(1e-5, 1e-2),
            _MIN_UNLABELLED_ROWS=(0, 16),
            _DOMINANT_RATIO=(1.0, 4.0),
        ),
        means,
    ),
    Trial(
        "1,000 sheets each with an innocent label, a stale total, a mean, subtotals",
        lambda: _warnings(_innocent_label, _stale_total, _rounded_mean, _rounded_subtotals),
        of(
            _TOTALS,
            _ROUNDED_TOTAL=(5e-4, 5e-2),
            _DOMINANT_RATIO=(1.0, 4.0),
            _NEAR_MEAN=(0.0, 0.025, 0.1),
        ),
        means,
    ),
    Trial(
        "2,000 names each of a parameter, a mistyped column",
        _refused_names,
        of(
            "_formula.expressions.expression",
            _TYPO_SIMILARITY=(0.6, 0.7, 0.9),
            _MIN_TYPO_LENGTH=(0, 3, 6),
        ),
        means,
    ),
]
