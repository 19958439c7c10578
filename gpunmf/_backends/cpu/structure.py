"""Kernels that inspect, rearrange or draw data."""

import numpy as np

from gpunmf._backends.constants import DRAW_MEAN, MIX_FIRST, MIX_SECOND, MIX_STEP, MOST_COLOURS
from gpunmf._backends.cpu.compiling import kernel
from gpunmf._backends.cpu.records import CsrArrays, Strided
from gpunmf._backends.cpu.simd import (
    at_most,
    fma,
    if_less,
    lanes,
    load,
    pointer,
    prefetch,
    splat,
    store,
    total,
    zeros,
)
from gpunmf._backends.types import HostArray


@kernel
def survey(
    low: int,
    high: int,
    X: Strided,
    length: int,
    out: HostArray,
    scratch: HostArray,
) -> None:
    """Short sums in X's type join float64 ones."""
    z, kept = zeros(X.first, 1), pointer(scratch, 0)
    least, most, quietest = np.inf, -np.inf, np.inf
    linear = square = nonzeros = 0.0
    lows = quiets = splat(z, np.inf)
    highs = splat(z, -np.inf)
    run = 8 * lanes(z)
    whole = length // run * run if X.column_stride == 1 else 0
    for i in range(low, high):
        row = pointer(X.first, i * X.row_stride)
        for first in range(0, whole, run):
            sums = squares = counts = z
            for j in range(first, first + run, lanes(z)):
                prefetch(row, j + 1024)
                x = load(z, row, j)
                lows, highs = if_less(x, lows, x, lows), if_less(highs, x, x, highs)
                quiets = at_most(quiets, if_less(z, x, x, quiets))
                sums, squares = sums + x, fma(x, x, squares)
                counts = if_less(z, if_less(x, z, z - x, x), counts + splat(z, 1), counts)
            nonzeros += total(counts)
            linear, square = linear + total(sums), square + total(squares)
        for j in range(whole, length):
            value = np.float64(row[j * X.column_stride])
            least, most = min(least, value), max(most, value)
            quietest = min(quietest, value) if value > 0 else quietest
            linear, square = linear + value, square + value * value
            nonzeros += value != 0
    store(kept, 0, lows)
    store(kept, lanes(z), highs)
    store(kept, 2 * lanes(z), quiets)
    for j in range(lanes(z)):
        quietest = min(quietest, kept[2 * lanes(z) + j])
        least, most = min(least, kept[j]), max(most, kept[lanes(z) + j])
    for place, figure in enumerate((least, most, quietest, linear, square, nonzeros)):
        out[place] = figure


@kernel
def cut_rows(low: int, high: int, csr: CsrArrays, columns: int, cuts: HostArray) -> None:
    """Fill in where each row crosses into the next strip of so many columns."""
    for i in range(low, high):
        first = csr.indptr[i]
        for s in range(1, len(cuts) - 1):
            last = csr.indptr[i + 1]
            while first < last:
                middle = (first + last) >> 1
                if csr.indices[middle] < s * columns:
                    first = middle + 1
                else:
                    last = middle
            cuts[s, i] = first


@kernel
def count_columns(low: int, high: int, csr: CsrArrays, counts: HostArray) -> None:
    indices, tally = pointer(csr.indices, 0), pointer(counts, 0)
    for p in range(csr.indptr[low], csr.indptr[high]):
        tally[indices[p]] += 1


@kernel
def scatter_columns(
    low: int, high: int, csr: CsrArrays, cursors: HostArray, values: HostArray, rows: HostArray
) -> None:
    """Move each entry to its column's next free place, which `cursors` holds."""
    data, indices, place = pointer(csr.data, 0), pointer(csr.indices, 0), pointer(cursors, 0)
    to_value, to_row = pointer(values, 0), pointer(rows, 0)
    for i in range(low, high):
        for p in range(csr.indptr[i], csr.indptr[i + 1]):
            q = place[indices[p]]
            prefetch(to_value, q + 16)
            prefetch(to_row, q + 16)
            to_value[q], to_row[q], place[indices[p]] = data[p], i, q + 1


@kernel
def colour(
    indices: HostArray, indptr: HostArray, order: HostArray, colours: HostArray, seen: HostArray
) -> None:
    """`colours` start as `MOST_COLOURS`, and `seen`, which has a place for that too, as -1."""
    for i in order:
        for p in range(indptr[i], indptr[i + 1]):
            seen[colours[indices[p]]] = i
        free = 0
        while free < MOST_COLOURS and seen[free] == i:
            free += 1
        colours[i] = free


@kernel
def draw(low: int, high: int, key: int, offset: int, scale: float, out: HostArray) -> None:
    for i in range(low, high):
        z = np.uint64(offset + i) * np.uint64(MIX_STEP) + np.uint64(key)
        z = (z ^ z >> np.uint64(30)) * np.uint64(MIX_FIRST)
        z = (z ^ z >> np.uint64(27)) * np.uint64(MIX_SECOND)
        bits = np.int64(z ^ z >> np.uint64(31))
        whole = (
            (bits & 0xFFFF) + (bits >> 16 & 0xFFFF) + (bits >> 32 & 0xFFFF) + (bits >> 48 & 0xFFFF)
        )
        out[i] = abs(whole - DRAW_MEAN) * scale
