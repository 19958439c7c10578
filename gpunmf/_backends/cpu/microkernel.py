"""The innermost block of every dense product, generated as LLVM IR.

A factor has few columns, so BLAS spends as long repacking X as multiplying by it. This block
reads X in place: it broadcasts one entry of each of `ROWS` rows against a row of the factor,
and keeps all the sums in registers.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpunmf._backends.cpu.simd import (
    REGISTERS,
    VECTOR_BYTES,
    ir_address,
    ir_broadcast,
    ir_fma,
    ir_prefetch,
    require_alike,
)

ROWS = 8
"""Rows of the block. All are written, so a result needs room for this many spare rows."""
WIDEST = 2 if REGISTERS == 32 else 1
"""Vectors across the block."""
_I64 = ir.IntType(64)


def _opaque(builder: Any, value: Any) -> Any:
    """Hide a pointer's origin, or LLVM gives every row a pointer of its own to advance."""
    kind = ir.FunctionType(value.type, [value.type])
    return builder.asm(kind, "", "=r,0", [value], side_effect=False)


def _emit_block(builder: Any, args: Any, vector: Any, registers: int) -> None:
    A, down, across, rows, depth, B, lead, C, width, _ = args
    count, last = vector.count, builder.sub(rows, _I64(1))
    offsets = [
        builder.mul(builder.select(builder.icmp_signed("<", _I64(i), rows), _I64(i), last), down)
        for i in range(ROWS)
    ]
    # Prefetch the next block of rows, or, for a transposed A, the next block of lines.
    by_rows = builder.icmp_signed("==", across, _I64(1))
    ahead = builder.select(by_rows, builder.mul(down, _I64(ROWS)), builder.mul(across, depth))
    pace = builder.select(by_rows, _I64(ROWS), across)
    sums = [cgutils.alloca_once(builder, vector) for _ in range(ROWS * registers)]
    for slot in sums:
        builder.store(vector(None), slot)
    with cgutils.for_range(builder, depth) as loop:
        x = _opaque(builder, builder.gep(A, [builder.mul(loop.index, across)]))
        row = builder.gep(B, [builder.mul(loop.index, lead)])
        places = [ir_address(builder, row, _I64(v * count), vector) for v in range(registers)]
        b = [builder.load(place, align=1) for place in places]
        ir_prefetch(builder, A, builder.add(ahead, builder.mul(loop.index, pace)))
        for i, offset in enumerate(offsets):
            a = ir_broadcast(builder, builder.load(builder.gep(x, [offset])), count)
            for v, slot in enumerate(sums[i * registers : (i + 1) * registers]):
                builder.store(ir_fma(builder, a, b[v], builder.load(slot)), slot)
    for index, slot in enumerate(sums):
        i, v = divmod(index, registers)
        place = ir_address(
            builder, C, builder.add(builder.mul(width, _I64(i)), _I64(v * count)), vector
        )
        builder.store(
            builder.fadd(builder.load(place, align=1), builder.load(slot)), place, align=1
        )


@intrinsic
def multiply_block(
    _: Any,
    A: Any,
    down: Any,
    across: Any,
    rows: Any,
    depth: Any,
    B: Any,
    lead: Any,
    C: Any,
    width: Any,
    registers: Any,
) -> Any:
    """C += A B for the first `ROWS` of A's `rows` rows and `registers` vectors of B."""

    def emit(context: Any, builder: Any, __: Any, args: Any) -> None:
        vector = ir.VectorType(
            context.get_value_type(A.dtype), VECTOR_BYTES * 8 // A.dtype.bitwidth
        )
        for count in range(1, WIDEST + 1):
            with builder.if_then(builder.icmp_signed("==", args[-1], _I64(count))):
                _emit_block(builder, args, vector, count)

    require_alike(A, B, C)
    size = types.intp
    return types.void(A, size, size, size, size, B, size, C, size, size), emit
