"""The jackknife: a covariance from the fits without each unit, with df for each contrast.

The covariance is the plain sum of the squared changes in the estimate, which in a linear
regression is never too small on average (Hansen, 2026). It needs the units to be independent,
and takes neither Σ nor the family on trust, except for what one unit alone determines.
"""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from ..._engine.likelihood import Evaluation
from ..._solver.estimators import on_boundary
from ..._typing import Array, Mask
from ..covariance import Uncertainty
from ..method import Fit, JointTest, TooManyRestrictionsError
from ..naming import named
from ..quantities import Quantities
from ..wald.plain import Wald, f_test
from . import deletion
from .essential import Essential
from .leverages import Leverages, wishart_df
from .model_part import ModelPart
from .pooled import Bounded, Matched, Pooled

#: The fewest units. With two, each refit would have no second unit to measure a spread by.
FEWEST_UNITS = 3
#: With under 4 degrees of freedom, the level of a test is not to be relied on (Tipton, 2015). The
#: margin keeps rounding error from putting exactly 4 below the limit.
_RELIABLE_DF = 4 - 1e-6
#: The most parameters of the mean for which `Pooled` is used. Each of its two large arrays then
#: takes 2.7 MB, which a saved result carries.
_MOST_POOLED = 24
#: For many contrasts, a lower bound serves as the df if it is above this, since t's 95% point is
#: then within about 1% of z's. For 2,000 contrasts of 30 coefficients, exact df take 35 times
#: as long, and change no interval by more than 0.9%.
_AMPLE_DF = 120


def obstacle(fit: Fit) -> str | None:
    """Return the reason why a model has no jackknife, or None if it has one."""
    traits, clusters = fit.traits, fit.options.clusters
    count = traits.units if clusters is None else int(clusters.max()) + 1
    if count < FEWEST_UNITS:
        kind = "units" if clusters is None else "clusters"
        cause = " A single series, or crossed effects, make all rows one unit." * (count == 1)
        return f"needs at least {FEWEST_UNITS} independent {kind}, and there are {count}.{cause}"
    family = traits.family.fitted(fit.ml.theta[:, -1:])
    if traits.units == traits.values and clusters is None and np.all(family.has_cusp(1)):
        return "fails for a family with a cusp, whose estimates move in jumps as a median does."
    return None


class Jackknife(Wald):
    """t and F tests at the fit's own estimates, with the jackknife's covariance."""

    key = "jackknife"
    inverted_kinds = ("positive", "proportion", "correlation")
    warns_of_few_df = True
    _in_study, _needs_smooth_peak = False, True

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        if fit.data is not None and self._needs_smooth_peak and (reason := obstacle(fit)):
            raise ValueError(f"The jackknife {reason} Use inference='auto'.")
        #: Sums over the clusters, from which the degrees of freedom are found for many contrasts at
        #: once, or after the data have been removed.
        self.pooled: Pooled | Bounded | None = None
        self._last = np.empty(0), np.empty(0)

    @property
    def name(self) -> str:
        return "jackknife"

    @property
    def origin(self) -> str:
        return (
            f"use t with the jackknife's standard errors, from leaving out each of the "
            f"{self._left_out}, so they do not rest on the family or on the errors shown"
        )

    def for_study(self) -> Self:
        self._in_study = True
        return self

    @cached_property
    def _point(self) -> Evaluation:
        return Evaluation(self.fit.likelihood, self.fit.ml.theta)

    @cached_property
    def essential(self) -> Essential:
        """The directions that one cluster alone determines."""
        fit = self.fit
        clusters = fit.options.clusters
        with np.errstate(all="ignore"):
            units = np.arange(fit.problem.n_units)
            return Essential.find(self._point, units if clusters is None else clusters)

    @cached_property
    def model_part(self) -> ModelPart | None:
        """The model's variance along the `essential` directions, if there are any."""
        return ModelPart.of(self.fit, self.essential) if self.essential.exist else None

    @cached_property
    def leverages(self) -> Leverages:
        """Each cluster's share of the information, at the ML fit."""
        with np.errstate(all="ignore"):
            return Leverages(self._point, self.fit.options.clusters, self.essential)

    @cached_property
    def _steps(self) -> tuple[Array, Mask]:
        """The (B, clusters, p) Newton steps, and marks of the clusters that are to be refitted."""
        count = 0 if self._in_study else deletion.affordable(self.fit.problem, self.leverages.count)
        fit, point = self.fit, self._point
        with np.errstate(all="ignore"):
            # If ML puts a variance at 0 and this estimator does not, a step from the ML fit would
            # never move that variance. So the step starts from this estimate.
            bound, own = (
                on_boundary(fit.likelihood, s, shape=False) for s in (fit.ml, fit.solution)
            )
            if (freed := bound & ~own).any():
                theta = np.where(freed[:, None], fit.solution.theta, fit.ml.theta)
                point = Evaluation(fit.likelihood, theta)
            return deletion.newton_steps(point, self.leverages, count)

    def _changes(self) -> tuple[Array, Mask]:
        """Return the (B, clusters, p) changes, and mark those for which every refit failed."""
        fit, (steps, pending) = self.fit, self._steps
        ml, changes = replace(fit, estimator="ml", solution=fit.ml), steps.copy()
        settings = deletion.NEARBY_IN_STUDY if self._in_study else deletion.NEARBY
        # If the adjusted equations have no root without a unit, the change in the ML fit is used.
        attempts = [(ml, settings)] if fit.estimator == "ml" else [(fit, settings), (ml, settings)]
        if not self._in_study:
            attempts.append((ml, deletion.SEARCHING))
        for own, settings in attempts:
            members, left = np.nonzero(pending)
            changes[pending] = deletion.changes(own, members, left, self.essential, settings)
            pending = pending & np.isnan(changes).any(axis=2)
        changes[pending] = steps[pending]
        return self.essential.removed_from(changes), pending

    @cached_property
    def source(self) -> Fit:
        """The fit with the jackknife's covariance."""
        fit, (changes, failed) = self.fit, self._changes()
        V, jacobian = changes.swapaxes(1, 2) @ changes, fit.space.jacobian(fit.solution.theta)
        if self.model_part is not None:
            V = V + self.model_part.covariance
        self._remark_on_gaps(int(failed.sum()))
        reported, undefined = jacobian @ V @ jacobian.swapaxes(1, 2), np.isnan(fit.spread.errors)
        reported[undefined[:, :, None] | undefined[:, None]] = np.nan
        return replace(fit, spread=Uncertainty(V, reported, fit.spread.pinned))

    def _remark_on_gaps(self, failed: int) -> None:
        if self.essential.exist:
            owners = self.essential.owners
            count = len(np.unique(owners[owners >= 0]))
            self._remark(
                "essential",
                f"Of the {self._left_out}, {count} alone determine{'s' * (count == 1)} some "
                "parameter. The jackknife cannot measure that part of the error, so it is taken "
                "from the model.",
            )
        if failed:
            self._remark(
                "failed",
                f"Of the fits without one of the {self._left_out}, {failed} did not converge, and "
                "the jackknife took one Newton step in place of each.",
                serious=True,
            )

    @property
    def _left_out(self) -> str:
        traits, clusters = self.fit.traits, self.fit.options.clusters
        if clusters is not None:
            return f"{clusters.max() + 1:,} clusters"
        return f"{traits.units:,} {'groups' if traits.grouped else 'rows'}"

    @property
    def spread(self) -> Uncertainty:
        return self.source.spread

    def without_data(self) -> Pooled | Bounded:
        """Return what gives the degrees of freedom once the data are gone."""
        leverages = self.leverages
        return leverages.pooled() if leverages.size <= _MOST_POOLED else leverages.bounded()

    @property
    def _form(self) -> Leverages | Pooled | Bounded:
        """The object that gives the moments of a contrast's variance, which is a quadratic form."""
        return self.pooled or self.leverages

    def _matched(self, gradients: Array) -> Matched:
        """Return the means and df of the variances of (B, k, p) contrasts.

        For many contrasts it is quicker to sum over the clusters once, as `pooled.py` does.
        """
        if self.pooled is None and gradients.shape[1] > self.fit.space.size:
            leverages = self.leverages
            if leverages.size > _MOST_POOLED:
                found = leverages.bounded().matched(gradients)
                if (few := (found.df < _AMPLE_DF).any(axis=0)).any():
                    found.df[:, few] = leverages.matched(gradients[:, few]).df
                return found
            if gradients.shape[1] > leverages.size**2:
                self.pooled = leverages.pooled()
        return self._form.matched(gradients)

    def _with_model_part(self, matched: Matched, gradients: Array) -> Matched:
        return matched if self.model_part is None else self.model_part.added_to(matched, gradients)

    def _degrees(self, gradients: Array) -> Array:
        return self._with_model_part(self._matched(gradients), gradients).df

    def degrees(self, gradients: Array) -> Array:
        # The last answer is kept, since one table asks for the same df three times.
        if not np.array_equal(gradients, self._last[0]):
            df = self._degrees(gradients)
            self._last = gradients, np.where(gradients.any(axis=2), df, np.inf)
        return self._last[1]

    def _scaled(self, gradients: Array) -> Array:
        """Return the gradients whose plain jackknife variance is the one that is used."""
        return gradients

    def _joint_df(self, normals: Array) -> float:
        if len(normals) == 1:
            return float(self.degrees(normals[None])[0, 0])
        added, added_df = np.zeros((len(normals), len(normals))), np.inf
        if (part := self.model_part) is not None:
            # The model's part gets the df of the contrast in which it has the largest share.
            added = part.at_ml(normals)[0] @ part.at_ml(normals)[0].T
            axes = linalg.eigh(added, normals @ self.source.spread.working[0] @ normals.T)[1]
            added_df = float(part.df((axes[:, -1] @ normals)[None, None])[0, 0])
        return wishart_df(self._form, self._scaled(normals[None])[0], added, added_df)

    def df(self, quantities: Quantities) -> Array:
        df = super().df(quantities)
        few = (df < _RELIABLE_DF).any(axis=0) & np.isfinite(self.centres(quantities)[1]).any(axis=0)
        if few.any():
            self._remark(
                "few",
                f"The jackknife has under 4 degrees of freedom for "
                f"{named(self.fit, quantities, few)}, which few units "
                "determine. Such an interval is long, and its level is rough.",
                serious=self.warns_of_few_df,
            )
        return df

    def joint(self, normals: Array, values: Array) -> JointTest:
        """Refer Wald's statistic to Hotelling's law, as clubSandwich's HTZ test does."""
        q, replicates = len(normals), self._form.frame.clusters
        if self.model_part is not None:
            replicates -= self.model_part.owners_of(normals)
        enough = q == 1 or q < replicates
        df = self._joint_df(normals) if enough else 0.0
        if not df > q - 1:
            raise TooManyRestrictionsError(
                f"The {self._left_out} are too few for the jackknife to test {q} restrictions at "
                "once. Test fewer, or use inference='auto'."
            )
        if df - q + 1 < _RELIABLE_DF:
            self._remark(
                "few jointly",
                "A joint test has under 4 degrees of freedom by the jackknife, so it has little "
                "power, and its level is rough.",
                serious=self.warns_of_few_df,
            )
        return f_test(self.mean_square(normals, values) * (df - q + 1) / df, q, df - q + 1)

    def notes(self) -> list[str]:
        refitted, how = int(self._steps[1][0].sum()), "refitting"
        if refitted < self.leverages.count:
            how = "one Newton step"
            how += f", or for the {refitted} most influential a refit," * bool(refitted)
        return [
            f"Standard errors are the jackknife's, from {how} without each of the "
            f"{self._left_out}. Each test and interval uses t with its own degrees of freedom.",
            *self.remarks(),
        ]
