"""The plots of a fit, its groups, its means and its survival curves."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PathCollection
from scipy import stats

import statsmodels_elliptical as sme

from .figures import assert_nothing_is_covered, drawn, edges, legend_of, points
from .support import assay, bcg, close, differences, formula, line, load, sleep
from .zoo import STRUCTURES

pytestmark = pytest.mark.usefixtures("closing_figures")
T4 = sme.StudentT(4)


def test_the_outlier_at_dose_20_is_ringed_and_other_fits_are_overlaid():
    normal = assay().fit()
    (axis,) = assay(T4).fit().plot_fit(others={"normal": normal}).axes
    close(drawn(axis, "downweighted")[0].get_offsets(), [[20, 4.478]])
    assert [text.get_text() for text in axis.texts] == ["row 8"]
    (curve,) = drawn(axis, "normal")
    close(curve.get_ydata(), normal.predict({"dose": curve.get_xdata()}))


def test_doses_get_a_log_axis_that_keeps_the_zero_controls():
    fit = assay().fit()
    (axis,) = fit.plot_fit().axes
    doses = np.array([0, 2, 5, 10, 20, 50, 100])
    place = (axis.transData + axis.transAxes.inverted()).transform(np.c_[doses, doses])[:, 0]
    assert 0 < place[0] < place[1] - 0.1 < place[-1] < 1
    close(np.diff(place[1:]) / np.diff(np.log(doses[1:])), (place[4] - place[3]) / np.log(2))
    assert axis.get_xticks()[0] == points(axis)[0, 0] == axis.lines[0].get_xdata()[0] == 0
    assert fit.plot_fit(logx=False).axes[0].get_xscale() == "linear"
    assert formula("y ~ x", line()).fit().plot_fit(logx=True).axes[0].get_xscale() == "log"


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "arrays",
        "splines",
        "param_formulas",
        "known variance",
        "nested",
        "unstructured",
        "several with errors",
        "log-symmetric",
        "expressions",
        "functions",
    ],
)
def test_every_kind_of_model_is_plotted_with_its_lettering_clear_of_the_data(name):
    assert_nothing_is_covered(STRUCTURES[name](T4).fit().plot_fit())


def test_the_names_of_crowded_outliers_keep_apart():
    data = line(60)
    data.loc[:4, ["x", "y"]] = np.c_[np.linspace(4.9, 5, 5), np.linspace(50, 50.5, 5)]
    fit = formula("y ~ x", data, family=sme.StudentT(2)).fit()
    for figure in (fit.plot_fit(), fit.plot_diagnostics(reps=19)):
        assert {text.get_text() for text in figure.axes[0].texts} == {f"row {k}" for k in range(5)}
        assert_nothing_is_covered(figure)


def test_in_the_users_own_axes_the_legend_gets_room_above_the_data():
    figure, axis = plt.subplots(figsize=(4, 3.5))
    assert assay(T4).fit().plot_fit(ax=axis) is figure
    assert_nothing_is_covered(figure)
    assert figure.get_figwidth() == 4


def test_by_chooses_the_grouping_and_other_predictors_move_the_points():
    data = line()
    fit = formula("y ~ x + f + t", data).fit()
    assert "f = b" in legend_of(fit.plot_fit())
    (axis,) = fit.plot_fit(by="t").axes
    assert axis.get_title("left") == "Drawn at f = a"
    (curve,) = drawn(axis, "t = 3")
    close(curve.get_ydata(), fit.predict(pd.DataFrame({"x": curve.get_xdata(), "f": "a", "t": 3})))
    moved = fit.resid + fit.predict(data.assign(f="a"))
    close(points(axis), np.unique(np.c_[data.x, moved], axis=0))
    assert not any("=" in label for label in legend_of(fit.plot_fit(by=False)))
    assert "g = 7" in legend_of(fit.plot_fit(by="g"))  # a column that the model does not use


def test_a_factor_can_be_the_horizontal_axis_and_its_levels_stay_text():
    levels = {"a": "$0_$10", "b": "$10_$20", "c": r"$\nonsense$"}
    data = line().replace({"f": levels}).assign(_k=lambda d: d.f)
    figure = formula("y ~ f", data).fit().plot_fit()
    close(figure.axes[0].lines[0].get_ydata(), data.groupby("f").y.mean())
    figure.draw_without_rendering()
    figure = formula("y ~ x + _k", data).fit().plot_fit()
    figure.draw_without_rendering()
    assert r"_k = \$0_\$10" in legend_of(figure)


@pytest.mark.parametrize(
    ("term", "order"),
    [
        ("f", ["Week 2", "Week 4", "Week 12"]),
        ("C(f, levels=['Week 4', 'Week 12', 'Week 2'])", ["Week 4", "Week 12", "Week 2"]),
    ],
)
def test_levels_keep_the_order_of_the_formula_or_of_their_numbers(term, order):
    data = line().replace({"f": {"a": "Week 12", "b": "Week 2", "c": "Week 4"}})
    fit = formula(f"y ~ {term}", data).fit()
    (axis,) = fit.plot_fit().axes
    assert [text.get_text() for text in axis.get_xticklabels()] == order
    close(axis.lines[0].get_ydata(), data.groupby("f").y.mean()[order])
    for figure in (formula(f"y ~ x + {term}", data).fit().plot_fit(), fit.plot_survival()):
        assert [text[4:] for text in legend_of(figure) if text.startswith("f = ")] == order


@pytest.mark.parametrize(
    ("family", "words"),
    [
        (T4, "log-t(4)"),
        ("logistic", "log-logistic"),
        ("normal", "log-normal"),
        ("cauchy", "log-Cauchy"),
        (sme.ContaminatedNormal(), "log-contaminated normal(0.1, 9)"),
    ],
)
def test_a_figure_names_the_fit_in_words(family, words):
    fit = sme.LogSymmetricModel.from_formula("y ~ x", line(), family=family).fit().bias_reduced()
    assert fit.plot_survival().axes[0].get_title("left") == f"{words}, bias-reduced"


def test_known_errors_get_bars_of_one_standard_deviation():
    data = load("bcg_log_odds")
    down, across = (
        np.array(bars.get_segments())
        for bars in drawn(bcg().fit().plot_fit().axes[0], "known error, ±1 SD")
    )
    close(down[:, 1, 1] - data.y, np.sqrt(data.vy))
    close(data.x - across[:, 0, 0], np.sqrt(data.vx))


def test_each_group_has_its_own_line():
    fit = formula("Reaction ~ Days + (Days | Subject)", sleep()).fit()
    thin = [each for each in fit.plot_fit().axes[0].lines[1:] if len(each.get_xdata())]
    own = fit.random_effects + fit.params[:2]
    close([each.get_ydata()[[0, -1]] for each in thin], own @ [[1, 1], [0, 9]])


def test_each_subjects_curve_has_its_own_dose():
    data = load("theoph")
    fit = formula("conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", data, random="(lKa + lCl || Subject)")
    fit = fit.fit()
    (axis,) = fit.plot_fit().axes
    assert (axis.get_xlabel(), axis.get_xscale()) == ("Time", "linear")
    close(points(axis), np.unique(data[["Time", "conc"]], axis=0))
    last = fit.predict(level="group").groupby(data.Subject).last()
    close([each.get_ydata()[-1] for each in axis.lines[1:13]], last)


def test_each_groups_panel_has_its_rows_its_line_and_the_populations():
    data = load("orthodont").sample(frac=0.9, random_state=0)
    fit = formula("distance ~ age*Sex + (age | Subject)", data).fit()
    chosen = ["M10", "F03", "M02"]
    figure = fit.plot_groups(groups=chosen)
    assert [axis.get_title() for axis in figure.axes] == chosen
    for name, axis in zip(chosen, figure.axes, strict=True):
        rows = data[data.Subject == name]
        close(points(axis), np.unique(rows[["age", "distance"]], axis=0))
        (x, typical), (_, own) = (each.get_data() for each in axis.lines[:2])
        close(typical, fit.predict(pd.DataFrame({"age": x, "Sex": rows.Sex.iloc[0]})))
        close(own - typical, np.polyval(fit.random_effects.loc[name][::-1], x))
    assert len({axis.get_ylim() for axis in figure.axes}) == 1
    (legend,) = fit.plot_groups(groups=["M10"]).legends
    assert [text.get_text() for text in legend.get_texts()][2:] == ["Sex = Male"]
    with pytest.raises(ValueError, match="Did you mean 'M10'"):
        fit.plot_groups(groups=["m10"])
    with pytest.raises(ValueError, match="come in groups"):
        assay().fit().plot_groups()


def test_a_groups_panel_joins_the_fitted_values_where_other_predictors_vary():
    data = line().assign(g=lambda d: "a long name for the group " + d.g.astype(str))
    fit = formula("y ~ x + z + (1 | g)", data).fit()
    figure = fit.plot_groups("t")
    own = fit.predict(level="group").to_numpy().reshape(8, 5)
    close([axis.lines[1].get_ydata() for axis in figure.axes], own)
    figure.draw_without_rendering()
    texts = [*(axis.title for axis in figure.axes), *figure.legends, *figure.texts]
    boxes = [text.get_window_extent() for text in texts]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_terms_that_read_other_rows_keep_their_fitted_meaning():
    data = line()
    fit = formula("y ~ I(x - x.mean()) + z.shift(1)", data).fit()
    (axis,) = fit.plot_fit().axes
    x, y = axis.lines[0].get_data()
    close(np.diff(y) / np.diff(x), fit.params.iloc[1])
    close(
        points(axis)[:, 1] - np.interp(points(axis)[:, 0], x, y),
        fit.resid[np.argsort(data.x[1:]).to_numpy() + 1],
    )


def test_a_costly_band_is_interpolated_to_within_a_hairline():
    fit = assay(T4).fit(inference="rstar")
    x, limits = edges(drawn(fit.plot_fit().axes[0], "95% confidence")[0])
    exact = fit.get_prediction({"dose": x[7::19]}).conf_int()
    assert (np.abs(limits[7::19] - exact) < 0.03 * np.diff(exact)).all()
    wald = assay(T4).fit().get_prediction({"dose": x[7::19]}).conf_int()
    assert (np.diff(exact) > 1.15 * np.diff(wald)).all()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"x": "X"}, "Did you mean 'x'"),
        ({"by": "F"}, "Did you mean 'f'"),
        ({"by": ["f", "g"]}, "one column"),
        ({"by": "z"}, "40 different values"),
        ({"x": "z", "logx": True}, "no negative values"),
        ({"others": [3]}, "fits of this package"),
        ({"alpha": 5}, "between 0 and 1"),
    ],
)
def test_a_bad_request_is_explained_and_leaves_no_figure_open(keywords, message):
    with pytest.raises(ValueError, match=message):
        formula("y ~ x + z + f", line()).fit().plot_fit(**keywords)
    assert not plt.get_fignums()


@pytest.mark.parametrize("contrast", [None, "control"])
def test_marginal_means_are_drawn_along_the_visits_with_their_intervals(contrast):
    data = load("orthodont").query("age != 10")
    fit = formula("distance ~ Sex * C(age)", data).fit()
    figure = fit.plot_marginal_means("Sex", by="age", contrast=contrast)
    (axis,) = figure.axes
    cells = data.groupby(["age", "Sex"]).distance.agg(["mean", "count"]).unstack()
    signs, label = ([-1, 1], "Male - Female") if contrast else ([0, 1], "Sex = Male")
    x, y = drawn(axis, label)[0].get_data()
    close(np.diff(x), [4, 2])
    close(y, cells["mean"] @ signs)
    half = stats.norm.isf(0.025) * np.sqrt(fit.params["sigma2"] / cells["count"] @ np.abs(signs))
    close(np.array(axis.collections[-1].get_segments())[:, :, 1], np.c_[y - half, y + half])
    assert_nothing_is_covered(figure)


def motors(**keywords):
    return sme.LogSymmetricModel.from_formula("Surv(time, cens) ~ temp", load("motors"), **keywords)


def test_the_survival_plot_sets_the_fit_over_kaplan_meier():
    fit = motors().fit()
    figure = fit.plot_survival({"temp": [130]})
    (axis,) = figure.axes
    for temp in (190, 130):
        t, heights = drawn(axis, f"temp = {temp}")[0].get_data()
        centre = fit.params["Intercept"] + temp * fit.params["temp"]
        close(heights, stats.lognorm.sf(t, fit.params["sigma2"] ** 0.5, scale=np.exp(centre)))
    # At 190 degrees two of ten failed at 408 hours, two at 1344 and one at 1440.
    step = [each for each in axis.lines if each.get_drawstyle() == "steps-post"][2]
    close(step.get_xydata(), [[0, 1], [408, 0.8], [1344, 0.6], [1440, 0.5], [1680, 0.5]])
    assert_nothing_is_covered(figure)


def test_the_mean_survival_of_unlike_rows_has_the_delta_methods_band():
    fit, data = motors().fit(), load("motors")
    t, limits = edges(drawn(fit.plot_survival(by=False).axes[0], "95% confidence")[0])
    t, limits = t[30::8], limits[30::8]

    def probit(params):
        z = (params[0] + params[1] * data.temp.to_numpy() - np.log(t[:, None])) / params[2] ** 0.5
        return stats.norm.ppf(stats.norm.cdf(z).mean(axis=1))

    params = fit.params.to_numpy()
    slopes = differences(probit, params, 1e-3 * fit.bse)
    half = stats.norm.isf(0.025) * np.sqrt(np.diag(slopes @ fit.cov_params().to_numpy() @ slopes.T))
    close(limits, stats.norm.cdf(probit(params)[:, None] + np.outer(half, [-1, 1])), 1e-4)


@pytest.mark.parametrize("scale", ["~ 1", "~ arm"])
def test_the_mean_survival_of_many_rows_does_not_depend_on_their_order(scale):
    """Every other row of these data is in the same arm."""
    rng, arm = np.random.default_rng(0), np.arange(1000) % 2
    x, in_mean = rng.normal(size=1000), scale == "~ 1"
    y = 0.3 * x + (2 * arm + rng.normal(size=1000) if in_mean else rng.normal(0, 1 + 4 * arm))
    data = pd.DataFrame({"x": x, "arm": arm, "y": y})
    fit = formula("y ~ x + arm" if in_mean else "y ~ x", data, scale=scale).fit()
    t, heights = drawn(fit.plot_survival(by=False).axes[0], "fitted")[0].get_data()
    spread = np.exp((fit.params.iloc[-1] if in_mean else fit.params.iloc[-2:] @ [arm**0, arm]) / 2)
    exact = stats.norm.sf(t[:, None], fit.fittedvalues, spread).mean(axis=1)
    close(heights, exact, 0, 0.003)


def test_censored_rows_are_marked_in_every_panel():
    fit = motors(family=T4).fit()
    for figure in (fit.plot_fit(), fit.plot_diagnostics(reps=19)):
        assert "right-censored" in legend_of(figure)
        for axis in figure.axes:
            marks = [each for each in axis.collections if isinstance(each, PathCollection)]
            hollow = [len(each.get_offsets()) for each in marks if not len(each.get_facecolors())]
            assert 23 in hollow
