"""Recognising an expression as a function of one sum of variances, or of the ratio of two.

A total variance, its root, an intraclass correlation and a reliability can each be written in
many ways. So an expression is judged by its gradients at some valid points, and not by its form.
"""

import copy
import itertools
from typing import NamedTuple

import numpy as np

from ..._formula.expressions.derivatives import CompiledRule
from ..._formula.expressions.expression import Expression
from ..._formula.expressions.tree import Tree, leaves
from ..._inference.quantities import Smooth, Values
from ..._recipes.prepared import Prepared
from ..._structures.space import as_matrix, diagonal_of
from ..._typing import Array, Index

#: The number of random points at which the gradient is taken. Telling a rank of 1 or 2 from a
#: higher one needs at least three.
_PROBES = 8
#: A singular value, an eigenvalue or a sum below this share of the largest is rounding error.
_ROUNDING = 1e-9


def is_sum_of_variances(row: Array, matrices: list[Index]) -> bool:
    """Tell whether a combination of the entries of these matrices can never be negative."""
    if not row.any() or np.delete(row, [k for at in matrices for k in at]).any():
        return False
    for at in matrices:
        form = as_matrix(row[list(at)])
        form = (form + np.diag(np.diag(form))) / 2  # a covariance stands in the matrix twice
        sizes = np.sqrt(np.abs(np.diag(form)))
        if form[sizes == 0].any():
            return False
        sizes[sizes == 0] = 1
        if np.linalg.eigvalsh(form / np.outer(sizes, sizes))[0] < -_ROUNDING:
            return False
    return True


class _Formula:
    """A part of an expression's syntax tree, as a function of named values, with its gradient."""

    def __init__(self, expression: Expression, tree: Tree, names: list[str]) -> None:
        part = copy.copy(expression)
        part.tree, used = tree, leaves(tree, "name")
        self.at = [names.index(name) for name in used]
        self._rule = CompiledRule.of(part, tuple(used), ())

    def __call__(self, points: Array) -> Values:
        with np.errstate(all="ignore"):
            value, first, _ = self._rule([points[:, k, None, None] for k in self.at], [], 1)
        gradient = np.zeros(points.shape)
        for k, slope in zip(self.at, first, strict=True):
            gradient[:, k] = slope.ravel()
        return Values(value.ravel(), gradient)


class Sums(NamedTuple):
    """One or two sums of variances.

    Attributes
    ----------
    rows : ndarray
        (k, m) coefficients of the parts.
    points : ndarray
        (k, m) valid values of the parts, at each of which one sum is 1 and any other is 0.
    """

    rows: Array
    points: Array


class VarianceFunction:
    """An expression, seen as a function of its parts.

    The parts are the parameters, followed by each variance that the expression takes from a
    scale formula, such as ``exp(scale.Intercept)``.

    Attributes
    ----------
    sums : Sums or None
        The one sum that it depends on, or the two whose ratio it depends on. It is None for any
        other expression, and for a function of one part.
    is_correlation : bool
        Whether it is a covariance over the roots of two variances.
    """

    def __init__(self, expression: Expression, prepared: Prepared, params: Array) -> None:
        self._space, self._size = prepared.space, len(params)
        self._matrices = prepared.variance_matrices
        entries = {k for at in self._matrices for k in at}
        logs = {
            name
            for k, (name, role) in enumerate(zip(prepared.names, prepared.roles, strict=True))
            if role == "scale" and k not in entries
        }
        exponentials: dict[Tree, str] = {}
        tree = _with_exponentials_named(expression.tree, logs, exponentials)
        names = [*prepared.names, *exponentials.values()]
        self._exponentials = [_Formula(expression, each, prepared.names) for each in exponentials]
        self._matrices = self._matrices + [(k,) for k in range(self._size, len(names))]
        self._formula = _Formula(expression, tree, names)
        self.sums: Sums | None = None
        self.is_correlation = False
        used, fixed = self._formula.at, np.flatnonzero(~prepared.space.free)
        if len({*used} - {*fixed}) > 1 and {*used} <= {k for at in self._matrices for k in at}:
            self._recognise(self._parts(params[None])[0][0])

    def _parts(self, params: Array) -> tuple[Array, Array]:
        """Return the (M, m) parts at (M, p) parameters, and their (M, m, p) derivatives."""
        further = [formula(params) for formula in self._exponentials]
        identity = np.tile(np.eye(self._size), (len(params), 1, 1))
        return (
            np.column_stack([params, *(each.value for each in further)]),
            np.concatenate([identity, *(each.gradient[:, None] for each in further)], axis=1),
        )

    def _probes(self, parts: Array) -> Array:
        """Return valid values of the parts, of about the size of their estimates."""
        rng, points = np.random.default_rng(0), np.zeros((_PROBES, len(parts)))
        typical = np.median([parts[k] for k in self._variances if parts[k] > 0] or [1.0])
        for at in self._matrices:
            own = parts[diagonal_of(at)]
            roots = rng.normal(size=(_PROBES, len(own), 4 * len(own)))
            roots *= np.sqrt(np.where(own > 0, own, typical) / roots.shape[2])[:, None]
            rows, columns = np.tril_indices(len(own))
            points[:, at] = (roots @ roots.swapaxes(1, 2))[:, rows, columns]
        return points

    @property
    def _variances(self) -> list[int]:
        return [k for at in self._matrices for k in diagonal_of(at) if k in self._formula.at]

    def _recognise(self, parts: Array) -> None:
        points = self._probes(parts)
        values, gradients, _ = self._formula(points)
        if not (self._variances and np.isfinite(gradients).all() and gradients.any()):
            return
        terms = gradients * points
        # By Euler's theorem, these sums are 0 if the unit of the variances does not matter.
        is_ratio = (np.abs(terms.sum(axis=1)) <= _ROUNDING * np.abs(terms).sum(axis=1)).all()
        sizes = np.abs(gradients).max(axis=0)
        singular = np.linalg.svd(gradients[:, sizes > 0] / sizes[sizes > 0], compute_uv=False)
        rank = int((singular > _ROUNDING * singular[0]).sum())
        if rank == 1 + is_ratio:
            self.sums = self._spanning_sums(gradients, rank)
        elif is_ratio and len(self._formula.at) == 3 and len(self._variances) == 2:
            (covariance,) = {*self._formula.at} - {*self._variances}
            roots = np.sqrt(points[:, self._variances].prod(axis=1))
            self.is_correlation = bool(np.allclose(values * roots / points[:, covariance], 1))

    def _spanning_sums(self, gradients: Array, count: int) -> Sums | None:
        """Find sums of variances that span the gradients, each with a variance of its own."""
        sizes = np.abs(gradients).max(axis=0)
        sizes[sizes == 0] = 1
        scaled = gradients / sizes
        for own in map(list, itertools.combinations(self._variances, count)):
            rows, _, rank, _ = np.linalg.lstsq(scaled[:, own], scaled, _ROUNDING)
            rows = np.where(np.abs(rows) > _ROUNDING, rows, 0) * sizes / sizes[own, None]
            if rank == count and all(is_sum_of_variances(row, self._matrices) for row in rows):
                return Sums(rows, np.eye(len(sizes))[own])
        return None

    def quantities(self) -> Smooth:
        """Return the sums as functions of the working parameters."""
        assert self.sums is not None
        rows, space = self.sums.rows, self._space

        def function(params: Array, which: Array) -> Values:
            parts, slopes = self._parts(np.where(space.is_shape, 0, params))  # a df can be infinite
            return Values((parts * rows[which]).sum(axis=1), (rows[which, None] @ slopes)[:, 0])

        uses = rows[:, : self._size] != 0
        for formula, own in zip(self._exponentials, rows[:, self._size :].T, strict=True):
            uses[np.ix_(own != 0, formula.at)] = True
        return Smooth.of_reported(space, function, uses, ["sum"] * len(rows))

    def at(self, sums: Array) -> tuple[Array, Array]:
        """Return the expression at (M, k) values of the sums, and its derivatives in those."""
        assert self.sums is not None
        value, gradient, _ = self._formula(sums @ self.sums.points)
        return value, gradient[:, self.sums.points.argmax(axis=1)]


def _with_exponentials_named(tree: Tree, logs: set[str], found: dict[Tree, str]) -> Tree:
    """Put a name in place of each exponential of the `logs` alone, and list them in `found`."""
    if tree[0] == "exp" and set() < {*leaves(tree, "name")} <= logs:
        return ("name", found.setdefault(tree, f"(variance {len(found)})"))
    return tuple(
        _with_exponentials_named(x, logs, found) if isinstance(x, tuple) else x for x in tree
    )
