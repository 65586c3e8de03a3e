"""Saying in words what is wrong with a start or a fit."""

import numpy as np

from ..._engine import algebra
from ..._engine.censoring import lost_information
from ..._engine.held import augmented
from ..._engine.likelihood import Evaluation, approximation_error, breakdown
from ..._errors import listing
from ..._recipes.prepared import Prepared
from ..._solver import estimators
from ..._solver.local.boundary import is_outside
from ..._solver.local.climb import is_nearly_singular
from ..._solver.local.kinks import creases_at, has_kinks, sides
from ..._solver.search.nonlinear import is_reversed_unasked
from ..._solver.solution import Solution, Status
from ..._solver.starts.written_mean import written_rules
from ..._typing import Array
from ..record import Estimate

#: A row's scale has vanished below this share of the median scale. Anything from 1e-9 to 1e-3 gives
#: the right cause for 7 failed fits.
_VANISHED = 1e-6
#: A failure suggests centring a column whose mean is this many times its standard deviation, since
#: subtracting from such values loses two digits.
_FAR_FROM_ZERO = 100
#: An integrated log-likelihood whose error may exceed this gets a warning, as the manual states.
_MOST_QUADRATURE_ERROR = 0.01
#: A failed fit is called unbounded if the log-determinant of some unit's Σ has fallen by this since
#: the start. Of 7 failed fits, 10 also gives the right cause for all, and 50 misses one.
_SHRUNK = 25
#: A parameter has run off to a limit if its information has fallen to this share of that at the
#: start. Anything from 1e-40 to 1e-10 gives the right cause for 7 failed fits.
_INFORMATION_LOST = 1e-20
_LOCAL = "This is a local maximum"


def _values(prepared: Prepared, theta: Array) -> str:
    # A scale that could not be started must not hide the starts of the others.
    known = np.isfinite(theta)
    values = prepared.space.reported(np.where(known, theta, 0))[0]
    values[(prepared.space.basis[0][:, ~known[0]] != 0).any(axis=1)] = np.nan
    pairs = zip(prepared.names, values, strict=True)
    return ", ".join(f"{name}={value:.6g}" for name, value in pairs if np.isfinite(value))


def _offset_advice(prepared: Prepared) -> str:
    """Return a sentence on a column of a nonlinear mean that is far from 0, if there is one."""
    table = prepared.table
    for name in prepared.inputs.mean_columns() if written_rules(prepared.problem) else ():
        values = table.columns[name]
        if values.dtype.kind in "fiu" and 0 < _FAR_FROM_ZERO * values.std() < abs(values.mean()):
            return (
                f" The values of {name!r} are far from 0 beside their spread, so the expression "
                f"may overflow or lose its digits: centre the column, or subtract its origin in "
                f"the formula, as in ({name} - {values.min():.12g})."
            )
    return ""


def _curve_advice(prepared: Prepared) -> str:
    """Return a sentence on why a named curve may have found no start, if there is one."""
    if not any(rule.curves and rule.curves.unknown for rule in written_rules(prepared.problem)):
        return ""
    return (
        " A named curve finds its own start only if its input has as many different values as "
        "the curve has parameters, no dose is negative, and the responses can take its shape."
    )


def _first_fault(point: Evaluation, need_likelihood: bool) -> tuple[str, int] | None:
    """Return what is not finite, and the first response at fault, counting down each column."""
    problem = point.problem

    def by_unit(values: Array, rows: Array) -> Array:
        return np.broadcast_to(values.sum(axis=tuple(range(values.ndim - 1))), rows.shape)

    checks = {
        "the mean is not finite": lambda s: s.residual[0],
        "the scale is not positive definite": lambda s: by_unit(s.log_determinant(), s.block.rows),
    }
    if need_likelihood:
        checks["the density is zero"] = lambda s: by_unit(s.loglikeobs(), s.block.rows)
        checks["a derivative is not finite"] = lambda s: by_unit(s.slope_sizes(), s.block.rows)
    for fault, check in checks.items():
        bad = problem.to_long([~np.isfinite(check(stack)) for stack in point.stacks]) == 1
        if bad.any():
            return fault, int(np.argmax(bad))
    return None


def refuse_invalid(
    prepared: Prepared, theta: Array, what: str, need_likelihood: bool = True
) -> None:
    """Raise a ValueError that names the row if the model is not valid at θ."""
    space = prepared.space
    with np.errstate(all="ignore"):
        fault = _first_fault(Evaluation(prepared.problem, theta, 1), need_likelihood)
        if fault is not None and (cause := breakdown(prepared.problem, theta)):
            raise ValueError(
                f"At {what} ({_values(prepared, theta)}), there is no likelihood. {cause}"
            )
        if fault is not None:
            row = prepared.table.row(fault[1] % len(prepared.table))
            raise ValueError(
                f"At {what} ({_values(prepared, theta)}), {fault[0]} in {row}: it gives NaN "
                f"or infinity. Choose other values, or check that row."
                f"{_offset_advice(prepared)}{_curve_advice(prepared)}"
            )
        if is_outside(space, theta, np.ones(theta.shape))[0]:
            raise ValueError(
                f"At {what} ({_values(prepared, theta)}), a variance, correlation or "
                "bounded parameter is outside its range."
            )


def _flat_names(prepared: Prepared, K: Array) -> list[str]:
    flat = algebra.flat_parameters(K)
    return [name for name, is_flat in zip(prepared.names, flat, strict=True) if is_flat]


def refuse_unidentified(prepared: Prepared, start: Array) -> None:
    """Raise if the information is singular everywhere, and not just where a fit ended."""
    rng = np.random.default_rng(0)
    # The information is examined at 15 random points about the start. Three of them are very close,
    # since a larger relative change would take a location such as a date out of the data's range.
    spread = np.r_[np.geomspace(0.01, 1, 12), 1e-4, 1e-7, 1e-10][:, None]
    points = np.where(start == 0, 0.1 * np.maximum(spread, 0.01), start) * np.exp(
        spread * rng.normal(size=(len(spread), start.shape[1]))
    )
    with np.errstate(all="ignore"):
        K = np.concatenate(
            [estimators.evaluated(prepared.problem, point[None]).information for point in points]
        )
        K = augmented(prepared.space, K)[np.isfinite(K).all(axis=(1, 2))]
        if not len(K) or not algebra.is_singular(K).all():
            return
    flat = _flat_names(prepared, K[0])
    example = 1 if prepared.roles[prepared.names.index(flat[-1])] == "mean" else "value"
    jump = (
        " A threshold at which the mean jumps is not identified between two neighbouring values "
        "of the data: hold it with fixed=, and compare the fits at several values."
    )
    raise ValueError(
        f"The parameters {listing(flat)} are not identified: other "
        "values of them give the same distribution for these data. Remove one of them, or "
        f"hold it at a value, as in fixed={{{flat[-1]!r}: {example}}}. If the mean is flat at the "
        f"start, choose other starting values.{_offset_advice(prepared)}"
        + (jump if has_kinks(prepared.problem) else "")
    )


def _estimates_df(prepared: Prepared) -> bool:
    return prepared.roles[-1] == "shape" and prepared.names[-1] == "df"


def _vanished_row(prepared: Prepared, theta: Array) -> str | None:
    """Name a row whose scale a link other than the log has brought to 0."""
    if "scale" not in prepared.inputs.designs or prepared.options["scale_link"] == "log":
        return None
    scales = prepared.equations.row_scales(prepared.table, theta)[0]
    vanished = scales.min() < _VANISHED * np.median(scales)
    return prepared.table.row(int(scales.argmin())) if vanished else None


def is_local(ml: Estimate) -> bool:
    """Tell whether an ML fit converged below a point that another start reached."""
    return _LOCAL in ml.message


def explain_local(prepared: Prepared) -> str:
    """Say that a converged fit is not the highest point that was seen."""
    message = f"{_LOCAL}: from another start the likelihood rose higher, "
    if _estimates_df(prepared):
        return (
            f"{message}without converging. With few rows it grows without bound as df "
            "falls, so consider fixing df."
        )
    return (
        f"{message}without converging, so it may be unbounded or have its best fit at "
        "infinity. Check the fit in a plot, or simplify the model."
    )


def common_cautions(prepared: Prepared, theta: Array) -> list[str]:
    """Say what is wrong with a converged estimate of any kind that its numbers do not show."""
    found = [doubt] if (doubt := prepared.grouping.doubt(theta)) else []
    if cause := breakdown(prepared.problem, theta):
        found.append(f"Residuals, weights and predicted effects may be wrong. {cause}")
    return found


def cautions(prepared: Prepared, theta: Array) -> list[str]:
    """Return the `common_cautions`, and those that apply to an ML estimate."""
    found = common_cautions(prepared, theta)
    if (error := approximation_error(prepared.problem, theta)) > _MOST_QUADRATURE_ERROR:
        found.append(
            f"The log-likelihood is uncertain by about {error:.2g}, since the finest rules of "
            "quadrature disagree for some groups. That happens where groups have few rows for "
            "their number of random effects, and these vary far more than the errors. Use fewer "
            "random effects, or lighter tails."
        )
    with np.errstate(all="ignore"):
        if is_reversed_unasked(prepared.problem, theta)[0]:
            found.append(
                "The named curve is reversed: no fit converged in its usual orientation, so its "
                "mirrored parameters, such as the fast and the slow rate, have changed places."
            )
    return found


def explain_corner(prepared: Prepared, solution: Solution) -> tuple[str, bool]:
    """Say that a maximum lies on a corner, if it does, and tell whether it is one of many."""
    problem, theta = prepared.problem, solution.theta
    if not has_kinks(problem):
        return "", False
    with np.errstate(all="ignore"):
        normals = creases_at(problem, solution).normals
        if not normals.any():
            return "", False
        beside = sides(problem, theta, solution.information, normals)[1][0]
        K = [estimators.evaluated(problem, point[None]).information for point in beside]
        if algebra.is_singular(augmented(prepared.space, np.concatenate(K))).any():
            return (
                "The breakpoint has too few rows on one side: other places near the end of the "
                "data fit equally well, so its estimate and the standard errors mean little. "
                "Keep it away from the end with bounds=, or fit a model without it."
            ), True
    return (
        "The breakpoint lies on a value of the data, where the likelihood has a corner. The "
        "standard errors use the mean of the information on its two sides."
    ), False


def explain(prepared: Prepared, start: Array, solution: Solution) -> str:
    """Say why a fit did not converge."""
    status, theta = solution.status[0], solution.theta
    if cause := prepared.remarks.likely_cause(theta):
        return f"The fit did not converge: {cause}"
    singular = is_nearly_singular(prepared.problem, theta)[0]
    if singular and prepared.grouping.correlation is not None:
        return (
            "The fit did not converge: the correlation matrix is becoming singular, so the "
            "likelihood may have no maximum. Use a simpler correlation structure, or fewer "
            "times; an unstructured one needs more complete groups than times."
        )
    if status != Status.COLLAPSED and (cause := breakdown(prepared.problem, theta)):
        return f"The fit did not converge. {cause}"
    with np.errstate(all="ignore"):
        before, after = (
            Evaluation(prepared.problem, at, 0).log_determinants()[0] for at in (start, theta)
        )
    # Σ collapses in one direction, which makes it singular, or in all. In the second case the fall
    # is judged for each value, since small changes add up over a large unit.
    fall = (before - after) / (1 if singular else prepared.problem.dimensions())
    if status == Status.COLLAPSED or fall.max() > _SHRUNK:
        unit = int(np.argmax(fall))
        row = prepared.table.row(np.argmax(prepared.unit_of_rows == unit))
        remedy = "Simplify the scale or the mean, or use lighter tails."
        if _estimates_df(prepared) and prepared.space.reported(theta)[0, -1] < 1:
            remedy = "These data are too few to estimate df: fix it, as in StudentT(4)."
        return (
            f"The likelihood is unbounded: the scale shrinks to zero at {row}, where the "
            f"mean can fit exactly. {remedy}"
        )
    if (where := _vanished_row(prepared, theta)) is not None:
        return (
            f"The fit did not converge: the scale formula reaches 0 at {where}, and the likelihood "
            "would rise further if it could turn negative. Use scale_link='log'."
        )
    if (gone := lost_information.uninformed(prepared.problem, theta)[0]).any():
        return (
            "The fit did not converge: the estimate of "
            f"{listing(np.array(prepared.names)[gone].tolist())} rests only on censored rows, so "
            "the likelihood keeps rising as it moves away. Merge the level that has no events "
            "with another, or hold the parameter with fixed=."
        )
    K, names = augmented(prepared.space, solution.information), np.array(prepared.names)
    with np.errstate(all="ignore"):
        uninformed = np.diag(K[0]) < _INFORMATION_LOST * np.diag(
            estimators.evaluated(prepared.problem, start).information[0]
        )
        flat = (
            _flat_names(prepared, K[0]) if algebra.is_singular(K)[0] else names[uninformed].tolist()
        )
    if flat:
        return (
            f"The fit did not converge: at {_values(prepared, theta)} the parameters "
            f"{listing(flat)} are not identified by these data, and "
            "may be running off to a limit. Try other starts or a simpler model."
            f"{_offset_advice(prepared)}"
        )
    return (
        f"The fit did not converge in {solution.iterations[0]} steps; the next would be "
        f"{solution.step[0]:.2g} standard errors. Try other starts, a larger maxiter or "
        f"a simpler model.{_offset_advice(prepared)}"
    )
