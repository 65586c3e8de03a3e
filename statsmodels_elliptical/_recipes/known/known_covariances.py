"""The `known_cov` option: a known covariance matrix of the rows.

Its diagonal becomes a column of known variances. The other entries are kept by the
position of their rows in the user's data, and a second column carries each row's
position, so that they stay aligned whichever rows are dropped or chosen later.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._formula.data.table import Source, Table
from ..._typing import Array
from ..recipe import check_memory

#: The hidden column that holds each row's known variance.
DIAGONAL = "(known_cov)"
#: The hidden column that holds each row's place in the known covariance matrix.
POSITION = "(known_cov row)"
#: Entries may differ from their mirror images, and an eigenvalue may fall below 0, by this
#: much on the scale of correlations. That allows for a matrix kept in single precision.
_SINGLE_ROUNDING = 1e-6


def _square(block: Any) -> tuple[Any, pd.Index | None]:
    """Return a block as numbers, with the labels of its rows if it has any."""
    labels = None
    if isinstance(block, pd.DataFrame):
        labels = block.index
        if labels.is_unique and not block.columns.equals(labels) and set(block) == set(labels):
            block = block.loc[:, labels]
    try:
        return block if sparse.issparse(block) else np.asarray(block, dtype=float), labels
    except (TypeError, ValueError):
        raise ValueError(
            "known_cov must be a matrix of numbers, dense or sparse, or a list of its diagonal "
            "blocks. For a column of variances, use known_var."
        ) from None


def _joined_labels(source: Source, labels: list[pd.Index | None]) -> pd.Index | None:
    """Return the labels of all rows of the blocks; None if they do not name rows of the data."""
    given = [each for each in labels if each is not None]
    if not given:
        return None
    joined, index = given[0].append(given[1:]), source.frame.index
    # Blocks that all use the same few labels name their outcomes, or count from 0.
    if len(given) > 1 and not joined.is_unique:
        widest = max(given, key=len)
        if joined.isin(widest).all() or (
            index.is_unique and len(joined.unique()) <= len(index) / 2
        ):
            return None
    if len(given) < len(labels):
        if joined.isin(index).all() and not given[0].equals(pd.RangeIndex(len(given[0]))):
            raise ValueError(
                "Some blocks of known_cov have an index and some have none. Give each the index "
                "of its rows, or pass arrays in the order of the rows."
            )
        return None
    return joined


def _as_sparse(source: Source, matrix: Any) -> sparse.csr_array:
    """Return the matrix in the order of the data's rows."""
    listed = isinstance(matrix, list | tuple) and any(np.ndim(block) == 2 for block in matrix)
    blocks, labels = zip(*map(_square, matrix if listed else [matrix]), strict=True)
    counts = [each.nnz if sparse.issparse(each) else np.count_nonzero(each) for each in blocks]
    remedy = "Set the covariances between independent groups in known_cov to exactly 0."
    # Even the simplest model has a mean and a variance.
    check_memory(np.sqrt(np.sum(counts, keepdims=True)), parameters=2, remedy=remedy)
    whole = blocks[0]
    if listed:
        matrices = (block if sparse.issparse(block) else np.atleast_2d(block) for block in blocks)
        whole = sparse.block_diag([sparse.coo_array(each) for each in matrices])
    size, index = len(source.frame), _joined_labels(source, list(labels))
    square = whole.ndim == 2 and whole.shape[0] == whole.shape[1]
    if square and index is not None and (at := source.places("known_cov", index)) is not None:
        whole = sparse.csr_array(whole)[at][:, at]
    if whole.shape != (size, size):
        raise ValueError(
            f"known_cov must have a row and a column for each of the {size} rows of the "
            f"data, even those that are left out of the fit, but has shape {whole.shape}."
            + (" For a column of variances, use known_var." if len(whole.shape) == 1 else "")
        )
    return sparse.csr_array(whole, dtype=float)


def read(source: Source, matrix: Any) -> dict[str, Array] | None:
    """Add the matrix's two columns to the source, and return its other entries, if any."""
    whole = _as_sparse(source, matrix).tocoo()
    source.extras[DIAGONAL] = source.aligned("known_cov", whole.diagonal())
    kept = (whole.row != whole.col) & (whole.data != 0)
    if not kept.any():
        return None
    source.extras[POSITION] = source.aligned("known_cov", np.arange(whole.shape[0]))
    return {"rows": whole.row[kept], "columns": whole.col[kept], "values": whole.data[kept]}


class KnownCovariances:
    """The entries off the diagonal, on the rows of one table."""

    def __init__(self, entries: dict[str, Array], table: Table) -> None:
        self.table, places = table, table.columns[POSITION]
        size = int(max(places.max(), entries["rows"].max(), entries["columns"].max())) + 1
        whole = sparse.csr_array(
            (entries["values"], (entries["rows"], entries["columns"])), shape=(size, size)
        )
        self.matrix = whole[places][:, places]

    def blocks(self, rows: Array) -> Array:
        """Return the (q, q, n) entries among these (q, n) rows."""
        size, count = rows.shape
        flat = rows.ravel()
        part = self.matrix[flat][:, flat].tocoo()
        blocks = np.zeros((size, size, count))
        blocks[part.row // count, part.col // count, part.row % count] = part.data
        return blocks

    def _pair(self, entries: sparse.coo_array, bad: Array) -> str:
        first = np.argmax(bad)
        return f"{self.table.row(entries.row[first])} and {self.table.row(entries.col[first])}"

    def check(self, variances: Array, units: Array) -> None:
        """Refuse what is no covariance matrix, or one that joins two independent units."""
        entries, deviations = self.matrix.tocoo(), np.sqrt(variances)
        if (bad := ~np.isfinite(entries.data)).any():
            raise ValueError(
                f"known_cov has no finite covariance for {self._pair(entries, bad)}. "
                "Give one, or leave one of these rows out with subset=."
            )
        gaps = (self.matrix - self.matrix.T).tocoo()
        allowed = _SINGLE_ROUNDING * deviations[gaps.row] * deviations[gaps.col]
        if (bad := np.abs(gaps.data) > allowed).any():
            raise ValueError(
                f"known_cov must be symmetric, but its two entries for {self._pair(gaps, bad)} "
                f"differ by {abs(gaps.data[np.argmax(bad)]):g}."
            )
        if (bad := units[entries.row] != units[entries.col]).any():
            raise ValueError(
                f"known_cov has a covariance between {self._pair(entries, bad)}, which belong "
                "to different independent units. Check that its rows are in the order of the "
                "data, and put correlated rows in one group with a random term such as "
                "(1 | study), or with groups= and re_formula='0'."
            )
        self._check_semidefinite(deviations)

    def _check_semidefinite(self, deviations: Array) -> None:
        sets = connected_components(self.matrix, directed=False)[1]
        order, sizes = np.argsort(sets, kind="stable"), np.bincount(sets)
        for size in np.unique(sizes[sizes > 1]):
            rows = order[sizes[sets[order]] == size].reshape(-1, size).T
            products = deviations[rows][:, None] * deviations[rows]
            blocks = self.blocks(rows)
            # Any covariance with a row of no variance is impossible, as a correlation of 2 is.
            correlations = np.divide(blocks, products, out=2 * np.sign(blocks), where=products > 0)
            lowest = np.linalg.eigvalsh(correlations.T + np.eye(size))[:, 0]
            if (bad := lowest < -_SINGLE_ROUNDING).any():
                raise ValueError(
                    f"known_cov must be positive semidefinite, but its block of {size} rows that "
                    f"begins at {self.table.row(rows[0, np.argmax(bad)])} is not: the "
                    "covariances are too large for the variances. Check that the diagonal "
                    "holds variances, and that no entry was rounded too far."
                )
