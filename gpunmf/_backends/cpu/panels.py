"""The two products of a divergence's tile, generated as LLVM IR so that they stay in registers.

A tile has a line of `TILE` vectors for each component. A panel has such a line for each of
`PANEL` rows of the other factor, H, which are k apart.
"""

from collections.abc import Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpunmf._backends.cpu.simd import (
    REGISTERS,
    VECTOR_BYTES,
    Intrinsic,
    ir_address,
    ir_broadcast,
    ir_fma,
    require_alike,
)

TILE, PANEL = 2, 8 if REGISTERS == 32 else 4
_I64 = ir.IntType(64)


class _Lines:
    """Addresses for the emitted code."""

    def __init__(self, builder: ir.IRBuilder, H: ir.Value, k: ir.Value, bits: int) -> None:
        self.builder = builder
        self.count = TILE * VECTOR_BYTES * 8 // bits
        self.line = ir.VectorType(ir.FloatType() if bits == 32 else ir.DoubleType(), self.count)
        self.rows = [builder.gep(H, [builder.mul(k, _I64(row))]) for row in range(PANEL)]

    def at(self, lines: ir.Value, index: ir.Value) -> ir.Value:
        return ir_address(self.builder, lines, self.builder.mul(index, _I64(self.count)), self.line)

    def entries(self, component: ir.Value) -> list[ir.Value]:
        """Of each of H's rows, in every lane."""
        loaded = (self.builder.load(self.builder.gep(row, [component])) for row in self.rows)
        return [ir_broadcast(self.builder, entry, self.count) for entry in loaded]


@intrinsic
def expand(
    _: object, H: types.Type, k: types.Type, tile: types.Type, panel: types.Type
) -> Intrinsic:
    """panel = H tile."""

    def emit(__: object, builder: ir.IRBuilder, ___: object, args: Sequence[ir.Value]) -> None:
        rows, rank, source, target = args
        lines = _Lines(builder, rows, rank, H.dtype.bitwidth)
        sums = [cgutils.alloca_once_value(builder, lines.line(None)) for _ in range(PANEL)]
        with cgutils.for_range(builder, rank) as loop:
            line = builder.load(lines.at(source, loop.index), align=1)
            for entry, slot in zip(lines.entries(loop.index), sums, strict=True):
                builder.store(ir_fma(builder, entry, line, builder.load(slot)), slot)
        for row, slot in enumerate(sums):
            builder.store(builder.load(slot), lines.at(target, _I64(row)), align=1)

    require_alike(H, tile, panel)
    return types.void(H, types.intp, tile, panel), emit


@intrinsic
def contract(
    _: object, H: types.Type, k: types.Type, panel: types.Type, tile: types.Type
) -> Intrinsic:
    """tile += Hᵀ panel."""

    def emit(__: object, builder: ir.IRBuilder, ___: object, args: Sequence[ir.Value]) -> None:
        rows, rank, source, target = args
        lines = _Lines(builder, rows, rank, H.dtype.bitwidth)
        held = [builder.load(lines.at(source, _I64(row)), align=1) for row in range(PANEL)]
        with cgutils.for_range(builder, rank) as loop:
            place = lines.at(target, loop.index)
            total = builder.load(place, align=1)
            for entry, line in zip(lines.entries(loop.index), held, strict=True):
                total = ir_fma(builder, entry, line, total)
            builder.store(total, place, align=1)

    require_alike(H, tile, panel)
    return types.void(H, types.intp, panel, tile), emit
