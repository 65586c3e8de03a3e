"""A mean that was written as an expression, with the rows of all blocks side by side.

The engine needs only a mean's values and derivatives. The searches that use its form (for
the starts of a named curve, or for its corners) read it from the blocks here, so they serve
every kind of model, and every member of a batch has its own data.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._engine.problem import PADDING, Problem
from ..._structures.jet import positions
from ..._structures.row_functions import Composite, Linear, Parameter, Stacked, WrittenRule
from ..._typing import Array, Index


class _Piece(NamedTuple):
    rule: WrittenRule
    mean: Composite
    y: Array
    rows: Array


def _pieces(problem: Problem) -> Iterator[_Piece]:
    for block in problem.blocks:
        several = isinstance(block.mean, Stacked)
        means = block.mean.entries if isinstance(block.mean, Stacked) else (block.mean,)
        for j, mean in enumerate(means):
            if isinstance(mean, Composite) and isinstance(mean.rule, WrittenRule):
                own = slice(j, j + 1) if several else slice(None)
                if all(isinstance(each, Parameter | Linear) for each in mean.inputs):
                    yield _Piece(mean.rule, mean, block.y[:, own], block.rows[own])


def written_rules(problem: Problem) -> list[WrittenRule]:
    """Return the expressions of a problem's means, without gathering their data."""
    return list({id(piece.rule): piece.rule for piece in _pieces(problem)}.values())


def positions_of_inputs(problem: Problem, rule: WrittenRule) -> list[Index]:
    """Return the positions of the parameters behind each input of one of the `written_rules`."""
    mean = next(piece.mean for piece in _pieces(problem) if piece.rule is rule)
    return [each.at for each in mean.inputs if isinstance(each, Parameter | Linear)]


def _side_by_side(pieces: Sequence[_Piece], arrays: Sequence[Array]) -> Array:
    """Join one (..., m, n) array for each piece into (..., N), without the padding."""
    lead = tuple(map(max, zip(*(array.shape[:-2] for array in arrays), strict=True)))
    flat = []
    for piece, array in zip(pieces, arrays, strict=True):
        whole = np.empty(lead + piece.rows.shape)
        whole[...] = array
        flat.append(whole[..., piece.rows != PADDING])
    return np.concatenate(flat, axis=-1)


@dataclass
class WrittenMean:
    """One expression with its data.

    Attributes
    ----------
    at : list of tuple of int
        The positions of the parameters of each input.
    designs : list
        The (B, k, N) design of each input; None for a single number.
    columns, y : ndarray
        (B, 1, N).
    """

    rule: WrittenRule
    at: list[Index]
    designs: list[Array | None]
    columns: list[Array]
    y: Array

    @classmethod
    def of(cls, problem: Problem, rule: WrittenRule) -> "WrittenMean":
        """Gather the rows whose mean is one of the `written_rules`."""
        pieces = [piece for piece in _pieces(problem) if piece.rule is rule]
        designs: list[Array | None] = []
        for alike in zip(*(piece.mean.inputs for piece in pieces), strict=True):
            linear = [each for each in alike if isinstance(each, Linear)]
            designs.append(_side_by_side(pieces, [x.design for x in linear]) if linear else None)
        columns = zip(*(piece.mean.columns for piece in pieces), strict=True)
        joined = [_side_by_side(pieces, alike)[:, None] for alike in columns]
        y = _side_by_side(pieces, [piece.y for piece in pieces])[:, None]
        return cls(rule, positions_of_inputs(problem, rule), designs, joined, y)

    def inputs(self, theta: Array) -> list[Array]:
        """Return each input at a (B, p) array, as (B, 1, N) or (B, 1, 1)."""
        values = (theta[:, None, positions(at)] for at in self.at)
        return [x if a is None else x @ a for x, a in zip(values, self.designs, strict=True)]

    def coefficients(self, k: int, values: Array) -> Array:
        """Return the (B, C, len(at)) parameters that bring input k nearest to (B, C, N) values."""
        design = self.designs[k]
        if design is None:
            return values if values.shape[2] == 1 else np.median(values, axis=2, keepdims=True)
        projection = np.linalg.pinv(design)
        return values @ (
            projection.sum(axis=1, keepdims=True) if values.shape[2] == 1 else projection
        )
