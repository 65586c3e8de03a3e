"""The object by which statsmodels labels a result's arrays, for data that came with labels."""

from functools import cached_property, lru_cache
from typing import Any

import pandas as pd
from statsmodels.base.data import PandasData

from .._typing import Array


@lru_cache(maxsize=256)
def _index(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)


class LabelledData(PandasData):
    """`PandasData` that makes pandas objects late and once, since they cost a small fit a tenth."""

    def __init__(self, endog: Array, index: pd.Index | None) -> None:
        super().__init__(endog, hasconst=False)
        self._values, self._index = endog, index
        del self.orig_endog

    @cached_property
    def orig_endog(self) -> pd.DataFrame | None:
        """The responses, with the labels of their rows."""
        return pd.DataFrame(self._values, self._index, copy=False)

    def attach_columns(self, result: Array) -> Any:
        """Label a vector, or the rows of a matrix, by the parameters."""
        kind = pd.Series if result.ndim <= 1 else pd.DataFrame
        # A view, so that naming one result's index does not name them all.
        return kind(result, _index(tuple(self.param_names)).view())
