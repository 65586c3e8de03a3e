"""The exact t and F tests of the analysis of variance, for a balanced normal design."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ... import _stacks as st
from ..._engine.algebra import natural_units
from ..._engine.held import free_inverse
from ..._engine.likelihood import Evaluation
from ..._engine.restricted import mean_parameters
from ..._structures.jet import positions
from ..method import Fit
from .kenward_roger import KenwardRoger

#: A vector with less than this share of its squared length outside a span lies within it.
_WITHIN = 1e-9


def is_balanced(fit: Fit) -> bool:
    """Tell whether a normal mixed model has estimates of its mean that do not depend on Σ.

    That is so if each ∂Σ/∂θ times Σ⁻¹ maps the columns of the design into their own span, which
    is checked on one combination of the columns, with irrational weights so that nothing cancels.
    The responses play no part. Crossed effects do not count, since their means have no exact test.
    """
    traits = fit.traits
    plain = traits.linear_mean and traits.law.allows("kenward-roger")
    nested = traits.units > 1 and (traits.boundary or traits.grouped)
    if not (plain and nested and fit.data is not None):
        return False
    problem, theta = fit.problem.select(slice(1)), fit.ml.theta[:1]
    with np.errstate(all="ignore"):
        point = Evaluation(problem, theta, 1)
        mean = mean_parameters(point)
        K = point.information() * (mean & mean[:, None])
        G = free_inverse(problem.space, K)[0] * (mean & mean[:, None])
        units = natural_units(K)[0]
        combination = G @ (np.sqrt(np.arange(2, len(G) + 2)) / np.where(units > 0, units, np.inf))
        lengths, products = np.zeros(len(G)), np.zeros(G.shape)
        for stack in point.stacks:
            design, own = stack.mean.slope.values, list(stack.at)
            solved = stack.solve(np.broadcast_to(design, design.shape[:2] + stack.block.rows.shape))
            at, images = stack.slopes_times(st.mix(combination[None, None, own], solved)[:, 0])
            lengths[positions(at)] += (images * stack.solve(images)).sum(axis=(0, 2, 3))
            products[np.ix_(at, own)] += np.einsum("bimn,bjmn->ij", images, solved)
    outside = lengths - ((products @ G) * products).sum(axis=1)
    return bool((outside <= _WITHIN * lengths)[problem.space.free].all())


class Balanced(KenwardRoger):
    """Kenward and Roger's method where a variance may go below 0, as in an analysis of variance.

    Stopping it at 0 would pool two mean squares whenever they fell in the wrong order.
    """

    key = "balanced"

    @cached_property
    def _restricted(self) -> Fit:
        fit = super()._restricted
        if not fit.spread.pinned.any():
            return fit
        everywhere = np.full(fit.space.lower.shape, np.inf)
        space = replace(
            fit.space, lower=-everywhere, upper=everywhere, matrices=(), variances=(), scans=()
        )
        data = replace(fit.problem, space=space)
        relaxed = replace(fit, space=space, data=data, estimator="ml", ml=fit.solution).by("reml")
        # If a mean square is 0, the fit without bounds does not exist.
        return relaxed if relaxed.solution.converged.all() or len(fit.ml.theta) > 1 else fit

    @cached_property
    def source(self) -> Fit:
        """The covariance without bounds, with the usual REML estimates, which predictions need."""
        return replace(super().source, solution=self.fit.by("reml").solution)

    @property
    def origin(self) -> str:
        return "are those of the analysis of variance, since the design is balanced"
