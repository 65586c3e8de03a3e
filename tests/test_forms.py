"""Every cheap form of Σ gives what the dense matrices give."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import statsmodels_elliptical as sme
from statsmodels_elliptical._engine.adjustments import leverage, mean_adjustment, median_shift
from statsmodels_elliptical._engine.algebra import invert_information
from statsmodels_elliptical._engine.likelihood import Evaluation
from statsmodels_elliptical._formula.data.table import Source
from statsmodels_elliptical._recipes.groups import effects, group_blocks
from statsmodels_elliptical._recipes.groups.group_blocks import GroupBlocks
from statsmodels_elliptical._solver.search.maxima import first_start
from statsmodels_elliptical._structures.effects import columns
from statsmodels_elliptical._structures.jet import positions

from .support import close, formula, same_fit
from .zoo import FAMILIES


def lopsided():
    """Shuffled rows in schools of 1 to 17, with classes, sets within them, and crossed raters."""
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(7), [17, 1, 9, 2, 12, 9, 5])
    n = len(g)
    data = pd.DataFrame({"g": g, "c": rng.integers(3, size=n), "s": rng.integers(2, size=n)})
    data["t"] = rng.integers(1, 4, n).cumsum()
    data = data.assign(x=rng.uniform(1, 3, n), z=rng.normal(size=n), w=rng.uniform(0.5, 2, n))
    data = data.assign(
        r=rng.integers(4, size=n) + 4 * (g > 3), q=rng.integers(3, size=n) + 3 * (g > 3)
    )
    data = data.assign(when=data.t + rng.uniform(0, 0.9, n), level=data.g % 3)
    y = 5 + 2 * data.x + rng.normal(size=7)[g] + rng.normal(size=n)
    return data.assign(y=y).sample(frac=1, random_state=0)


def one_unit():
    """The same, with raters who link all the schools."""
    return lopsided().eval("r = r % 4").eval("q = q % 3")


def visits():
    """Subjects on one schedule, some of whom drop out or miss a visit."""
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"g": np.arange(72) // 4, "t": np.arange(72) % 4})
    data = data.assign(x=data.t + 1.0, z=rng.normal(size=72), c=data.t // 3)
    y = 5 + 2 * data.x + rng.normal(size=18)[data.g] + rng.normal(size=72)
    return data.assign(y=y).sample(frac=1, random_state=0)


def dropouts():
    return visits().drop([3, 7, 11, 13, 17, 20, 26, 27])


CURVE = {"start": {"a": 5, "b": 0.3, "k": 1, "s2": 1}, "scale": "s2*(mu/9)**k"}
WIDE = "y ~ bs(x, df=5) + bs(z, df=5) + (x | g)"
#: The route, the data, the formula and the keywords.
CASES = {
    "scale model": ("operators", lopsided, "y ~ x + (x | g)", {"scale": "~ z", "weights": "w"}),
    "known variances": ("operators", lopsided, "y ~ x + (1 | g/c)", {"known_var": "w"}),
    "no parameter below": ("operators", lopsided, "y ~ 0 + (x || g)", {"scale": "w"}),
    "three levels": ("operators", lopsided, "y ~ x + (1 | g/c/s) + (0 + z | g)", {}),
    "series": ("operators", lopsided, "y ~ x", {"correlation": sme.AR1("t")}),
    "CAR1": (
        "operators",
        lopsided,
        "y ~ x + (z | g) + (1 | g:c)",
        {"correlation": sme.CAR1("when"), "scale": "~ z"},
    ),
    "nugget": ("operators", lopsided, "y ~ x", {"correlation": sme.AR1("t", nugget=True)}),
    "nugget and tied times": (
        "operators",
        lambda: lopsided().assign(when=lambda data: data.when // 3 * 1.3),
        "y ~ x + (z | g)",
        {"correlation": sme.CAR1("when", nugget=True), "scale": "~ z"},
    ),
    "series by level": (
        "operators",
        lopsided,
        "y ~ x + (1 | g)",
        {"correlation": sme.AR1("t", nugget=True, by="level")},
    ),
    "power of the mean": (
        "operators",
        lopsided,
        "y ~ a*exp(b*x)",
        CURVE | {"correlation": sme.AR1("t"), "groups": "g", "re_formula": "1"},
    ),
    "crossed": ("operators", lopsided, "y ~ x + (1 | g) + (z | r) + (1 | q)", {"scale": "~ z"}),
    "two-way tables": ("operators", one_unit, "y ~ x + (x | g) + (z | r)", {"scale": "~ z"}),
    "two-way, nested too": ("operators", one_unit, "y ~ x + (1 | g/c) + (1 | r)", {"weights": "w"}),
    "two-way, known scale": ("operators", one_unit, "y ~ x + (1 | g) + (1 | q)", {"scale": "w"}),
    "rotated, slopes": ("operators", one_unit, "y ~ x + (x | g) + (0 + z | q)", {"weights": "w"}),
    "rotated, no mean": ("operators", one_unit, "y ~ 0 + (1 | g) + (level || q)", {}),
    "crossed in blocks": ("operators", lopsided, "y ~ x + (1 | g/c) + (1 | g:s)", {"weights": "w"}),
    "crossed series": (
        "operators",
        lopsided,
        "y ~ x + (1 | g) + (1 | r)",
        {"correlation": sme.AR1("t"), "groups": "g"},
    ),
    "reduced": ("low_rank", lopsided, "y ~ x + z + level + (x | g)", {"weights": "w"}),
    "reduced, padded": ("low_rank", lopsided, "y ~ x + z + (1 | g)", {}),
    "reduced, wide": ("low_rank", lopsided, WIDE, {}),
    "reduced, no mean": ("low_rank", lopsided, "y ~ 0 + (0 + level | g)", {}),
    "reduced, nested": ("low_rank", lopsided, "y ~ x + (1 | g/c)", {}),
    "balanced": ("low_rank", lambda: visits().sort_index(), "y ~ x + (x | g)", {}),
    "one Z": ("low_rank", visits, "y ~ x + z + (1 | g)", {}),
    "one Z, curved": (
        "low_rank",
        visits,
        "y ~ a*x**b",
        {"start": {"a": 5, "b": 0.5}, "groups": "g"},
    ),
    "dropouts": (
        "dense",
        dropouts,
        "y ~ x + z",
        {"correlation": sme.Unstructured("t"), "groups": "g", "scale": "~ C(t)"},
    ),
    "one Σ but for the mean": (
        "dense",
        dropouts,
        "y ~ a*exp(b*x + z/9)",
        CURVE | {"correlation": sme.Exchangeable(), "groups": "g"},
    ),
    "one Σ for each level": (
        "dense",
        lambda: visits().eval("arm = g % 2"),
        "y ~ x",
        {"correlation": sme.Toeplitz("t", by="arm"), "groups": "g"},
    ),
    "padded": (
        "dense",
        lopsided,
        "y ~ x + (1 | g)",
        {"correlation": sme.AR1("t"), "known_var": "w"},
    ),
    "one Σ, nested": ("dense", dropouts, "y ~ z + (1 | g/c)", {"correlation": sme.AR1("t")}),
}


def problems(name, family, monkeypatch):
    """Return a case in its cheap form, and with one dense matrix for each unit."""
    route, data, text, keywords = CASES[name]
    monkeypatch.setattr(columns, "_AT_A_TIME", 150)
    monkeypatch.setattr(group_blocks, "_WORTH_A_BLOCK", 300)
    monkeypatch.setattr(GroupBlocks, "of", getattr(GroupBlocks, route))
    cheap = formula(text, data(), **keywords)._prepared.problem
    monkeypatch.setattr(GroupBlocks, "of", GroupBlocks.dense)
    monkeypatch.setattr(group_blocks, "_WORTH_A_BLOCK", 0)
    monkeypatch.setattr(GroupBlocks, "_sharing", lambda self, alike: [])
    dense = formula(text, data(), **keywords)._prepared.problem
    monkeypatch.undo()
    rng = np.random.default_rng(0)
    theta = first_start(dense, 1)
    theta = theta * rng.uniform(0.8, 1.2, (3, theta.shape[1])) + rng.uniform(0, 0.02, theta.shape)
    return replace(cheap, family=family), replace(dense, family=family), theta


def quantities(problem, theta):
    point = Evaluation(problem, theta)
    K = point.information()
    G = invert_information(K)
    restricted = np.zeros(G.shape)
    at = positions(point.stacks[0].at)
    restricted[:, at, at] = G[:, at, at]
    normal, right = np.zeros(K.shape), np.zeros(theta.shape)
    for stack in point.stacks:
        stack.add_weighted_squares(normal, right)
    return {
        "loglike": point.loglikeobs(),
        "at order 0": Evaluation(problem, theta, 0).loglike(),
        "score": point.score(),
        "score by unit": point.score_obs(),
        "information": K,
        "hessian": point.hessian(),
        "mean adjustment": mean_adjustment(point, G),
        "restricted adjustment": mean_adjustment(point, restricted),
        "median shift": median_shift(point, G),
        "leverage": problem.to_units([leverage(stack, G) for stack in point.stacks]),
        "mean square": point.mean_squares(),
        "normal equations": np.append(normal, right),
    }


def agree(ours, theirs):
    for key, expected in theirs.items():
        assert np.isfinite(expected).all(), key
        atol = 1e-10 * np.abs(expected).max(initial=1e-3)
        np.testing.assert_allclose(ours[key], expected, 1e-8, atol, err_msg=key)


def with_responses(problem, y):
    return replace(problem, blocks=tuple(replace(b, y=y[:, b.rows]) for b in problem.blocks))


@pytest.mark.parametrize("name", CASES)
def test_a_cheap_form_equals_the_dense_one_on_a_batch(name, monkeypatch):
    """The members differ in θ, in their responses and in how often each unit counts."""
    cheap, dense, theta = problems(name, sme.PowerExponential(0.8), monkeypatch)
    rng = np.random.default_rng(0)
    y = dense.to_long([block.y for block in dense.blocks]) + rng.normal(size=(4, dense.n_values))
    counts = rng.integers(1, 4, (4, dense.n_units))
    pair = [
        with_responses(each, y).with_counts(counts).select([3, 0, 1]) for each in (cheap, dense)
    ]
    agree(*(quantities(each, theta) for each in pair))
    agree(quantities(cheap, theta[:1]), quantities(dense, theta[:1]))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["power of the mean", "crossed", "reduced", "dropouts"])
def test_a_cheap_form_equals_the_dense_one_under_every_family(name, monkeypatch):
    cheap, dense, theta = problems(name, sme.Normal(), monkeypatch)
    # Small residuals keep every unit within the support of a bounded family.
    y = dense.to_long([block.y for block in dense.blocks])
    y = y - 0.99 * Evaluation(dense, theta[:1], 0).residuals()
    pair = [with_responses(each, y) for each in (cheap, dense)]
    for family in FAMILIES:
        usable = sme.PearsonVII(40, 70) if isinstance(family, sme.PearsonVII) else family
        agree(*(quantities(replace(each, family=usable), theta[:1]) for each in pair))


def operators(problem, theta, vectors):
    """Apply each general operator at one θ to a batch of long vectors."""
    found = {key: [] for key in ("residual", "solve", "sigma", "slopes")}
    for stack in Evaluation(problem, theta, 1).stacks:
        own = vectors[:, stack.block.rows] * (stack.block.rows >= 0)
        slopes, (at, values) = (
            np.zeros((len(own), theta.shape[1], *own.shape[1:])),
            stack.slopes_times(own),
        )
        slopes[:, positions(at)] = values
        results = stack.residual, stack.solve(own[:, None]), stack.sigma_times(own), slopes
        for key, result in zip(found, results, strict=True):
            found[key].append(result)
    return {key: problem.to_long(values) for key, values in found.items()}


@pytest.mark.parametrize("name", CASES)
def test_the_general_operators_equal_the_dense_ones(name, monkeypatch):
    cheap, dense, theta = problems(name, sme.Normal(), monkeypatch)
    identity = np.eye(dense.n_values)
    expected = operators(dense, theta[:1], identity)
    agree(operators(cheap, theta[:1], identity), expected)
    stacks = Evaluation(cheap, theta[:1], 0).stacks
    root = cheap.to_long(
        [s.colour(identity[:, s.block.rows] * (s.block.rows >= 0)) for s in stacks]
    )
    close(root.T @ root, expected["sigma"], 1e-9, 1e-10)


@pytest.mark.parametrize(
    "name",
    ["scale model", "CAR1", "crossed", "series", "nugget", "two-way tables", "rotated, slopes"],
)
@pytest.mark.parametrize("value", [-50.0, np.nan, np.inf])
def test_an_invalid_member_gives_nan_and_leaves_the_others_alone(name, value, monkeypatch):
    cheap, _, theta = problems(name, sme.StudentT(4), monkeypatch)
    spoilt = theta.copy()
    spoilt[1, 2:] = value
    with np.errstate(all="ignore"):
        ours, valid = (Evaluation(cheap, at).everything(False) for at in (spoilt, theta))
    assert not np.isfinite(ours.loglike[1])
    for found, expected in zip(ours, valid, strict=True):
        close(found[[0, 2]], expected[[0, 2]], 1e-12)


@pytest.mark.parametrize("route", ["operators", "dense"])
@pytest.mark.parametrize(
    "name",
    ["three levels", "CAR1", "crossed", "crossed series", "two-way, nested too", "rotated, slopes"],
)
def test_predicted_effects_equal_their_definition(name, route, monkeypatch):
    """New rows mix known levels, also of different units, with new ones."""
    _, dense, theta = problems(name, sme.Normal(), monkeypatch)
    _, data, text, keywords = CASES[name]
    monkeypatch.setattr(effects, "_AT_A_TIME", 250)
    monkeypatch.setattr(GroupBlocks, "of", getattr(GroupBlocks, route))
    data, theta = data(), theta[:1]
    new = data.assign(g=np.roll(data.g, 1), z=-data.z)
    new.loc[new.index[:6], "g"], new.loc[new.index[3:9], ["c", "r"]] = 99, 99
    prepared = formula(text, data, **keywords)._prepared
    table = Source(new).table(prepared.recipe.required)
    cross = np.zeros((len(new), len(data)))  # between new rows and fitted ones
    for term in prepared.recipe.grouping.terms:
        same = np.all([new[f].to_numpy()[:, None] == data[f].to_numpy() for f in term.factors], 0)
        old_z, new_z = (term.design.matrix(rows)[0, :, 0] for rows in (prepared.table, table))
        cross += same * (new_z.T @ term.matrix(theta) @ old_z)
    known = operators(dense, theta, np.eye(len(data)))
    weights = np.linalg.solve(known["sigma"], cross.T).T
    found = prepared.effects(theta).conditional(table)
    close(found.shift, weights @ known["residual"][0], 1e-9, 1e-12)
    close(
        found.slope[:2],
        -prepared.recipe.mean_design.matrix(prepared.table)[0, :, 0] @ weights.T,
        1e-9,
        1e-12,
    )
    close(found.explained, (weights * cross).sum(axis=1), 1e-9, 1e-12)


def test_a_large_dense_matrix_gives_the_normal_density_and_its_information():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(140) // 70, "y": rng.normal(size=140)})
    model = formula(
        "y ~ 1", data, groups="g", correlation=sme.Exchangeable(), weights=np.linspace(1, 2, 140)
    )
    loglike, K = 0, np.zeros((2, 2))
    for y, sd in zip(
        data.y.to_numpy().reshape(2, 70), np.linspace(1, 2, 140).reshape(2, 70) ** -0.5, strict=True
    ):
        off = np.outer(sd, sd) * (1 - np.eye(70))
        sigma = 2 * (np.diag(sd**2) + 0.3 * off)
        loglike += stats.multivariate_normal.logpdf(y - 0.1, cov=sigma)
        C = np.linalg.solve(sigma, np.array([sigma / 2, 2 * off]))
        K += np.einsum("rij,sji->rs", C, C) / 2
    close(model.loglike([0.1, 2, 0.3]), loglike, 1e-12)
    close(model.information([0.1, 2, 0.3])[1:, 1:], K, 1e-10)


@pytest.mark.parametrize(("effects", "spread"), [("(1 | g/c)", 1e6), ("(1 | g) + (1 | s)", 1e4)])
def test_operators_keep_their_digits_where_effects_dwarf_the_errors(effects, spread, monkeypatch):
    data, fits = lopsided(), []
    shifts = np.sin(data.g) + np.cos(3 * data.g + data.c if "/" in effects else data.s)
    for route in (GroupBlocks.operators, GroupBlocks.low_rank):
        monkeypatch.setattr(GroupBlocks, "of", route)
        fits.append(formula(f"y ~ x + {effects}", data.assign(y=data.y + spread * shifts)).fit())
    same_fit(*fits, 1e-5)


def test_large_groups_with_a_nearly_exact_row_each_have_the_variance_of_those_rows():
    """Woodbury's identity has no digits left for such known variances."""
    rng, (g, row) = np.random.default_rng(0), np.divmod(np.arange(120), 20)
    v = np.where(row == 0, 2e-10, 1.0)
    data = pd.DataFrame({"y": rng.normal(rng.normal(size=6)[g], v**0.5), "v": v, "g": g})
    fit = formula("y ~ 1 + (1 | g)", data, known_var="v", fixed={"sigma2": 0}).fit()
    close(fit.params.iloc[:2], [data.y[row == 0].mean(), data.y[row == 0].var(ddof=0)], 1e-5)
