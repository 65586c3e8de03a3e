"""Functions of the parameters, written as expressions in their names."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._engine.adjustments import median_shift
from ..._engine.held import free_inverse
from ..._engine.likelihood import Evaluation
from ..._engine.restricted import restricted_adjustment
from ..._errors import NoSolutionError, warn
from ..._formula import syntax
from ..._formula.expressions.derivatives import CompiledRule
from ..._formula.expressions.expression import Expression
from ..._inference.method import Method, critical_values
from ..._inference.quantities import Smooth, Values
from ..._inference.wald.plain import Wald
from ..._solver import estimators
from ..._typing import Array
from ..estimates.adjusted import require_regular
from ..inferences import Inferences
from .variance_functions import VarianceFunction

#: The number of points at which a function is checked to be monotone between two limits. A turn
#: can be missed only if it lies within 0.5% of the interval from an end or from another turn.
_GRID = 201
#: The number of random points at which a function's gradients are compared, to see whether it
#: depends on one linear combination alone. For a smooth function two are almost surely enough.
_PROBES = 6
#: Gradients whose directions differ by less than this are parallel.
_PARALLEL = 1e-10


class Derived:
    """An expression in the parameters as reported, with its derivatives."""

    def __init__(self, text: str, names: list[str]) -> None:
        quoted = syntax.quote_odd(syntax.check_text("expression", text), names)
        self.expression = expression = Expression(quoted, names)
        self.text, self.at = text, [names.index(name) for name in expression.names]
        self.uses = np.isin(np.arange(len(names)), self.at)
        self._rule = CompiledRule.of(expression, tuple(expression.names), ())

    def __call__(self, params: Array, which: Array | None = None) -> Values:
        """Evaluate at (M, p) parameters."""
        count, size = params.shape
        with np.errstate(all="ignore"):
            value, first, second = self._rule([params[:, k, None, None] for k in self.at], [], 2)
        gradient, hessian = np.zeros((count, size)), np.zeros((count, size, size))
        for k, slope in zip(self.at, first, strict=True):
            gradient[:, k] = slope.ravel()
        for (j, k), bend in second.items():
            hessian[:, self.at[j], self.at[k]] = hessian[:, self.at[k], self.at[j]] = bend.ravel()
        return Values(np.array(np.broadcast_to(value.ravel(), count)), gradient, hessian)


def _bias_and_covariance(results: Inferences) -> tuple[Array, Array]:
    """Return this estimator's second-order bias and the inverse information, at a fixed shape."""
    prepared, estimate = results._prepared, results._estimate
    held = prepared.problem.holding_shape(estimate.theta)
    size = held.space.size
    if results._spread.pinned[0, :size].any():
        raise NoSolutionError("The estimate is on the boundary.")
    G = free_inverse(held.space, estimate.solution.information[:, :size, :size])
    bias = np.zeros(size)
    if estimate.estimator in ("ml", "reml"):
        require_regular(prepared, results._ml)
        bias = estimators.bias(prepared.problem, estimate.theta)[0, :size]
    if estimate.estimator in ("median", "reml"):
        with np.errstate(all="ignore"):
            point = Evaluation(held, estimate.theta[:, :size])
            if estimate.estimator == "median":
                bias = -median_shift(point, G)[0]
            else:
                bias = bias + G[0] @ restricted_adjustment(point, point.information())[0]
    basis = prepared.space.basis[0, :, :size]
    return basis @ bias, basis @ G[0] @ basis.T


def _single_index(results: Inferences, function: Derived) -> Array | None:
    """Return the (p,) combination of the parameters that alone moves the function, if one does."""
    free = function.uses & results._prepared.space.free
    if free.sum() == 1:
        return free.astype(float)
    errors = np.nan_to_num(results.bse) * free
    moves = np.random.default_rng(0).normal(size=(_PROBES, len(errors))) * errors / 10
    gradients = function(results.params + moves).gradient * free
    scaled = gradients * np.where(errors > 0, errors, 1)
    if not np.isfinite(scaled).all() or not scaled.any():
        return None
    sizes = np.linalg.svd(scaled, compute_uv=False)
    if sizes[1] > _PARALLEL * sizes[0]:
        return None
    return gradients[0] / gradients[0, np.abs(scaled[0]).argmax()]


def _mapped_limits(
    results: Inferences, function: Derived, method: Method, alpha: float
) -> Array | None:
    """Carry over the interval of a linear combination, if the function is monotone in it."""
    if (index := _single_index(results, function)) is None:
        return None
    used = np.flatnonzero(index)
    if len(used) == 1 and results._prepared.roles[used[0]] == "shape":
        with np.errstate(divide="ignore"):
            ends = 1 / method.limits(method.parameters.take(used), alpha)[0, 0, ::-1]
    else:
        ends = method.limits(results._combinations(index[None]), alpha)[0, 0]
    if np.isnan(ends).any():
        return ends
    pivot = used[index[used] == 1][0]
    others = index[used[used != pivot]] @ results.params[used[used != pivot]]
    # The grid is even in arcsinh, so that it has points near 0, where a pole can lie, even if a
    # limit is infinite.
    first, last = np.arcsinh(np.clip(ends, -1e100, 1e100))
    inside = np.sinh(np.linspace(first, last, _GRID))
    points = np.tile(results.params, (_GRID, 1))
    points[:, pivot] = np.array([ends[0], *inside[1:-1], ends[1]]) - others
    return _ends_if_monotone(function(points).value)


def _ends_if_monotone(values: Array) -> Array | None:
    with np.errstate(invalid="ignore"):
        monotone = (values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all()
    return np.sort(values[[0, -1]]) if monotone else None


def _limits_by_variances(view: VarianceFunction, method: Wald, alpha: float) -> Array | None:
    """Carry over the interval of a sum of variances, or of one sum's share of two."""
    if len(sums := view.quantities()) == 1:
        lower, upper = method.limits(sums, alpha)[0, 0]
        grid = np.linspace(lower, upper, _GRID)[:, None]
    else:
        lower, upper = method.share_limits(sums, alpha)[0]
        shares = np.linspace(lower, upper, _GRID)
        grid = np.column_stack([shares, 1 - shares])
    return _ends_if_monotone(view.at(grid)[0])


def _limits(
    results: Inferences, function: Derived, view: VarianceFunction, method: Method, alpha: float
) -> Array:
    if view.sums is not None and isinstance(method.for_rest, Wald):
        limits = _limits_by_variances(view, method.for_rest, alpha)
    else:
        limits = _mapped_limits(results, function, method, alpha)
    if limits is None:
        space, kind = results._prepared.space, "correlation" if view.is_correlation else "free"
        quantity = Smooth.of_reported(space, function, function.uses[None], [kind])
        limits = method.limits(quantity, alpha)[0, 0]
    if np.isnan(limits).any() and (function.uses & results._prepared.space.free).any():
        warn(f"No limit was found for {function.text!r}, so it is left empty.")
    return limits


def _one(results: Inferences, text: str, alpha: float, method: Method) -> pd.Series:
    """Apply the delta method, to second order for the bias, and the method for the limits."""
    function, plain = Derived(text, results._names), type(method) is Wald
    value, gradient, hessian = function(results.params[None])
    estimate, slope = float(value[0]), gradient[0] * results._prepared.space.free
    # The root of a variance that is 0 has no derivative, but it has likelihood limits.
    if np.isnan(estimate) or (plain and not np.isfinite([estimate, *slope]).all()):
        raise ValueError(f"{text!r}, or its derivative, is not finite at the estimate.")
    error = float(np.sqrt(results._covariance_of(slope[None])[0, 0]))
    try:
        shift, G = _bias_and_covariance(results)
        assert hessian is not None
        bias = float(slope @ shift + (hessian[0] * G).sum() / 2)
    except (NoSolutionError, ValueError) as cause:
        warn(f"The bias of {text!r} is left empty. {cause}")
        bias = np.nan
    if plain:
        lower, upper = estimate + np.array([-1, 1]) * error * critical_values(alpha, results._df)
    else:
        view = VarianceFunction(function.expression, results._prepared, results.params)
        lower, upper = _limits(results, function, view, method, alpha)
        if view.sums is not None and len(view.sums.rows) == 1 and isinstance(method.for_rest, Wald):
            total, own = method.for_rest.estimates(view.quantities())
            error = abs((view.at(total)[1] * own).item())  # the error that the limits use
    fields = {"estimate": estimate, "se": error, "lower": lower, "upper": upper}
    return pd.Series(fields | {"bias": bias, "bias_corrected": estimate - bias}, name=text)


def derive(results: Inferences, texts: Any, alpha: float, method: Method) -> Any:
    """Return a Series for one expression, and a frame for a list or a dict of them."""
    if isinstance(texts, str) or not isinstance(texts, Mapping | Sequence):
        return _one(results, texts, alpha, method)
    if not texts:
        raise ValueError("derive needs at least one expression.")
    rows = texts.values() if isinstance(texts, Mapping) else texts
    return pd.DataFrame([_one(results, text, alpha, method) for text in rows]).set_axis(list(texts))
