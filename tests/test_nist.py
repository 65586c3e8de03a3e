"""NIST's Statistical Reference Datasets, at default settings."""

import json
import re
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import sympy

import statsmodels_elliptical as sme

from .support import close, formula, shared

NONLINEAR = """Bennett5 BoxBOD Chwirut1 Chwirut2 DanWood ENSO Eckerle4 Gauss1 Gauss2 Gauss3 Hahn1
Kirby2 Lanczos1 Lanczos2 Lanczos3 MGH09 MGH10 MGH17 Misra1a Misra1b Misra1c Misra1d Nelson Rat42
Rat43 Roszman1 Thurber"""
LINEAR = "Filip Longley NoInt1 NoInt2 Norris Pontius Wampler1 Wampler2 Wampler3 Wampler4 Wampler5"


def read(name, parameter):
    lines = shared(f"data/{name}.dat").read_text().splitlines()
    rows = [line.split() for line in lines if re.match(rf"\s*{parameter}\d+ ", line)]
    values = {row[0]: [float(x) for x in row[1:] if x != "="] for row in rows}
    data = np.array([line.split() for line in lines[60:] if line.strip()], dtype=float)
    return pd.DataFrame(values), pd.DataFrame(data, columns=lines[59].split()[1:])


def nonlinear(name, start):
    values, data = read(f"nist_nls/{name}", "b")
    text = json.loads(shared("data/nist_nls/models.json").read_text())[name]
    starts = dict.fromkeys(values) if start is None else values.loc[start].to_dict()
    return formula(text, data, start=starts).fit(), values


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", NONLINEAR.split())
def test_nonlinear_to_six_digits(name, start):
    fit, values = nonlinear(name, start)
    assert fit.converged
    close(fit.params[:-1], values.loc[2], 1e-6)
    if name != "Lanczos1":  # its residuals are rounding error
        close(fit.bse[:-1] * np.sqrt(fit.nobs / fit.df_resid), values.loc[3], 1e-6)


@pytest.mark.parametrize(
    "name", ["BoxBOD", "Eckerle4", "MGH09", "MGH10", "Misra1a", "Rat43", "Thurber"]
)
def test_starts_are_found_when_none_is_given(name):
    fit, values = nonlinear(name, None)
    close(fit.params[:-1].abs(), values.loc[2].abs(), 1e-6)


def digits(actual, certified):
    return -np.log10(np.abs(np.asarray(actual, float) / certified - 1).max() + 1e-16)


@pytest.mark.parametrize("name", LINEAR.split())
def test_linear_as_accurately_as_qr_or_as_the_rounded_data_allow(name):
    """QR's own rounding can land closer to NIST than the exact answer for its input."""
    values, data = read(f"nist_lls/{name}", "B")
    y, X = data.pop("y").to_numpy(), data.to_numpy()
    X = sm.add_constant(X) if X.shape[1] > 1 else X ** np.array([int(b[1:]) for b in values])
    if name in ("Wampler1", "Wampler2"):
        with pytest.warns(sme.PerfectFitWarning):
            fit = sme.EllipticalModel(y, X).fit()
    else:
        fit = sme.EllipticalModel(y, X).fit()
        close(fit.bse[:-1] * np.sqrt(fit.nobs / fit.df_resid), values.loc[1], 1e-7)
    A, b = (sympy.Matrix(np.vectorize(Fraction)(each).tolist()) for each in (X, y))
    exact = list((A.T * A).LUsolve(A.T * b))
    certified = values.loc[0].to_numpy()
    qr = sm.OLS(y, X).fit(method="qr").params
    assert (
        digits(fit.params[:-1], certified)
        >= min(digits(qr, certified), digits(exact, certified), 14) - 0.05
    )
