"""Roots, logarithms and powers of vectors, in portable instructions."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial

from gpunmf._backends.cpu.compiling import helper
from gpunmf._backends.cpu.records import Lanes
from gpunmf._backends.cpu.simd import Intrinsic, Vector, if_less, ir_call, ir_fma, ir_suffix, splat


class _Format(NamedTuple):
    """Of a float type: its bits, and the terms of each series that its precision needs."""

    fraction_bits: int
    bias: int
    root_half: int
    log_terms: int
    exp_terms: int


_FORMATS = {
    32: _Format(23, 127, 0x3F3504F3, 9, 8),
    64: _Format(52, 1023, 0x3FE6A09E667F3BCD, 11, 14),
}


def _fitted_log2(terms: int) -> list[float]:
    """log₂(1 + s) / s, interpolated at Chebyshev's points for 1 + s from √½ to √2."""
    ends = [math.sqrt(0.5) - 1, math.sqrt(2) - 1]
    fit = Chebyshev.interpolate(lambda s: np.log1p(s) / s / math.log(2), terms - 1, ends)
    return np.real(fit.convert(kind=Polynomial).coef).tolist()


def _constant(kind: ir.VectorType, value: float) -> ir.Constant:
    return kind([kind.element(value)] * kind.count)


def _polynomial(builder: ir.IRBuilder, x: ir.Value, coefficients: list[float]) -> ir.Value:
    value = _constant(x.type, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = ir_fma(builder, value, x, _constant(x.type, coefficient))
    return value


@intrinsic
def sqrt(_: object, vector: Vector) -> Intrinsic:
    def emit(__: object, builder: ir.IRBuilder, ___: object, args: Sequence[ir.Value]) -> ir.Value:
        (x,) = args
        return ir_call(builder, f"llvm.sqrt.{ir_suffix(x.type)}", x.type, x)

    return vector(vector), emit


@intrinsic
def log2(_: object, vector: Vector) -> Intrinsic:
    """Of positive normal numbers: x = 2^e m, and log m = 2 atanh((m − 1) / (m + 1)).

    In float32 a polynomial in m − 1 is short enough, and saves the division.
    """
    form = _FORMATS[vector.dtype.bitwidth]
    series = [2 / (2 * term + 1) / math.log(2) for term in range(form.log_terms)]

    def emit(__: object, builder: ir.IRBuilder, ___: object, args: Sequence[ir.Value]) -> ir.Value:
        (x,) = args
        whole = ir.VectorType(ir.IntType(vector.dtype.bitwidth), vector.count)
        bits, shift = builder.bitcast(x, whole), _constant(whole, form.fraction_bits)
        exponent = builder.ashr(builder.sub(bits, _constant(whole, form.root_half)), shift)
        m = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), x.type)
        one = _constant(x.type, 1.0)
        s = builder.fsub(m, one)
        if vector.dtype.bitwidth == 32:
            ratio = _polynomial(builder, s, _fitted_log2(form.log_terms))
        else:
            s = builder.fdiv(s, builder.fadd(m, one))
            ratio = _polynomial(builder, builder.fmul(s, s), series)
        return ir_fma(builder, s, ratio, builder.sitofp(exponent, x.type))

    return vector(vector), emit


@intrinsic
def exp2(_: object, vector: Vector) -> Intrinsic:
    """2^x = 2^n 2^r for the nearest whole n. It is 0 or infinite beyond the type's range."""
    form = _FORMATS[vector.dtype.bitwidth]
    series = [math.log(2) ** term / math.factorial(term) for term in range(form.exp_terms)]

    def emit(__: object, builder: ir.IRBuilder, ___: object, args: Sequence[ir.Value]) -> ir.Value:
        (x,) = args
        whole = ir.VectorType(ir.IntType(vector.dtype.bitwidth), vector.count)
        for sign, limit in (("<", -form.bias), (">", form.bias + 1)):
            bound = _constant(x.type, float(limit))
            x = builder.select(builder.fcmp_ordered(sign, x, bound), bound, x)
        # Adding this rounds x, and leaves the biased exponent in the lowest bits.
        magic = _constant(x.type, 2.0**form.fraction_bits + form.bias)
        shifted = builder.fadd(x, magic)
        rest = builder.fsub(x, builder.fsub(shifted, magic))
        bits = builder.shl(builder.bitcast(shifted, whole), _constant(whole, form.fraction_bits))
        return builder.fmul(_polynomial(builder, rest, series), builder.bitcast(bits, x.type))

    return vector(vector), emit


@helper
def power(x: Lanes, exponent: Lanes) -> Lanes:
    """x^exponent where x is positive, and x itself elsewhere."""
    return if_less(splat(x, 0), x, exp2(exponent * log2(x)), x)
