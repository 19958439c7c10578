"""Kernels for sparse products, Gram matrices and sums.

Each works on the rows from `low` to `high`.
A packed factor has shape (rows, width): all restarts side by side, padded to whole vectors.
"""

from typing import NamedTuple

import numpy as np

from gpunmf._backends.cpu.blocks import clear, copy, multiply, pad_rows, round_up
from gpunmf._backends.cpu.records import Blocking, CsrArrays, Lanes, Pointer
from gpunmf._backends.cpu.simd import (
    fma,
    helper,
    kernel,
    lanes,
    load,
    load_first,
    pointer,
    prefetch,
    splat,
    store,
    total,
    zeros,
)
from gpunmf._backends.types import Factor, HostArray

GRAM_ROWS = 64
"""Rows in one register sum of a Gram matrix; four of these go into each float64 addition."""


class _Strips(NamedTuple):
    """A sparse matrix cut into strips of columns; `cursors` has where each row has got to."""

    data: Pointer
    indices: Pointer
    indptr: Pointer
    columns: int
    strip: int
    cursors: Pointer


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
def _sparse_panel(
    z: Lanes, X: _Strips, top: int, rows: int, B: Pointer, C: Pointer, width: int
) -> None:
    """A strip of X's columns at a time, so that the strip's rows of B stay in cache."""
    data, indices, indptr, columns, strip, cursors = X
    for left in range(0, columns, strip):
        right = left + strip
        for i in range(rows):
            p, end = cursors[i] if left else indptr[top + i], indptr[top + i + 1]
            even, odd = load(z, C, i * width) if left else z, z
            while p + 1 < end and indices[p + 1] < right:
                even = fma(splat(z, data[p]), load(z, B, indices[p] * width), even)
                odd = fma(splat(z, data[p + 1]), load(z, B, indices[p + 1] * width), odd)
                p += 2
            if p < end and indices[p] < right:
                even = fma(splat(z, data[p]), load(z, B, indices[p] * width), even)
                p += 1
            cursors[i] = p
            prefetch(data, p + 16)
            prefetch(indices, p + 16)
            store(C, i * width, even + odd)


@kernel
def sparse(
    low: int,
    high: int,
    csr: CsrArrays,
    block: Blocking,
    packed: HostArray,
    out: Factor,
    sums: HostArray,
    cursors: HostArray,
) -> None:
    columns, width = packed.shape
    data, indices, indptr = pointer(csr.data, 0), pointer(csr.indices, 0), pointer(csr.indptr, 0)
    X = _Strips(data, indices, indptr, max(1, columns), block.columns, pointer(cursors, 0))
    for top in range(low, high, block.rows):
        rows, j = min(block.rows, high - top), 0
        while j < width:
            B, C = pointer(packed, j), pointer(sums, j)
            count = (width - j) // lanes(B)
            count = 4 if count >= 4 else min(count, 2)
            if count == 1:
                _sparse_panel(zeros(B, 1), X, top, rows, B, C, width)
            elif count == 2:
                _sparse_panel(zeros(B, 2), X, top, rows, B, C, width)
            else:
                _sparse_panel(zeros(B, 4), X, top, rows, B, C, width)
            j += count * lanes(B)
        _unpack(pointer(sums, 0), width, top, rows, out)


def gram_scratch(k: int, width: int) -> int:
    return (GRAM_ROWS + k) * width


@helper
def add_gram(A: Pointer, B: Pointer, rows: int, k: int, out: Pointer, scratch: Pointer) -> None:
    """out += AᵀB, in float64."""
    width = round_up(k, lanes(A))
    C = pointer(scratch, GRAM_ROWS * width)
    for first in range(0, rows, 4 * GRAM_ROWS):
        clear(C, k * width)
        for top in range(first, min(rows, first + 4 * GRAM_ROWS), GRAM_ROWS):
            count = min(GRAM_ROWS, rows - top)
            pad_rows(pointer(B, top * k), count, k, scratch, width)
            multiply(pointer(A, top * k), np.intp(1), k, k, count, scratch, width, C, width)
        for i in range(k):
            for j in range(k):
                out[i * k + j] += C[i * width + j]


@kernel
def gram(
    low: int, high: int, A: HostArray, B: HostArray, out: HostArray, scratch: HostArray
) -> None:
    restarts, n, k = A.shape
    for r in range(restarts):
        a, b = pointer(A, (r * n + low) * k), pointer(B, (r * n + low) * k)
        add_gram(a, b, high - low, k, pointer(out, r * k * k), pointer(scratch, 0))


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
