"""The method "auto", which passes each quantity to the method that `choice.py` selects for it.

Where that method gives no answer, others are tried in turn, and the summary says which stood in.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._errors import NoSolutionError
from .._typing import Array
from .choice import Plan, plan
from .likelihood.calibration import Calibrated
from .likelihood.profile import Profile, trusts_the_model
from .likelihood.restricted_profile import RestrictedProfile
from .likelihood.rstar import RStar
from .likelihood.studentised import Studentised
from .method import Fit, JointTest, Method, Test
from .naming import named
from .quantities import LinearQuantities, Quantities
from .released_choice import plan_of_format_2
from .resampling.jackknife import Jackknife
from .resampling.model_check import note_on_the_scale
from .resampling.powell import Powell
from .resampling.tuned import TunedJackknife
from .wald.balanced import Balanced
from .wald.from_reduced_fit import Reduced
from .wald.kenward_roger import KenwardRoger
from .wald.plain import Wald

_METHODS: dict[str, type[Method]] = {
    method.key: method
    for method in (
        Wald,
        Reduced,
        KenwardRoger,
        Balanced,
        TunedJackknife,
        Powell,
        Profile,
        RestrictedProfile,
        RStar,
        Calibrated,
        Studentised,
    )
}
#: Asks a method about some quantities, which stand at the given positions among all.
_Question = Callable[[Method, Quantities, Array], Array]


def _origin(method: Method) -> str:
    """Return the rest of a sentence that begins "Tests and intervals for the mean"."""
    if isinstance(method, Wald | Studentised):
        return method.origin
    return f"come from the likelihood ratio, by {method.name.replace('calibrated', 'calibration')}"


class Auto(Method):
    """Hands each quantity to the method that `plan` chooses for it."""

    key, needs_ml = "auto", False

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        if not trusts_the_model(fit):
            # A sandwich covariance is too small with few units, so t is used in place of z.
            fit = replace(fit, options=replace(fit.options, df=fit.traits.df))
        else:
            fit = replace(fit, options=replace(fit.options, cov_type="expected"))
        saved = fit.options.plan
        if saved is None:
            self.plan = plan(fit)
        else:  # format 2 saved none, and its migration leaves an empty one
            self.plan = Plan(*saved) if saved else plan_of_format_2(fit)
        self._given, self._made = fit, dict[str, Method]()
        self.costly = _METHODS[self.plan.mean].costly

    def _method(self, key: str) -> Method:
        if key not in self._made:
            self._made[key] = self._make(key)
        return self._made[key]

    def _make(self, key: str) -> Method:
        return _METHODS[key](self._given)

    @property
    def _mean_is_protected(self) -> bool:
        """Whether the intervals for the mean hold even if the family or Σ is wrong."""
        return issubclass(_METHODS[self.plan.mean], Jackknife)

    @property
    def ignores_estimator(self) -> bool:
        return not self._mean_is_protected and self.plan.rest != "wald"

    def for_study(self) -> Method:
        return _AutoInStudy(self.fit)

    @property
    def for_rest(self) -> Method:
        return self._method(self.plan.rest)

    @property
    def for_mean(self) -> Method:
        """The method for the mean, or `plan.curved` if the adjusted fit that it needs failed."""
        method = self._method(self.plan.mean)
        if not isinstance(method, Reduced | KenwardRoger) or self.fit.data is None:
            return method
        if self._given.by(method.estimator).solution.converged.any():
            return method
        return self._method(self.plan.curved)

    @property
    def name(self) -> str:
        names = dict.fromkeys([self.for_mean.name, self.for_rest.name])
        return f"{' and '.join(names)} (auto)"

    def remarks(self) -> list[str]:
        found = [remark for method in self._made.values() for remark in method.remarks()]
        return list(dict.fromkeys([*found, *super().remarks()]))

    @cached_property
    def _note_on_the_scale(self) -> list[str]:
        """The note that the jackknife finds larger errors than a method that trusts the model."""
        if self._mean_is_protected or self.fit.data is None or not trusts_the_model(self.fit):
            return []
        if isinstance(mean := self.for_mean, Wald):
            return note_on_the_scale(mean.source)
        try:
            return note_on_the_scale(self._given.by("br"))
        except NoSolutionError:
            # Some models, such as those with interval censoring, have no bias-reduced fit.
            return note_on_the_scale(self._given)

    def notes(self) -> list[str]:
        mean, rest = self.for_mean, self.for_rest
        if mean is rest:
            return list(dict.fromkeys([*rest.notes(), *self.remarks(), *self._note_on_the_scale]))
        return [
            f"Tests and intervals for the mean {_origin(mean)}. Those for the other parameters "
            f"{_origin(rest)}.",
            *self.remarks(),
            *self._note_on_the_scale,
        ]

    def warn_of_remarks(self) -> None:
        super().warn_of_remarks()
        for method in self._made.values():
            method.warn_of_remarks()

    def _methods_for(self, quantities: Quantities) -> list[Method]:
        """Return the method for each quantity, by whether it involves the mean, Σ or both."""
        mean = self.fit.traits.of_mean
        of_mean, of_scale = quantities.uses @ mean, quantities.uses @ ~mean
        curved = of_mean & of_scale
        if not quantities.is_linear:
            # A nonlinear function also goes to `plan.curved`, with two exceptions. One of the mean
            # stays with the jackknife, which alone protects it against a wrong family. One of Σ
            # stays with a method that is made for Σ alone.
            curved |= ~np.where(of_scale, self.for_rest.of_scale_only, self._mean_is_protected)
        methods = [self.for_mean, self.for_rest, self._method(self.plan.curved)]
        return [methods[k] for k in np.where(curved, 2, of_scale)]

    def _stand_ins(self, method: Method) -> list[Method]:
        """Return the methods to try, in order, where this one gives no answer."""
        if self.fit.data is None or not trusts_the_model(self.fit):
            return []
        keys = [
            self.plan.curved if self.for_rest.of_scale_only else self.plan.rest,
            *[self.fit.best_root, "profile"] * bool(self.fit.ml.converged.all()),
        ]
        if self.fit.traits.law.allows("satterthwaite"):
            keys.append("reduced")
        return [self._method(key) for key in dict.fromkeys([*keys, "wald"]) if key != method.key]

    def _answered(self, method: Method, own: Quantities, at: Array, ask: _Question) -> Array:
        """Ask one method, and fill what it leaves empty from its stand-ins."""
        answers, varies = np.array(ask(method, own, at)), own.uses @ self.fit.space.free
        for other in self._stand_ins(method) if np.isnan(answers[:, varies]).any() else ():
            lost = np.flatnonzero(varies & np.isnan(answers).any(axis=(0, 2)))
            if not len(lost):
                break
            given, offered = answers[:, lost], ask(other, own.take(lost), at[lost])
            filled = np.isnan(given).any(axis=2) & ~np.isnan(offered).any(axis=2)
            answers[:, lost] = np.where(filled[:, :, None], offered, given)
            if filled.any():
                subject = named(self.fit, own.take(lost), filled.any(axis=0))
                self._note_stand_in(method, other, subject)
        return answers

    def _note_stand_in(self, method: Method, other: Method, subject: str) -> None:
        text = f"For {subject} the {method.name} method gave no answer, so {other.name} stands in."
        self._remark(text, text, serious=method.costly and not other.costly)

    def _shared_out(self, quantities: Quantities, ask: _Question, fill: bool = True) -> Array:
        """Ask each method about its own quantities, and join the (B, k, j) answers."""
        shares: dict[Method, list[int]] = {}
        for k, method in enumerate(self._methods_for(quantities)):
            shares.setdefault(method, []).append(k)
        places, answers = [np.array(at) for at in shares.values()], []
        for method, at in zip(shares, places, strict=True):
            asked = method, quantities.take(at), at
            answers.append(self._answered(*asked, ask) if fill else ask(*asked))
        return np.concatenate(answers, axis=1)[:, np.argsort(np.concatenate(places))]

    def limits(self, quantities: Quantities, alpha: float) -> Array:
        return self._shared_out(quantities, lambda method, own, _: method.limits(own, alpha))

    def scores(self, quantities: Quantities, values: Array) -> Array:
        return self._shared_out(
            quantities, lambda method, own, at: method.scores(own, values[at])[:, :, None]
        )[:, :, 0]

    def df(self, quantities: Quantities) -> Array:
        return self._shared_out(quantities, lambda method, own, _: method.df(own), fill=False)

    def test(self, quantities: Quantities, values: Array) -> Test:
        found = self._shared_out(
            quantities, lambda method, own, at: np.stack(method.test(own, values[at]), axis=2)
        )
        return Test(*np.moveaxis(found, 2, 0))

    def estimates(self, quantities: Quantities) -> tuple[Array, Array]:
        found = self._shared_out(
            quantities, lambda method, own, _: np.stack(method.estimates(own), axis=2), fill=False
        )
        return found[:, :, 0], found[:, :, 1]

    def joint(self, normals: Array, values: Array) -> JointTest:
        quantities = LinearQuantities.along(self.fit.space, normals)
        methods = set(self._methods_for(quantities))
        first = methods.pop() if len(methods) == 1 else self._method(self.plan.curved)
        *tried, last = first, *self._stand_ins(first)
        for method in tried:
            with suppress(ValueError, NoSolutionError):
                # If every method fails, the remark below reports it.
                if not np.isnan((test := method.joint(normals, values)).pvalue):
                    break
        else:
            method, test = last, last.joint(normals, values)
        if method is not first:
            subject = named(self.fit, quantities, np.ones(len(normals), dtype=bool))
            text = (
                f"The {first.name} method cannot make a joint test of {subject}, so "
                f"{method.name} stands in."
            )
            self._remark(text, text, serious=True)
        return test


class _AutoInStudy(Auto):
    """Makes the same choices, with each method in its cheaper form for Monte Carlo studies."""

    def _make(self, key: str) -> Method:
        return super()._make(key).for_study()
