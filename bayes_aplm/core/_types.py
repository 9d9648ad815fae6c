"""Array aliases."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Tensor: TypeAlias = Any
"""A PyTensor variable, or a NumPy array where the same code serves both."""

DURATION_UNIT = "days"
"""The unit in which a column of durations is held as numbers."""
