"""A user's functions are differenced only where that is needed, and nothing is missed."""

import numpy as np

import statsmodels_elliptical as sme

from .support import close, formula, line

X = np.random.default_rng(0).normal(size=(80, 30))
Y = X.sum(axis=1) + np.random.default_rng(1).normal(size=80)


def test_the_calls_do_not_grow_with_parameters_that_are_unused_or_linear():
    calls = {"mean": 0, "scale": 0}

    def counted(key, function):
        def call(theta):
            calls[key] += 1
            return function(theta)

        return call

    start = {f"b{k}": 1.0 for k in range(30)} | {"s": 1.0}
    model = sme.EllipticalModel.from_functions(
        Y, counted("mean", lambda t: X @ t[:30]), counted("scale", lambda t: t["s"]), start
    )
    calls.update(mean=0, scale=0)
    hessian = model.hessian(np.ones(31))
    assert calls["scale"] < 30
    assert calls["mean"] < 30 * 29  # two for each pair, where a mixed difference takes four
    close(hessian[:30, :30], -X.T @ X, 1e-8, 1e-8)
    close(model.fit().bias_reduced().params["s"], np.linalg.lstsq(X, Y, rcond=None)[1][0] / 50)


def test_a_parameter_is_found_that_has_no_effect_at_the_start_or_acts_only_with_another():
    data = line()
    x, z = data.x.to_numpy(), data.z.to_numpy()
    start = {"a": 1.0, "b": 0.0, "c": 0.0, "k": 9.0}
    written = sme.EllipticalModel.from_functions(
        data.y,
        lambda t: t["a"] + t["b"] * t["c"] * z + np.maximum(x - t["k"], 0),
        lambda t: t["s"],
        start | {"s": 4.0},
    )
    exact = formula("y ~ a + b*c*z + maximum(x - k, 0)", data, start=start)
    for params in ([12, 0, 0, 9, 4], [12, 0, 2, 9, 4], [12, 1, 2, 0.5, 4]):
        close(written.score(params), exact.score(params), 1e-7, 1e-8)
        close(written.hessian(params), exact.hessian(params), 1e-5, 1e-5)


def test_a_parameter_at_zero_with_a_huge_natural_size_has_accurate_derivatives():
    t = np.linspace(0, 3e-12, 20)
    y = 2 * np.exp(-1e12 * t)
    model = sme.EllipticalModel.from_functions(
        y, lambda p: 2 * np.exp(-p["k"] * t), lambda p: p["s"], {"k": 0.0, "s": 1.0}
    )
    close(model.hessian([0, 1])[0, 0], np.sum((y - 2) * 2 * t**2 - 4 * t**2), 1e-4)
