"""Monte Carlo studies of the estimators, and of the power of a design."""

import copy
import pickle
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._engine.sampling import simulated
from .._errors import NoSolutionError, check_probability, gathered, warn
from .._inference.covariance import default_uncertainty, uncertainty, wald_limits
from .._inference.method import Fit, Method, Options, critical_values, two_sided
from .._inference.registry import METHODS, simulation_options
from .._inference.resampling import replicate
from .._inference.resampling.replicate import Estimates
from .._models.base import ModelBase
from .._progress import check_replications
from .._recipes.prepared import Prepared
from .._recipes.traits import traits_of
from .._results.hypotheses.sides import DIRECTIONS, check_hypothesis
from .._results.record import critical_value
from .._solver.estimators import evaluated
from .._typing import Array, Seed
from .runner import REASONS, estimator_names, run

#: A score or p-value within this share of its critical value equals it but for rounding error.
_TIE = 1e-12
#: The kinds of parameter whose range ends at 0.
_ONE_SIDED = ("positive", "proportion")
#: `power` warns if more than this share of the replications failed, as it documents. Fewer cannot
#: move a power by more than the usual width of its Monte Carlo interval.
_MANY_FAILURES = 0.05
#: What a study asks of a method, given the (p,) true working parameters. The answer is (B, p).
_Question = Callable[[Method, Array], Array]


class MonteCarloResults:
    """The replications of a study.

    Attributes
    ----------
    true_params : Series
        The parameters that the data were drawn at.
    estimates, bse : dict of DataFrame
        For each estimator, one row a replication, with NaN where it failed.
    failures : Series
        The number of failed replications, by estimator and reason.
    method : str
        The method of inference whose coverage is measured.
    """

    #: The arguments that draw the same data sets again. Tests other than Wald's can cost more than
    #: the study itself, so they are run only when `power` asks for them.
    _arguments: dict[str, Any] | None = None
    #: Unsigned p-values against 0, which only a study pickled by an earlier release has.
    _pvalues: dict[str, Array] | None = None

    def __init__(
        self, truth: pd.Series, outcome: "_Outcome", prepared: Prepared, method: str
    ) -> None:
        self.true_params, self._outcome, found = truth, outcome, outcome.estimates
        self._kinds, self._df = prepared.kinds, prepared.facts.df_inference
        self._free, self.method = prepared.space.free, method
        #: For each null value so far, what `_signed_pvalues` returned.
        self._tests: dict[float, dict[str, Array]] = {}
        self.estimates = {k: pd.DataFrame(v.params, columns=truth.index) for k, v in found.items()}
        self.bse = {k: pd.DataFrame(v.errors, columns=truth.index) for k, v in found.items()}
        failed = [(k, REASONS[code]) for k, v in found.items() for code in v.status[v.status != 0]]
        self.failures = pd.DataFrame(failed, columns=["estimator", "reason"]).value_counts(
            sort=False
        )

    def __getstate__(self) -> dict[str, Any]:
        try:
            pickle.dumps(self._arguments)
        except (pickle.PicklingError, AttributeError, TypeError, ValueError):
            # The model uses something that cannot be pickled, but the replications do not.
            return vars(self) | {"_arguments": None}
        return vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_found" in state:  # the first release: only Wald's inference, and no fixed parameters
            outcome = _Outcome(state.pop("_found"), {}, state.pop("_ratios"), None)
            free = np.ones(len(state["_kinds"]), dtype=bool)
            state |= {"_outcome": outcome, "_free": free, "method": "Wald"}
        vars(self).update({"_tests": {}} | state)

    def _coverage(self, name: str, alpha: float, use_t: bool) -> dict[str, Array]:
        """Count the intervals that hold the truth, and those that miss it on each side."""
        found, truth = self._outcome.estimates[name], self.true_params.to_numpy()
        good = found.status == 0
        if self._outcome.inference not in (None, "wald"):
            scores, z = self._outcome.scores[name][good], critical_values(alpha)
            # A calibrated p-value can equal alpha exactly, and the test then rejects.
            high, low = scores >= z * (1 - _TIE), scores <= -z * (1 - _TIE)
            holds = ~np.isnan(scores) & ~high & ~low
        else:
            critical = critical_value(alpha, self._df if use_t else None)
            lower, upper = wald_limits(
                found.params[good], found.errors[good], self._kinds, critical
            )
            holds, high, low = (lower <= truth) & (truth <= upper), lower > truth, upper < truth
        shares = {"coverage": holds, "too_low": low, "too_high": high}
        return {
            k: np.where(self._free, v.sum(axis=0) / good.sum(), np.nan) for k, v in shares.items()
        }

    def _statistics(self, name: str, alpha: float, use_t: bool) -> dict[str, Array]:
        found, truth = self._outcome.estimates[name], self.true_params.to_numpy()
        good = found.status == 0
        count, errors = good.sum(), found.params[good] - truth
        bias, square = errors.sum(axis=0) / count, (errors**2).sum(axis=0) / count
        coverage = self._coverage(name, alpha, use_t)
        columns = {
            "bias": bias,
            "rmse": np.sqrt(square),
            "mc_se": np.sqrt((square - bias**2) / (count - 1)),
            "coverage": coverage.pop("coverage"),
            "n_failed": np.full(len(truth), len(good) - count),
            "below": (errors < 0).sum(axis=0) / count,
        }
        if self._outcome.ratios is not None:
            cut, tested = critical_value(alpha, None) ** 2, pd.DataFrame(self._outcome.ratios)
            columns["profile_coverage"] = ((tested < cut).sum() / tested.count()).to_numpy()
        if self._outcome.scores:
            untested = np.isnan(self._outcome.scores[name][good]).sum(axis=0) * self._free
            columns |= coverage | {"n_untested": untested}
        return columns

    def summary(self, alpha: float = 0.05, use_t: bool = False) -> pd.DataFrame:
        """Summarise each estimator over the replications in which it has an estimate.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of the intervals.
        use_t : bool, default False
            Whether Wald's intervals use t, as with ``fit(use_t=True)``.

        Returns
        -------
        DataFrame
            Indexed by estimator and parameter. ``bias`` and ``rmse``; ``mc_se``, the
            Monte Carlo error of the bias; ``coverage``, in which an estimate on the
            boundary has no interval and counts as a miss; ``n_failed``; and ``below``,
            the share of estimates under the truth, which is 1/2 with no median bias.
            With ``profile=True``, ``profile_coverage``, the same for every estimator.
            With `inference`, ``too_low`` and ``too_high``, the shares of intervals that lie
            wholly below and wholly above the truth, and ``n_untested``, the number for which
            the method gave no answer. These count as misses.
        """
        check_probability("alpha", alpha)
        with np.errstate(all="ignore"):
            frames = {
                name: pd.DataFrame(self._statistics(name, alpha, use_t), self.true_params.index)
                for name in self._outcome.estimates
            }
        return pd.concat(frames, names=["estimator", "parameter"])

    def _signed_pvalues(self, null: float, use_t: bool) -> dict[str, Array]:
        """Return each estimator's (reps, p) two-sided p-values, negated below the null value."""
        if self._outcome.inference in (None, "wald"):
            df = self._df if use_t else np.inf
            with np.errstate(all="ignore"):
                found = self._outcome.estimates.items()
                statistics = {name: (own.params - null) / own.errors for name, own in found}
            return {name: np.copysign(two_sided(z, df), z) for name, z in statistics.items()}
        if null not in self._tests:
            if self._arguments is None:
                raise ValueError(
                    "power() has to draw the data sets again, and this study was pickled without "
                    "its model. Run it again, and call power() before you pickle it."
                )
            question = partial(_signed_pvalues_at, null)
            self._tests[null] = _replications(question, False, **self._arguments)[0].scores
        return self._tests[null]

    def power(
        self,
        alpha: float = 0.05,
        use_t: bool = False,
        alternative: str = "two-sided",
        null: float = 0,
    ) -> pd.DataFrame:
        """Estimate the power of each parameter's test.

        The test is that of the study's `inference`. Unless that is Wald's, the first call for
        each `null` goes through the same data sets again, and so takes as long as the study did.

        Parameters
        ----------
        alpha : float, default 0.05
            The level of the tests.
        use_t : bool, default False
            Whether Wald's tests use t, as with ``fit(use_t=True)``.
        alternative : {"two-sided", "larger", "smaller"}, default "two-sided"
            Where the true value lies from `null` if the hypothesis is false.
        null : float, default 0
            The value to test, such as a margin of non-inferiority, in the units of the parameter.

        Returns
        -------
        DataFrame
            Indexed as `summary` is. ``power`` is the share of all replications that reject, and
            ``mc_error`` is its Monte Carlo standard error. ``n_failed`` counts those whose fit or
            test failed, which count as finding nothing. All are NaN for a parameter that has no
            test: one that is held, a variance, or one whose range does not enclose `null`.

        Warns
        -----
        EllipticalWarning
            If over 5% of an estimator's replications failed.

        Examples
        --------
        >>> design = pd.DataFrame({"treated": [0, 1] * 20, "y": 0.0})
        >>> model = sme.EllipticalModel.from_formula("y ~ treated", design)
        >>> study = sme.monte_carlo(model, [0, 1, 1], 2000, "br", rng=1, inference="auto")
        >>> study.power().loc["br", "treated"].round(2).to_dict()
        {'power': 0.87, 'mc_error': 0.01, 'n_failed': 0.0}
        """
        check_hypothesis(alpha, alternative, null)
        direction, frames = DIRECTIONS[alternative], {}
        kept = None if direction or null else self._pvalues
        for name, signed in (kept or self._signed_pvalues(float(null), use_t)).items():
            rejected = np.abs(signed) <= alpha * (2 if direction else 1) * (1 + _TIE)
            if direction:
                rejected &= np.copysign(1, signed) == direction
            power, failed = rejected.mean(axis=0), np.isnan(signed).sum(axis=0)
            error = np.sqrt(power * (1 - power) / len(signed))
            table = pd.DataFrame(
                {"power": power, "mc_error": error, "n_failed": failed}, dtype=float
            )
            table.loc[failed == len(signed), ["power", "mc_error"]] = np.nan
            table.loc[~self._is_tested(name, failed)] = np.nan
            frames[name] = table.set_axis(self.true_params.index)
        self._warn_of_failures({name: table["n_failed"].max() for name, table in frames.items()})
        return pd.concat(frames, names=["estimator", "parameter"])

    def _is_tested(self, name: str, failed: Array) -> Array:
        """Mark the parameters that have a test.

        One whose test failed in every replication, although some fits succeeded, has none.
        """
        status = self._outcome.estimates[name].status
        never = (failed == len(status)) & (status == 0).any()
        return self._free & ~np.isin(self._kinds, _ONE_SIDED) & ~never

    def _warn_of_failures(self, failed: dict[str, float]) -> None:
        reps = len(next(iter(self.estimates.values())))
        if many := [f"{n:.0f} for {k!r}" for k, n in failed.items() if n > _MANY_FAILURES * reps]:
            warn(
                f"Of the {reps} replications, the fit or the test failed in {' and '.join(many)}. "
                "Those count as finding nothing, so that power is too low. The study's `failures` "
                "gives the reasons. For a mixed model, use the estimator 'reml' or 'br'."
            )


class _Outcome(NamedTuple):
    """The results of some replications.

    `estimates` and `scores` are by estimator. A score is a test of the true value, as a normal
    deviate, and `ratios` are the likelihood ratio statistics for the true values. Both are (B, p).
    """

    estimates: dict[str, Estimates]
    scores: dict[str, Array]
    ratios: Array | None
    inference: str | None

    @classmethod
    def join(cls, chunks: Sequence["_Outcome"]) -> "_Outcome":
        first = chunks[0]
        return cls(
            {name: Estimates.join([c.estimates[name] for c in chunks]) for name in first.estimates},
            {name: np.concatenate([c.scores[name] for c in chunks]) for name in first.scores},
            None if first.ratios is None else np.vstack([c.ratios for c in chunks]),  # type: ignore[misc]
            first.inference,
        )


def _scores_at_truth(method: Method, theta: Array) -> Array:
    return method.scores(method.parameters, method.fit.space.basis[0] @ theta)


def _signed_pvalues_at(null: float, method: Method, theta: Array) -> Array:
    parameters, pvalues = method.parameters, np.full(method.fit.solution.theta.shape, np.nan)
    inside = (parameters.edges[:, 0] < null) & (parameters.edges[:, 1] > null)
    inside &= method.fit.space.free & ~np.isin(parameters.kinds, _ONE_SIDED)
    if len(at := np.flatnonzero(inside)):
        test = method.test(parameters.take(at), np.full(len(at), null))
        pvalues[:, at] = np.copysign(test.pvalue, test.statistic)
    return pvalues


@dataclass
class _Study:
    """What each chunk of replications does. `model` holds the true θ as its one solution."""

    model: Fit
    estimators: list[str]
    profile: bool
    inference: str | None
    question: _Question

    def __call__(self, count: int, rng: np.random.Generator) -> _Outcome:
        theta = self.model.solution.theta
        batch = simulated(self.model.problem, theta, count, rng)
        solutions = replicate.refit(batch, theta, count, list({*self.estimators, "ml"}))
        options = replace(self.model.options, rng=int(rng.integers(2**63)))

        def tested(key: str, name: str) -> Array:
            scores, good = np.full(solutions[name].theta.shape, np.nan), solutions[name].converged
            if good.any():
                part, solution = batch.select(np.flatnonzero(good)), solutions[name][good]
                fits = (name, solution, solutions["ml"][good], default_uncertainty(part, solution))
                method = METHODS[key](Fit(part.space, part, self.model.traits, *fits, options))
                # A study counts the replications with no answer, and does not warn of each.
                with gathered(), suppress(NoSolutionError):
                    scores[good] = self.question(method.for_study(), theta[0])
            return scores

        scores = {}
        if self.inference is not None and METHODS[self.inference](self.model).ignores_estimator:
            scores = dict.fromkeys(self.estimators, tested(self.inference, "ml"))
        elif self.inference is not None:
            scores = {name: tested(self.inference, name) for name in self.estimators}
        estimates = {name: Estimates.of(batch, solutions[name]) for name in self.estimators}
        ratios = tested("profile", "ml") ** 2 if self.profile else None
        return _Outcome(estimates, scores, ratios, self.inference)


def _replications(
    question: _Question,
    profile: bool,
    *,
    model: ModelBase,
    theta: Array,
    reps: int,
    estimators: list[str],
    rng: Seed,
    n_jobs: int | None,
    progress: bool | None,
    inference: str | None,
    test_reps: int | None,
) -> tuple[_Outcome, str]:
    """Run a study; return its outcome, and the name of its method."""
    prepared, options = model._prepared, Options(reps=test_reps)
    truth, problem = evaluated(prepared.problem, theta), prepared.problem
    spread = uncertainty(prepared.space, theta, truth.information)
    fit = Fit(prepared.space, problem, traits_of(prepared), "ml", truth, truth, spread, options)
    method = METHODS[inference or "wald"](fit)  # an unsuitable method raises before any work
    chunks = replicate.seeded_chunks(problem, reps, rng)
    study = _Study(fit, estimators, profile, inference, question)
    outcomes = run(study, chunks, [count for count, _ in chunks], n_jobs, progress)
    return _Outcome.join(outcomes), method.name


def monte_carlo(
    model: ModelBase,
    params: Any,
    reps: int = 1000,
    estimators: str | Sequence[str] = ("ml", "bc", "br"),
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    *,
    profile: bool = False,
    inference: str | None = None,
    inference_kwds: Mapping[str, Any] | None = None,
) -> MonteCarloResults:
    """Draw data sets from a model and apply each estimator to all of them.

    Each replication starts at `params`, and tries other starts only if that fails.
    One that still fails is counted for its estimator and does not affect the rest.

    Parameters
    ----------
    model : EllipticalModel
        It supplies the covariates and the family; its responses are not used.
    params : array_like, dict or Series
        The true parameters. A dict or a labelled Series must name each of them, in any order.
    reps : int, default 1000
        The number of replications.
    estimators : sequence of {"ml", "bc", "br", "median", "reml"}
        Maximum likelihood, bias-corrected, bias-reduced, median bias-reduced and REML.
    rng : int or Generator, optional
        The seed. One seed gives the same numbers for any `n_jobs`.
    n_jobs : int, optional
        The number of joblib workers; -1 is all. ``joblib.parallel_config`` chooses
        the backend, such as "dask".
    progress : bool, optional
        Whether to show a progress bar; by default, once the run has taken two seconds.
    profile : bool, default False
        Whether to find the coverage of profile intervals too, at one more fit for each
        parameter.
    inference : str, optional
        The method whose coverage and power are measured, as in ``fit(inference=)``; by default
        Wald's. Each parameter is tested at its true value, so no limits have to be found.
    inference_kwds : dict, optional
        ``reps`` is the size of each calibrated test, by default 199. Such a test stops as
        soon as its verdict is settled, which leaves its level as it is.

    Returns
    -------
    MonteCarloResults

    Examples
    --------
    >>> model = sme.EllipticalModel.from_formula("volume ~ girth", sme.datasets.load("trees")[:8])
    >>> study = sme.monte_carlo(model, [-10, 2.5, 5], 2000, "ml", rng=1, inference="auto")
    >>> study.summary().loc["ml", "coverage"].round(2).tolist()
    [0.95, 0.96, 0.95]
    """
    if not isinstance(model, ModelBase):
        raise ValueError("monte_carlo takes a model. For results, pass res.model and res.params.")
    names, theta, prepared = estimator_names(estimators), model._valid(params), model._prepared
    check_replications("reps", reps, kept=3 * len(names) * theta.size)
    test_reps = simulation_options(inference or "wald", inference_kwds)["reps"]
    rng = np.random.default_rng() if rng is None else rng
    arguments: dict[str, Any] = {
        "model": model,
        "theta": theta,
        "reps": reps,
        "estimators": names,
        "rng": rng,
        "n_jobs": n_jobs,
        "progress": progress,
        "inference": inference,
        "test_reps": test_reps,
    }
    again = arguments | {"rng": copy.deepcopy(rng)}  # copied before the study draws from it
    outcome, method = _replications(_scores_at_truth, profile, **arguments)
    params = pd.Series(prepared.space.reported(theta)[0], prepared.names)
    results = MonteCarloResults(params, outcome, prepared, method)
    if inference not in (None, "wald"):
        results._arguments = again
    return results
