"""One conformance test for every family, and the closed forms that pin some down."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import statsmodels_elliptical as sme

from .kronecker import psi
from .support import close, differences, formula, line
from .zoo import FAMILIES, Hyperbolic


def radial_mass(family, q, upto=np.inf, power=0):
    def density(r):
        sphere = 2 * np.pi ** (q / 2) / special.gamma(q / 2)
        return sphere * r ** (q - 1 + 2 * power) * np.exp(family.log_density(np.array(r * r), q))

    ends = [0, min(1, np.sqrt(upto)), np.sqrt(upto)]
    return sum(integrate.quad(density, *ends[k : k + 2], epsabs=1e-12)[0] for k in (0, 1))


@pytest.mark.parametrize("q", [1, 2, 5])
@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_conformance(family, q):
    close(radial_mass(family, q), 1)
    u = family.distance_isf(np.array([0.9, 0.5, 0.01]), q)
    close([1 - radial_mass(family, q, each) for each in u], [0.9, 0.5, 0.01], 1e-6)
    close(family.distance_sf(u, q), [0.9, 0.5, 0.01])
    close(
        family.weight(u, q),
        -2 * np.diag(differences(lambda x: family.log_density(x, q), u, 1e-3 * u)),
        1e-6,
    )
    close(
        family.weight_slope(u, q),
        np.diag(differences(lambda x: family.weight(x, q), u, 1e-3 * u)),
        1e-4,
        1e-9,
    )
    pair = q * (q + 2)
    expected = [
        4 * psi(family, q, 2, 1) / q,
        4 * psi(family, q, 2, 2) / pair,
        -8 * psi(family, q, 3, 2) / pair,
        -8 * psi(family, q, 3, 3) / (pair * (q + 4)),
    ]
    close(family.moments(q), expected)
    if family != sme.Cauchy():
        close(family.variance_factor(q), radial_mass(family, q, power=1) / q, 1e-5)
    rng = np.random.default_rng(1)
    draws = family.sample_distance(q, (20_000,), rng)
    assert stats.kstest(family.distance_sf(draws, q), "uniform").pvalue > 1e-3
    sphere = rng.normal(size=(20_000, q))
    coordinate = np.sqrt(draws) * sphere[:, 0] / np.linalg.norm(sphere, axis=1)
    close(np.mean(coordinate < family.quantile(0.9, q)), 0.9, 0, 0.007)
    close(family.sf(family.quantile(0.1, q), q), 0.9, 1e-6)


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_unequal_and_large_dimensions(family):
    sizes = np.array([3000, 1, 7, 1])
    together = np.array([np.broadcast_to(m, 4) for m in family.moments(sizes)])
    close(together.T, [family.moments(int(q)) for q in sizes])
    # Integration by parts gives E[vu] = q for every generator.
    u = family.distance_isf((np.arange(4000) + 0.5) / 4000, 3000)
    close(np.mean(family.weight(u, 3000) * u), 3000, 2e-3)


@pytest.mark.parametrize("q", [1, 4, 5000])
def test_quadrature_reproduces_closed_forms(q):
    class Written(sme.Family):
        def log_g(self, u, q):
            return 7 - (0.7 + q) / 2 * np.log(0.7 + u)

        def dlog_g(self, u, q):
            return -(0.7 + q) / 2 / (0.7 + u)

    u, t = q * np.array([0.3, 2.0, 500.0]), sme.StudentT(0.7)
    close(Written().moments(q), t.moments(q), 1e-9)
    close(Written().log_density(u, q), t.log_density(u, q), 1e-10)
    close(Written().distance_sf(u, q), stats.f.sf(u / q, q, 0.7), 1e-9)
    assert Written().variance_factor(q) == np.inf
    mixture = 0.9 * stats.chi2.sf(u, q) + 0.1 * stats.chi2.sf(u / 9, q)
    close(sme.ContaminatedNormal(0.1, 9).distance_sf(u, q), mixture, 1e-8, 1e-15)


@pytest.mark.parametrize("q", [2, 10, 300])
def test_one_coordinate_of_pearson_ii_has_its_beta_law(q):
    """The generator (1 - u)³ in q dimensions is (1 - x²)^(3 + (q - 1)/2) in one."""
    law, family = stats.beta(0.5, 4 + (q - 1) / 2), sme.PearsonII(3)
    x = np.sqrt(law.isf([1, 0.999, 0.98, 0.9, 0.5, 0.05, 1e-4, 1e-9]))
    close(2 * family.sf(x, q), law.sf(x**2), 1e-6)
    close(stats.beta.sf(family.distance_isf([1e-4, 1e-12], q), q / 2, 4), [1e-4, 1e-12], 1e-6)
    close(family.quantile(0.49, q), -x[2], 1e-5)
    close(family.sf(np.array([-np.inf, 2, np.inf, np.nan]), q), [1, 0, 0, np.nan])


@pytest.mark.parametrize(
    ("family", "law"),
    [
        (sme.Normal(), stats.norm()),
        (sme.StudentT(3.5), stats.t(3.5)),
        (sme.StudentT(1e5), stats.t(1e5)),
        (sme.StudentT(np.inf), stats.norm()),
        (sme.Cauchy(), stats.cauchy()),
        (sme.PowerExponential(0.5), stats.laplace(scale=2)),
        (sme.PowerExponential(1.5), stats.gennorm(3, scale=2 ** (1 / 3))),
        (sme.Logistic(2), stats.logistic()),
        (sme.PearsonII(3), stats.beta(4, 4, loc=-1, scale=2)),
        (sme.PearsonVII(5, 2), stats.t(5, scale=np.sqrt(2 / 5))),
    ],
    ids=lambda each: repr(each) if isinstance(each, sme.Family) else "",
)
def test_one_response_follows_the_textbook_law(family, law):
    x = np.array([0.05, 0.4, 0.9])
    close(family.log_density(x**2, 1), law.logpdf(x), 1e-8)
    close(family.quantile(0.975), law.ppf(0.975), 1e-8)


def test_the_classical_slash_density():
    x = np.array([0.1, 1.0, 30.0])
    expected = (stats.norm.pdf(0) - stats.norm.pdf(x)) / x**2
    close(np.exp(sme.Slash(0.5).log_density(x**2, 1)), expected)


def test_conditional_quantiles_by_quadrature_match_the_closed_form_for_t():
    u, q = np.array([0.5, 40.0]), np.array([2, 9])
    close(
        sme.PearsonVII(4, 4).conditional_quantile(0.975, u, q),
        stats.t.ppf(0.975, 4 + q) * np.sqrt((4 + u) / (4 + q)),
        1e-3,
    )


@pytest.mark.parametrize(
    ("kind", "shape"), [(sme.StudentT, 3), (sme.StudentT, 80), (sme.PowerExponential, 0.7)]
)
@pytest.mark.parametrize("size", [1, 5])
def test_the_information_on_a_shape_is_the_variance_of_its_score(kind, shape, size):
    groups = np.arange(40_000 * size) // size
    keywords = {"groups": groups, "re_formula": "0", "family": kind("estimate")}
    params = [0.0, 2.0, shape]
    y = formula("y ~ 1", {"y": groups * 1.0}, **keywords).simulate(params, rng=1)[0]
    model = formula("y ~ 1", {"y": y}, **keywords)
    scores, K = model.score_obs(params), model.information(params)
    units = np.sqrt(np.diag(K))
    close(scores.T @ scores / np.outer(units, units), K / np.outer(units, units), 0, 0.12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sme.StudentT(0), "above 0"),
        (lambda: sme.StudentT("four"), "estimate"),
        (lambda: sme.PowerExponential(np.nan), "finite"),
        (lambda: sme.PearsonII(2), "moments"),
        (lambda: sme.ContaminatedNormal(1.5), "between 0 and 1"),
        (lambda: sme.Logistic(3), "'I' or 'II'"),
        (
            lambda: formula("y ~ x", line(), family=sme.PowerExponential(0.25)),
            "no Fisher information",
        ),
        (lambda: formula("y ~ x", line(), family="nromal"), "Did you mean 'normal'"),
        (lambda: formula("y ~ x", line(), family=sme.Cauchy), r"Cauchy\(...\)"),
    ],
)
def test_bad_families_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("log_g", "dlog_g", "message"),
    [
        (lambda u: -(u**0.2), lambda u: -0.2 * u**-0.8, "moments"),
        (lambda u: -np.log1p(u) / 2, lambda u: -0.5 / (1 + u), "not a density"),
        (lambda u: np.log1p(-u), lambda u: -1 / (1 - u), "moments"),
        (lambda u: -u, lambda u: -0.5 + 0 * u, "not the derivative"),
    ],
)
def test_a_faulty_family_of_ones_own_is_refused(log_g, dlog_g, message):
    methods = {"log_g": lambda _, u, q: log_g(u), "dlog_g": lambda _, u, q: dlog_g(u)}
    with pytest.raises(ValueError, match=message):
        formula("y ~ x", line(), family=type("Own", (sme.Family,), methods)())


def test_changing_an_argument_refreshes_the_cached_moments():
    family = Hyperbolic(1.0)
    family.moments(1)
    family.width = 9.0
    close(family.moments(1), Hyperbolic(9.0).moments(1))


@pytest.mark.parametrize("df", [1, 5, 50, 300, 1e5])
def test_far_quantiles_of_t_have_their_tail_probabilities(df):
    tails = 10.0 ** -np.arange(1, 30)
    sizes = np.sqrt(sme.StudentT(df).distance_isf(tails, 1))
    close(2 * stats.t.sf(sizes, df), tails, 1e-7)


@pytest.mark.parametrize("q", [300, 5000])
def test_far_quantiles_by_quadrature_have_their_tail_probabilities_in_large_units(q):
    tails = np.array([1e-3, 1e-6, 1e-9])
    u = sme.ContaminatedNormal(0.1, 9).distance_isf(tails, q)
    close(0.1 * stats.chi2.sf(u / 9, q), tails, 1e-4)
