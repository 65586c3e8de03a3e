"""Running a maximum likelihood fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._engine import algebra
from ..._engine.likelihood import Evaluation
from ..._engine.problem import Problem
from ..._errors import (
    PerfectFitWarning,
    check_choice,
    check_count,
    check_probability,
    listing,
    warn,
)
from ..._families import Normal
from ..._progress import progress
from ..._recipes.prepared import Prepared
from ..._solver import estimators
from ..._solver.local.boundary import is_outside, project
from ..._solver.local.climb import is_perfect
from ..._solver.search import maxima
from ..._solver.solution import Settings, Solution, Status
from ..._solver.starts.held_start import with_held_values
from ..._typing import Array
from ..record import Estimate
from .failures import (
    cautions,
    explain,
    explain_corner,
    explain_local,
    refuse_invalid,
    refuse_unidentified,
)

_OPTIMISERS = ("newton", "nm", "bfgs", "lbfgs", "powell", "cg", "ncg", "basinhopping", "minimize")
#: Least squares coefficients are refined if one is this many times smaller than the terms that add
#: up to it, and so has lost two digits.
_CANCELLATION = 100
#: Refinement is left out beyond this many rows, to bound its memory in extended precision.
_MOST_REFINED_ROWS = 10_000


class _Scaled(LikelihoodModel):
    """The likelihood in coordinates of one standard error, for statsmodels' optimisers."""

    def __init__(self, problem: Problem, start: Array) -> None:
        super().__init__(np.zeros(1))
        K = estimators.evaluated(problem, start).information
        self.problem, self.start, self.units = problem, start, algebra.natural_units(K)
        values, vectors = np.linalg.eigh(K[0] * self.units * self.units.T)
        self.map = self.units.T * vectors / np.sqrt(np.maximum(values, algebra.SINGULAR))

    def theta(self, x: Array) -> Array:
        return self.start + self.map @ x

    def loglike(self, params: Array) -> float:
        theta = self.theta(params)
        value = Evaluation(self.problem, theta, 0).loglike()[0]
        outside = is_outside(self.problem.space, theta, self.units)[0]
        return value if np.isfinite(value) and not outside else -1e100

    def score(self, params: Array) -> Array:
        return np.nan_to_num(Evaluation(self.problem, self.theta(params), 1).score()[0] @ self.map)

    def hessian(self, params: Array) -> Array:
        """Return the observed Hessian, made negative definite.

        statsmodels' Newton method has no line search. So the curvature is kept to at least half of
        the information, and no step is over twice as long as a scoring step.
        """
        point = Evaluation(self.problem, self.theta(params))
        K, H = np.nan_to_num(point.information()), np.nan_to_num(point.hessian())
        return -self.map.T @ algebra.make_positive(-H, K, self.units, 0.5)[0] @ self.map


def _optimise(
    problem: Problem, start: Array, method: str, maxiter: int | None, options: Mapping[str, Any]
) -> tuple[Array, bool]:
    """Run a statsmodels optimiser; return where it ended, and whether it reported convergence."""
    with np.errstate(all="ignore"):
        scaled = _Scaled(problem, start)
        found = scaled.fit(
            np.zeros(start.shape[1]),
            method,
            maxiter or (20 if method == "basinhopping" else 2000),
            disp=False,
            skip_hessian=True,
            warn_convergence=False,
            **options,
        )
        if not scaled.loglike(found.params) >= scaled.loglike(0 * found.params):
            return start, False
        theta = project(
            problem.space, scaled.theta(found.params), scaled.map @ scaled.map.T[None], scaled.units
        )
    return theta, bool(found.mle_retvals["converged"])


def _refinement(prepared: Prepared, solution: Solution) -> Array | float:
    """Return a correction to least squares coefficients that have lost digits.

    They can lose them by cancellation, in the map from working coordinates to the reported
    parameters. This is one step of iterative refinement, with residuals in extended precision.
    """
    space, theta = prepared.space, solution.theta
    design = prepared.equations.mean_design
    if (
        design is None
        or prepared.law.family != Normal()
        or not prepared.equations.ordinary
        or space.fixed
    ):
        return 0.0
    params = space.reported(theta)[0]
    accurate = np.abs(space.basis[0]) @ np.abs(theta[0]) < _CANCELLATION * np.abs(params)
    if accurate.all() or len(prepared.table) > _MOST_REFINED_ROWS:
        return 0.0
    residuals = prepared.observed[0] - params[:-1].astype(np.longdouble) @ design.raw(
        prepared.table
    )
    working = design.matrix(prepared.table)[0, :, 0]
    step = np.linalg.solve(working @ working.T, (working @ residuals).astype(float))
    return np.append(design.basis.matrix @ step, 0.0)


def _perfect(prepared: Prepared, solution: Solution) -> Estimate:
    message = (
        "Perfect fit: the mean reproduces the response to rounding error. The "
        "coefficients are returned, but the scale is zero in effect, so the standard "
        "errors, the log-likelihood and the criteria mean nothing."
    )
    warn(message, PerfectFitWarning)
    return Estimate("ml", solution, "scoring", True, message, True, _refinement(prepared, solution))


def _checked_start(prepared: Prepared, given: Array | None, method: str) -> Array:
    """Return the user's start or the automatic one.

    The user's is always checked. The automatic one is checked here only where the solver would not
    report it as invalid: under another optimiser, or outside the bounds.
    """
    problem, space = prepared.problem, prepared.space
    start = maxima.first_start(problem, 1) if given is None else with_held_values(problem, given)
    if space.fixed and np.isnan(start).all():
        raise ValueError(
            "No valid model has the values in fixed=: at them the scale is not positive "
            "definite, or the mean is not finite. Choose other values, or give start_params."
        )
    if given is not None:
        refuse_invalid(prepared, start, "start_params")
    elif method != "scoring" or (start < space.lower).any() or (start > space.upper).any():
        refuse_invalid(prepared, start, "the start")
    return start


def fit(
    prepared: Prepared,
    start: Array | None,
    method: str,
    maxiter: int | None,
    tol: float,
    options: Mapping[str, Any],
) -> Estimate:
    """Maximise the likelihood, and raise or warn if that fails."""
    if str(method).upper() == "REML" or "reml" in options or "REML" in options:
        error = ValueError if method != "scoring" else TypeError
        raise error(
            "fit() is always maximum likelihood. For REML, use fit().reml(). Under heavier "
            "tails, fit().bias_reduced('auto') takes its place."
        )
    check_choice("method", method, ("scoring", *_OPTIMISERS))
    check_probability("tol", tol)
    if maxiter is not None:
        check_count("maxiter", maxiter, 0)
    if method == "scoring" and options:
        raise TypeError(f"fit() got an unexpected keyword argument {listing(options)}.")
    for caution in prepared.remarks.cautions():
        warn(caution)
    problem, remark = prepared.problem, ""
    settings = Settings(tol=tol) if maxiter is None else Settings(maxiter=maxiter, tol=tol)
    begin = start = _checked_start(prepared, start, method)
    if method != "scoring":
        begin, finished = _optimise(problem, start, method, maxiter, options)
        # Scoring polishes the optimiser's result, unless the user's maxiter has cut it short.
        polish = finished or maxiter is None
        settings = Settings(tol=tol) if polish else Settings(maxiter=0, tol=tol)
        remark = "" if finished else f" The optimiser {method!r} did not converge by itself."
    settings = replace(settings, searches=settings.maxiter > 0)
    with progress(None, "Fitting", "step"):
        contest = maxima.maximise(problem, begin, settings)
    solution, local = contest.best, contest.local
    if not solution.converged[0] and contest.first.iterations[0] == maxiter:
        # No start converged within the user's maxiter, so report the run from the first start.
        solution = contest.first
    if solution.converged[0]:
        if local[0]:
            warn(doubt := explain_local(prepared))
            remark += f" {doubt}"
        for caution in cautions(prepared, solution.theta):
            warn(caution)
            remark += f" {caution}"
        corner, serious = explain_corner(prepared, solution)
        if serious:
            warn(corner)
        remark += f" {corner}" if corner else ""
        message, refinement = f"Converged.{remark}", _refinement(prepared, solution)
        return Estimate("ml", solution, method, True, message, False, refinement, contest.record())
    if solution.status[0] == Status.INVALID_START:
        refuse_invalid(prepared, start, "the start")
    refuse_unidentified(prepared, start)
    with np.errstate(all="ignore"):
        if is_perfect(problem, solution)[0]:
            return _perfect(prepared, solution)
    message = explain(prepared, start, solution) + remark
    warn(message, ConvergenceWarning)
    return Estimate("ml", solution, method, False, message, search=contest.record())
