"""Kernels of the multiplicative step and of its momentum."""

from gpunmf._backends.constants import LARGEST_LEAP
from gpunmf._backends.cpu.compiling import kernel
from gpunmf._backends.cpu.elementary import power, sqrt
from gpunmf._backends.cpu.simd import (
    at_least,
    at_most,
    fma,
    if_less,
    lanes,
    load_first,
    pointer,
    splat,
    store_first,
    zeros,
)
from gpunmf._backends.records import StepRule
from gpunmf._backends.types import Factor, HostArray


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
    z, one_row = zeros(F, 1), denominator.shape[1] != n
    run = k if one_row else max(1, (high - low) * k)
    for r in range(restarts):
        for at in range((r * n + low) * k, (r * n + high) * k, run):
            f, over, new = pointer(F, at), pointer(numerator, at), pointer(out, at)
            under = pointer(denominator, r * k if one_row else at)
            for j in range(0, run, lanes(z)):
                x = load_first(z, f, j, run - j)
                d = fma(splat(z, rule.l2), x, load_first(z, under, j, run - j) + splat(z, rule.l1))
                ratio = if_less(z, d, load_first(z, over, j, run - j) / d, z * d)
                if rule.exponent == 0.5:
                    ratio = sqrt(ratio)
                elif rule.exponent == 0.25:
                    ratio = sqrt(sqrt(ratio))
                elif rule.exponent != 1:
                    ratio = power(ratio, splat(z, rule.exponent))
                x = x * ratio
                store_first(new, j, at_least(x, if_less(z, x, splat(z, rule.floor), z)), run - j)


@kernel
def extrapolate(
    low: int, high: int, F: Factor, previous: Factor, momentum: HostArray, floor: float, out: Factor
) -> None:
    restarts, n, k = F.shape
    z = zeros(F, 1)
    least, one, leap = splat(z, floor), splat(z, 1), splat(z, LARGEST_LEAP)
    for r in range(restarts):
        end = (r * n + high) * k
        for i in range((r * n + low) * k, end, lanes(z)):
            x = load_first(z, pointer(F, 0), i, end - i)
            old = load_first(z, pointer(previous, 0), i, end - i)
            rise = splat(z, momentum[r]) * (x - old) / (x + old + least)
            rise = at_most(at_least(rise, z - leap), leap)
            store_first(
                pointer(out, 0), i, at_least(x * (one + rise) / (one - rise), least), end - i
            )
