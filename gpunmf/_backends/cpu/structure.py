"""Kernels that inspect or rearrange the data."""

from typing import Any

import numpy as np

from gpunmf._backends.cpu.simd import (
    fma,
    if_less,
    kernel,
    lanes,
    load,
    pointer,
    prefetch,
    splat,
    store,
    total,
    zeros,
)
from gpunmf._backends.protocol import HostArray


@kernel
def survey(
    low: int,
    high: int,
    X: HostArray,
    shape: tuple[int, int, int],
    out: HostArray,
    scratch: HostArray,
) -> None:
    """Short sums in X's type join float64 ones."""
    (length, down, across), z, kept = shape, zeros(X, 1), pointer(scratch, 0)
    least, most, linear, square, nonzeros = np.inf, -np.inf, 0.0, 0.0, 0.0
    lows, highs, run = splat(z, np.inf), splat(z, -np.inf), 8 * lanes(z)
    whole = length // run * run if across == 1 else 0
    for i in range(low, high):
        row = pointer(X, i * down)
        for first in range(0, whole, run):
            sums = squares = counts = z
            for j in range(first, first + run, lanes(z)):
                prefetch(row, j + 1024)
                x = load(z, row, j)
                lows, highs = if_less(x, lows, x, lows), if_less(highs, x, x, highs)
                sums, squares = sums + x, fma(x, x, squares)
                counts = if_less(z, if_less(x, z, z - x, x), counts + splat(z, 1), counts)
            nonzeros += total(counts)
            linear, square = linear + total(sums), square + total(squares)
        for j in range(whole, length):
            value = np.float64(row[j * across])
            least, most = min(least, value), max(most, value)
            linear, square = linear + value, square + value * value
            nonzeros += value != 0
    store(kept, 0, lows)
    store(kept, lanes(z), highs)
    for j in range(lanes(z)):
        least, most = min(least, kept[j]), max(most, kept[lanes(z) + j])
    out[0], out[1], out[2], out[3], out[4] = least, most, linear, square, nonzeros


@kernel
def count_columns(low: int, high: int, csr: Any, counts: HostArray) -> None:
    indices, tally = pointer(csr[1], 0), pointer(counts, 0)
    for p in range(csr[2][low], csr[2][high]):
        tally[indices[p]] += 1


@kernel
def scatter_columns(
    low: int, high: int, csr: Any, cursors: HostArray, values: HostArray, rows: HostArray
) -> None:
    """Move each entry to its column's next free place, which `cursors` holds."""
    data, indices, place = pointer(csr[0], 0), pointer(csr[1], 0), pointer(cursors, 0)
    to_value, to_row = pointer(values, 0), pointer(rows, 0)
    for i in range(low, high):
        for p in range(csr[2][i], csr[2][i + 1]):
            q = place[indices[p]]
            prefetch(to_value, q + 16)
            prefetch(to_row, q + 16)
            to_value[q], to_row[q], place[indices[p]] = data[p], i, q + 1


@kernel
def colour(
    indices: HostArray, indptr: HostArray, order: HostArray, colours: HostArray, seen: HostArray
) -> None:
    """Give each node, in `order`, the first colour that no neighbour has. Arrays start at -1."""
    for i in order:
        for p in range(indptr[i], indptr[i + 1]):
            if colours[indices[p]] >= 0:
                seen[colours[indices[p]]] = i
        free = 0
        while seen[free] == i:
            free += 1
        colours[i] = free
