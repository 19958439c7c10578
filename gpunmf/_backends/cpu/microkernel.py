"""The innermost block of every dense product, generated as LLVM IR.

A factor has few columns, so BLAS spends as long repacking X as multiplying by it. This block
reads X in place: it broadcasts one entry of each of a few rows against a row of the factor,
and keeps all the sums in registers. An entry may also be a pair of adjacent numbers, which then
alternate along the vector.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpunmf._backends.cpu.simd import (
    REGISTERS,
    VECTOR_BYTES,
    Intrinsic,
    ir_address,
    ir_fma,
    ir_prefetch,
    ir_shuffle,
    require_alike,
)

WIDEST, WIDEST_PAIRED = 2, 4 if REGISTERS == 32 else 3
"""Vectors across the block, for single entries and for pairs. Each width lengthens compiling."""
HEIGHTS = tuple(min(8, (REGISTERS - 1) // count - 1) for count in range(1, WIDEST_PAIRED + 1))
"""Rows for each width: what the registers hold, beside a row of B and an entry of A."""
_I64 = ir.IntType(64)


def _opaque(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """Hide a pointer's origin, or LLVM gives every row a pointer of its own to advance."""
    kind = ir.FunctionType(value.type, [value.type])
    return builder.asm(kind, "", "=r,0", [value], side_effect=False)


def _emit_block(
    builder: ir.IRBuilder,
    args: Sequence[ir.Value],
    vector: ir.VectorType,
    registers: int,
    group: int,
) -> None:
    A, row_stride, column_stride, rows, depth, B, lead, C, width, ahead, pace, _ = args
    count, height = vector.count, HEIGHTS[registers - 1]
    inside = [builder.icmp_signed("<", _I64(i), rows) for i in range(height)]
    offsets = [
        builder.mul(builder.select(inside[i], _I64(i), _I64(0)), row_stride) for i in range(height)
    ]
    coming = builder.gep(builder.bitcast(A, ir.IntType(8).as_pointer()), [ahead])
    sums = [[cgutils.alloca_once(builder, vector) for _ in range(registers)] for _ in offsets]
    for slots in sums:
        for slot in slots:
            builder.store(vector(None), slot)
    with cgutils.for_range(builder, depth) as loop:
        x = _opaque(builder, builder.gep(A, [builder.mul(loop.index, column_stride)]))
        row = builder.gep(B, [builder.mul(loop.index, lead)])
        places = [ir_address(builder, row, _I64(v * count), vector) for v in range(registers)]
        factor = [builder.load(place, align=1) for place in places]
        if group == 2:
            ir_prefetch(builder, coming, builder.mul(loop.index, pace))
        for offset, slots in zip(offsets, sums, strict=True):
            place = ir_address(builder, x, offset, ir.VectorType(vector.element, group))
            entry = builder.load(place, align=1)
            a = ir_shuffle(builder, entry, entry, [lane % group for lane in range(count)])
            for b, slot in zip(factor, slots, strict=True):
                builder.store(ir_fma(builder, a, b, builder.load(slot)), slot)
    for i, slots in enumerate(sums):
        with builder.if_then(inside[i], likely=True):
            row = builder.gep(C, [builder.mul(width, _I64(i))])
            for v, slot in enumerate(slots):
                place = ir_address(builder, row, _I64(v * count), vector)
                added = builder.fadd(builder.load(place, align=1), builder.load(slot))
                builder.store(added, place, align=1)


@intrinsic(prefer_literal=True)
def multiply_block(_: object, group: types.Type, operands: types.Type) -> Intrinsic:
    """C += A B for the first few of A's rows, whose entries are `group` (a constant) numbers.

    `operands` are `blocks.multiply`'s, then `ahead`, `pace` and the vectors across. With pairs,
    step i prefetches `ahead` + i `pace` bytes past A.
    """
    if not isinstance(group, types.IntegerLiteral):
        return None
    A, _, _, _, _, B, _, C, *_ = operands
    size = types.intp

    def emit(context: Any, builder: ir.IRBuilder, __: object, args: Sequence[ir.Value]) -> None:
        element, values = context.get_value_type(A.dtype), cgutils.unpack_tuple(builder, args[1])
        vector = ir.VectorType(element, VECTOR_BYTES * 8 // A.dtype.bitwidth)
        for count in range(1, (WIDEST if group.literal_value == 1 else WIDEST_PAIRED) + 1):
            with builder.if_then(builder.icmp_signed("==", values[-1], _I64(count))):
                _emit_block(builder, values, vector, count, group.literal_value)

    require_alike(A, B, C)
    return types.void(group, types.Tuple([A, *[size] * 4, B, size, C, *[size] * 4])), emit
