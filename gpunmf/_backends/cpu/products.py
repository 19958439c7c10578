"""Kernels for sparse products, Gram matrices and sums.

Each works on the rows from `low` to `high`.
A packed factor has shape (rows, width): all restarts side by side, padded to whole vectors.
"""

import numpy as np

from gpunmf._backends.cpu.blocks import clear, copy, multiply, pad_rows, round_up
from gpunmf._backends.cpu.compiling import helper, kernel
from gpunmf._backends.cpu.gathering import WIDEST, add_rows
from gpunmf._backends.cpu.records import Pointer, Strips
from gpunmf._backends.cpu.simd import fma, lanes, load_first, pointer, prefetch, store, total, zeros
from gpunmf._backends.types import Factor, HostArray

GRAM_ROWS = 64
"""Rows in one register sum of a Gram matrix; four of these go into each float64 addition."""


@kernel
def pack(low: int, high: int, F: HostArray, packed: HostArray) -> None:
    (restarts, n, k), width = F.shape, packed.shape[1]
    for i in range(low, high):
        store(pointer(packed, i * width), width - lanes(F), zeros(F, 1))
        for r in range(restarts):
            copy(pointer(F, (r * n + i) * k), pointer(packed, i * width + r * k), k)


@helper
def _unpack(source: Pointer, width: int, top: int, rows: int, out: HostArray) -> None:
    restarts, n, k = out.shape
    for r in range(restarts):
        for i in range(rows):
            copy(pointer(source, i * width + r * k), pointer(out, (r * n + top + i) * k), k)


@helper
def fetch_ahead(X: Strips, strip: int, row: int) -> None:
    """The start of a later row's part of a strip, which the hardware cannot foresee."""
    first = X.cuts[strip, min(row + 3, X.cuts.shape[1] - 1)]
    for ahead in range(0, 48, 16):
        prefetch(pointer(X.data, 0), first + ahead)
        prefetch(pointer(X.indices, 0), first + ahead)


@kernel
def sparse(low: int, high: int, X: Strips, packed: HostArray, out: Factor, sums: HostArray) -> None:
    width, count = packed.shape[1], len(X.cuts) - 1
    for top in range(low, high, X.rows):
        rows, j = min(X.rows, high - top), 0
        clear(pointer(sums, 0), rows * width)
        for panels in range((width // lanes(sums) - 1) // WIDEST + 1, 0, -1):
            registers, B = (width - j) // lanes(sums) // panels, pointer(packed, j)
            for s in range(count):
                for i in range(rows):
                    first, end = X.cuts[s, top + i], X.cuts[s + 1, top + i]
                    if count > 1:
                        fetch_ahead(X, s, top + i)
                    if first < end:
                        columns, values = pointer(X.indices, first), pointer(X.data, first)
                        target = pointer(sums, i * width + j)
                        add_rows(columns, end - first, B, width, registers, values, target)
            j += registers * lanes(sums)
        _unpack(pointer(sums, 0), width, top, rows, out)


def gram_scratch(k: int, width: int) -> int:
    return (GRAM_ROWS + k) * width


@helper
def add_gram(
    A: Pointer, B: Pointer, rows: int, k: int, out: Pointer, scratch: Pointer, same: bool
) -> None:
    """out += AᵀB, in float64. If they are the `same`, half is computed."""
    width = round_up(k, lanes(A))
    C = pointer(scratch, GRAM_ROWS * width)
    for first in range(0, rows, 4 * GRAM_ROWS):
        clear(C, k * width)
        for top in range(first, min(rows, first + 4 * GRAM_ROWS), GRAM_ROWS):
            count = min(GRAM_ROWS, rows - top)
            pad_rows(pointer(B, top * k), count, k, scratch, width)
            multiply(pointer(A, top * k), np.intp(1), k, k, count, scratch, width, C, width, same)
        for i in range(k):
            for j in range(i * same):
                C[i * width + j] = C[j * width + i]
            for j in range(k):
                out[i * k + j] += C[i * width + j]


@kernel
def gram(
    low: int, high: int, A: HostArray, B: HostArray, same: bool, out: HostArray, scratch: HostArray
) -> None:
    restarts, n, k = A.shape
    for r in range(restarts):
        a, b = pointer(A, (r * n + low) * k), pointer(B, (r * n + low) * k)
        add_gram(a, b, high - low, k, pointer(out, r * k * k), pointer(scratch, 0), same)


@kernel
def dot(low: int, high: int, A: HostArray, B: HostArray, out: HostArray) -> None:
    (restarts, n, k), z = A.shape, zeros(A, 2)
    for r in range(restarts):
        end = (r * n + high) * k
        for first in range((r * n + low) * k, end, 8 * lanes(z)):
            run = z
            for i in range(first, min(end, first + 8 * lanes(z)), lanes(z)):
                a = load_first(z, pointer(A, 0), i, end - i)
                run = fma(a, load_first(z, pointer(B, 0), i, end - i), run)
            out[r] += total(run)


@kernel
def column_sums(low: int, high: int, F: Factor, out: HostArray, scratch: HostArray) -> None:
    """Short sums in F's type join float64 ones."""
    restarts, n, k = F.shape
    z = zeros(F, 1)
    for r in range(restarts):
        for top in range(low, high, 16):
            for j in range(0, k, lanes(z)):
                run = z
                for i in range(top, min(high, top + 16)):
                    run = run + load_first(z, pointer(F, (r * n + i) * k), j, k - j)
                store(pointer(scratch, 0), j, run)
            for j in range(k):
                out[r, j] += scratch[j]
