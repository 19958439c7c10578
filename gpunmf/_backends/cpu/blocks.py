"""Building blocks on pointers: a register-blocked product, packing and transposing."""

from gpunmf._backends.cpu.compiling import helper
from gpunmf._backends.cpu.microkernel import HEIGHTS, WIDEST, multiply_block
from gpunmf._backends.cpu.records import Pointer
from gpunmf._backends.cpu.simd import (
    lanes,
    load_first,
    pointer,
    store,
    store_first,
    transpose_square,
    zeros,
)


@helper
def round_up(size: int, unit: int) -> int:
    return (size + unit - 1) // unit * unit


@helper
def clear(target: Pointer, count: int) -> None:
    for i in range(count):
        target[i] = 0


@helper
def copy(source: Pointer, target: Pointer, count: int) -> None:
    z = zeros(source, 1)
    for j in range(0, count, lanes(z)):
        store_first(target, j, load_first(z, source, j, count - j), count - j)


@helper
def pad_rows(source: Pointer, rows: int, k: int, target: Pointer, width: int) -> None:
    """Copy rows of length k into rows of `width`, a whole number of vectors."""
    z = zeros(source, 1)
    for j in range(0, width, lanes(z)):
        for i in range(rows):
            store(target, i * width + j, load_first(z, source, i * k + j, k - j))


@helper
def transpose(
    source: Pointer, lead: int, target: Pointer, step: int, rows: int, columns: int
) -> None:
    for i in range(0, rows, lanes(source)):
        for j in range(0, columns, lanes(source)):
            origin, end = pointer(source, i * lead + j), pointer(target, j * step + i)
            transpose_square(origin, lead, end, step, rows - i, columns - j)


@helper
def multiply(
    A: Pointer,
    row_stride: int,
    column_stride: int,
    rows: int,
    depth: int,
    B: Pointer,
    lead: int,
    C: Pointer,
    width: int,
    upper: bool,
) -> None:
    """C += A B. A has any strides and is read in place; `width` is a whole number of vectors.

    With `upper`, what lies below C's diagonal may be left out.
    """
    for j in range(0, width, WIDEST * lanes(A)):
        registers = min(WIDEST, (width - j) // lanes(A))
        needed = min(rows, j + registers * lanes(A)) if upper else rows
        for top in range(0, needed, HEIGHTS[registers - 1]):
            a, b, c = pointer(A, top * row_stride), pointer(B, j), pointer(C, top * width + j)
            operands = (
                a,
                row_stride,
                column_stride,
                rows - top,
                depth,
                b,
                lead,
                c,
                width,
                0,
                0,
                registers,
            )
            multiply_block(1, operands)
