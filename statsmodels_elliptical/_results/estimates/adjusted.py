"""The adjusted estimates of one fit, with the reasons they can fail and what to use then."""

from dataclasses import replace

import numpy as np

from ..._engine.likelihood import breakdown
from ..._engine.restricted import obstacle
from ..._errors import NoSolutionError, listing, warn
from ..._families import Normal, StudentT
from ..._inference.covariance import uncertainty
from ..._recipes.prepared import Prepared
from ..._solver.estimators import ADJUSTED_STEPS, adjust, restrict
from ..._solver.search.maxima import first_start, maximise_under
from ..._solver.solution import Settings, Solution, Status
from ..._structures.correlation import CAR1
from ..._structures.space import as_matrix
from ..record import Estimate
from .expansion import Expansion
from .failures import common_cautions, explain, explain_local

#: The most steps of mean reduction where REML is tried next. Of 12 series of 60 rows, 6 find a root
#: in 12 steps, 9 in this many, and 11 in 100 steps, which take 40% more work.
_STEPS_BEFORE_REML = 25
_CALLS = {
    "br": "bias_reduced()",
    "median": "bias_reduced('median')",
    "reml": "reml()",
    "bc": "bias_corrected()",
}
_NOUNS = {
    "br": "bias-reduced",
    "median": "median bias-reduced",
    "reml": "REML",
    "bc": "bias-corrected",
}


def require_regular(prepared: Prepared, ml: Estimate) -> None:
    """Raise unless the ML fit is one that the theory of the bias applies to."""
    if ml.perfect:
        raise NoSolutionError("The fit is perfect: there is no scale, and so no bias to remove.")
    if not ml.converged:
        raise NoSolutionError(f"The bias methods start from a converged ML fit. {ml.message}")
    if np.any(prepared.problem.family_at(ml.theta).has_cusp(prepared.facts.sizes[0])):
        warn(
            "The theory of the bias needs a smooth likelihood, which for the power "
            "exponential means shape λ > 1/2 (0.5). Treat these numbers as a heuristic."
        )


def adjusted(
    prepared: Prepared, ml: Estimate, estimator: str, maxiter: int = ADJUSTED_STEPS
) -> Estimate:
    """Compute an adjusted estimate from the ML fit; warn if it is poor, and raise if none."""
    if estimator == "reml":
        return _restricted(prepared, ml, maxiter)
    require_regular(prepared, ml)
    solution = adjust(prepared.problem, ml.solution, Settings(estimator, maxiter))
    expansion = Expansion(prepared, ml.solution)
    if not solution.converged[0]:
        raise _no_solution(expansion, estimator, solution, maxiter)
    return _accepted(expansion, estimator, solution)


def _restricted(prepared: Prepared, ml: Estimate, maxiter: int) -> Estimate:
    """Compute the REML estimate, which needs a converged ML fit only for an estimated shape."""
    if ml.perfect or prepared.space.is_shape.any():
        if reason := obstacle(prepared.problem, ml.theta):
            raise ValueError(reason)
        require_regular(prepared, ml)
    solution, local = restrict(prepared.problem, ml.solution, Settings("reml", maxiter))
    expansion = Expansion(prepared, ml.solution)
    if not solution.converged[0]:
        if maxiter < ADJUSTED_STEPS and _works(expansion, "reml"):
            raise _no_solution(expansion, "reml", solution, maxiter)
        cause = explain(prepared, first_start(prepared.problem, 1), solution)
        advice = f" {_advice(expansion, 'reml')}" if ml.converged else ""
        raise NoSolutionError(f"There is no REML estimate. {cause}{advice}")
    if remark := explain_local(prepared) if local[0] else "":
        warn(remark)
    return _accepted(expansion, "reml", solution, remark)


def reduced(prepared: Prepared, ml: Estimate, maxiter: int = ADJUSTED_STEPS) -> Estimate:
    """Reduce the mean bias; where that fails the median bias, and where both fail use REML."""
    require_regular(prepared, ml)
    problem, expansion = prepared.problem, Expansion(prepared, ml.solution)
    settings = Settings("br", maxiter)
    # With a nugget, often neither reduction has a root, and finding that out by expectation
    # propagation is slow. Such models try mean reduction briefly, and then go straight to REML.
    correlated = prepared.grouping.correlation is not None
    slow = correlated and prepared.law.quick_to_refit(problem, ml.theta) is None
    if reml_next := slow and not obstacle(problem, ml.theta):
        settings = Settings("br", min(maxiter, _STEPS_BEFORE_REML), searches=False)
    mean = adjust(problem, ml.solution, settings)
    if not mean.converged[0]:
        reason = f"no solution was found for mean reduction in {settings.maxiter} steps."
    elif (doubt := expansion.doubt("br", mean)) is not None:
        reason = f"mean reduction cannot be trusted here. {doubt}"
    else:
        return _accepted(expansion, "br", mean)
    if reml_next and (found := _reml_instead(expansion, maxiter, reason)):
        return found
    median = adjust(problem, ml.solution, Settings("median", maxiter))
    if median.converged[0]:
        return _accepted(expansion, "median", median, f"The median bias is reduced, as {reason}")
    if mean.converged[0]:
        return _accepted(expansion, "br", mean, "Median reduction has no solution.")
    reason = "neither mean nor median reduction has a solution."
    if not obstacle(problem, ml.theta) and (found := _reml_instead(expansion, maxiter, reason)):
        return found
    raise _no_solution(expansion, "median", median, maxiter, "Mean reduction has none either. ")


def _reml_instead(expansion: Expansion, maxiter: int, reason: str) -> Estimate | None:
    """Return the REML estimate, if there is one, with the reason why it is used."""
    solution = adjust(expansion.prepared.problem, expansion.ml, Settings("reml", maxiter))
    if not solution.converged[0]:
        return None
    return _accepted(expansion, "reml", solution, f"REML is used, as {reason}")


def _accepted(
    expansion: Expansion, estimator: str, solution: Solution, remark: str = ""
) -> Estimate:
    """Record a solution, and warn of any doubt about it."""
    doubts = common_cautions(expansion.prepared, solution.theta)
    if (doubt := expansion.doubt(estimator, solution)) is not None:
        advice = _advice(expansion, estimator)
        doubts.insert(0, f"The {_NOUNS[estimator]} estimate cannot be trusted. {doubt} {advice}")
    for doubt in doubts:
        warn(doubt)
    message = " ".join(filter(None, ["Converged.", remark, *doubts]))
    return Estimate(estimator, solution, "scoring", True, message)


def _no_solution(
    expansion: Expansion, estimator: str, solution: Solution, maxiter: int, remark: str = ""
) -> NoSolutionError:
    if maxiter < ADJUSTED_STEPS and _works(expansion, estimator):
        return NoSolutionError(
            f"For the {_NOUNS[estimator]} estimate, no solution was found in {maxiter} steps. "
            f"Leave maxiter at its default of {ADJUSTED_STEPS}."
        )
    failure = _failure(expansion, estimator, solution)
    return NoSolutionError(f"{failure} {remark}{_advice(expansion, estimator)}")


def _failure(expansion: Expansion, estimator: str, solution: Solution) -> str:
    """Say why there is no estimate, and which parameter is at fault."""
    space, ml, names = expansion.prepared.space, expansion.ml, np.array(expansion.prepared.names)
    if solution.status[0] == Status.FROM_BOUNDARY:
        pinned = uncertainty(space, ml.theta, ml.information).pinned[0]
        return (
            f"The ML estimate of {listing(names[pinned].tolist())} is on the boundary of the "
            "parameter space, where the bias formula does not hold, so there is no corrected "
            "estimate."
        )
    culprits = [expansion.most_skewed()]
    if solution.status[0] == Status.LEFT_SPACE:
        outside = ((solution.theta < space.lower) | (solution.theta > space.upper))[0]
        for at in space.matrices:
            outside[list(at)] |= np.linalg.eigvalsh(as_matrix(solution.theta[0, list(at)]))[0] < 0
        return (
            f"Subtracting the bias of {listing(names[outside].tolist() or culprits)} "
            "leaves the parameter space, so there is no corrected estimate."
        )
    if cause := breakdown(expansion.prepared.problem, ml.theta):
        return f"No {_NOUNS[estimator]} estimate was found. {cause}"
    return (
        f"There is no {_NOUNS[estimator]} estimate: no solution of the adjusted score equations "
        "was found. They can have none where a parameter is poorly determined, or an outlier "
        f"inflates the scale. Here the likelihood is furthest from quadratic in {culprits[0]!r}."
    )


def _works(expansion: Expansion, estimator: str) -> bool:
    """Tell, by trying it, whether an estimator gives an estimate that can be trusted."""
    problem, ml = expansion.prepared.problem, expansion.ml
    if estimator == "reml" and obstacle(problem, ml.theta):
        return False
    solution = adjust(problem, ml, Settings(estimator, ADJUSTED_STEPS))
    return bool(solution.converged[0]) and expansion.doubt(estimator, solution) is None


def _works_with_heavy_tails(expansion: Expansion, estimator: str) -> bool:
    prepared, family = expansion.prepared, StudentT(4)
    if prepared.problem.family != Normal() or prepared.problem.n_units < 2:
        return False
    ml = maximise_under(family, prepared.problem, expansion.ml.theta, Settings())
    problem = replace(prepared.problem, family=family)
    solution = adjust(problem, ml, Settings(estimator, ADJUSTED_STEPS))
    return bool(solution.converged[0]) and not Expansion(prepared, ml, problem).doubt(
        estimator, solution
    )


def _advice(expansion: Expansion, failed: str) -> str:
    """Name the alternatives to a failed estimator, trying each on these data first."""
    options = [call for name, call in _CALLS.items() if name != failed and _works(expansion, name)]
    if failed == "br" and _CALLS["median"] in options:
        options[0] = f"bias_reduced('auto'), which here is {options[0]}"
    if failed == "br" and _works_with_heavy_tails(expansion, failed):
        options.append("bias_reduced() with heavier tails, such as StudentT(4)")
    advice = "No other adjustment works here either: use the ML fit, or a simpler model."
    if options:
        advice = f"What works on these data is {', or '.join(options)}."
    prepared = expansion.prepared
    timed = isinstance(prepared.grouping.correlation, CAR1)
    if timed and expansion.skewness[0, prepared.roles.index("correlation")] > 1:
        advice += " Or give the time in a unit near the gap between successive rows."
    return advice
