"""Coordinate descent over whole columns, each of which stays on the unit simplex."""

from gpunmf._backends.cpu.compiling import helper, kernel
from gpunmf._backends.types import HostArray, Matrix


@helper
def _threshold(values: HostArray) -> float:
    """The t for which max(values − t, 0) sums to 1. It rises to that from below (Michelot 1986)."""
    size = len(values)
    threshold, count = -1e308, size + 1
    while True:
        mass, above = 0.0, 0
        for i in range(size):
            if values[i] > threshold:
                mass += values[i]
                above += 1
        if above >= count or above == 0:
            return threshold
        threshold, count = (mass - 1) / above, above


@kernel
def sweep(
    F: Matrix, gram: Matrix, cross: Matrix, fixed: int, sweeps: int, work: Matrix, out: Matrix
) -> None:
    """One restart. `work` holds the columns as its rows, in float64, and one row more."""
    n, k = F.shape
    target = work[k]
    for i in range(n):
        for j in range(k):
            work[j, i] = F[i, j]
    for _ in range(sweeps):
        for j in range(fixed, k):
            inverse = 1 / gram[j, j]
            for i in range(n):
                target[i] = cross[i, j] * inverse
            for other in range(k):
                coupling = gram[j, other] * inverse * (other != j)
                for i in range(n):
                    target[i] -= coupling * work[other, i]
            threshold = _threshold(target)
            for i in range(n):
                work[j, i] = max(target[i] - threshold, 0.0)
    for i in range(n):
        for j in range(k):
            out[i, j] = work[j, i]
