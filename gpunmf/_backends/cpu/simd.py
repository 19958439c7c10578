"""Pointers and explicit vectors for Numba kernels.

LLVM's vectoriser will not keep a block of sums in registers, which is what the products and
sweeps need. These intrinsics name the vectors outright; LLVM maps them to any instruction set.
Pointers are unchecked and do not keep an array alive, so kernels allocate nothing.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model

from gpunmf._backends.cpu import cache

_FEATURES = numba.config.CPU_FEATURES
_FEATURES = get_host_cpu_features() if _FEATURES is None else _FEATURES
VECTOR_BYTES = 64 if "+avx512f" in _FEATURES else 32 if "+avx" in _FEATURES else 16
REGISTERS = 32 if VECTOR_BYTES == 64 or "+neon" in _FEATURES else 16

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_I32, _I64 = ir.IntType(32), ir.IntType(64)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point that releases the GIL, cached on disk where that is possible."""
    dispatcher = numba.njit(function, nogil=True, **_OPTIONS)
    cache.attach(dispatcher)
    return dispatcher


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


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


def ir_broadcast(builder: Any, scalar: Any, count: int) -> Any:
    empty = ir.VectorType(scalar.type, count)(ir.Undefined)
    first = builder.insert_element(empty, scalar, _I32(0))
    return builder.shuffle_vector(first, empty, _indices([0] * count))


def ir_shuffle(builder: Any, a: Any, b: Any, chosen: Any) -> Any:
    """The chosen lanes of a followed by b."""
    return builder.shuffle_vector(a, b, _indices(chosen))


def ir_suffix(vector: Any) -> str:
    return f"v{vector.count}{'f32' if isinstance(vector.element, ir.FloatType) else 'f64'}"


def ir_call(builder: Any, name: str, result: Any, *args: Any, **options: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, args, **options)


def ir_address(builder: Any, pointer: Any, offset: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [offset]), vector.as_pointer())


def ir_prefetch(builder: Any, pointer: Any, offset: Any) -> None:
    address = ir_address(builder, pointer, offset, ir.IntType(8))
    ir_call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(2), _I32(1))


def ir_fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return ir_call(builder, f"llvm.fmuladd.{ir_suffix(a.type)}", a.type, a, b, c)


def _first_lanes(builder: Any, count: Any, lanes: int) -> Any:
    count = builder.select(builder.icmp_signed("<", count, _I64(lanes)), count, _I64(lanes))
    limit = ir_broadcast(builder, builder.trunc(count, _I32), lanes)
    return builder.icmp_signed("<", _indices(range(lanes)), limit)


def _masked_load(builder: Any, pointer: Any, offset: Any, vector: Any, mask: Any) -> Any:
    address, name = ir_address(builder, pointer, offset, vector), ir_suffix(vector)
    return ir_call(
        builder, f"llvm.masked.load.{name}.p0", vector, address, _I32(1), mask, vector(None)
    )


def _masked_store(builder: Any, pointer: Any, offset: Any, value: Any, mask: Any) -> None:
    address, name = ir_address(builder, pointer, offset, value.type), ir_suffix(value.type)
    ir_call(builder, f"llvm.masked.store.{name}.p0", ir.VoidType(), value, address, _I32(1), mask)


@intrinsic
def pointer(_: Any, array: Any, offset: Any) -> Any:
    """The address `offset` elements into an array, or past another pointer."""

    def emit(context: Any, builder: Any, __: Any, args: Any) -> Any:
        is_array = isinstance(array, types.Array)
        base = context.make_array(array)(context, builder, args[0]).data if is_array else args[0]
        return builder.gep(base, [args[1]])

    return types.CPointer(array.dtype)(array, types.intp), emit


@intrinsic
def lanes(_: Any, like: Any) -> Any:
    """The length of a vector, or of one register of an array's or pointer's type."""
    count = like.count if isinstance(like, Vector) else _lanes(like.dtype)
    return types.intp(like), lambda *__: _I64(count)


@intrinsic(prefer_literal=True)
def zeros(_: Any, like: Any, registers: Any) -> Any:
    """A zero vector of `like`'s element type that fills 1, 2 or 4 registers (a constant)."""
    if not isinstance(registers, types.IntegerLiteral):
        return None
    vector = Vector(like.dtype, _lanes(like.dtype) * registers.literal_value)
    return vector(like, registers), lambda context, *__: context.get_value_type(vector)(None)


@intrinsic
def splat(_: Any, like: Any, scalar: Any) -> Any:
    """`scalar` in every lane of a vector like `like`."""

    def emit(__: Any, builder: Any, ___: Any, args: Any) -> Any:
        return ir_broadcast(builder, args[1], like.count)

    return like(like, like.dtype), emit


@intrinsic
def load(_: Any, like: Any, source: Any, offset: Any) -> Any:
    def emit(__: Any, builder: Any, ___: Any, args: Any) -> Any:
        return builder.load(ir_address(builder, args[1], args[2], args[0].type), align=1)

    require_alike(like, source)
    return like(like, source, types.intp), emit


@intrinsic
def store(_: Any, target: Any, offset: Any, value: Any) -> Any:
    def emit(__: Any, builder: Any, ___: Any, args: Any) -> None:
        builder.store(args[2], ir_address(builder, args[0], args[1], args[2].type), align=1)

    require_alike(target, value)
    return types.void(target, types.intp, value), emit


@intrinsic
def load_first(_: Any, like: Any, source: Any, offset: Any, count: Any) -> Any:
    """Load at most `count` lanes and zero the rest, touching no memory past them."""

    def emit(__: Any, builder: Any, ___: Any, args: Any) -> Any:
        mask = _first_lanes(builder, args[3], like.count)
        return _masked_load(builder, args[1], args[2], args[0].type, mask)

    require_alike(like, source)
    return like(like, source, types.intp, types.intp), emit


@intrinsic
def store_first(_: Any, target: Any, offset: Any, value: Any, count: Any) -> Any:
    def emit(__: Any, builder: Any, ___: Any, args: Any) -> None:
        mask = _first_lanes(builder, args[3], value.count)
        _masked_store(builder, args[0], args[1], args[2], mask)

    require_alike(target, value)
    return types.void(target, types.intp, value, types.intp), emit


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c."""

    def emit(__: Any, builder: Any, ___: Any, args: Any) -> Any:
        return ir_fma(builder, *args)

    return a(a, a, a), emit


@intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, `then` if a < b, else (NaN included) `otherwise`."""

    def emit(__: Any, builder: Any, ___: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", args[0], args[1]), args[2], args[3])

    return a(a, a, a, a), emit


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def emit(__: Any, builder: Any, ___: Any, args: Any) -> Any:
        name, element = f"llvm.vector.reduce.fadd.{ir_suffix(args[0].type)}", args[0].type.element
        return ir_call(builder, name, element, element(-0.0), args[0], fastmath=("reassoc",))

    return vector.dtype(vector), emit


@intrinsic
def weave(_: Any, a: Any, b: Any) -> Any:
    """A vector twice as long: a[0], b[0], a[1], b[1] and so on."""
    chosen = [lane // 2 + a.count * (lane % 2) for lane in range(2 * a.count)]

    def emit(__: Any, builder: Any, ___: Any, args: Any) -> Any:
        return ir_shuffle(builder, args[0], args[1], chosen)

    return Vector(a.dtype, 2 * a.count)(a, a), emit


@intrinsic
def unweave(_: Any, vector: Any) -> Any:
    """The even lanes and the odd lanes."""
    halves = types.UniTuple(Vector(vector.dtype, vector.count // 2), 2)

    def emit(context: Any, builder: Any, __: Any, args: Any) -> Any:
        parts = [ir_shuffle(builder, args[0], args[0], range(i, vector.count, 2)) for i in (0, 1)]
        return context.make_tuple(builder, halves, parts)

    return halves(vector), emit


@intrinsic
def log(_: Any, vector: Any) -> Any:
    """The logarithm of positive normal numbers: x = 2^e m, and log m = 2 atanh((m−1)/(m+1))."""
    single = vector.dtype.bitwidth == 32
    fraction, root_half, terms = (23, 0x3F3504F3, 5) if single else (52, 0x3FE6A09E667F3BCD, 11)

    def emit(__: Any, builder: Any, ___: Any, args: Any) -> Any:
        real, whole = args[0].type, ir.VectorType(ir.IntType(vector.dtype.bitwidth), vector.count)

        def constant(kind: Any, value: float) -> Any:
            return kind([kind.element(value)] * vector.count)

        bits, shift = builder.bitcast(args[0], whole), constant(whole, fraction)
        exponent = builder.ashr(builder.sub(bits, constant(whole, root_half)), shift)
        m = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), real)
        s = builder.fdiv(builder.fsub(m, constant(real, 1.0)), builder.fadd(m, constant(real, 1.0)))
        square, series = builder.fmul(s, s), real(None)
        for term in reversed(range(terms)):
            series = ir_fma(builder, series, square, constant(real, 2 / (2 * term + 1)))
        octaves = builder.fmul(builder.sitofp(exponent, real), constant(real, 0.6931471805599453))
        return ir_fma(builder, s, series, octaves)

    return vector(vector), emit


@intrinsic
def prefetch(_: Any, source: Any, offset: Any) -> Any:
    """Ask for a line in the second-level cache; any address is safe."""

    def emit(__: Any, builder: Any, ___: Any, args: Any) -> None:
        ir_prefetch(builder, args[0], args[1])

    return types.void(source, types.intp), emit


@intrinsic
def transpose_square(
    _: Any, source: Any, lead: Any, target: Any, step: Any, rows: Any, columns: Any
) -> Any:
    """target[j * step + i] = source[i * lead + j], for at most one register's worth of each."""
    count = _lanes(source.dtype)
    low = [i // 2 + count * (i % 2) for i in range(count)]
    weaves = (low, [i + count // 2 for i in low])

    def emit(context: Any, builder: Any, __: Any, args: Any) -> None:
        vector = context.get_value_type(Vector(source.dtype, count))

        def line(i: int, lines: Any, stride: Any) -> Any:
            """Line i's offset; lines past the last repeat it."""
            inside = builder.icmp_signed("<", _I64(i), lines)
            return builder.mul(builder.select(inside, _I64(i), builder.sub(lines, _I64(1))), stride)

        mask = _first_lanes(builder, args[5], count)
        v = [
            _masked_load(builder, args[0], line(i, args[4], args[1]), vector, mask)
            for i in range(count)
        ]
        for _ in range(count.bit_length() - 1):
            pairs = zip(v[: count // 2], v[count // 2 :], strict=True)
            v = [ir_shuffle(builder, a, b, w) for a, b in pairs for w in weaves]
        mask = _first_lanes(builder, args[4], count)
        for j in reversed(range(count)):  # so that the true last line is written last
            _masked_store(builder, args[2], line(j, args[5], args[3]), v[j], mask)

    require_alike(source, target)
    return types.void(source, types.intp, target, types.intp, types.intp, types.intp), emit


def _define(symbol: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return a(a, a), lambda __, builder, ___, args: getattr(builder, instruction)(*args)

    @overload(symbol, jit_options=_OPTIONS)
    def on_vectors(a, b):  # type: ignore[no-untyped-def]  # Numba compares the two signatures
        if isinstance(a, Vector) and a == b:
            return lambda a, b: apply(a, b)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
