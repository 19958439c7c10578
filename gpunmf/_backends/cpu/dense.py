"""Products with a dense X, two adjacent entries at a time.

Broadcasting a pair costs one load, as one number does, and a vector then holds half as many of
the factor's columns. So k is padded to half a vector, and a narrow factor fills two. A "woven"
row has two slots for each column of each restart, side by side, and is `width` long.
"""

from typing import NamedTuple

import numpy as np

from gpunmf._backends.cpu.blocks import clear, copy, round_up
from gpunmf._backends.cpu.compiling import helper, kernel
from gpunmf._backends.cpu.microkernel import HEIGHTS, WIDEST_PAIRED, multiply_block
from gpunmf._backends.cpu.records import Blocking, Box, Pointer, Strided
from gpunmf._backends.cpu.simd import (
    REGISTERS,
    VECTOR_BYTES,
    lanes,
    load_first,
    pointer,
    store_first,
    unweave,
    weave,
    zeros,
)
from gpunmf._backends.types import HostArray


class Lines(NamedTuple):
    """`lines` runs of `length` adjacent entries, `lead` apart."""

    X: Pointer
    lead: int
    lines: int
    length: int


class Woven(NamedTuple):
    """The factor B and the sums C, with rows of `width`."""

    B: Pointer
    C: Pointer
    width: int


class Coming(NamedTuple):
    """A range to prefetch evenly during a product, which overlaps memory with arithmetic."""

    offset: int
    length: int


@helper
def weave_rows(F: HostArray, top: int, rows: int, step: int, B: Pointer, width: int) -> None:
    """Weave each row of F with itself (step 1), or every other row with the next (step 2)."""
    (restarts, n, k), z = F.shape, zeros(F, 1)
    for r in range(restarts):
        for j in range(0, k, lanes(z)):
            source, target = pointer(F, (r * n + top) * k + j), pointer(B, 2 * (r * k + j))
            for i in range(0, rows, step):
                first = load_first(z, source, i * k, k - j)
                second = first
                if step == 2:
                    second = load_first(z, source, (i + 1) * k, k - j if i + 1 < rows else 0)
                store_first(target, 0, weave(first, second), 2 * (k - j))
                target = pointer(target, width)


@helper
def unweave_rows(
    C: Pointer, width: int, rows: int, step: int, out: Pointer, shape: tuple[int, int, int]
) -> None:
    """Add a woven row's two slots to make one row (step 1), or part them to make two (step 2)."""
    (restarts, n, k), z = shape, zeros(C, 2)
    for r in range(restarts):
        for j in range(0, k, lanes(C)):
            source, target = pointer(C, 2 * (r * k + j)), pointer(out, r * n * k + j)
            for i in range(0, rows, step):
                first, second = unweave(load_first(z, source, 0, 2 * (k - j)))
                store_first(target, i * k, first + second if step == 1 else first, k - j)
                if step == 2 and i + 1 < rows:
                    store_first(target, (i + 1) * k, second, k - j)
                source = pointer(source, width)


@helper
def _multiply_pairs(
    A: Pointer,
    row_stride: int,
    column_stride: int,
    rows: int,
    depth: int,
    woven: Woven,
    coming: Coming,
) -> None:
    """`blocks.multiply` for an A of pairs."""
    B, C, width = woven
    size, j = VECTOR_BYTES // lanes(A), 0
    vectors = width // lanes(A)
    # With 16 registers, panels are two vectors wide, and one of three takes an odd vector.
    count = (vectors - 1) // WIDEST_PAIRED + 1 if REGISTERS == 32 else max(1, vectors // 2)
    ahead = coming.offset * size
    steps = count * rows * depth
    for panels in range(count, 0, -1):  # of nearly equal widths, since a narrow one is slow
        registers = (width - j) // lanes(A) // panels
        height = HEIGHTS[registers - 1]
        pace = coming.length * size * height // max(1, steps) + 1
        for top in range(0, rows, height):
            fetch = (ahead - top * row_stride * size, pace)
            if coming.length == 0:  # the same place in each of the next lines
                fetch = (column_stride * depth * size, column_stride * size)
            a, b, c = pointer(A, top * row_stride), pointer(B, j), pointer(C, top * width + j)
            operands = (
                a,
                row_stride,
                column_stride,
                rows - top,
                depth,
                b,
                width,
                c,
                width,
                *fetch,
                registers,
            )
            multiply_block(2, operands)
            ahead += pace * depth
        j += registers * lanes(A)


@helper
def multiply_lines(
    block: Lines, flipped: bool, woven: Woven, spare: Pointer, coming: Coming
) -> None:
    """C += X B, or Xᵀ B if `flipped`. An odd last entry is paired with a zero in `spare`."""
    X, lead, lines, length = block
    B, C, width = woven
    two = int(np.intp(2))  # not a literal, for which Numba would compile the callee again
    pairs = length // 2
    for _ in range(1 + length % 2):
        shape = (two, lead, pairs, lines) if flipped else (lead, two, lines, pairs)
        _multiply_pairs(X, *shape, Woven(B, C, width), coming)
        if length % 2:
            for i in range(lines):
                spare[2 * i], spare[2 * i + 1] = X[i * lead + length - 1], 0
            B, C = (B, pointer(C, pairs * width)) if flipped else (pointer(B, pairs * width), C)
            X, lead = spare, two
            pairs, length = two // 2, two
            coming = Coming(two * 0, two * 0)


@helper
def _gather(matrix: Strided, flipped: bool, box: Box, chosen: Pointer, out: Pointer) -> None:
    """Copy a box in the order that X has. Its columns are a range of `chosen`."""
    _, row_stride, column_stride = matrix
    X, rows = pointer(matrix.first, box.low * row_stride), box.high - box.low
    first, depth = box.left, box.right - box.left
    if flipped and row_stride == 1:
        for d in range(depth):
            copy(pointer(X, chosen[first + d] * column_stride), pointer(out, d * rows), rows)
        return
    apart, step = (1, rows) if flipped else (depth, 1)
    for i in range(rows):
        row, target = pointer(X, i * row_stride), pointer(out, i * apart)
        for d in range(depth):
            target[d * step] = row[chosen[first + d] * column_stride]


def product_scratch(block: Blocking, width: int, gathers: bool) -> int:
    return (block.rows + block.columns) * (width + 2) + gathers * block.rows * block.columns


@kernel
def product(
    box: Box,
    matrix: Strided,
    flipped: bool,
    chosen: HostArray,
    block: Blocking,
    F: HostArray,
    out: HostArray,
    scratch: HostArray,
) -> None:
    """The product of a box of rows and columns, a block at a time.

    Unless `chosen` is empty the matrix is made of those columns alone, and may have any strides.
    """
    low, high, left, right = box
    X, row_stride, column_stride = matrix
    width = round_up(2 * F.shape[0] * F.shape[2], lanes(F))
    B, C = pointer(scratch, 0), pointer(scratch, block.columns * width)
    spare = pointer(C, block.rows * width)
    gathered = pointer(spare, 2 * (block.rows + block.columns))
    clear(B, block.columns * width)
    for top in range(low, high, block.rows):
        rows = min(block.rows, high - top)
        clear(C, rows * width)
        for d in range(left, right, block.columns):
            depth = min(block.columns, right - d)
            if top == low or depth < right - left:
                weave_rows(F, d, depth, 1 if flipped else 2, B, width)
            lines, length = (depth, rows) if flipped else (rows, depth)
            A, lead = (
                pointer(X, top * row_stride + d * column_stride),
                column_stride if flipped else row_stride,
            )
            if chosen.size:
                _gather(
                    matrix,
                    flipped,
                    Box(top, top + rows, d, d + depth),
                    pointer(chosen, 0),
                    gathered,
                )
                A, lead = gathered, length
            coming = Coming(
                lines * lead, lines * length if lead == length and not chosen.size else 0
            )
            multiply_lines(
                Lines(A, lead, lines, length), flipped, Woven(B, C, width), spare, coming
            )
        step = 2 if flipped else 1
        unweave_rows(C, width, rows, step, pointer(out, top * out.shape[2]), out.shape)
