"""The stack for a Σ that is never written out, and is known by its products and traces."""

from functools import cached_property

import numpy as np

from .. import _stacks as st
from .._families import Family
from .._structures.forms import Form, Structure, by_unit, over_rows, unit_sums
from .._structures.jet import Slope, add_slopes, positions, submatrix
from .._typing import Array
from .elliptical_stack import EllipticalStack
from .problem import Block


class FormStack(EllipticalStack):
    """A block whose Σ is a `Form`. Its own arrays list the N rows of all units in turn.

    Attributes
    ----------
    w : ndarray
        (B, 1, N): Σ⁻¹(y - μ).
    X, solved_X : ndarray
        (B, k, N): the derivatives of μ, and Σ⁻¹ times them; from order 1 on.
    """

    def __init__(self, block: Block, family: Family, theta: Array, order: int) -> None:
        super().__init__(block, family, theta, order)
        form, residual = self.form, self._own_residual()
        # The solver compares likelihoods to their last digits, which Woodbury's identity
        # loses to cancellation. One step of refinement wins them back.
        w = form.solve(residual)
        w = self.w = w + form.solve(residual - form.times(w))
        self.u = np.abs(unit_sums((residual * w)[:, 0], self.n))
        if order:
            self._weigh()
            self.X, self.t = self._own_slopes(), Slope(form.at, form.traces)
            self.solved_X, self._moved = form.solve(self.X), form.slopes_times(w)[:, :, 0]
            by_mean = Slope(self.at, unit_sums(self.solved_X * residual, self.n))
            self.minus_half_du = add_slopes(
                [by_mean, Slope(form.at, unit_sums(self._moved * w, self.n) / 2)]
            )

    @cached_property
    def row_form(self) -> Form:
        """Σ on the block's rows, which the general operators use."""
        assert isinstance(self.block.scale, Structure)
        return self.block.scale.form(self.theta, self.order, self.mean.view(self._as_function))

    @cached_property
    def form(self) -> Form:
        """Σ on the rows of the stack's own arrays, which a subclass may rotate into fewer."""
        return self.row_form

    def _own_residual(self) -> Array:
        return self.laid_out(self.scaled(self.residual))[:, None]

    def _own_slopes(self) -> Array:
        return self.laid_out(self.mean_slope())

    def laid_out(self, vectors: Array) -> Array:
        """Put the units of (..., m, n) vectors end to end."""
        shape = self.block.rows.shape
        vectors = np.broadcast_to(vectors, vectors.shape[:-2] + shape)
        return vectors.swapaxes(-1, -2).reshape(*vectors.shape[:-2], self.block.rows.size)

    def _as_function(self, values: Array) -> Array:
        return self.laid_out(values)[..., None, :]

    def _stacked(self, vectors: Array) -> Array:
        return by_unit(vectors, self.n).swapaxes(-1, -2)

    def by_row(self, values: Array | float) -> Array:
        """Multiply a number or (B, n) array by the units' counts, and repeat it over their rows."""
        return over_rows(self.counted(values), self.w.shape[-1])

    def solve(self, vectors: Array) -> Array:
        return self.scaled(self._stacked(self.row_form.solve(self.laid_out(self.scaled(vectors)))))

    def _unscaled_column(self, vectors: Array) -> Array:
        return self.laid_out(self.unscaled(vectors))[:, None]

    def sigma_times(self, vectors: Array) -> Array:
        return self.unscaled(
            self._stacked(self.row_form.times(self._unscaled_column(vectors))[:, 0])
        )

    def slopes_times(self, vectors: Array) -> Slope:
        products = self.row_form.slopes_times(self._unscaled_column(vectors))[:, :, 0]
        return Slope(self.row_form.at, self.unscaled(self._stacked(products)))

    def colour(self, vectors: Array) -> Array:
        return self.unscaled(
            self._stacked(self.row_form.colour(self.laid_out(vectors)[:, None])[:, 0])
        )

    def solved_residual(self) -> Array:
        return self.scaled(self._stacked(self.w[:, 0]))

    def row_scales(self) -> Array:
        return self._stacked(self.row_form.variances[:, 0])

    def least_share(self) -> Array:
        return by_unit(self.form.innovations / self.form.variances, self.n).min(axis=(1, 3))

    def slope_sizes(self) -> Array:
        return unit_sums((self.X * self.solved_X).sum(axis=1), self.n) + st.trace(self.form.pairs)

    def _add_products(self, out: Array, left: Slope, right: Array, weights: Array) -> None:
        sums = (left.values * self.by_row(weights)) @ right.swapaxes(1, 2)
        out[submatrix(left.at, left.at)] += (sums + sums.swapaxes(1, 2)) / 2

    def _add_pairs(self, out: Array, weights: Array | float) -> None:
        at = self.form.at
        out[submatrix(at, at)] += (self.form.pairs * self.counted(weights)[:, None, None]).sum(3)

    def add_weighted_squares(self, normal: Array, right: Array) -> None:
        self._add_products(normal, Slope(self.at, self.X), self.solved_X, self.v)
        right[:, positions(self.at)] += (self.X * (self.w * self.by_row(self.v))).sum(axis=2)

    def log_determinant(self) -> Array:
        return self.form.log_determinant

    def release(self) -> None:
        super().release()
        del self._moved

    def _amplified_magnitude(self) -> Array:
        return unit_sums(self.laid_out(self.block.magnitude) / self.form.innovations[:, 0], self.n)

    def _add_own_information(self, K: Array) -> None:
        self._add_products(K, Slope(self.at, self.X), self.solved_X, self.moments.d)
        self._add_pairs(K, self.moments.c / 2)

    def _add_own_hessian(self, H: Array) -> None:
        form, moved = self.form, self._moved
        self._add_pairs(H, 0.5)
        b = add_slopes([Slope(self.at, self.X), Slope(form.at, moved)])
        solved = add_slopes([Slope(self.at, self.solved_X), Slope(form.at, form.solve(moved))])
        self._add_products(H, b, solved.values, -self.v)
        if form.curved:
            form.add_bends(self.w * self.by_row(self.v / 2), self.w, H)
            form.add_bend_traces(self.counted(-0.5), H)

    @cached_property
    def moved_X(self) -> Array:
        """The (B, k, j, N) products of each derivative of Σ with `solved_X`."""
        return self.form.slopes_times(self.solved_X)
