"""The restricted likelihood of a normal model, ℓ - ½ log det K_ββ, and its score.

The slope of the second term in a parameter of Σ is ½ Σ tr(C_t P). That is what mean bias
reduction adds to the score if the mean's parameters β are the only uncertain ones, so the
same code computes both. A nonlinear mean is linearised where it stands, as nlme does: the
equations for β are left as they are. Units that are integrals take K from their working
normal model, whatever the family.
"""

import numpy as np

from .._structures.jet import Slope, positions
from .._structures.space import Space
from .._typing import Array, Mask
from .adjustments import mean_adjustment
from .algebra import natural_units
from .held import free_inverse
from .kinds import kind_of
from .likelihood import Evaluation
from .linearised import approximated, is_linearised
from .problem import Problem

_INSTEAD = "Use bias_reduced('auto'), which removes the same bias from the variances in any model."


def _moving(slopes: list[Slope], size: int) -> Mask:
    """Mark the parameters in which some derivative is not zero."""
    moving = np.zeros(size, dtype=bool)
    for at, values in slopes:
        if not moving[positions(at)].all():
            moving[positions(at)] |= values.any(axis=(0, *range(2, values.ndim)))
    return moving


def mean_parameters(point: Evaluation) -> Mask:
    """Mark the (p,) parameters β that move the mean."""
    return _moving([stack.mean.slope for stack in point.stacks], point.theta.shape[1])


def _log_volume(space: Space, K: Array, beta: Mask) -> Array:
    """Return -½ log det(K_ββ / 2π), over the free β as they are reported."""
    free = beta & space.free
    units = natural_units(K)[:, beta]
    units = np.where(units > 0, units, 1.0)
    # The map to the reported coordinates can be ill-conditioned, so its determinant is found
    # separately.
    axes, factor = np.linalg.qr(space.inverse[:, beta][:, :, free] / units[:, :, None])
    axes = axes * units[:, :, None]
    inner = np.linalg.slogdet(axes.swapaxes(1, 2) @ K[:, beta][:, :, beta] @ axes)[1]
    outer = np.log(np.abs(factor.diagonal(0, 1, 2))).sum(axis=1)
    return free.sum() * np.log(2 * np.pi) / 2 - inner / 2 - outer


def restricted_adjustment(point: Evaluation, K: Array) -> Array:
    """Return the (B, p) term A that REML adds to the score."""
    beta = mean_parameters(point)
    own = beta & beta[:, None]
    return mean_adjustment(point, free_inverse(point.problem.space, K * own) * own) * ~beta


def restricted_loglike(problem: Problem, theta: Array) -> Array:
    """Return the (B,) restricted log-likelihood, with the constant of gls, lme and lmer."""
    with np.errstate(all="ignore"):
        point = Evaluation(approximated(problem), theta, 1)
        K = np.nan_to_num(point.information())
        return point.loglike() + _log_volume(problem.space, K, mean_parameters(point))


def restricted_penalty(problem: Problem, theta: Array, loglike: Array) -> Array:
    """Return the restricted log-likelihood at θ less `loglike`, the (B,) ordinary one."""
    if kind_of(problem).elliptical or is_linearised(problem):
        return restricted_loglike(problem, theta) - loglike
    with np.errstate(all="ignore"):
        # The information is the working model's, so no integral is evaluated here.
        point = Evaluation(problem, theta, 1)
        return _log_volume(
            problem.space, np.nan_to_num(point.information()), mean_parameters(point)
        )


def obstacle(problem: Problem, theta: Array) -> str | None:
    """Say why a model has no restricted likelihood, judging at a valid (B, p) θ."""
    if (reason := kind_of(problem).restricted_obstacle(problem.family)) is not None:
        return f"{reason} {_INSTEAD}"
    with np.errstate(all="ignore"):
        point = Evaluation(approximated(problem.select(slice(1))), theta[:1], 1)
        slopes = [stack.slopes_times(stack.residual) for stack in point.stacks]
        shared = _moving(slopes, theta.shape[1]) & mean_parameters(point) & problem.space.free
    if shared.any():
        return (
            "REML needs a scale that does not depend on the parameters of the mean, and in "
            "this model it does, as it does with mu in a scale expression or with errors in "
            f"variables. {_INSTEAD}"
        )
    return None
