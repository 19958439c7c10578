"""The two products of a CSR matrix with a factor, whose rows are padded to whole vectors."""

import numpy as np
from llvmlite import ir

from gpunmf._backends.cpu.compiling import helper, kernel
from gpunmf._backends.cpu.gathering import WIDEST
from gpunmf._backends.cpu.records import CsrArrays, Pointer
from gpunmf._backends.cpu.simd import ir_swap_blocks, lanes, pointer
from gpunmf._backends.cpu.tiled.emitting import I64, Emitter, generated
from gpunmf._backends.cpu.tiled.records import TILE
from gpunmf._backends.types import HostArray

SCATTERED_ROWS = 64
"""At a time, so that their entries stay in the cache for each panel of a wide factor."""
LEAST_ENTRIES_FOR_SUMS = 4
"""For each row of each thread's sums. With fewer, adding those up costs more than a transpose."""


def _picked(
    e: Emitter, rows: ir.Value, width: ir.Value, columns: ir.Value, entry: ir.Value
) -> ir.Value:
    column = e.scalar(columns, entry)
    return e.moved(rows, column if column.type == I64 else e.builder.zext(column, I64), width)


@generated
def _gather(
    e: Emitter,
    values: ir.Value,
    columns: ir.Value,
    ends: ir.Value,
    count: ir.Value,
    other: ir.Value,
    own: ir.Value,
    width: ir.Value,
    vectors: ir.Value,
) -> None:
    builder = e.builder

    def add(entry: ir.Value, sums: list[ir.Value]) -> None:
        row = _picked(e, other, width, columns, entry)
        weight = e.spread(values, entry)
        for v, register in enumerate(sums):
            e.accumulate(register, weight, e.load(row, v * e.lanes))

    def of_size(size: int) -> None:
        with e.loop(0, count) as i:
            first = e.scalar(ends, i)
            last = builder.sub(e.scalar(e.moved(ends, i), 1), I64(1))
            even = [e.register() for _ in range(size)]
            odd = [e.register() for _ in range(size)] if size <= 4 else even
            with e.loop(first, last, 2) as entry:
                add(entry, even)
                add(builder.add(entry, I64(1)), odd)
            with builder.if_then(
                builder.not_(builder.trunc(builder.sub(last, first), ir.IntType(1)))
            ):
                add(last, even)
            for v, (one, another) in enumerate(zip(even, odd, strict=True)):
                total = builder.load(one)
                total = total if odd is even else builder.fadd(total, builder.load(another))
                e.store(e.moved(own, i, width), v * e.lanes, total)

    e.for_each_size(vectors, WIDEST, of_size)


@generated
def _scatter(
    e: Emitter,
    values: ir.Value,
    columns: ir.Value,
    ends: ir.Value,
    count: ir.Value,
    other: ir.Value,
    own: ir.Value,
    width: ir.Value,
    vectors: ir.Value,
) -> None:
    def of_size(size: int) -> None:
        with e.loop(0, count) as i:
            held = [e.load(e.moved(own, i, width), v * e.lanes) for v in range(size)]
            with e.loop(e.scalar(ends, i), e.scalar(e.moved(ends, i), 1)) as entry:
                row = _picked(e, other, width, columns, entry)
                weight = e.spread(values, entry)
                for v, part in enumerate(held):
                    e.store(row, v * e.lanes, e.fma(weight, part, e.load(row, v * e.lanes)))

    e.for_each_size(vectors, WIDEST, of_size)


@helper
def multiply_rows(
    values: Pointer,
    columns: Pointer,
    ends: Pointer,
    count: int,
    other: Pointer,
    own: Pointer,
    width: int,
    transposed: bool,
) -> None:
    """own = X other for `count` rows of X or, if `transposed`, other += Xᵀ own."""
    j = 0
    for panels in range((width // lanes(own) - 1) // WIDEST + 1, 0, -1):
        vectors = (width - j) // lanes(own) // panels
        operands = (
            values,
            columns,
            ends,
            count,
            pointer(other, j),
            pointer(own, j),
            width,
            vectors,
        )
        if transposed:
            _scatter(operands)
        else:
            _gather(operands)
        j += vectors * lanes(own)


@kernel
def scatter(low: int, high: int, X: CsrArrays, packed: HostArray, sums: HostArray) -> None:
    """sums += Xᵀ packed, over those rows."""
    values = pointer(X.data, 0)
    columns = pointer(X.indices, 0)
    width = packed.shape[1]
    for top in range(low, high, SCATTERED_ROWS):
        count = min(SCATTERED_ROWS, high - top)
        own = pointer(packed, top * width)
        ends = pointer(X.indptr, top)
        multiply_rows(values, columns, ends, count, pointer(sums, 0), own, width, np.bool_(True))


@generated
def _turn_square(
    e: Emitter, source: ir.Value, lead: ir.Value, target: ir.Value, step: ir.Value
) -> None:
    rows = [e.load(e.moved(source, lead, i)) for i in range(e.lanes)]
    for size in (e.lanes >> shift for shift in range(1, e.lanes.bit_length())):
        for i in (i for i in range(e.lanes) if not i & size):
            rows[i], rows[i + size] = ir_swap_blocks(e.builder, rows[i], rows[i + size], size)
    for j, line in enumerate(rows):
        e.store(e.moved(target, step, j), 0, line)


@helper
def turn(tile: Pointer, rows: Pointer, width: int, to_rows: bool) -> None:
    """Between a tile of `width` lines and its padded rows."""
    size = TILE * lanes(tile)
    for i in range(0, size, lanes(tile)):
        for j in range(0, width, lanes(tile)):
            in_tile = pointer(tile, j * size + i)
            in_rows = pointer(rows, i * width + j)
            _turn_square(
                (in_tile, size, in_rows, width) if to_rows else (in_rows, width, in_tile, size)
            )
