"""What the generated loops share: vectors in registers, and a copy of a loop for each size."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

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
)
from gpunmf._backends.cpu.tiled.records import TILE

I64 = ir.IntType(64)
Offset: TypeAlias = ir.Value | int


class Emitter:
    """Writes code on vectors of one float type. Offsets count elements."""

    def __init__(self, builder: ir.IRBuilder, bits: int) -> None:
        self.builder = builder
        self.lanes = VECTOR_BYTES * 8 // bits
        self.line = TILE * self.lanes
        self.vector = ir.VectorType(ir.FloatType() if bits == 32 else ir.DoubleType(), self.lanes)
        self.zero = self.vector(None)

    def moved(self, pointer: ir.Value, offset: Offset, times: Offset = 1) -> ir.Value:
        return self.builder.gep(pointer, [self.builder.mul(_value(offset), _value(times))])

    def load(self, pointer: ir.Value, offset: Offset = 0) -> ir.Value:
        place = ir_address(self.builder, pointer, _value(offset), self.vector)
        return self.builder.load(place, align=1)

    def store(self, pointer: ir.Value, offset: Offset, value: ir.Value) -> None:
        place = ir_address(self.builder, pointer, _value(offset), value.type)
        self.builder.store(value, place, align=1)

    def add_to(self, pointer: ir.Value, offset: Offset, value: ir.Value) -> None:
        place = ir_address(self.builder, pointer, _value(offset), value.type)
        self.store(pointer, offset, self.builder.fadd(self.builder.load(place, align=1), value))

    def scalar(self, pointer: ir.Value, offset: Offset = 0) -> ir.Value:
        return self.builder.load(self.moved(pointer, offset))

    def spread(self, pointer: ir.Value, offset: Offset = 0) -> ir.Value:
        """One number in every lane."""
        return ir_broadcast(self.builder, self.scalar(pointer, offset), self.lanes)

    def fma(self, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
        return ir_fma(self.builder, a, b, c)

    def register(self, value: ir.Value | None = None) -> ir.Value:
        """A running sum."""
        slot = cgutils.alloca_once(self.builder, self.vector)
        self.builder.store(self.zero if value is None else value, slot)
        return slot

    def accumulate(self, register: ir.Value, a: ir.Value, b: ir.Value) -> None:
        self.builder.store(self.fma(a, b, self.builder.load(register)), register)

    def least(self, a: Offset, b: Offset) -> ir.Value:
        a, b = _value(a), _value(b)
        return self.builder.select(self.builder.icmp_signed("<", a, b), a, b)

    @contextlib.contextmanager
    def loop(self, start: Offset, stop: Offset, step: int = 1) -> Iterator[ir.Value]:
        """One that LLVM leaves rolled, which shortens compiling several times over."""
        builder = self.builder
        first, last = _value(start), _value(stop)
        with builder.if_then(builder.icmp_signed("<", first, last), likely=True):
            before = builder.block
            builder.branch(body := builder.append_basic_block())
            builder.position_at_end(body)
            index = builder.phi(I64)
            yield index
            following = builder.add(index, I64(step), flags=["nsw"])
            index.add_incoming(first, before)
            index.add_incoming(following, builder.block)
            end = builder.append_basic_block()
            back = builder.cbranch(builder.icmp_signed("<", following, last), body, end)
            back.set_metadata("llvm.loop", _rolled(builder.module))
            builder.position_at_end(end)

    def for_each_size(self, size: ir.Value, most: int, emit: Callable[[int], None]) -> None:
        builder = self.builder
        end = builder.append_basic_block()
        switch = builder.switch(size, end)
        for case in range(1, most + 1):
            switch.add_case(I64(case), block := builder.append_basic_block())
            builder.position_at_end(block)
            emit(case)
            builder.branch(end)
        builder.position_at_end(end)


def _value(offset: Offset) -> ir.Value:
    return I64(offset) if isinstance(offset, int) else offset


def _rolled(module: ir.Module) -> ir.MDValue:
    """A loop's metadata must be its own first item."""
    option = module.add_metadata(["llvm.loop.unroll.disable"])
    node = module.add_metadata([f"loop {len(module.metadata)}", option])
    node.operands = (node, option)
    node.__class__ = _Distinct
    return node


class _Distinct(ir.MDValue):
    def __hash__(self) -> int:
        return id(self)

    def __eq__(self, other: object) -> bool:
        return self is other


def generated(write: Callable[..., None]) -> Any:
    """An intrinsic from `write(emitter, *values)`. Kernels call it with a tuple of pointers and
    integers, of which the first points to floats."""

    @intrinsic
    def call(_: object, operands: types.Type) -> Intrinsic:
        kinds = [kind if isinstance(kind, types.CPointer) else types.intp for kind in operands]

        def emit(__: object, builder: ir.IRBuilder, ___: object, args: Sequence[ir.Value]) -> None:
            emitter = Emitter(builder, kinds[0].dtype.bitwidth)
            write(emitter, *cgutils.unpack_tuple(builder, args[0]))

        return types.void(types.Tuple(kinds)), emit

    return call
