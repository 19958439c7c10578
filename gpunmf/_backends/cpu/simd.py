"""Pointers and explicit vectors for Numba kernels.

LLVM's vectoriser will not keep a block of sums in registers, which is what the products and
sweeps need. These intrinsics name the vectors outright; LLVM maps them to any instruction set.
Pointers are unchecked and do not keep an array alive, so kernels allocate nothing.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.core.typing import Signature
from numba.extending import intrinsic, models, overload, register_model

from gpunmf._backends.cpu.compiling import OPTIONS

_FEATURES = numba.config.CPU_FEATURES
_FEATURES = get_host_cpu_features() if _FEATURES is None else _FEATURES
VECTOR_BYTES = 64 if "+avx512f" in _FEATURES else 32 if "+avx" in _FEATURES else 16
REGISTERS = 32 if VECTOR_BYTES == 64 or "+neon" in _FEATURES else 16

_I32, _I64 = ir.IntType(32), ir.IntType(64)

Intrinsic: TypeAlias = tuple[Signature, Callable[..., ir.Value | None]] | None
"""What an intrinsic gives Numba: its signature and its code, or None to be tried with literals."""


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def _lanes(dtype: Any) -> int:
    return int(VECTOR_BYTES * 8 // dtype.bitwidth)


def require_alike(*operands: Any) -> None:
    """Reading float64 memory as float32 would give nonsense, not an error."""
    if len({operand.dtype for operand in operands}) > 1:
        raise TypeError(f"A kernel was given mixed float types: {operands}")


def _indices(values: Any) -> Any:
    return ir.Constant(ir.VectorType(_I32, len(values)), [_I32(v) for v in values])


def ir_broadcast(builder: ir.IRBuilder, scalar: ir.Value, count: int) -> ir.Value:
    empty = ir.VectorType(scalar.type, count)(ir.Undefined)
    first = builder.insert_element(empty, scalar, _I32(0))
    return builder.shuffle_vector(first, empty, _indices([0] * count))


def ir_shuffle(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, chosen: Sequence[int]) -> ir.Value:
    """The chosen lanes of a followed by b."""
    return builder.shuffle_vector(a, b, _indices(chosen))


def ir_suffix(vector: ir.VectorType) -> str:
    return f"v{vector.count}{'f32' if isinstance(vector.element, ir.FloatType) else 'f64'}"


def ir_call(
    builder: ir.IRBuilder, name: str, result: ir.Type, *args: ir.Value, **options: Any
) -> ir.Value:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, args, **options)


def ir_address(
    builder: ir.IRBuilder, pointer: ir.Value, offset: ir.Value, vector: ir.VectorType
) -> ir.Value:
    return builder.bitcast(builder.gep(pointer, [offset]), vector.as_pointer())


def ir_prefetch(builder: ir.IRBuilder, pointer: ir.Value, offset: ir.Value) -> None:
    address = ir_address(builder, pointer, offset, ir.IntType(8))
    ir_call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(2), _I32(1))


def ir_fma(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
    return ir_call(builder, f"llvm.fmuladd.{ir_suffix(a.type)}", a.type, a, b, c)


def ir_first_lanes(builder: ir.IRBuilder, count: ir.Value, lanes: int) -> ir.Value:
    count = builder.select(builder.icmp_signed("<", count, _I64(lanes)), count, _I64(lanes))
    limit = ir_broadcast(builder, builder.trunc(count, _I32), lanes)
    return builder.icmp_signed("<", _indices(range(lanes)), limit)


def ir_masked_load(
    builder: ir.IRBuilder,
    pointer: ir.Value,
    offset: ir.Value,
    vector: ir.VectorType,
    mask: ir.Value,
) -> ir.Value:
    address, name = ir_address(builder, pointer, offset, vector), ir_suffix(vector)
    return ir_call(
        builder, f"llvm.masked.load.{name}.p0", vector, address, _I32(1), mask, vector(None)
    )


def _store_first(
    builder: ir.IRBuilder, lines: Sequence[tuple[ir.Value, ir.Value]], count: ir.Value
) -> None:
    """At most `count` lanes of each (address, vector), in that order.

    Before AVX-512 a masked store is absent, or on AMD's cores takes some twenty cycles. So a part
    of a vector goes as a half, a quarter and so on.
    """
    (_, first), *_ = lines
    size, element = first.type.count, first.type.element

    def put(place: ir.Value, value: ir.Value) -> None:
        builder.store(value, builder.bitcast(place, value.type.as_pointer()), align=1)

    if VECTOR_BYTES == 64:
        mask, name = ir_first_lanes(builder, count, size), ir_suffix(first.type)
        for place, value in lines:
            ir_call(
                builder, f"llvm.masked.store.{name}.p0", ir.VoidType(), value, place, _I32(1), mask
            )
        return
    with builder.if_else(builder.icmp_signed(">=", count, _I64(size))) as (whole, part):
        with whole:
            for place, value in lines:
                put(place, value)
        with part:
            count = builder.select(builder.icmp_signed("<", count, _I64(0)), _I64(0), count)
            places = [builder.bitcast(place, element.as_pointer()) for place, _ in lines]
            values, done = [value for _, value in lines], _I64(0)
            while (size := size // 2) > 0:
                step = builder.and_(count, _I64(size))
                wanted = builder.icmp_signed("!=", step, _I64(0))
                lower = [ir_shuffle(builder, v, v, range(size)) for v in values]
                upper = [ir_shuffle(builder, v, v, range(size, 2 * size)) for v in values]
                with builder.if_then(wanted):
                    for place, value in zip(places, lower, strict=True):
                        put(builder.gep(place, [done]), value)
                values = [builder.select(wanted, *pair) for pair in zip(upper, lower, strict=True)]
                done = builder.add(done, step)


@intrinsic
def pointer(_: object, array: types.Type, offset: types.Type) -> Intrinsic:
    """The address `offset` elements into an array, or past another pointer."""

    def emit(context: Any, builder: ir.IRBuilder, __: object, args: Sequence[ir.Value]) -> ir.Value:
        is_array = isinstance(array, types.Array)
        base = context.make_array(array)(context, builder, args[0]).data if is_array else args[0]
        return builder.gep(base, [args[1]])

    return types.CPointer(array.dtype)(array, types.intp), emit


@intrinsic
def lanes(_: object, like: types.Type) -> Intrinsic:
    """The length of a vector, or of one register of an array's or pointer's type."""
    count = like.count if isinstance(like, Vector) else _lanes(like.dtype)
    return types.intp(like), lambda *__: _I64(count)


@intrinsic(prefer_literal=True)
def zeros(_: object, like: types.Type, registers: types.Type) -> Intrinsic:
    """A zero vector of `like`'s element type that fills 1, 2 or 4 registers (a constant)."""
    if not isinstance(registers, types.IntegerLiteral):
        return None
    vector = Vector(like.dtype, _lanes(like.dtype) * registers.literal_value)
    return vector(like, registers), lambda context, *__: context.get_value_type(vector)(None)


@intrinsic
def splat(_: object, like: types.Type, scalar: types.Type) -> Intrinsic:
    """`scalar` in every lane of a vector like `like`."""

    def emit(__: object, builder: ir.IRBuilder, ___: object, args: Sequence[ir.Value]) -> ir.Value:
        return ir_broadcast(builder, args[1], like.count)

    return like(like, like.dtype), emit


@intrinsic
def load(_: object, like: types.Type, source: types.Type, offset: types.Type) -> Intrinsic:
    def emit(__: object, builder: ir.IRBuilder, ___: object, args: Sequence[ir.Value]) -> ir.Value:
        return builder.load(ir_address(builder, args[1], args[2], args[0].type), align=1)

    require_alike(like, source)
    return like(like, source, types.intp), emit


@intrinsic
def store(_: object, target: types.Type, offset: types.Type, value: types.Type) -> Intrinsic:
    def emit(__: object, builder: ir.IRBuilder, ___: object, args: Sequence[ir.Value]) -> None:
        builder.store(args[2], ir_address(builder, args[0], args[1], args[2].type), align=1)

    require_alike(target, value)
    return types.void(target, types.intp, value), emit


@intrinsic
def load_first(
    _: object, like: types.Type, source: types.Type, offset: types.Type, count: types.Type
) -> Intrinsic:
    """Load at most `count` lanes and zero the rest, touching no memory past them."""

    def emit(__: object, builder: ir.IRBuilder, ___: object, args: Sequence[ir.Value]) -> ir.Value:
        mask = ir_first_lanes(builder, args[3], like.count)
        return ir_masked_load(builder, args[1], args[2], args[0].type, mask)

    require_alike(like, source)
    return like(like, source, types.intp, types.intp), emit


@intrinsic
def store_first(
    _: object, target: types.Type, offset: types.Type, value: types.Type, count: types.Type
) -> Intrinsic:
    def emit(__: object, builder: ir.IRBuilder, ___: object, args: Sequence[ir.Value]) -> None:
        place = ir_address(builder, args[0], args[1], args[2].type)
        _store_first(builder, [(place, args[2])], args[3])

    require_alike(target, value)
    return types.void(target, types.intp, value, types.intp), emit


@intrinsic
def fma(_: object, a: types.Type, b: types.Type, c: types.Type) -> Intrinsic:
    """a * b + c."""

    def emit(__: object, builder: ir.IRBuilder, ___: object, args: Sequence[ir.Value]) -> ir.Value:
        return ir_fma(builder, *args)

    return a(a, a, a), emit


@intrinsic
def if_less(
    _: object, a: types.Type, b: types.Type, then: types.Type, otherwise: types.Type
) -> Intrinsic:
    """Lane by lane, `then` if a < b, else (NaN included) `otherwise`."""

    def emit(__: object, builder: ir.IRBuilder, ___: object, args: Sequence[ir.Value]) -> ir.Value:
        return builder.select(builder.fcmp_ordered("<", args[0], args[1]), args[2], args[3])

    return a(a, a, a, a), emit


def _define_clamp(sign: str) -> Any:
    @intrinsic
    def clamp(_: object, x: types.Type, bound: types.Type) -> Intrinsic:
        def emit(
            __: object, builder: ir.IRBuilder, ___: object, args: Sequence[ir.Value]
        ) -> ir.Value:
            value, limit = args
            return builder.select(builder.fcmp_ordered(sign, value, limit), limit, value)

        return x(x, x), emit

    return clamp


at_least, at_most = _define_clamp("<"), _define_clamp(">")
"""Lane by lane; a NaN in the first argument stays."""


@intrinsic
def total(_: object, vector: types.Type) -> Intrinsic:
    """The sum of the lanes."""

    def emit(__: object, builder: ir.IRBuilder, ___: object, args: Sequence[ir.Value]) -> ir.Value:
        name, element = f"llvm.vector.reduce.fadd.{ir_suffix(args[0].type)}", args[0].type.element
        return ir_call(builder, name, element, element(-0.0), args[0], fastmath=("reassoc",))

    return vector.dtype(vector), emit


@intrinsic
def weave(_: object, a: types.Type, b: types.Type) -> Intrinsic:
    """A vector twice as long: a[0], b[0], a[1], b[1] and so on."""
    chosen = [lane // 2 + a.count * (lane % 2) for lane in range(2 * a.count)]

    def emit(__: object, builder: ir.IRBuilder, ___: object, args: Sequence[ir.Value]) -> ir.Value:
        return ir_shuffle(builder, args[0], args[1], chosen)

    return Vector(a.dtype, 2 * a.count)(a, a), emit


@intrinsic
def unweave(_: object, vector: types.Type) -> Intrinsic:
    """The even lanes and the odd lanes."""
    halves = types.UniTuple(Vector(vector.dtype, vector.count // 2), 2)

    def emit(context: Any, builder: ir.IRBuilder, __: object, args: Sequence[ir.Value]) -> ir.Value:
        parts = [ir_shuffle(builder, args[0], args[0], range(i, vector.count, 2)) for i in (0, 1)]
        return context.make_tuple(builder, halves, parts)

    return halves(vector), emit


def ir_swap_blocks(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, size: int) -> list[ir.Value]:
    """a's odd blocks of lanes change places with b's even ones. Small blocks do so cheaply."""
    count = a.type.count
    left = [j + count - size if j & size else j for j in range(count)]
    return [ir_shuffle(builder, a, b, [j + shift for j in left]) for shift in (0, size)]


@intrinsic
def totals(_: object, source: types.Type) -> Intrinsic:
    """Lane i is the `total` of the i-th register in memory, at a fraction of the cost."""
    count = _lanes(source.dtype)
    result = Vector(source.dtype, count)

    def emit(context: Any, builder: ir.IRBuilder, __: object, args: Sequence[ir.Value]) -> ir.Value:
        vector = context.get_value_type(result)
        places = [ir_address(builder, args[0], _I64(i * count), vector) for i in range(count)]
        level = [builder.load(place, align=1) for place in places]
        while (size := count // len(level)) < count:
            pairs = zip(level[::2], level[1::2], strict=True)
            level = [builder.fadd(*ir_swap_blocks(builder, a, b, size)) for a, b in pairs]
        return level[0]

    return result(source), emit


@intrinsic
def prefetch(_: object, source: types.Type, offset: types.Type) -> Intrinsic:
    """Ask for a line in the second-level cache; any address is safe."""

    def emit(__: object, builder: ir.IRBuilder, ___: object, args: Sequence[ir.Value]) -> None:
        ir_prefetch(builder, args[0], args[1])

    return types.void(source, types.intp), emit


@intrinsic
def transpose_square(
    _: object,
    source: types.Type,
    lead: types.Type,
    target: types.Type,
    step: types.Type,
    rows: types.Type,
    columns: types.Type,
) -> Intrinsic:
    """target[j * step + i] = source[i * lead + j], for at most one register's worth of each."""
    count = _lanes(source.dtype)

    def emit(context: Any, builder: ir.IRBuilder, __: object, args: Sequence[ir.Value]) -> None:
        vector = context.get_value_type(Vector(source.dtype, count))

        def line(i: int, lines: ir.Value, stride: ir.Value) -> ir.Value:
            """Line i's offset; lines past the last repeat it."""
            inside = builder.icmp_signed("<", _I64(i), lines)
            return builder.mul(builder.select(inside, _I64(i), builder.sub(lines, _I64(1))), stride)

        mask = ir_first_lanes(builder, args[5], count)
        v = [
            ir_masked_load(builder, args[0], line(i, args[4], args[1]), vector, mask)
            for i in range(count)
        ]
        for size in (count >> shift for shift in range(1, count.bit_length())):
            for i in (i for i in range(count) if not i & size):
                v[i], v[i + size] = ir_swap_blocks(builder, v[i], v[i + size], size)
        lines = [
            (ir_address(builder, args[2], line(j, args[5], args[3]), vector), v[j])
            for j in reversed(range(count))  # so that the true last line is written last
        ]
        _store_first(builder, lines, args[4])

    require_alike(source, target)
    return types.void(source, types.intp, target, types.intp, types.intp, types.intp), emit


def _define(symbol: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: object, a: types.Type, b: types.Type) -> Intrinsic:
        return a(a, a), lambda __, builder, ___, args: getattr(builder, instruction)(*args)

    @overload(symbol, jit_options=OPTIONS)
    def on_vectors(a, b):  # type: ignore[no-untyped-def]  # Numba compares the two signatures
        if isinstance(a, Vector) and a == b:
            return lambda a, b: apply(a, b)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
