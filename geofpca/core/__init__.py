"""The numerics, on plain arrays, with time on [0, 1] and standardised values."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.intp]
