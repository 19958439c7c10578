"""The innermost loops over a sparse row, generated as LLVM IR for each width of the factor.

Each stored entry picks a row of B. All of that row's vectors are handled at once, so the entries
are read, and the loop's end mispredicted, only once.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpunmf._backends.cpu.simd import (
    VECTOR_BYTES,
    Intrinsic,
    ir_address,
    ir_broadcast,
    ir_fma,
    require_alike,
)

WIDEST = 4 if VECTOR_BYTES == 64 else 7
"""Vectors across. Each width lengthens compiling."""
_I64 = ir.IntType(64)


class _Run:
    """The emitted code's view of `count` entries' columns, and of the rows of B that they pick."""

    def __init__(self, builder: ir.IRBuilder, args: Sequence[ir.Value], bits: int) -> None:
        self.builder = builder
        self.columns, self.count, self.B, self.lead, self.registers, *_ = args
        self.lanes = VECTOR_BYTES * 8 // bits
        self.vector = ir.VectorType(ir.FloatType() if bits == 32 else ir.DoubleType(), self.lanes)

    def places(self, row: ir.Value, registers: int) -> list[ir.Value]:
        offsets = (_I64(v * self.lanes) for v in range(registers))
        return [ir_address(self.builder, row, offset, self.vector) for offset in offsets]

    def picked(self, entry: ir.Value, registers: int) -> list[ir.Value]:
        builder = self.builder
        column = builder.load(builder.gep(self.columns, [entry]))
        column = column if column.type == _I64 else builder.zext(column, _I64)
        row = builder.gep(self.B, [builder.mul(column, self.lead)])
        return [builder.load(place, align=1) for place in self.places(row, registers)]

    def for_each_width(self, emit: Callable[[int], None]) -> None:
        builder, end = self.builder, self.builder.append_basic_block()
        switch = builder.switch(self.registers, end)
        for registers in range(1, WIDEST + 1):
            switch.add_case(_I64(registers), block := builder.append_basic_block())
            builder.position_at_end(block)
            emit(registers)
            builder.branch(end)
        builder.position_at_end(end)


def _signature(columns: Any, B: Any, *more: Any) -> Any:
    require_alike(B, *more)
    return types.void(columns, types.intp, B, types.intp, types.intp, *more)


@intrinsic
def add_rows(
    _: object,
    columns: types.Type,
    count: types.Type,
    B: types.Type,
    lead: types.Type,
    registers: types.Type,
    weights: types.Type,
    sums: types.Type,
) -> Intrinsic:
    """sums += Σ weights[p] B[columns[p]]."""

    def emit(__: object, builder: ir.IRBuilder, ___: object, args: Sequence[ir.Value]) -> None:
        run, (*_, values, target) = _Run(builder, args, B.dtype.bitwidth), args

        def add(entry: ir.Value, slots: list[ir.Value]) -> None:
            weight = ir_broadcast(builder, builder.load(builder.gep(values, [entry])), run.lanes)
            for part, slot in zip(run.picked(entry, len(slots)), slots, strict=True):
                builder.store(ir_fma(builder, weight, part, builder.load(slot)), slot)

        def of_width(width: int) -> None:
            places = run.places(target, width)
            even = [cgutils.alloca_once(builder, run.vector) for _ in places]
            odd = [cgutils.alloca_once(builder, run.vector) for _ in places] if width <= 4 else even
            for place, first, second in zip(places, even, odd, strict=True):
                builder.store(run.vector(None), second)
                builder.store(builder.load(place, align=1), first)
            last = builder.sub(run.count, _I64(1))
            with cgutils.for_range_slice(builder, _I64(0), last, _I64(2)) as (entry, _):
                add(entry, even)
                add(builder.add(entry, _I64(1)), odd)
            with builder.if_then(builder.trunc(run.count, ir.IntType(1))):
                add(last, even)
            for place, first, second in zip(places, even, odd, strict=True):
                total = builder.load(first)
                total = total if odd is even else builder.fadd(total, builder.load(second))
                builder.store(total, place, align=1)

        run.for_each_width(of_width)

    return _signature(columns, B, weights, sums), emit


@intrinsic
def multiply_rows(
    _: object,
    columns: types.Type,
    count: types.Type,
    B: types.Type,
    lead: types.Type,
    registers: types.Type,
    row: types.Type,
    earlier: types.Type,
    partial: types.Type,
) -> Intrinsic:
    """partial[p] = earlier[p] + a vector whose lanes add up to row · B[columns[p]]."""

    def emit(__: object, builder: ir.IRBuilder, ___: object, args: Sequence[ir.Value]) -> None:
        run, (*_, source, before, target) = _Run(builder, args, B.dtype.bitwidth), args

        def of_width(width: int) -> None:
            held = [builder.load(place, align=1) for place in run.places(source, width)]
            with cgutils.for_range(builder, run.count) as loop:
                at = builder.mul(loop.index, _I64(run.lanes))
                total = builder.load(ir_address(builder, before, at, run.vector), align=1)
                for own, part in zip(held, run.picked(loop.index, width), strict=True):
                    total = ir_fma(builder, own, part, total)
                builder.store(total, ir_address(builder, target, at, run.vector), align=1)

        run.for_each_width(of_width)

    return _signature(columns, B, row, earlier, partial), emit
