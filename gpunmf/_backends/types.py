"""Names for the kinds of array.

CuPy ships no types and mirrors NumPy, so the checker sees every backend's arrays as NumPy's.
Code above the backends keeps to the array API, which the tests enforce with array-api-strict.
"""

from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Namespace: TypeAlias = ModuleType
"""The array API functions of a backend."""
Array: TypeAlias = NDArray[Any]
"""Of any shape, on the backend."""
Matrix: TypeAlias = np.ndarray[tuple[int, int], np.dtype[Any]]
"""Dense data on the backend, float32 or float64, with any strides."""
Factor: TypeAlias = np.ndarray[tuple[int, int, int], np.dtype[Any]]
"""(restarts, rows, k) on the backend, in the data's type."""
Gram: TypeAlias = np.ndarray[tuple[int, int, int], np.dtype[np.float64]]
"""(restarts, k, k) on the backend."""
Sums: TypeAlias = np.ndarray[tuple[int], np.dtype[np.float64]]
"""One number a restart, on the backend."""
HostArray: TypeAlias = NDArray[Any]
"""NumPy's own, whatever the backend."""
FloatType: TypeAlias = np.dtype[Any]
"""NumPy's float32 or float64."""
