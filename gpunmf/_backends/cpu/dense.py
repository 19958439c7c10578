"""Products with a dense X, two adjacent entries at a time.

Broadcasting a pair costs one load, as one number does, and a vector then holds half as many of
the factor's columns. So k is padded to half a vector, and a narrow factor fills two. A "woven"
row has two slots for each column of each restart, side by side, and is `width` long.
"""

from typing import Any

import numpy as np

from gpunmf._backends.cpu.blocks import Pointer, clear, copy, round_up
from gpunmf._backends.cpu.microkernel import HEIGHTS, WIDEST, multiply_block
from gpunmf._backends.cpu.simd import (
    VECTOR_BYTES,
    helper,
    kernel,
    lanes,
    load_first,
    pointer,
    store_first,
    unweave,
    weave,
    zeros,
)
from gpunmf._backends.protocol import HostArray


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
    A: Pointer, down: int, across: int, rows: int, depth: int, woven: Any, coming: tuple[int, int]
) -> None:
    """`blocks.multiply` for an A of pairs."""
    (B, C, width), size, j = woven, VECTOR_BYTES // lanes(A), 0
    count, ahead = (width // lanes(A) - 1) // WIDEST[1] + 1, coming[0] * size
    steps = count * rows * depth
    for panels in range(count, 0, -1):  # of nearly equal widths, since a narrow one is slow
        registers = (width - j) // lanes(A) // panels
        height = HEIGHTS[registers - 1]
        pace = coming[1] * size * height // max(1, steps) + 1
        for top in range(0, rows, height):
            fetch = (ahead - top * down * size, pace)
            if coming[1] == 0:  # the same place in each of the next lines
                fetch = (across * depth * size, across * size)
            a, b, c = pointer(A, top * down), pointer(B, j), pointer(C, top * width + j)
            operands = (a, down, across, rows - top, depth, b, width, c, width, *fetch, registers)
            multiply_block(2, operands)
            ahead += pace * depth
        j += registers * lanes(A)


@helper
def multiply_lines(block: Any, flipped: bool, woven: Any, spare: Pointer, coming: Any) -> None:
    """C += X B, or Xᵀ B if `flipped`, for `lines` runs of `length` adjacent entries.

    `coming` is the offset from X and the length of a range to prefetch evenly meanwhile, which
    overlaps memory with arithmetic. An odd last entry is paired with a zero in `spare`.
    """
    (X, lead, lines, length), (B, C, width), two = block, woven, np.intp(2)
    pairs = length // 2
    for _ in range(1 + length % 2):
        shape = (two, lead, pairs, lines) if flipped else (lead, two, lines, pairs)
        _multiply_pairs(X, *shape, (B, C, width), coming)
        if length % 2:
            for i in range(lines):
                spare[2 * i], spare[2 * i + 1] = X[i * lead + length - 1], 0
            B, C = (B, pointer(C, pairs * width)) if flipped else (pointer(B, pairs * width), C)
            X, lead, pairs, length, coming = spare, two, np.intp(1), two, (np.intp(0), np.intp(0))


@helper
def _gather(
    X: Pointer, strides: tuple[int, int], flipped: bool, rows: int, columns: Any, out: Pointer
) -> None:
    """Copy a block in the order that X has. Its columns are a range of `chosen`, or else of X."""
    (down, across), (chosen, first, depth) = strides, columns
    if flipped and down == 1:
        for d in range(depth):
            copy(pointer(X, chosen[first + d] * across), pointer(out, d * rows), rows)
        return
    apart, step = (1, rows) if flipped else (depth, 1)
    for i in range(rows):
        row, target = pointer(X, i * down), pointer(out, i * apart)
        for d in range(depth):
            target[d * step] = row[chosen[first + d] * across]


def product_scratch(block: tuple[int, int], width: int, gathers: bool) -> int:
    return (block[0] + block[1]) * (width + 2) + gathers * block[0] * block[1]


@kernel
def product(
    box: tuple[int, int, int, int],
    matrix: Any,
    chosen: HostArray,
    block: tuple[int, int],
    F: HostArray,
    out: HostArray,
    scratch: HostArray,
) -> None:
    """The product of a box of rows and columns, a block at a time.

    Unless `chosen` is empty the matrix is made of those columns alone, and may have any strides.
    """
    (low, high, left, right), (X, down, across, flipped) = box, matrix
    width = round_up(2 * F.shape[0] * F.shape[2], lanes(F))
    B, C = pointer(scratch, 0), pointer(scratch, block[1] * width)
    spare = pointer(C, block[0] * width)
    gathered = pointer(spare, 2 * (block[0] + block[1]))
    clear(B, block[1] * width)
    for top in range(low, high, block[0]):
        rows = min(block[0], high - top)
        clear(C, rows * width)
        for d in range(left, right, block[1]):
            depth = min(block[1], right - d)
            if top == low or depth < right - left:
                weave_rows(F, d, depth, 1 if flipped else 2, B, width)
            lines, length = (depth, rows) if flipped else (rows, depth)
            A, lead = pointer(X, top * down + d * across), across if flipped else down
            if chosen.size:
                columns = (pointer(chosen, 0), d, depth)
                _gather(pointer(X, top * down), (down, across), flipped, rows, columns, gathered)
                A, lead = gathered, length
            coming = (lines * lead, lines * length if lead == length and not chosen.size else 0)
            multiply_lines((A, lead, lines, length), flipped, (B, C, width), spare, coming)
        step = 2 if flipped else 1
        unweave_rows(C, width, rows, step, pointer(out, top * out.shape[2]), out.shape)
