"""Type aliases shared by every part."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: Booleans from a reduction, which NumPy's stubs cannot tell from a single one.
Mask: TypeAlias = Any
#: Positions in the parameter vector.
Index: TypeAlias = tuple[int, ...]
#: The dimension of the units: one number, or one for each unit.
Dimension: TypeAlias = int | Array
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

EPS = float(np.finfo(float).eps)
