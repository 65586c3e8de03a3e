"""The one interface that every table, test and interval goes through.

A method is made for a batch of B fits of one model, and answers questions about k
quantities with arrays of shape (B, k). A result is a batch of one; studies use the rest.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from .._engine.linearised import frozen
from .._engine.problem import Problem
from .._errors import warn
from .._families import Family, PowerExponential
from .._laws.law import ResponseLaw
from .._solver.estimators import ADJUSTED_STEPS, adjust
from .._solver.solution import Settings, Solution
from .._structures.space import Space
from .._typing import Array, Mask
from .covariance import Uncertainty, default_uncertainty
from .quantities import LinearQuantities, Quantities


class DataRemovedError(ValueError):
    """A method of inference needs the data, and the result no longer has them."""


@dataclass(frozen=True)
class Traits:
    """What a method may know of the model and its size, whatever the responses are.

    Attributes
    ----------
    law : ResponseLaw
    kinds, roles : tuple of str
        The range of each parameter, and the part of the model that it belongs to.
    values, least_size : int
        The number of observed response values, and the fewest that any unit has.
    replicates : int
        How often the least replicated source of variation is seen: the fewest levels of a
        random term, or else the units, or the values if there is only one unit.
    df : int
        The degrees of freedom of ``use_t=True``.
    linear_mean : bool
        Whether the mean is a linear formula in exact predictors, and Σ does not use it.
    ordinary : bool
        Whether rows are independent and uncensored, and Σ is one σ² over any weights.
    meta_analysis : bool
        Whether each row is a unit of one value with a known variance.
    boundary : bool
        Whether a variance can be 0, or another parameter can reach a bound, at a fit.
    units : int
        The number of independent units.
    grouped : bool
        Whether a unit holds several rows.
    names : tuple of str
        The names of the parameters, for messages.
    """

    law: ResponseLaw
    kinds: tuple[str, ...]
    roles: tuple[str, ...]
    values: int
    least_size: int
    replicates: int
    df: int
    linear_mean: bool
    ordinary: bool
    meta_analysis: bool
    boundary: bool
    units: int = 1
    grouped: bool = False
    names: tuple[str, ...] = ()

    @property
    def family(self) -> Family:
        """The family, as it was specified."""
        return self.law.family

    @property
    def of_mean(self) -> Mask:
        """Which parameters belong to the mean."""
        return np.array(self.roles) == "mean"


@dataclass(frozen=True)
class Options:
    """The user's choices: the covariance, the df for t, and the size and seed of a simulation.

    `clusters` holds each unit's cluster, for the jackknife, and `plan` what "auto" chose when
    the result was made.
    """

    cov_type: str = "expected"
    df: float = np.inf
    reps: int | None = None
    rng: int | None = None
    clusters: Array | None = None
    plan: tuple[str, ...] | None = None


@dataclass
class Fit:
    """A batch of estimates; `data` is None once a result's data have been removed."""

    space: Space
    data: Problem | None
    traits: Traits
    estimator: str
    solution: Solution
    ml: Solution
    spread: Uncertainty
    options: Options = field(default_factory=Options)
    _others: dict[str, "Fit"] = field(default_factory=dict, init=False, repr=False)

    @property
    def problem(self) -> Problem:
        """The problem that was fitted. It raises an error if the data have been removed."""
        if self.data is None:
            raise DataRemovedError(
                "This kind of inference needs the data, which remove_data() has removed. The "
                "summary and its 95% intervals were kept, and t_test and wald_test give Wald's "
                "tests with cov_p=res.cov_params(). For anything more, refit."
            )
        return self.data

    @cached_property
    def likelihood(self) -> Problem:
        """The problem that `ml` maximises: for random parameters in a curve, its linearisation."""
        return frozen(self.problem, self.ml.theta)

    @property
    def is_sharp(self) -> bool:
        """Whether the family's peak is too sharp for the observed information to be of use.

        For the power exponential that information has no finite variance up to a shape of
        1 - q/4. An estimated shape counts as sharp up to 1, since it can fall into that range when
        another parameter is held.
        """
        family, size = self.traits.family.fitted(self.ml.theta[:, -1:]), self.traits.least_size
        if isinstance(family, PowerExponential):
            limit = 1 if "shape" in self.traits.roles else 1 - size / 4
            return bool(np.any(family.eta * limit >= 1))
        return bool(np.any(family.has_cusp(size)))

    @property
    def best_root(self) -> str:
        """The key of r*, or of the uncorrected root where r* is not defined."""
        return "rstar" if self.traits.law.allows("rstar") and not self.is_sharp else "profile"

    def by(self, estimator: str) -> "Fit":
        """Return the same fits by another estimator; see `solution.converged` for failures."""
        if estimator == self.estimator:
            return self
        if estimator not in self._others:
            self._others[estimator] = self._adjusted(estimator)
        return self._others[estimator]

    def _adjusted(self, estimator: str) -> "Fit":
        solution = adjust(self.problem, self.ml, Settings(estimator, ADJUSTED_STEPS))
        found = solution.converged
        solution = solution[np.arange(len(found))]
        solution.theta[~found] = self.solution.theta[~found]
        solution.information[~found] = self.solution.information[~found]
        spread = default_uncertainty(self.problem, solution)
        return replace(self, estimator=estimator, solution=solution, spread=spread)


class Test(NamedTuple):
    """(B, k) tests of one quantity each; `df` is infinite where the reference is normal."""

    statistic: Array
    df: Array
    pvalue: Array


class JointTest(NamedTuple):
    """A test of several restrictions: an F statistic, or a chi-squared one over its df."""

    statistic: float
    df_num: int
    df_denom: float
    pvalue: float


class TooManyRestrictionsError(ValueError):
    """The sample is too small for a method to test so many restrictions at once."""


def two_sided(statistic: Array, df: Array | float = np.inf) -> Array:
    """Return the two-sided p-value of t, or of z where `df` is infinite."""
    below = -np.abs(statistic)
    return 2 * np.where(np.isinf(df), special.ndtr(below), special.stdtr(df, below))


def critical_values(alpha: Array | float, df: Array | float = np.inf) -> Array:
    """Return the two-sided critical values of t, or of z where `df` is infinite."""
    return -np.where(np.isinf(df), special.ndtri(alpha / 2), special.stdtrit(df, alpha / 2))


class Method(ABC):
    """One way to make p-values and intervals.

    The constructor raises a ValueError, which names a method that will do, if this one
    does not apply to the model. It does no other work, and needs no data.
    """

    #: The name that `inference=` takes.
    key: ClassVar[str]
    #: Whether each limit costs several fits.
    costly = False
    #: Whether it needs a converged ML fit, which a REML result may lack.
    needs_ml: ClassVar[bool] = True
    #: Whether it serves only for quantities that do not involve the mean's parameters.
    of_scale_only: ClassVar[bool] = False

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self._remarks: dict[str, str] = {}
        self._warned: set[str] = set()

    @property
    @abstractmethod
    def name(self) -> str:
        """What a summary calls it."""

    @property
    def spread(self) -> Uncertainty:
        """The covariance that the result reports, and so its standard errors."""
        return self.fit.spread

    @property
    def for_mean(self) -> "Method":
        """The method that does the work for the mean's parameters."""
        return self

    @property
    def for_rest(self) -> "Method":
        """The method that does the work for the scale, and for whatever involves it."""
        return self

    @property
    def ignores_estimator(self) -> bool:
        """Whether it gives the same intervals whichever estimator is reported."""
        return self.costly

    def for_study(self) -> "Method":
        """Return the cheapest form of this method that suffices for a Monte Carlo study."""
        return self

    @abstractmethod
    def limits(self, quantities: Quantities, alpha: float) -> Array:
        """Return (B, k, 2) limits: the edge of the range if the data set none, NaN on failure."""

    @abstractmethod
    def scores(self, quantities: Quantities, values: Array) -> Array:
        """Return the (B, k) normal deviates that `limits` inverts, at (k,) values.

        A score is positive where the value is below the estimate.
        """

    @abstractmethod
    def joint(self, normals: Array, values: Array) -> JointTest:
        """Test ``normals @ φ = values`` for one fit; the (k, p) normals are independent."""

    def df(self, quantities: Quantities) -> Array:
        """Return the (B, k) degrees of freedom; infinite where there are none."""
        return np.full((len(self.fit.solution.theta), len(quantities)), np.inf)

    def test(self, quantities: Quantities, values: Array) -> Test:
        """Test each quantity against its own one of the (k,) values."""
        scores = self.scores(quantities, values)
        return Test(scores, self.df(quantities), two_sided(scores))

    def estimates(self, quantities: Quantities) -> tuple[Array, Array]:
        """Return the (B, k) estimates and their standard errors, by the delta method."""
        return delta_method(quantities, self.fit, self.spread)

    @cached_property
    def parameters(self) -> LinearQuantities:
        """The parameters as quantities."""
        return LinearQuantities.parameters(self.fit.space, self.fit.traits.kinds)

    def parameter_limits(self, alpha: float) -> Array:
        """Return (B, p, 2) limits for the parameters as reported."""
        limits = self.limits(self.parameters, alpha)
        shape = self.fit.space.is_shape
        with np.errstate(divide="ignore"):
            limits[:, shape] = 1 / limits[:, shape, ::-1]
        return limits

    def notes(self) -> list[str]:
        """Return what a summary should say about the method, followed by its `remarks`."""
        return self.remarks()

    def remarks(self) -> list[str]:
        """Return the remarks on problems that have arisen in its work so far."""
        return list(self._remarks.values())

    def warn_of_remarks(self) -> None:
        """Issue each remark as a warning, once, for a caller that prints no summary."""
        for topic in self._remarks.keys() - self._warned:
            self._warned.add(topic)
            warn(self._remarks[topic])

    def _remark(self, topic: str, text: str, *, serious: bool = False) -> None:
        """Keep a sentence for the summary; warn of it too if it is `serious`."""
        if serious and topic not in self._warned:
            self._warned.add(topic)
            warn(text)
        self._remarks[topic] = text


def delta_method(quantities: Quantities, fit: Fit, spread: Uncertainty) -> tuple[Array, Array]:
    """Return (B, k) values and standard errors; NaN if a parameter that is used has none."""
    (values, gradients), free = quantities.of_fits(fit.solution.theta), fit.space.free
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.abs(((gradients @ spread.working) * gradients).sum(axis=2)))
    # A parameter that the user has fixed counts as a constant. A quantity that uses only such
    # parameters has no standard error.
    lacking = (np.isnan(spread.errors) & free) @ quantities.uses.T | ~(quantities.uses @ free)
    return values, np.where(lacking, np.nan, errors)
