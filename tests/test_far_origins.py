"""Errors-in-variables fits do not depend on where the scales of measurement start."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_elliptical as sme

from .support import close, reloaded


def pairs():
    """Readings in 64ths, to which 1e8 can be added without rounding."""
    rng = np.random.default_rng(6)
    true = rng.uniform(0, 12, 30)
    data = pd.DataFrame({"x": true, "y": 1 + 0.8 * true}) + rng.normal(0, 0.6, (30, 2))
    return (data * 64).round() / 64


def test_deming_far_from_zero_has_the_closed_form():
    (xx, xy), (_, yy) = pairs().cov().to_numpy()
    slope = (yy - xx + np.hypot(yy - xx, 2 * xy)) / (2 * xy)
    far = pairs() + 1e8
    result = sme.ErrorsInVariablesModel.from_formula("y ~ x", far, error_ratio=1).fit()
    close(result.params[:2], [far.y.mean() - slope * far.x.mean(), slope], 1e-6)
    close(reloaded(result).predict(far) - far.y.mean(), slope * (far.x - far.x.mean()), 0, 1e-5)


@pytest.mark.parametrize("errors", [{"error_ratio": 2}, {"error_var": {"x": 0.3}}])
@pytest.mark.parametrize("terms", ["x", "0 + f + I(x / 4)"])
def test_a_shift_changes_no_slope_variance_or_standard_error(errors, terms):
    near, far = (
        sme.ErrorsInVariablesModel.from_formula(
            f"y ~ {terms}", (pairs() + shift).assign(f=["a", "b"] * 15), family="t(4)", **errors
        ).fit()
        for shift in (0, 1e8)
    )
    kept = [name for name in near.params.index if name[:2] not in ("In", "f[", "mu")]
    for first, second in ((near, far), (near.bias_reduced(), far.bias_reduced())):
        close(second.params[kept], first.params[kept], 1e-5)
        close(second.bse[kept], first.bse[kept], 1e-5)
