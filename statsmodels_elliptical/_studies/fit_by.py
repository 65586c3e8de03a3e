"""One model fitted separately to each of many subsets of a frame."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._engine.problem import Problem, chunks
from .._errors import EllipticalWarning, NoSolutionError, check_probability, gathered, warn
from .._formula.data.table import Source
from .._inference.covariance import default_uncertainty, wald_limits
from .._inference.method import Fit, Options, Traits, critical_values
from .._inference.registry import METHODS, simulation_options
from .._inference.resampling.replicate import Estimates
from .._models.model import EllipticalModel
from .._recipes import arguments
from .._solver import estimators as engine
from .._solver.local.climb import is_perfect
from .._solver.search.maxima import first_start, maximise
from .._solver.solution import Settings, Solution, Status
from .._typing import Array
from .doubts import doubts
from .runner import REASONS, estimator_names, run
from .subsets import Batch, Subsets

_FIELDS = [
    "estimate",
    "se",
    "lower",
    "upper",
    "nobs",
    "llf",
    "aic",
    "converged",
    "at_boundary",
    "message",
]
_LOCAL = "a local maximum: another start rose higher without converging"
_PERFECT = "a perfect fit: its standard errors and likelihood mean nothing"
#: Where intervals are found for one subset at a time, a task has at most this many subsets, so
#: that the progress bar keeps moving.
_SUBSETS_PER_TASK = 8


class _Outcome(NamedTuple):
    """One estimator on some subsets: its columns of the table, its solution and that of ML."""

    columns: dict[str, Array]
    solution: Solution
    ml: Solution


@dataclass
class _Job:
    """What is asked of every subset."""

    estimators: list[str]
    alpha: float
    use_t: bool
    inference: str
    simulation: dict[str, Any]

    def _infer(self, fit: Fit) -> tuple[Array, Array, str]:
        """Return one subset's standard errors and limits, and the method's remarks and warnings."""
        method = METHODS[self.inference](fit)  # a refusal would hold for all, so it is raised
        with gathered() as warned:
            try:
                limits, errors = method.parameter_limits(self.alpha)[0], method.spread.errors[0]
            except (ValueError, NoSolutionError) as error:
                return fit.spread.errors[0], np.full((2, fit.space.size), np.nan), str(error)
        return errors, limits.T, " ".join(dict.fromkeys([*method.remarks(), *warned]))

    def _columns(
        self, problem: Problem, traits: Traits, name: str, solution: Solution, ml: Solution
    ) -> dict[str, Array]:
        """Return one estimator's (B,) or (B, p) values, by the name of their column."""
        found, df = Estimates.of(problem, solution), traits.df if self.use_t else np.inf
        critical = float(critical_values(self.alpha, df))
        lower, upper = wald_limits(found.params, found.errors, traits.kinds, critical)
        message = np.array([REASONS[code] for code in found.status], dtype=object)
        options = Options(df=df, **self.simulation)
        # One subset at a time, since a method's choices and its seed depend on that subset's data.
        for k in np.flatnonzero(solution.converged & ml.converged & (self.inference != "wald")):
            at = np.array([k])
            own, fits = problem.select(at), (solution[at], ml[at])
            spread = default_uncertainty(own, fits[0])
            fit = Fit(own.space, own, traits, name, *fits, spread, options)
            found.errors[k], (lower[k], upper[k]), message[k] = self._infer(fit)
        lower[:, ~problem.space.free] = upper[:, ~problem.space.free] = np.nan
        return {
            "estimate": found.params,
            "se": found.errors,
            "lower": lower,
            "upper": upper,
            "llf": found.loglike,
            "converged": found.status == 0,
            "at_boundary": found.at_boundary,
            "message": message,
        }

    def solve(self, problem: Problem, count: int, traits: Traits) -> dict[str, _Outcome]:
        """Fit a batch by each estimator."""
        contest = maximise(problem, first_start(problem, count), Settings())
        ml, local = contest.best, contest.local
        with np.errstate(all="ignore"):
            perfect = is_perfect(problem, ml)
        found = {}
        for name in self.estimators:
            solution = engine.adjust(problem, ml, Settings(name, engine.ADJUSTED_STEPS))
            if name == "ml":  # as in a single fit, a perfect one keeps its coefficients
                solution = replace(ml, status=np.where(perfect, Status.CONVERGED, ml.status))
            columns = self._columns(problem, traits, name, solution, ml)
            found[name] = _Outcome(columns, solution, ml)
            columns["message"][local & solution.converged] = _LOCAL
            columns["message"][perfect & solution.converged] = _PERFECT
        return found

    def parts(self, batch: Batch) -> list[slice]:
        """Cut a batch into tasks."""
        count, parts = len(batch.members), chunks(batch.problem, len(batch.members))
        if self.inference == "wald" or parts[0].stop <= _SUBSETS_PER_TASK:
            return parts
        firsts = range(0, count, _SUBSETS_PER_TASK)
        return [slice(first, min(first + _SUBSETS_PER_TASK, count)) for first in firsts]


def _frame(batch: Batch, part: slice, name: str, outcome: _Outcome) -> pd.DataFrame:
    names, members, columns = batch.prepared.names, batch.members[part], outcome.columns
    doubted = np.zeros(len(members), dtype=bool)
    for k, doubt in doubts(batch, part, name, outcome.solution, outcome.ml).items():
        doubted[k], columns["message"][k] = True, f"{doubt} {columns['message'][k]}".strip()
    aic = 2 * batch.prepared.space.n_free - 2 * columns["llf"]
    long = {
        key: values.repeat(len(names)) if values.ndim == 1 else values.ravel()
        for key, values in (columns | {"member": members, "aic": aic, "doubted": doubted}).items()
    }
    labels = {"estimator": name, "parameter": np.tile(names, len(members)), "nobs": batch.rows}
    return pd.DataFrame(long | labels)


def _unbuilt(subsets: Subsets, estimators: list[str], parameters: list[str]) -> pd.DataFrame:
    """Return the rows of the subsets whose model could not be built."""
    keys = {"member": list(subsets.failures), "estimator": estimators, "parameter": parameters}
    frame = pd.MultiIndex.from_product(keys.values(), names=keys).to_frame(index=False)
    return frame.assign(
        nobs=subsets.sizes[frame["member"]],
        converged=False,
        at_boundary=False,
        doubted=False,
        message=frame["member"].map(subsets.failures),
    )


def _warn_of_trouble(table: pd.DataFrame, count: int) -> None:
    def report(rows: pd.Series, what: str, category: type[Warning] = EllipticalWarning) -> None:
        if found := table.loc[rows, "member"].nunique():
            warn(f"{found} of {count} subsets {what}; see the column 'message'.", category)

    message, converged = table["message"], table["converged"]
    report(~converged, "lack an estimate", ConvergenceWarning)
    report(message.str.endswith(_LOCAL), "have a local maximum")
    report(table["doubted"], "have an estimate that is in doubt")
    remarked = converged & ~table["doubted"] & ~message.isin(["", _LOCAL, _PERFECT])
    report(remarked & table["lower"].isna() & table["se"].notna(), "lack an interval")


def fit_by(
    by: Any,
    formula: str,
    data: Any,
    *,
    model: type[EllipticalModel] = EllipticalModel,
    estimators: str | Sequence[str] = "ml",
    alpha: float = 0.05,
    use_t: bool = False,
    n_jobs: int | None = None,
    progress: bool | None = None,
    inference: str = "wald",
    inference_kwds: Mapping[str, Any] | None = None,
    **keywords: Any,
) -> pd.DataFrame:
    """Fit one model separately to each subset of a frame, all in one batch.

    Each subset gets the fit that `from_formula` and `fit` would give it alone. One
    that fails, or whose estimate would draw a warning, has the reason in its rows, and
    one warning counts such subsets.

    Parameters
    ----------
    by : str, list of str or array_like
        The columns whose values define the subsets. Rows without one are dropped.
    formula, data, **keywords
        As in the model's ``from_formula``. Arrays among them, and ``known_cov``, cover
        the whole frame.
    model : type, default EllipticalModel
        Or `LogSymmetricModel` or `ErrorsInVariablesModel`.
    estimators : str or sequence of {"ml", "bc", "br", "median", "reml"}, default "ml"
    alpha : float, default 0.05
        One less the level of the intervals.
    use_t : bool, default False
        Whether Wald intervals use t, as with ``fit(use_t=True)``.
    n_jobs, progress
        As in `monte_carlo`.
    inference, inference_kwds
        How the intervals are made, as in ``fit``. Any method but "wald" works through the
        subsets one at a time, and takes as long for each as for a single fit.

    Returns
    -------
    DataFrame
        One row for each subset, estimator and parameter: the `by` columns,
        ``estimator``, ``parameter``, ``estimate``, ``se``, ``lower``, ``upper``,
        ``nobs``, ``llf``, ``aic``, ``converged``, ``at_boundary``, and ``message``,
        which gives the reason for a failure, or anything else that a reader should know.

    Examples
    --------
    >>> sleep = sme.datasets.load("sleepstudy")
    >>> table = sme.fit_by("Subject", "Reaction ~ Days", sleep, inference="auto")
    >>> table.query("parameter == 'Days'")[["Subject", "estimate", "lower", "upper"]][:2].round(1)
       Subject  estimate  lower  upper
    1      308      21.8    9.6   33.9
    4      309       2.3    0.0    4.5
    """
    check_probability("alpha", alpha)
    simulation = simulation_options(inference, inference_kwds)
    job, source = (
        _Job(estimator_names(estimators), alpha, use_t, inference, simulation),
        Source(data),
    )
    listed = (
        isinstance(by, list | tuple)
        and len(by) > 0
        and (len(by) != len(source.frame) or all(isinstance(k, str) and k in source for k in by))
    )
    columns = [str(source.column("by", each)) for each in (by if listed else [by])]
    for name in set(columns) & {"estimator", "parameter", *_FIELDS}:
        raise ValueError(f"The column {name!r} has the name of a column of the result; rename it.")
    keywords["eval_env"] = arguments.environment(keywords.get("eval_env", 0))
    subsets = Subsets(source, columns, model, formula, keywords, progress)
    batches = subsets.batches()
    if not batches:
        reason = next(iter(subsets.failures.values()))
        raise ValueError(f"No subset can be fitted. For the first, the reason is: {reason}")
    parts = [(batch, part) for batch in batches for part in job.parts(batch)]
    tasks = [
        (batch.problem.select(part), part.stop - part.start, batch.traits) for batch, part in parts
    ]
    outcomes = run(job.solve, tasks, [size for _, size, _ in tasks], n_jobs, progress)
    frames = [
        _frame(batch, part, name, found)
        for (batch, part), outcome in zip(parts, outcomes, strict=True)
        for name, found in outcome.items()
    ]
    if subsets.failures:
        frames.append(_unbuilt(subsets, job.estimators, batches[0].prepared.names))
    table = pd.concat(frames, ignore_index=True).sort_values("member", kind="stable")
    _warn_of_trouble(table, len(subsets.labels))
    keyed = subsets.labels[table["member"].to_numpy()].to_frame(index=False)
    table = table[["estimator", "parameter", *_FIELDS]].reset_index(drop=True)
    return keyed.rename(columns={"(by)": "by"}).join(table)
