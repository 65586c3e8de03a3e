"""Units whose random effects enter a curve, by the method of Lindstrom and Bates (1990).

About a unit's most likely effects b̂, its curve f is replaced by a plane:

    y ≈ f(β̂, b̂) + X(β - β̂) + Z(b - b̂) + error

That is a linear mixed model, which the engine evaluates like any other. A `CurveBlock` is
linearised afresh at each θ, so its likelihood, information and bias are functions of θ
alone. Its score, however, takes X and Z as fixed, and is not the gradient of that
likelihood: the estimate is the θ that solves the linear model made at θ itself.

Where the effects enter linearly, nothing is approximated: Σ is Z(θ)DZ(θ)' + R.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .. import _stacks as st
from .._families import Family, Normal
from .._structures.effects.curve_scales import CurveScale
from .._structures.effects.random_inputs import Tangent
from .._structures.jet import Jet, chain, positions
from .._typing import Array
from .elliptical import EllipticalKind, elliptical_stack
from .modes import Curves, modes
from .pieces import PieceStack
from .problem import Block, Problem
from .traces import FormStack


@dataclass(kw_only=True)
class CurveBlock(Block):
    """Units with curves of their own.

    If it is `exact`, `mean` and `scale` are the whole model, as in any block. Otherwise `mean` is
    the population's curve, and `form` makes a new Σ at each linearisation. `scale` is then only an
    example of such a Σ, which shows its structure.
    """

    curves: Curves
    form: CurveScale
    exact: bool


def linear_model(block: CurveBlock, theta: Array, b: Array) -> Block:
    """Return the linear mixed model at (B, p) θ and (B, c, n) effects."""
    curves, shape = block.curves, block.rows.shape
    curve, effects = curves.curve, curves.effects
    inputs = [function.jet(theta, 1) for function in curve.inputs]
    moved = effects.added([jet.value for jet in inputs], b)
    fitted, first, _ = curve.rule(moved, curve.columns, 1)
    at, X = chain(inputs, fitted, first, {}).slope
    Z = effects.design(first)
    centre = fitted - (Z * b[:, :, None]).sum(axis=1)
    mean = Tangent(
        at, theta[:, positions(at)].copy(), centre, np.broadcast_to(X, X.shape[:2] + shape)
    )
    scale = block.form.around(effects, Z, fitted)
    return Block(
        block.y,
        mean,
        scale,
        block.q,
        block.rows,
        block.units,
        block.multiplier,
        block.offset,
        block.counts,
    )


def is_linearised(problem: Problem) -> bool:
    """Tell whether a problem's likelihood is an approximation, made afresh at each θ."""
    return any(isinstance(block, CurveBlock) and not block.exact for block in problem.blocks)


def frozen(problem: Problem, theta: Array) -> Problem:
    """Return the linear mixed model that stands for a problem at a (B, p) θ.

    A problem that needs no approximation is returned as it is.
    """
    if not is_linearised(problem):
        return problem
    with np.errstate(all="ignore"):
        return refrozen(problem, theta, None)[0]


def refrozen(
    problem: Problem, theta: Array, near: tuple[Array, ...] | None
) -> tuple[Problem, tuple[Array, ...]]:
    """Return the model of `frozen` and each block's b̂, which is sought from `near` if given."""
    blocks, effects = [], []
    for k, block in enumerate(problem.blocks):
        assert isinstance(block, CurveBlock)
        effects.append(modes(block.curves, block.y, theta, None if near is None else near[k]))
        blocks.append(linear_model(block, theta, effects[-1]))
    return replace(problem, blocks=tuple(blocks)), tuple(effects)


def approximated(problem: Problem) -> Problem:
    """Return the problem in which even effects that enter linearly have a fixed Z.

    The likelihood is the same, but Σ no longer moves with the mean, as REML requires.
    """
    if not any(isinstance(block, CurveBlock) for block in problem.blocks):
        return problem
    return replace(problem, blocks=tuple(replace(block, exact=False) for block in problem.blocks))  # type: ignore[call-arg]


def _coloured(curves: Curves, theta: Array, fitted: Array, noise: Array) -> Array:
    """Turn (count, m, n) errors of unit scale into ones of scale R."""
    W = curves.whitener(theta, fitted)
    if W.ndim == 3:
        return noise / np.where(curves.real > 0, W, np.inf)
    R = curves.errors.jet(theta, 0, Jet.constant(fitted)).value
    return st.apply(R, st.apply(st.transpose(W), noise))


def _stretches(
    block: CurveBlock,
    family: Family,
    theta: Array,
    b: Array,
    noise: Array,
    rng: np.random.Generator,
) -> Array:
    """Return the (count, n) factors that turn a unit's normal draws into the family's.

    A normal mixture gives the effects and the errors one law of dimension q + c. Other
    families say only what law the q responses have, so each unit is stretched until its
    distance, in the model linearised at b = 0, has the same rank in that law.
    """
    curves = block.curves
    if family.closed_under_marginals:
        extra = b.shape[1]
        u = family.sample_distance(block.q + extra, b[:, 0].shape, rng)
        return np.sqrt(u / (st.dot(b, b) + st.dot(noise, noise)))
    fitted, first, _ = curves.curve.rule(curves.inputs(theta), curves.curve.columns, 1)
    effects = st.mix(curves.effects.root(theta), b)
    residuals = (curves.effects.design(first) * effects[:, :, None]).sum(axis=1)
    residuals = residuals + _coloured(curves, theta, fitted, noise)
    linear = linear_model(block, theta, np.zeros((len(theta), *b.shape[1:])))
    u = elliptical_stack(replace(linear, y=fitted + residuals), Normal(), theta, 0).u
    return np.sqrt(family.distance_isf(special.chdtrc(block.q, u), block.q) / u)


class CurveKind(EllipticalKind[CurveBlock]):
    """Units that are elliptical once their curves are linearised."""

    def evaluate(
        self, block: CurveBlock, family: Family, theta: Array, order: int
    ) -> PieceStack | FormStack:
        if block.exact:
            return elliptical_stack(block, family, theta, order)
        linear = linear_model(block, theta, modes(block.curves, block.y, theta))
        return elliptical_stack(linear, family, theta, order)

    def redrawn(
        self, block: CurveBlock, family: Family, theta: Array, count: int, rng: np.random.Generator
    ) -> Block:
        """Draw each unit's effects, and then errors about its own curve, with no approximation."""
        if block.exact:
            return super().redrawn(block, family, theta, count, rng)
        curves, L = block.curves, block.curves.effects.root(theta)
        b = rng.standard_normal((count, L.shape[1], len(block.units)))
        noise = rng.standard_normal((count, *block.rows.shape)) * curves.real
        stretches = _stretches(block, family, theta, b, noise, rng)[:, None]
        fitted = curves.values(theta, st.mix(L, b * stretches))
        return replace(block, y=fitted + _coloured(curves, theta, fitted, noise * stretches))
