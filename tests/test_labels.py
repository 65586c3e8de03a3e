"""A labelled argument is matched by its labels, or refused; its order never matters."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import statsmodels_elliptical as sme

from .support import close, formula, line, load, reloaded, same_fit

OUTCOMES = "yi ~ 0 + outcome + (1 | study)"


def trials():
    """Eleven trials of two outcomes, whose names sort as T1, T10, T11, T2."""
    rng = np.random.default_rng(8)
    data = pd.DataFrame({"study": np.repeat([f"T{k + 1}" for k in range(11)], 2)})
    data = data.assign(outcome=["pain", "gait"] * 11, sd=rng.uniform(0.1, 0.6, 22))
    return data.assign(yi=np.repeat(rng.normal(0, 0.7, 11), 2) + rng.normal(0, 0.5, 22))


def covariances(data):
    together = data.study.to_numpy()[:, None] == data.study.to_numpy()
    values = np.outer(data.sd, data.sd) * together * (0.4 + 0.6 * np.eye(len(data)))
    return pd.DataFrame(values, data.index, data.index)


@pytest.mark.parametrize("index", [range(22), [f"effect {k}" for k in range(22)]])
@pytest.mark.parametrize("shuffled", [False, True])
def test_blocks_of_known_cov_go_to_the_rows_that_they_name(index, shuffled):
    data = trials().set_axis(index)
    whole = covariances(data)
    blocks = [whole.loc[rows.index, rows.index[::-1]] for _, rows in data.groupby("study")]
    expected = formula(OUTCOMES, data, known_cov=whole.to_numpy()).fit()
    data = data.sample(frac=1, random_state=0) if shuffled else data
    same_fit(formula(OUTCOMES, data, known_cov=blocks).fit(), expected)


@pytest.mark.parametrize("labels", [[0, 1], [1, 2], ["pain", "gait"]])
def test_blocks_that_all_have_the_same_labels_go_by_position(labels):
    whole = covariances(trials()).to_numpy()
    blocks = [pd.DataFrame(whole[k : k + 2, k : k + 2], labels, labels) for k in range(0, 22, 2)]
    same_fit(*(formula(OUTCOMES, trials(), known_cov=each).fit() for each in (blocks, whole)))


def test_blocks_that_name_other_rows_are_refused():
    data, whole = trials(), covariances(trials())
    blocks = [whole.loc[rows.index, rows.index] for _, rows in data.groupby("study")]
    for wrong in ([blocks[1], *blocks[1:]], [block.rename(lambda k: k + 5) for block in blocks]):
        with pytest.raises(ValueError, match="index of known_cov does not match"):
            formula(OUTCOMES, data, known_cov=wrong)
    with pytest.raises(ValueError, match="Some blocks of known_cov have an index"):
        formula(OUTCOMES, data, known_cov=[blocks[0].to_numpy(), *blocks[1:]])
    named = data.set_index("study", drop=False).rename_axis(None)
    with pytest.raises(ValueError, match="index of known_cov does not match"):
        formula(OUTCOMES, named, known_cov=[covariances(r) for _, r in named.groupby("study")])


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_a_known_cov_too_large_for_memory_is_refused_before_it_is_copied():
    program = """
import resource, numpy as np, statsmodels_elliptical as sme
resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))
V = np.broadcast_to(0.1, (8000, 8000))
try:
    sme.EllipticalModel(np.sin(range(8000)), known_cov=V, groups=np.zeros(8000))
except ValueError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "up to 8,000 rows" in done.stdout, done.stderr


def test_arrays_take_the_index_of_the_first_argument_that_has_one():
    data = line().sample(frac=1, random_state=1)
    expected = formula("y ~ 0 + x", data, weights="w", groups="g").fit()
    other = data.sample(frac=1, random_state=2)
    found = sme.EllipticalModel(data.y.to_numpy(), data[["x"]], weights=other.w, groups=data.g)
    same_fit(found.fit(), expected)


def test_a_reordered_series_beside_bare_arrays_is_refused():
    data = line().sample(frac=1, random_state=1)
    y, x = data.y.to_numpy(), data.x.to_numpy()
    for build in (
        lambda: sme.EllipticalModel(y, x, groups=data.g),
        lambda: sme.EllipticalModel(y, data[["x"]], groups=data.g.sort_index()),
        lambda: formula("y ~ x", {"y": y, "x": x}, groups=data.g),
    ):
        with pytest.raises(ValueError, match="index of groups does not match"):
            build()


def test_a_dict_by_row_is_matched_as_a_series_is():
    data = line()
    by_row = data.w[::-1].to_dict()
    same_fit(*(formula("y ~ x", data, weights=each).fit() for each in (by_row, "w")))


def test_starts_of_a_parameters_own_formula_go_by_their_labels():
    def start(values):
        keywords = {"start": {"a": 5, "b": values}, "param_formulas": {"b": "~ 0 + f"}}
        prepared = formula("y ~ a*x**b", line(), **keywords)._prepared
        return prepared.space.reported(np.nan_to_num(prepared.problem.guesses.given))[0, 1:4]

    for labels in (["c", "a", "b"], ["f[c]", "f[a]", "f[b]"], ["b.f[c]", "b.f[a]", "b.f[b]"]):
        close(start(pd.Series([0.3, 0.1, 0.2], labels)), [0.1, 0.2, 0.3])
    with pytest.raises(ValueError, match="starts for 'b' are labelled 'p', 'q', 'r'"):
        start({"p": 1, "q": 2, "r": 3})


def test_a_frame_of_expressions_is_matched_to_the_responses():
    names, start = ["height", "girth"], {"g": 13, "h": 76, "vg": 9, "c": 0, "vh": 40}
    scale = pd.DataFrame([["vh", "c"], [None, "vg"]], names, names)
    mean, trees = {"girth": "g", "height": "h"}, load("trees")
    found = sme.EllipticalModel.from_expressions(trees, mean, scale, start).fit().params
    close(found[["vg", "vh"]], trees[["girth", "height"]].var(ddof=0))


def test_what_a_function_returns_is_matched_by_its_labels():
    data = line()
    found = sme.EllipticalModel.from_functions(
        data.y.sort_values(),
        mean=lambda p: p["a"] + p["b"] * data.x,
        scale=lambda p: p["s"],
        start={"a": 0, "b": 1, "s": 1},
    ).fit()
    close(found.params, formula("y ~ x", data).fit().params, 1e-5)


def visits():
    """Five visits, of which the third has no response at all."""
    data = load("sleepstudy").query("Days < 5")
    labels = ["Baseline", "Week 2", "Week 6", "Week 12", "End"]
    visit = pd.Categorical.from_codes(data.Days, labels, ordered=True)
    return data.assign(visit=visit, Reaction=data.Reaction.mask(data.Days == 2))


@pytest.mark.parametrize("structure", [sme.AR1, sme.Toeplitz, lambda time: sme.ARMA(1, 1, time)])
def test_ordered_categories_are_times_one_step_apart(structure):
    data = visits().sample(frac=1, random_state=0)
    labelled, numbered = (
        formula("Reaction ~ Days", data, groups="Subject", correlation=structure(time)).fit()
        for time in ("visit", "Days")
    )
    same_fit(reloaded(labelled), numbered)
    close(reloaded(labelled).model.loglike(numbered.params), numbered.llf)


def test_labels_with_no_order_or_distance_are_no_times():
    data = visits().assign(text=lambda d: d.visit.astype(str))
    for correlation in (sme.AR1("text"), sme.CAR1("visit")):
        with pytest.raises(ValueError, match=r"must be numeric.*ordered=True"):
            formula("Reaction ~ 1", data, groups="Subject", correlation=correlation)


@pytest.mark.parametrize(
    ("keyword", "advice"),
    [("dist", "family="), ("REML", r"fit\(\).reml"), ("vi", "known_var"), ("group", "'groups'")],
)
def test_an_unknown_keyword_is_answered_with_ours(keyword, advice):
    with pytest.raises(TypeError, match=f"argument '{keyword}'.*{advice}"):
        sme.LogSymmetricModel.from_formula("w ~ x", line(), **{keyword: 1})
    with pytest.raises(TypeError, match=advice):
        sme.EllipticalModel(line().y, **{keyword: 1})


@pytest.mark.parametrize("method", ["scoring", "bfgs"])
def test_a_keyword_of_the_model_is_not_taken_by_fit(method):
    with pytest.raises(TypeError, match=r"'family'.*give it to from_formula"):
        formula("y ~ x", line()).fit(method=method, family="t(4)")


def test_results_keep_the_labels_of_rows_and_share_no_index():
    data = load("trees").set_axis(range(100, 131))
    fit, other = (formula("volume ~ girth", data).fit() for _ in range(2))
    fit.params.index.name = "term"
    assert other.params.index.name is None
    assert fit.bse.index.name is None
    assert fit.model.data.row_labels.equals(data.index)
    assert fit.model.data.orig_endog[0].equals(data.volume)
