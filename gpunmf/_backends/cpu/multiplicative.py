"""Kernels of the multiplicative step and of its momentum."""

from gpunmf._backends.constants import LARGEST_LEAP
from gpunmf._backends.cpu.compiling import helper, kernel
from gpunmf._backends.cpu.elementary import power, sqrt
from gpunmf._backends.cpu.records import Lanes, Pointer
from gpunmf._backends.cpu.simd import (
    at_least,
    at_most,
    fma,
    if_less,
    lanes,
    load,
    load_first,
    pointer,
    splat,
    store,
    store_first,
    zeros,
)
from gpunmf._backends.records import StepRule
from gpunmf._backends.types import Factor, HostArray


@helper
def step_run(
    F: Pointer, over: Pointer, under: Pointer, count: int, rule: StepRule, out: Pointer
) -> None:
    """For so many entries that follow each other."""
    z = zeros(F, 1)
    for j in range(0, count, lanes(z)):
        x = load_first(z, F, j, count - j)
        d = fma(splat(z, rule.l2), x, load_first(z, under, j, count - j) + splat(z, rule.l1))
        ratio = if_less(z, d, load_first(z, over, j, count - j) / d, z * d)
        if rule.exponent == 0.5:
            ratio = sqrt(ratio)
        elif rule.exponent == 0.25:
            ratio = sqrt(sqrt(ratio))
        elif rule.exponent != 1:
            ratio = power(ratio, splat(z, rule.exponent))
        x = x * ratio
        store_first(out, j, at_least(x, if_less(z, x, splat(z, rule.floor), z)), count - j)


@kernel
def step(
    low: int,
    high: int,
    F: Factor,
    numerator: Factor,
    denominator: Factor,
    rule: StepRule,
    out: Factor,
) -> None:
    restarts, n, k = F.shape
    one_row = denominator.shape[1] != n
    run = k if one_row else max(1, (high - low) * k)
    for r in range(restarts):
        for at in range((r * n + low) * k, (r * n + high) * k, run):
            under = pointer(denominator, r * k if one_row else at)
            step_run(pointer(F, at), pointer(numerator, at), under, run, rule, pointer(out, at))


@helper
def _leapt(x: Lanes, old: Lanes, momentum: float, floor: float) -> Lanes:
    """The protocol's formula, with one division in place of two."""
    least = splat(x, floor)
    both = x + old + least
    most = splat(x, LARGEST_LEAP) * both
    rise = at_most(at_least(splat(x, momentum) * (x - old), splat(x, 0) - most), most)
    return at_least(x * ((both + rise) / (both - rise)), least)


@helper
def extrapolate_run(
    F: Pointer, previous: Pointer, count: int, momentum: float, floor: float, out: Pointer
) -> None:
    z = zeros(F, 1)
    whole = count // lanes(z) * lanes(z)
    for i in range(0, whole, lanes(z)):
        store(out, i, _leapt(load(z, F, i), load(z, previous, i), momentum, floor))
    x = load_first(z, F, whole, count - whole)
    old = load_first(z, previous, whole, count - whole)
    store_first(out, whole, _leapt(x, old, momentum, floor), count - whole)


@kernel
def extrapolate(
    low: int, high: int, F: Factor, previous: Factor, momentum: HostArray, floor: float, out: Factor
) -> None:
    restarts, n, k = F.shape
    count = (high - low) * k
    for r in range(restarts):
        at = (r * n + low) * k
        new = pointer(out, at)
        extrapolate_run(pointer(F, at), pointer(previous, at), count, momentum[r], floor, new)
