"""The list of a model's parameters: names, roles, ranges and starting values."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from .._errors import INPUT_ROUNDING, suggestion
from .._families import Family, ShapedFamily
from .._formula.linear.basis import Basis
from .._formula.linear.design import Design
from .._structures.guesses import Guesses, ScaleGuess
from .._structures.scales import symmetric_basis, triangle
from .._structures.space import Scan, Space, diagonal_of
from .._typing import Array, Index

#: The multiples of its start at which an unbounded parameter of the scale is tried. Of 200 trial
#: meta-analyses, 2 end at a lower maximum without them, and half or twice as many points find the
#: same maxima.
_SCAN_MULTIPLES = np.geomspace(1e-3, 100, 20)
#: The share of the residual variance at which the random effects start, all together; σ² starts at
#: the rest. On 40 trial fits, 0.1 or 0.9 finds the same maxima, and changes the work by 6% at most.
EFFECTS_SHARE = 0.5


def start_value(name: str, value: Any) -> float:
    """Return a starting value as a float, refusing anything else."""
    try:
        if not isinstance(value, str) and np.ndim(value) == 0 and np.isfinite(float(value)):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"The start for {name!r} must be a finite number or None, not {value!r}.")


class Layout:
    """Parameters, added block by block in the order in which they are reported.

    Attributes
    ----------
    names : list of str
    blocks : list of str
        The role of each: "mean", "latent", "random", "scale", "correlation", "shape".
    kinds : list of str
        The range of each: "free", "positive", "correlation" or "proportion".
    terms : dict
        The positions that belong to each term of a formula, for joint tests.
    """

    def __init__(self) -> None:
        self.names: list[str] = []
        self.blocks: list[str] = []
        self.kinds: list[str] = []
        self.terms: dict[str, Index] = {}
        self.lower: list[float] = []
        self.upper: list[float] = []
        #: The starts that are known beforehand; NaN for the rest.
        self.given: list[float] = []
        #: The positions of the parameters in which the mean is jointly linear.
        self.linear: list[int] = []
        #: The positions of parameters that, all multiplied by a number, multiply Σ by it.
        self.multipliers: list[int] = []
        self.scales: list[ScaleGuess] = []
        #: For each nonlinear parameter: its positions, how far each moves when the parameter rises
        #: by 1, and whether its start is to be searched for.
        self.nonlinear: list[tuple[Index, Array, bool]] = []
        #: The values of the parameters that the user holds, by position.
        self.fixed: dict[int, float] = {}
        #: Positions, with (C, len(at)) working values along a line that may hold several maxima.
        self.further_starts: list[tuple[Index, Array]] = []
        #: Positions, with the weights of a sum of them that may not exceed 1.
        self.inequalities: list[tuple[Index, Array]] = []
        #: Whether a known variance is added to the scale, so that the rest of it can vanish.
        self.has_known_variance = False
        #: The positions of the entries of each scale matrix.
        self._triangles: list[Index] = []
        #: The positions of the entries of each scale matrix that the solver keeps semidefinite.
        self._matrices: list[Index] = []
        self._bases: list[tuple[Index, Array, Array]] = []

    def add(
        self,
        names: Sequence[str],
        block: str,
        kind: str = "free",
        bounds: tuple[float, float] = (-np.inf, np.inf),
        start: float = np.nan,
    ) -> Index:
        """Add parameters that are alike, and return their positions."""
        first = len(self.names)
        for name in names:
            if name in self.names:
                raise ValueError(
                    f"Two parameters are called {name!r}. Rename a column or a "
                    "parameter, or remove the repeated term."
                )
            self.names.append(name)
        count = len(names)
        self.blocks += [block] * count
        self.kinds += [kind] * count
        self.lower += [bounds[0]] * count
        self.upper += [bounds[1]] * count
        self.given += [start] * count
        return tuple(range(first, first + count))

    def add_design(
        self, design: Design, prefix: str, block: str, rotated: Sequence[int] | None = None
    ) -> Index:
        """Add a design's coefficients; its basis covers the columns `rotated`, or all."""
        at = self.add([prefix + name for name in design.names], block)
        covered = at if rotated is None else tuple(at[k] for k in rotated)
        self.add_basis(covered, design.basis.matrix, design.basis.inverse)
        for term, columns in design.info.term_name_slices.items():
            if at[columns]:
                self.terms[prefix + term] = at[columns]
        return at

    def add_basis(self, at: Index, matrix: Array, inverse: Array) -> None:
        """Say that the parameters `at` are reported as `matrix` times their working values."""
        self._bases.append((at, matrix, inverse))

    def add_variance(
        self, name: str, block: str, share: float = 1.0, response: int = 0, reach: float = 1.0
    ) -> int:
        """Add a variance that starts at a share of a response's residual variance."""
        at = self.add([name], block, "positive", (0.0, np.inf))
        self.scales.append(ScaleGuess(at, np.full((1, 1), share), response, reach=reach))
        return at[0]

    def add_matrix(
        self,
        prefix: str,
        labels: Sequence[str],
        block: str,
        responses: Sequence[int],
        share: float = 1.0,
        basis: Basis | None = None,
        semidefinite: bool = True,
    ) -> Index:
        """Add the upper triangle of a scale matrix, which starts diagonal.

        With a `basis`, the working matrix belongs to the design in that basis. Without
        `semidefinite`, the likelihood itself keeps the matrix away from singularity.
        """
        pairs, first = triangle(len(labels)), len(self.names)
        for i, j in pairs:
            name = f"{prefix}Sigma[{labels[i]},{labels[j]}]"
            if i == j:
                self.add_variance(name, block, share, responses[i])
            else:
                position = self.add([name], block)
                self.scales.append(ScaleGuess(position, np.zeros((1, 1))))
        at = tuple(range(first, len(self.names)))
        if len(labels) > 1:
            self.lower[first:] = [-np.inf] * len(at)
            self._triangles.append(at)
            if semidefinite:
                self._matrices.append(at)
        if basis is not None:
            down, across = np.array(pairs).T
            unit = symmetric_basis(len(labels))
            maps = ((T @ unit @ T.T)[:, down, across].T for T in (basis.matrix, basis.inverse))
            self.add_basis(at, *maps)
        return at

    def add_shape(self, family: Family) -> None:
        """Add the family's shape, if it is to be estimated."""
        if isinstance(family, ShapedFamily) and family.estimates_shape:
            self.add([family.shape_name], "shape", "positive", family.eta_bounds, family.eta_start)

    def _own_coordinate(self, keyword: str, name: str) -> int:
        if name not in self.names:
            raise ValueError(
                f"{keyword} names {name!r}, which the model does not use. "
                f"{suggestion(name, self.names)}"
            )
        position = self.names.index(name)
        if any(position in at for at, _, _ in self._bases):
            raise ValueError(
                f"{keyword} cannot name {name!r}, which belongs to a linear formula. "
                "Its start is found automatically, or from fit(start_params=...)."
            )
        return position

    def set_starts(self, start: Mapping[str, Any]) -> None:
        """Take over starts for parameters that no expression names, such as sigma2."""
        for name, value in start.items():
            position = self._own_coordinate("start", name)
            if value is not None:
                value = start_value(name, value)
                flip = self.blocks[position] == "shape" and value != 0
                self.given[position] = 1 / value if flip else value

    def set_bounds(self, bounds: Mapping[str, Any]) -> None:
        """Take over a user's (lower, upper) pairs, in which None means no bound."""
        for name, pair in bounds.items():
            position = self._own_coordinate("bounds", name)
            if np.shape(pair) != (2,) or self.blocks[position] == "shape":
                raise ValueError(
                    f"bounds for {name!r} must be (lower, upper), and not for a shape."
                )
            lower = -np.inf if pair[0] is None else float(pair[0])
            upper = np.inf if pair[1] is None else float(pair[1])
            sought = any(position in at for at, _, searched in self.nonlinear if searched)
            start = np.nan if sought else self.given[position]
            if not lower < upper or start < lower or start > upper:
                raise ValueError(
                    f"The bounds {tuple(pair)} for {name!r} must be in order and hold its start."
                )
            self.lower[position], self.upper[position] = lower, upper
            self.kinds[position] = "positive" if lower == 0 else "free"
            if position in self.linear:
                self.linear.remove(position)
                if np.isnan(start):  # least squares would ignore the bounds, so it is sought
                    self.given[position] = 0.0
                    self.nonlinear.append(((position,), np.ones(1), True))
            if position in self.multipliers:
                self.multipliers.clear()

    def set_fixed(self, fixed: Mapping[str, Any]) -> None:
        """Hold reported parameters at a user's values; call it after `set_bounds`."""
        for name, value in fixed.items():
            if name not in self.names:
                raise ValueError(
                    f"fixed names {name!r}, which is not a parameter of the model. "
                    f"{suggestion(name, self.names)}"
                )
            position = self.names.index(name)
            self.fixed[position] = self._checked(position, value)
            self._start_at(position, self.fixed[position])
        if fixed:
            for at in self._triangles:
                self._check_held_matrix(at)
            if len(self.fixed) == len(self.names):
                raise ValueError(
                    "fixed holds every parameter, which leaves nothing to estimate. For the "
                    "likelihood at given values, use the model's loglike()."
                )

    def _checked(self, position: int, value: Any) -> float:
        """Return a value to hold a parameter at, refusing one outside its range."""
        name, lower, upper = self.names[position], self.lower[position], self.upper[position]
        if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
            raise ValueError(
                f"The value of {name!r} in fixed must be a finite number, not {value!r}."
            )
        if self.blocks[position] == "shape":  # its bounds are those of its reciprocal
            lower, upper = 1 / upper, (1 / lower if lower else np.inf)
        elif self.kinds[position] == "positive":
            lower = max(lower, 0.0)
        if not lower <= float(value) <= upper:
            raise ValueError(
                f"fixed holds {name!r} at {value}, which is outside its range, from "
                f"{lower:.6g} to {upper:.6g}."
            )
        return float(value)

    def _start_at(self, position: int, value: float) -> None:
        """Start a held parameter at its value, and leave it out of the search for starts."""
        if position in self.multipliers:
            self.multipliers = []
        # Some parameters are left to the solver, which must move other starts along with them: a
        # combination of working coordinates, an entry of a matrix, and a correlation.
        together = [*self._triangles, *(at for at, _, _ in self._bases)]
        if self.blocks[position] == "correlation" or any(position in at for at in together):
            return
        self.given[position] = 1 / value if self.blocks[position] == "shape" else value
        self.linear = [k for k in self.linear if k != position]
        self.nonlinear = [entry for entry in self.nonlinear if entry[0] != (position,)]
        self.scales = [guess for guess in self.scales if guess.at != (position,)]

    def _check_held_matrix(self, at: Index) -> None:
        """Hold at 0 the covariances of a variance that is held at 0; refuse impossible ones."""
        variances = diagonal_of(at)
        for position, (i, j) in zip(at, triangle(len(variances)), strict=True):
            first, second = (self.fixed.get(variances[k], np.inf) for k in (i, j))
            if min(first, second) == 0:
                self.fixed.setdefault(position, 0.0)
            most = np.sqrt(first * second) if min(first, second) else 0.0
            if i != j and abs(self.fixed.get(position, 0.0)) > most * (1 + INPUT_ROUNDING):
                raise ValueError(
                    f"fixed holds {self.names[position]!r} at {self.fixed[position]}, but the "
                    f"variances that it holds allow a covariance of at most {most:.6g} in size."
                )

    def variance_matrices(self) -> list[Index]:
        """Return the positions of each scale matrix, and of each variance that is in none."""
        inside = {position for at in self._triangles for position in at}
        return self._triangles + [
            (k,)
            for k, (block, kind) in enumerate(zip(self.blocks, self.kinds, strict=True))
            if block in ("latent", "random", "scale") and kind == "positive" and k not in inside
        ]

    def _variances(self) -> tuple[Index, ...]:
        """Return the positions of each variance that can vanish."""
        inside = {position for at in self._matrices for position in at}
        single = [
            (k,)
            for k, (block, kind) in enumerate(zip(self.blocks, self.kinds, strict=True))
            if block in ("latent", "random", "scale")
            and (self.lower[k] >= 0 or (k in inside and kind == "positive"))
        ]
        formulas = [guess.at for guess in self.scales if guess.at[:1] not in single]
        formulas = [
            at for at in formulas if self.has_known_variance and self.blocks[at[0]] == "scale"
        ]
        return (*single, *formulas)

    def _unbounded_line(self) -> list[tuple[Index, Array]]:
        """Return multiples of its start for a lone, unbounded parameter of a scale expression.

        It may stand for a variance that can vanish, as t does in ``t^2 + v``.
        """
        own = [k for k, block in enumerate(self.blocks) if block == "scale" and k not in self.fixed]
        if len(own) != 1 or self.lower[own[0]] >= 0 or not self.given[own[0]] > 0:
            return []
        return [((own[0],), self.given[own[0]] * _SCAN_MULTIPLES[:, None])]

    def space(self) -> Space:
        """Return the parameter space."""
        basis, inverse = np.eye(len(self.names)), np.eye(len(self.names))
        for at, matrix, back in self._bases:
            block = np.ix_(at, at)
            basis[block], inverse[block] = matrix, back
        lower, upper = np.array([[self.lower], [self.upper]], dtype=float)
        shaped = self.blocks[-1] == "shape"
        space = Space(lower, upper, tuple(self._matrices), basis[None], inverse[None], shaped)
        lines = self.further_starts + self._unbounded_line()
        space.scans = tuple(Scan(at, np.array([rows], float)) for at, rows in lines)
        if self.inequalities:
            eye = np.eye(len(self.names))
            space.inequalities = np.array(
                [[weights @ eye[list(at)] for at, weights in self.inequalities]]
            )
        space.variances = self._variances()
        return space.fixing(self.fixed)

    def guesses(self, data: Sequence[Array]) -> Guesses:
        """Return the recipe for starting values; a search looks among the values of `data`."""
        directions = np.zeros((1, len(self.nonlinear), len(self.names)))
        for k, (at, shares, _) in enumerate(self.nonlinear):
            directions[0, k, at] = shares
        searched = tuple(k for k, entry in enumerate(self.nonlinear) if entry[2])
        return Guesses(
            np.array([self.given]),
            tuple(sorted(self.linear)),
            tuple(self.scales),
            tuple(self.multipliers),
            directions,
            searched,
            np.array([data if searched else []], dtype=float),
        )
