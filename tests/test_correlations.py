"""ARMA, Toeplitz and spatial correlations."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import linalg
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.arima_process import arma_acf

import statsmodels_elliptical as sme

from .models import FITS
from .support import close, formula, jaw, line, load
from .test_structures import check_derivatives

CYCLE = "follicles ~ np.sin(2*np.pi*Time) + np.cos(2*np.pi*Time)"
FIELD = ["latitude", "longitude"]


def agrees(fit, r, llf=None):
    expected = [*np.ravel(r["mean"]), r["sigma2"], *np.ravel(r["correlation"])]
    close((fit.params - expected) / fit.bse, 0, 0, 1e-3)
    close(fit.llf if llf is None else llf, r["llf"], 0, 1e-5)


def ovary(correlation, data=None):
    data = load("ovary") if data is None else data
    return formula(CYCLE, data, groups="Mare", correlation=correlation)


@pytest.mark.parametrize("orders", [(1, 1), (2, 0), (0, 2), (2, 1)])
def test_arma_is_that_of_gls(orders):
    agrees(ovary(sme.ARMA(*orders)).fit(), FITS["arma{}{}".format(*orders)])


def test_arma_with_gaps_with_reml_and_with_a_random_intercept():
    data = load("ovary")
    gapped = data.assign(follicles=data.follicles.where(data.index % 7 != 2))
    agrees(ovary(sme.ARMA(1, 1), gapped).fit(), FITS["arma11_gaps"])
    reml = ovary(sme.ARMA(1, 1)).fit().reml()
    agrees(reml, FITS["arma11_reml"], reml.llf_restricted)
    mixed = formula(CYCLE + " + (1 | Mare)", data, correlation=sme.ARMA(1, 1)).fit()
    r = FITS["arma11_mixed"]
    close([*mixed.params[-2:], mixed.llf], [*r["correlation"], r["llf"]], 1e-5)


def test_arma_has_the_autocorrelations_of_its_process_and_is_invalid_outside_it():
    model = ovary(sme.ARMA(2, 2))
    fit = formula(
        "follicles ~ 1",
        load("ovary"),
        groups="Mare",
        correlation=sme.ARMA(2, 2),
        fixed={"phi1": 0.9, "phi2": -0.4, "theta1": 0.3, "theta2": 0.5},
    ).fit()
    expected = linalg.toeplitz(arma_acf([1, -0.9, 0.4], [1, 0.3, 0.5], 29))
    close(fit.scale_matrix(1) / fit.params["sigma2"], expected, 0, 1e-12)
    assert model.loglike([12, 0, 0, 20, 0.7, 0.4, 0, 0]) == -np.inf
    assert model.loglike([12, 0, 0, 20, 0, 0, 0.3, 1.2]) == -np.inf


@pytest.mark.filterwarnings("ignore:Non-.* starting")
@pytest.mark.parametrize(("seed", "orders"), [(16, (1, 1)), (6, (2, 1))])
def test_the_higher_arma_maximum_is_found(seed, orders):
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=41)
    y = noise[1:] + rng.uniform(-0.9, 0.9) * noise[:-1]
    rival = ARIMA(y, order=(orders[0], 0, orders[1])).fit()
    assert formula("y ~ 1", {"y": y}, correlation=sme.ARMA(*orders)).fit().llf > rival.llf - 1e-4


def test_a_moving_average_that_cannot_reach_the_correlation_ends_on_its_edge():
    fit = formula(
        "distance ~ age", load("orthodont"), groups="Subject", correlation=sme.ARMA(0, 2)
    ).fit()
    assert fit.at_boundary
    close(fit.params["theta2"], 1, 1e-4)


def test_toeplitz_is_the_saturated_autoregression_of_gls():
    toeplitz, r = sme.Toeplitz("age"), FITS["toeplitz"]
    fit = formula(
        "distance ~ age*Sex", load("orthodont"), groups="Subject", correlation=toeplitz
    ).fit()
    close(
        [*fit.params[["rho[2]", "rho[4]", "rho[6]"]], fit.llf], [*r["correlation"], r["llf"]], 1e-5
    )


@pytest.mark.parametrize("name", ["exponential", "gaussian_nugget", "spherical_nugget"])
def test_spatial_correlation_is_that_of_gls(name):
    correlation = sme.Spatial(FIELD, name.split("_")[0], nugget="nugget" in name)
    agrees(
        formula("Q('yield') ~ variety", load("wheat2"), correlation=correlation).fit(), FITS[name]
    )


def test_coordinates_may_be_an_array_and_act_within_groups():
    data = load("wheat2")
    correlation = sme.Spatial(data[FIELD].to_numpy(), nugget=True)
    fit = formula("Q('yield') ~ 1", data, groups="Block", correlation=correlation).fit()
    agrees(fit, FITS["exponential_blocks"])


def test_the_exponential_on_a_line_is_car1():
    fits = [
        formula("distance ~ age", jaw(), groups="Subject", correlation=each).fit()
        for each in (sme.Spatial("age"), sme.CAR1("age"))
    ]
    close(np.exp(-1 / fits[0].params["range"]), fits[1].params["rho"], 1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_the_highest_of_the_spherical_maxima_is_found(seed):
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 10, (30, 2))
    distances = np.linalg.norm(places[:, None] - places, axis=2)

    def root(reach):
        h = np.minimum(distances / np.reshape(reach, (-1, 1, 1)), 1)
        return np.linalg.cholesky(1 - 1.5 * h + 0.5 * h**3)

    y = root(5.0)[0] @ rng.normal(size=30)
    L = root(np.geomspace(0.5, 30, 300))
    squares = (np.linalg.solve(L, y[None, :, None]) ** 2).mean(axis=(1, 2))
    grid = -15 * (np.log(2 * np.pi * squares) + 1) - np.log(L.diagonal(0, 1, 2)).sum(axis=1)
    fit = formula("y ~ 0", {"y": y}, correlation=sme.Spatial(places, "spherical")).fit()
    assert grid.max() - 1e-6 < fit.llf < grid.max() + 0.01


@pytest.mark.parametrize(
    "correlation",
    [
        sme.ARMA(2, 1),
        sme.ARMA(0, 2),
        sme.Toeplitz("Days"),
        sme.Spatial("Days", "exponential"),
        sme.Spatial("Days", "gaussian", nugget=True),
        sme.Spatial("Days", "spherical", nugget=True),
    ],
    ids=repr,
)
def test_derivatives_and_saving(correlation):
    data, file = load("sleepstudy").drop([3, 4, 50]), io.BytesIO()
    keywords = {"correlation": correlation, "family": sme.StudentT(5), "scale": "~ Days"}
    model = formula("Reaction ~ Days", data, groups="Subject", **keywords)
    check_derivatives(model, fit := model.fit())
    fit.save(file)
    close(sme.load(file).scale_matrix(308), fit.scale_matrix(308), 1e-12)


def test_reduction_has_a_root_where_the_range_meets_a_distance():
    places = np.mgrid[:6, :6].reshape(2, -1).T
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    h = np.minimum(distances / 3, 1)
    y = np.linalg.cholesky(1 - 1.5 * h + 0.5 * h**3) @ np.random.default_rng(1).normal(size=(36, 3))
    correlation = sme.Spatial(np.tile(places, (3, 1)), "spherical")
    fit = formula("y ~ 1", {"y": y.T.ravel()}, groups=np.arange(108) // 36, correlation=correlation)
    assert np.abs(distances / fit.fit().bias_reduced().params["range"] - 1).min() < 0.002


def test_rows_may_share_a_place_only_with_a_nugget():
    data = pd.concat([jaw(), jaw().eval("distance = distance + age % 4 - 1")], ignore_index=True)
    with pytest.raises(ValueError, match=r"repeats within group F01.*nugget=True"):
        formula("distance ~ age", data, groups="Subject", correlation=sme.Spatial("age"))
    correlation = sme.Spatial("age", nugget=True)
    fit = formula("distance ~ age", data, groups="Subject", correlation=correlation).fit()
    close(
        fit.scale_matrix("M01").loc[0, len(jaw())],
        fit.params["sigma2"] * (1 - fit.params["nugget"]),
    )


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (lambda: sme.ARMA(), "p or q above 0"),
        (lambda: sme.ARMA(1.5), "whole number"),
        (lambda: sme.ARMA(1, 1, "x"), "ARMA needs whole numbers"),
        (lambda: sme.ARMA(3, 2, "t"), "no two rows of a group are more than 4 steps apart"),
        (lambda: sme.ARMA(1, 1, 86400 * line(300).t), "Divide the time"),
        (lambda: sme.Toeplitz(np.round(1e6 * line(300).x)), "too many to estimate"),
        (lambda: sme.Unstructured("x"), "44,850 correlations.*CAR1"),
        (lambda: sme.Spatial("x", "matern"), "kind must be one of"),
        (lambda: sme.Spatial("x", nugget=0.2), "fixed="),
        (lambda: sme.Spatial(["x", "zz"]), "no column 'zz'"),
        (lambda: sme.Spatial(["x", "f"]), "coordinate 'f' must be numeric"),
    ],
)
def test_a_bad_structure_is_explained(correlation, message):
    with pytest.raises(ValueError, match=message):
        formula("y ~ 1", line(300), groups="g", correlation=correlation())


@pytest.mark.parametrize("kind", [sme.Unstructured, sme.Toeplitz])
@pytest.mark.parametrize("rho", [-0.49, -0.51])
def test_correlations_that_are_impossible_together_are_doubted(kind, rho):
    """Three equal correlations are possible down to -1/2."""
    data = pd.DataFrame({"g": np.arange(30) // 3, "y": np.sin(np.arange(30)), "v": 1.0})
    prepared = formula("y ~ 1", data, groups="g", correlation=kind(), known_var="v")._prepared
    doubt = prepared.recipe.grouping.doubt(np.array([[0, 1] + [rho] * (len(prepared.names) - 2)]))
    assert doubt is None if rho > -0.5 else "negative eigenvalue, -0.02" in doubt


def test_a_fit_warns_of_correlations_that_are_impossible_together():
    rng, rows = np.random.default_rng(5), np.arange(30)
    data = pd.DataFrame({"g": rows // 3, "o": rows % 3, "v": 0.3})
    data["y"] = 0.6 * rng.normal(size=10)[data.g] + 0.7 * rng.normal(size=30)
    model = formula("y ~ C(o)", data, groups="g", correlation=sme.Unstructured("o"), known_var="v")
    with pytest.warns(sme.EllipticalWarning, match="impossible taken together"):
        a, b, c = model.fit().params.iloc[-3:]
    assert np.linalg.det([[1, a, b], [a, 1, c], [b, c, 1]]) < 0
