"""What the plots draw, and that their lettering covers nothing."""

import itertools
import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PathCollection
from matplotlib.text import Text
from scipy import stats

import statsmodels_elliptical as sme

from .support import ROOT, assay, bcg, close, differences, formula, line, load, sleep
from .zoo import STRUCTURES

T4 = sme.StudentT(4)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def drawn(axis, label):
    """The lines and collections of a panel that have this label."""
    return [each for each in (*axis.lines, *axis.collections) if each.get_label() == label]


def points(axis):
    found = [each.get_offsets() for each in axis.collections if isinstance(each, PathCollection)]
    return np.unique(np.concatenate([np.empty((0, 2)), *found]), axis=0)


def edges(band):
    """The positions along a shaded band, with its lower and upper edge."""
    corners = pd.DataFrame(band.get_paths()[0].vertices).groupby(0)[1].agg(["min", "max"])
    return corners.index.to_numpy(), corners.to_numpy()


def legend_of(figure):
    (legend,) = (axis.get_legend() for axis in figure.axes if axis.get_legend())
    return [" ".join(text.get_text().split()) for text in legend.get_texts()]


def assert_nothing_is_covered(figure):
    figure.draw_without_rendering()
    boxes, spots = [], []
    for axis in figure.axes:
        spots.append(axis.transData.transform(points(axis)))
        is_forest = not axis.get_ylabel()
        texts = [*axis.texts, *axis.get_yticklabels()[: 99 * is_forest]]
        boxes += [Text.get_window_extent(text).padded(-0.5) for text in texts]
        boxes += [axis.get_legend().get_window_extent()] if axis.get_legend() else []
    spots = np.concatenate(spots)
    assert not any(box.count_contains(spots) for box in boxes)
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.padded(1).count_contains(box.corners()) == 4 for box in boxes)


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


@pytest.mark.parametrize(
    "build",
    [
        lambda: STRUCTURES["known variance"](sme.Normal()),
        lambda: formula("y ~ 1 + (1 | g)", line()),
        lambda: formula("y ~ 1", line(), correlation=sme.AR1(), family=T4),
        lambda: formula("y + z ~ 1", line()),
    ],
)
def test_no_diagnostic_panel_shows_a_constant(build):
    for axis in build().fit().plot_diagnostics(reps=19).axes:
        assert min(len(np.unique(values.round(8))) for values in points(axis).T) > 5


def test_a_huge_envelope_is_refused():
    with pytest.raises(ValueError, match="too large"):
        assay().fit().plot_diagnostics(reps=10**9)


def test_the_profile_plot_shows_the_likelihood_ratio():
    fit = formula("y ~ x", line()).fit()
    values, heights = fit.plot_profile("sigma2").axes[0].lines[0].get_data()
    ratio = fit.params["sigma2"] / values
    close(heights, 40 * (ratio - 1 - np.log(ratio)), 1e-6, 1e-9)
    free = sme.StudentT("estimate")
    model = formula("Reaction ~ Days + (1 | Subject)", sleep(), family=free, fixed={"Days": 10})
    axes = model.fit().plot_profile().axes
    assert [axis.get_xlabel() for axis in axes] == [n for n in model.exog_names if n != "Days"]
    assert all(np.isfinite(axis.lines[0].get_ydata()).all() for axis in axes)


def test_the_profile_of_a_curve_with_random_parameters_meets_its_own_limits():
    text = "circumference ~ SSlogis(age, Asym, xmid, scal)"
    fit = formula(text, load("orange"), random="(Asym | Tree)").fit()
    (axis,) = fit.plot_profile("xmid").axes
    limits = [segment[0, 0] for segment in axis.collections[0].get_segments()]
    close(np.interp(limits, *axis.lines[0].get_data()), stats.chi2.isf(0.05, 1), 0.01)


def test_a_single_series_has_no_shape_to_plot():
    with pytest.raises(ValueError, match="one unit"):
        formula("y ~ x", line(), correlation=sme.AR1()).fit().plot_shape()


def test_the_shape_plot_shows_refitted_criteria():
    curve, normal = assay(T4).fit().plot_shape([2, 10], "bic").axes[0].lines
    close(curve.get_ydata(), [assay(sme.StudentT(df)).fit().bic for df in (2, 10)])
    close(normal.get_ydata(), assay().fit().bic)


@pytest.mark.parametrize("family", [sme.Normal(), T4, sme.StudentT("estimate")])
def test_the_shape_plot_converts_true_variances_afresh_for_each_shape(family):
    curve, normal = trials(family=family, known_as="variance").fit().plot_shape().axes[0].lines
    df, aic = curve.get_xydata()[1]
    assert curve.get_xdata().min() > 2
    close(aic, trials(family=sme.StudentT(df), known_as="variance").fit().aic)
    close(normal.get_ydata(), trials().fit().aic)


@pytest.mark.slow
def test_the_shape_plot_keeps_the_kind_of_tails():
    def fit(family):
        return formula("y ~ x + (1 | g)", line(), family=family, tails="rows").fit()

    for start in (sme.Normal(), T4):
        curve, normal = fit(start).plot_shape([3]).axes[0].lines
        close(curve.get_ydata(), fit(sme.StudentT(3)).aic, 1e-5)
        close(normal.get_ydata(), fit(sme.Normal()).aic)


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


def trials(text="yi ~ 1", data=None, **keywords):
    return formula(text, load("bcg_trials") if data is None else data, known_var="vi", **keywords)


def test_the_forest_plot_prints_metafors_figures():
    # rma(yi, vi, data = dat.bcg), with its weights() and predict(transf = exp).
    figure = trials().fit().reml().plot_forest(labels="author", exponentiate=True)
    (axis,) = figure.axes
    names, texts = (
        [text.get_text() for text in each] for each in (axis.get_yticklabels(), axis.texts)
    )
    assert names == [*load("bcg_trials").author, "Pooled", "Prediction interval"]
    assert texts[1] == "0.41 [0.13, 1.26]"
    assert texts[14].startswith("0.49 [")
    assert texts[17:20] == ["5.1%", "6.4%", "4.4%"]
    assert axis.get_title("left").endswith("τ² = 0.313, I² = 92%")
    assert_nothing_is_covered(figure)


def test_the_forest_plot_marks_a_downweighted_study_and_keeps_labels_with_their_rows():
    data = load("bcg_trials")
    data.loc[3, "yi"], data.loc[1, "vi"] = 4, np.nan
    fit, labels = trials("yi ~ ablat", data, family=T4).fit(), [f"${k}$" for k in range(13)]
    figure = fit.plot_forest(labels=labels)
    (axis,) = figure.axes
    (squares,) = (each for each in axis.collections if isinstance(each, PathCollection))
    red = squares.get_facecolors()[:, 0] > 0.5
    assert np.array([text.get_text() for text in axis.get_yticklabels()])[red] == [r"\$3\$"]
    assert legend_of(figure) == ["downweighted", "fitted"]
    assert_nothing_is_covered(figure)
    with pytest.raises(ValueError, match="12 studies"):
        fit.plot_forest(labels=["a", "b"])
    with pytest.raises(ValueError, match="known"):
        assay().fit().plot_forest()


def forest_lines(figure):
    """The figures that stand to the right of each name."""
    (axis,) = figure.axes
    return [
        (name.get_text(), *(text.get_text() for text in axis.texts if text.xy[1] == y))
        for name, y in zip(axis.get_yticklabels(), axis.get_yticks(), strict=True)
    ]


def test_labels_of_the_forest_are_matched_to_the_studies_by_their_index():
    data = load("bcg_trials").set_axis([f"S{k}" for k in range(13)])
    data.loc["S1", "vi"] = np.nan
    fit, expected = trials(data=data).fit(), data.author.drop("S1").tolist()
    for labels in (data.author[::-1], data.author.to_dict(), data.author.reset_index(drop=True)):
        assert [line[0] for line in forest_lines(fit.plot_forest(labels))][:12] == expected
    for keyword in ("labels", "by"):
        with pytest.raises(ValueError, match=f"index of {keyword} does not match"):
            fit.plot_forest(**{keyword: data.alloc.rename({"S3": "S33"})[::-1]})


def test_subtotals_are_metafors_fits_of_each_subgroup():
    expected = json.loads((ROOT / "tests/reference/explained.json").read_text())["values"]
    data = load("bcg_trials").sample(frac=1, random_state=0)
    figure = trials(data=data).fit(inference="knapp-hartung").reml().plot_forest(by="alloc")
    lines = iter(forest_lines(figure))
    for level, (estimate, lower, upper, I2) in expected["subgroups"].items():
        assert next(lines) == (f"alloc = {level}",)
        own = {str(label): next(lines) for label in data.index[data.alloc == level]}
        assert [line[0] for line in own.values()] == list(own)
        name, interval, share = next(lines)
        assert name == f"Subtotal, I² = {I2:.0f}%"
        assert interval == f"{estimate:.2f} [{lower:.2f}, {upper:.2f}]"
        close(float(share[:-1]), sum(float(line[2][:-1]) for line in own.values()), 0, 0.3)
    assert next(lines)[:2] == ("Pooled", "-0.71 [-1.11, -0.32]")
    assert_nothing_is_covered(figure)


def test_subtotals_of_a_moderator_are_its_means_and_other_moderators_are_refused():
    fit = trials("yi ~ alloc").fit(inference="knapp-hartung").reml()
    found = [line[1] for line in forest_lines(fit.plot_forest(by="alloc")) if line[0] == "Subtotal"]
    means = fit.marginal_means("alloc").itertuples()
    assert found == [f"{row.estimate:.2f} [{row.lower:.2f}, {row.upper:.2f}]" for row in means]
    with pytest.raises(ValueError, match="vary within the subgroups"):
        trials("yi ~ ablat").fit().plot_forest(by="alloc")


def test_a_subgroup_that_cannot_be_pooled_is_named_and_no_study_is_lost():
    data = load("bcg_trials").assign(part=["a", "a", "b", None, *"c" * 9])
    data.loc[:1, "yi"] = -1  # τ² is then 0, where there is no bias correction
    with pytest.warns(
        sme.EllipticalWarning, match="2 studies with part = a: They have no subtotal"
    ):
        figure = trials(data=data).fit().bias_corrected().plot_forest(by="part")
    names = [line[0] for line in forest_lines(figure)]
    assert names[:5] == ["part = a", "0", "1", "part = b", "2"]
    assert names[-5][:8] == "Subtotal"
    assert names[-4:-2] == ["part = (missing)", "3"]


def test_the_points_of_a_meta_regression_are_sized_by_their_weights():
    data, fit = load("bcg_trials"), trials("yi ~ ablat").fit().reml()
    (axis,) = fit.plot_fit().axes
    marks = [each for each in axis.collections if isinstance(each, PathCollection)]
    (studies,) = (each for each in marks if len(each.get_offsets()) == 13)
    weights = 1 / (data.vi + fit.params["sigma2"])
    close(studies.get_sizes() / studies.get_sizes().sum(), weights / weights.sum())


def test_the_funnel_is_centred_on_the_pooled_effect_or_shows_residuals():
    data, fit = load("bcg_trials"), trials().fit().reml()
    figure = fit.plot_funnel(exponentiate=True)
    (axis,) = figure.axes
    close(points(axis), np.unique(np.c_[np.exp(data.yi), np.sqrt(data.vi)], axis=0))
    effects, errors = axis.patches[0].get_xy()[:3].T
    close(np.log(effects), -0.7145 + np.array([-1.96, 0, 1.96]) * errors, 1e-3)
    assert axis.yaxis_inverted()
    assert_nothing_is_covered(figure)
    held = trials("yi ~ ablat", fixed={"ablat": -0.03}).fit()
    residuals = data.yi + 0.03 * data.ablat - held.params["Intercept"]
    close(points(held.plot_funnel().axes[0])[:, 0], np.sort(residuals))
    with pytest.raises(ValueError, match="plot_funnel is for a meta-analysis"):
        assay().fit().plot_funnel()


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


def test_censored_rows_are_marked_in_every_panel():
    fit = motors(family=T4).fit()
    for figure in (fit.plot_fit(), fit.plot_diagnostics(reps=19)):
        assert "right-censored" in legend_of(figure)
        for axis in figure.axes:
            marks = [each for each in axis.collections if isinstance(each, PathCollection)]
            hollow = [len(each.get_offsets()) for each in marks if not len(each.get_facecolors())]
            assert 23 in hollow
