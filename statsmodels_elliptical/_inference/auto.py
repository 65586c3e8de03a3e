"""Choosing the cheapest method that holds its level, from the model and its size alone.

A choice that looked at where this sample's estimate fell would spoil the level of whatever it
chose. The sizes at which one method gives way to another come from the coverage study.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._families import Family, Normal
from .._typing import Array
from .likelihood.calibration import Calibrated
from .likelihood.profile import Profile, trusts_the_model
from .likelihood.rstar import RStar
from .method import Fit, JointTest, Method, Test, Traits
from .quantities import Linear, Quantities
from .wald.from_reduced_fit import Reduced
from .wald.kenward_roger import KenwardRoger
from .wald.plain import Wald

#: Wald's intervals cover to within a point from this many replicates on, provided that there
#: are so many values for each squared parameter: ML understates σ² by p/√(2n) standard errors.
_WALD_HOLDS, _PER_SQUARED_PARAMETER = 100, 5
#: They are chosen only from this many replicates on, since r* costs little until then, or
#: in a sample so large that each fit is a wait.
_WALD_CHOSEN, _LARGE = 1000, 20_000
#: With no more groups or studies than this, only calibration holds the level. With up to
#: `_SEVERAL` it is still the most exact, and is used if values times parameters are `_CHEAP`.
_FEW, _SEVERAL, _CHEAP = 15, 50, 600
#: Few groups of more values than this fix their own variances well enough for r*.
_SMALL_GROUPS = 2000
#: An estimated shape, or a sharp peak, is calibrated up to this many replicates.
_IRREGULAR = 500
#: Up to this many replicates are calibrated where one simulation serves a whole interval, or
#: the family is far from the normal, or they form one correlated series. So is a model with
#: fewer than so many values a parameter.
_MODEST, _SCARCE = 60, 2.5


def wald_holds(traits: Traits, parameters: int) -> bool:
    """Tell whether the sample is large enough for Wald's intervals."""
    enough = traits.values >= _PER_SQUARED_PARAMETER * parameters**2
    return enough and traits.replicates >= _WALD_HOLDS


def _is_mild(family: Family) -> bool:
    """Tell whether a family is normal, or smooth with heavier tails and a variance."""
    heavier = family.heavy_tailed and family.smoothed(1.0) is None
    return family == Normal() or (heavier and np.isfinite(family.variance_factor(1)))


def _is_one_unit(traits: Traits) -> bool:
    return traits.least_size == traits.values


def _has_enough_units(traits: Traits) -> bool:
    """Tell whether Satterthwaite's t suits heavy tails. With fewer units it is too wide."""
    rows = traits.values == traits.replicates and not traits.boundary
    return not _is_one_unit(traits) and traits.replicates > (_MODEST if rows else _FEW)


def _needs_calibration(fit: Fit) -> bool:
    traits, parameters = fit.traits, fit.space.n_free
    if fit.space.shaped or fit.is_sharp:
        return traits.replicates <= _IRREGULAR
    pivotal = traits.ordinary and traits.linear_mean
    series = _is_one_unit(traits) and "correlation" in traits.roles
    if (pivotal or series or not _is_mild(traits.family)) and traits.replicates <= _MODEST:
        return traits.values <= _SMALL_GROUPS
    if traits.replicates <= _FEW and (traits.boundary or traits.replicates < traits.values):
        return traits.values <= _SMALL_GROUPS
    if traits.boundary and traits.replicates <= _SEVERAL:
        return traits.values * parameters <= _CHEAP
    return traits.values < _SCARCE * parameters


def plan(fit: Fit) -> tuple[type[Method], type[Method]]:
    """Return the method for functions of the mean's parameters, and that for all others."""
    traits, large = fit.traits, fit.traits.values >= _LARGE
    plenty = wald_holds(traits, fit.space.n_free) and (large or traits.replicates >= _WALD_CHOSEN)
    if plenty or not trusts_the_model(fit):
        return Wald, Wald
    normal, has_t = traits.family == Normal(), traits.linear_mean and not traits.censored
    if has_t and (large or (normal and traits.ordinary)):
        return Reduced, Reduced
    if _needs_calibration(fit):
        return Calibrated, Calibrated
    likelihood = Profile if fit.is_sharp else RStar
    if has_t and not fit.space.shaped and (normal or _has_enough_units(traits)):
        return KenwardRoger if normal else Reduced, likelihood
    return likelihood, likelihood


def for_nested_models(fit: Fit, df: int, on_boundary: bool) -> str:
    """Return the name of the method for a likelihood ratio test against a smaller model."""
    chosen = plan(fit)[1]
    if fit.traits.values >= _LARGE or (chosen is Wald and not on_boundary):
        return "profile"
    return "rstar" if df == 1 and chosen is not Calibrated and not fit.is_sharp else "calibrated"


class Auto(Method):
    """Hands each quantity to the method that `plan` chooses for it."""

    key = "auto"

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        if not trusts_the_model(fit):  # a sandwich is too small with few units; t makes up for it
            fit = replace(fit, options=replace(fit.options, df=fit.traits.df))
        elif not fit.traits.censored:
            fit = replace(fit, options=replace(fit.options, cov_type="expected"))
        for_mean, for_rest = plan(fit)
        self._for_rest = for_rest(fit)
        self._planned = self.for_rest if for_mean is for_rest else for_mean(fit)
        # A t interval is too short for a ratio or a quantile, which the likelihood gets right.
        by_t = for_rest is Reduced and fit.traits.values < _LARGE
        self._for_curved = RStar(fit) if by_t else self._for_rest
        self.costly = self._planned.costly

    @property
    def for_rest(self) -> Method:
        return self._for_rest

    @property
    def for_mean(self) -> Method:
        """The method for the mean. One that starts from an adjusted fit needs it to exist."""
        method = self._planned
        if method is self.for_rest or self.fit.options.study or self.fit.data is None:
            return method
        estimator = "reml" if isinstance(method, KenwardRoger) else "br"
        return method if method.fit.by(estimator).solution.converged.all() else self.for_rest

    @property
    def name(self) -> str:
        names = dict.fromkeys([self.for_mean.name, self.for_rest.name])
        return f"{' and '.join(names)} (auto)"

    def notes(self) -> list[str]:
        if self.for_mean is self.for_rest:
            return self.for_rest.notes()
        return [
            f"Tests and intervals for the mean use t with its own degrees of freedom, by the "
            f"{self.for_mean.name} method, and come from the "
            f"{'REML' if isinstance(self.for_mean, KenwardRoger) else 'bias-reduced'} fit. Those "
            f"for the other parameters come from the likelihood ratio, by {self.for_rest.name}.",
            *self.for_mean.remarks(),
            *self.for_rest.remarks(),
        ]

    def warn_of_remarks(self) -> None:
        self.for_mean.warn_of_remarks()
        self.for_rest.warn_of_remarks()
        self._for_curved.warn_of_remarks()

    def _methods_for(self, quantities: Quantities) -> list[Method]:
        """Return the method for each quantity."""
        mean = np.array(self.fit.traits.roles) == "mean"
        of_mean, of_scale = quantities.uses @ mean, quantities.uses @ ~mean
        curved = of_mean & of_scale | (not isinstance(quantities, Linear))
        methods = [self.for_mean, self.for_rest, self._for_curved]
        return [methods[k] for k in np.where(curved, 2, of_scale)]

    def _shared_out(
        self, quantities: Quantities, ask: Callable[[Method, Quantities, Array], Array]
    ) -> Array:
        """Ask each method about its own quantities, and join the (B, k, ...) answers."""
        shares: dict[Method, list[int]] = {}
        for k, method in enumerate(self._methods_for(quantities)):
            shares.setdefault(method, []).append(k)
        places = [np.array(at) for at in shares.values()]
        answers = [ask(m, quantities.take(at), at) for m, at in zip(shares, places, strict=True)]
        return np.concatenate(answers, axis=1)[:, np.argsort(np.concatenate(places))]

    def limits(self, quantities: Quantities, alpha: float) -> Array:
        return self._shared_out(quantities, lambda method, own, _: method.limits(own, alpha))

    def scores(self, quantities: Quantities, values: Array) -> Array:
        return self._shared_out(quantities, lambda method, own, at: method.scores(own, values[at]))

    def df(self, quantities: Quantities) -> Array:
        return self._shared_out(quantities, lambda method, own, _: method.df(own))

    def test(self, quantities: Quantities, values: Array) -> Test:
        found = self._shared_out(
            quantities, lambda method, own, at: np.stack(method.test(own, values[at]), axis=2)
        )
        return Test(*np.moveaxis(found, 2, 0))

    def estimates(self, quantities: Quantities) -> tuple[Array, Array]:
        found = self._shared_out(
            quantities, lambda method, own, _: np.stack(method.estimates(own), axis=2)
        )
        return found[:, :, 0], found[:, :, 1]

    def joint(self, normals: Array, values: Array) -> JointTest:
        methods = set(self._methods_for(Linear.along(self.fit.space, normals)))
        return (methods.pop() if len(methods) == 1 else self._for_curved).joint(normals, values)
