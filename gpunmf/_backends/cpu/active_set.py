"""One row's exact minimum of ½ wᵀGw − cᵀw over w ≥ 0, in float64, and with Σw fixed if asked.

This is the active-set method of Lawson and Hanson (1974), on the Gram matrix (Bro and De Jong
1997). The Cholesky factor of the components in use grows by a line when one enters.
"""

import math
from typing import NamedTuple

import numpy as np

from gpunmf._backends.constants import EXACT_NOISE, EXACT_RIDGE, PIVOTS_EACH
from gpunmf._backends.cpu.blocks import clear, round_up
from gpunmf._backends.cpu.compiling import helper
from gpunmf._backends.cpu.records import Pointer
from gpunmf._backends.cpu.simd import fma, lanes, load, pointer, splat, store, zeros
from gpunmf._backends.types import HostArray

VECTORS = 8


class Row(NamedTuple):
    """Lines of G and U are `lead` apart. G = UᵀU among the components that are `used`.

    `allowed` is 1 or 0 for each component. `inverses` are those of U's diagonal, and `of_c` and
    `of_ones` are U⁻ᵀc and U⁻ᵀ1. `z` is the minimum with no bounds.
    """

    k: int
    lead: int
    G: Pointer
    U: Pointer
    c: Pointer
    w: Pointer
    allowed: Pointer
    inverses: Pointer
    of_c: Pointer
    of_ones: Pointer
    z: Pointer
    line: Pointer
    used: Pointer


def row_size(k: int, lead: int) -> int:
    return (2 * k + VECTORS) * lead


@helper
def row_in(scratch: HostArray, places: HostArray, k: int) -> Row:
    lead = round_up(k, lanes(scratch))
    first = pointer(scratch, 2 * k * lead)
    clear(pointer(scratch, 0), (2 * k + VECTORS) * lead)
    return Row(
        k,
        lead,
        pointer(scratch, 0),
        pointer(scratch, k * lead),
        first,
        pointer(first, lead),
        pointer(first, 2 * lead),
        pointer(first, 3 * lead),
        pointer(first, 4 * lead),
        pointer(first, 5 * lead),
        pointer(first, 6 * lead),
        pointer(first, 7 * lead),
        pointer(places, 0),
    )


@helper
def add_multiple(by: float, source: Pointer, target: Pointer, low: int, high: int) -> None:
    """Over the whole vectors that cover that range."""
    z = zeros(target, 1)
    for i in range(low & -lanes(z), high, lanes(z)):
        store(target, i, fma(splat(z, by), load(z, source, i), load(z, target, i)))


@helper
def regularise(row: Row, l2: float, total: float) -> float:
    """With a total, a constant is added to all of G, which makes up for a component that is zero.

    Returns what c must gain for the objective to stay the same.
    """
    least = math.inf
    for j in range(row.k):
        pivot = row.G[j * row.lead + j] + l2
        row.G[j * row.lead + j] = pivot
        least = pivot if 0 < pivot < least else least
    constant = 0.0 if total == 0 else least if least < math.inf else 1.0
    for j in range(row.k):
        if total:
            for i in range(row.k):
                row.G[j * row.lead + i] += constant
        row.G[j * row.lead + j] *= 1 + EXACT_RIDGE
    return constant * total / 2


@helper
def _substitute(row: Row, count: int) -> float:
    """z ← U⁻ᵀ line, which uses up the line. Returns z's squared length."""
    square = 0.0
    for b in range(count):
        value = row.line[b] * row.inverses[b]
        add_multiple(-value, pointer(row.U, b * row.lead), row.line, b + 1, count)
        row.z[b] = value
        square += value * value
    return square


@helper
def _extend(row: Row, a: int) -> None:
    """The factor, by the component in place a."""
    j = row.used[a]
    for b in range(a):
        row.line[b] = row.G[j * row.lead + row.used[b]]
    pivot = row.G[j * row.lead + j]
    inverse = 1 / math.sqrt(max(pivot - _substitute(row, a), EXACT_RIDGE * pivot / 2))
    of_c = row.c[j]
    of_ones = 1.0
    for b in range(a):
        row.U[b * row.lead + a] = row.z[b]
        of_c -= row.z[b] * row.of_c[b]
        of_ones -= row.z[b] * row.of_ones[b]
    row.inverses[a] = inverse
    row.of_c[a] = of_c * inverse
    row.of_ones[a] = of_ones * inverse


@helper
def _dot(a: Pointer, b: Pointer, count: int) -> float:
    found = 0.0
    for i in range(count):
        found += a[i] * b[i]
    return found


@helper
def _solve_unbounded(row: Row, count: int, total: float) -> float:
    """Returns the multiplier of the total."""
    multiplier = 0.0
    if total:
        excess = _dot(row.of_ones, row.of_c, count) - total
        multiplier = excess / _dot(row.of_ones, row.of_ones, count)
    for a in range(count - 1, -1, -1):
        later = _dot(pointer(row.U, a * row.lead + a + 1), pointer(row.z, a + 1), count - a - 1)
        row.z[a] = (row.of_c[a] - multiplier * row.of_ones[a] - later) * row.inverses[a]
    if total and count == 1:  # whatever has cancelled
        row.z[0] = total
    return multiplier


@helper
def _entering(row: Row, count: int, multiplier: float) -> int:
    """The unused component with the steepest descent, or −1 at the minimum."""
    pull = row.line
    clear(pull, row.lead)
    for a in range(count):
        add_multiple(row.z[a], pointer(row.G, row.used[a] * row.lead), pull, np.intp(0), row.k)
    chosen = -1
    steepest = 0.0
    for j in range(row.k):
        descent = row.c[j] - multiplier - pull[j]
        noise = EXACT_NOISE * (abs(row.c[j]) + abs(multiplier) + pull[j])
        if row.allowed[j] and row.w[j] == 0 and descent > noise:
            gain = descent * descent / row.G[j * row.lead + j]
            if gain > steepest:
                chosen = j
                steepest = gain
    return chosen


@helper
def _begin(row: Row, total: float) -> int:
    """Lists the start's components, and returns their number."""
    count = 0
    spare = -1
    for j in range(row.k):
        pivot = row.G[j * row.lead + j]
        if not pivot > 0:
            row.allowed[j] = 0
        if row.allowed[j] and row.w[j] > 0:
            row.c[j] += EXACT_RIDGE * pivot * row.w[j]
            row.used[count] = j
            count += 1
        else:
            row.w[j] = 0
            spare = j if row.allowed[j] else spare
    if total and count == 0 and spare >= 0:
        row.used[0] = spare
        count = 1
    return count


@helper
def minimise(row: Row, total: float) -> int:
    """From w, and into it. Returns how many components are used, or −1 if it gave up.

    Until a solve is feasible, all that it makes negative leave at once. From then on the
    objective falls, and they leave one at a time.
    """
    count = _begin(row, total)
    if total and count == 0:
        return 0
    factored = 0
    feasible = False
    for _ in range(PIVOTS_EACH * (row.k + 1)):
        for a in range(factored, count):
            _extend(row, a)
        factored = count
        multiplier = _solve_unbounded(row, count, total)

        leaving = -1
        step = 2.0
        for a in range(count):
            if row.z[a] <= 0:
                held = row.w[row.used[a]]
                reach = held / (held - row.z[a]) if held > 0 else 0.0
                if reach < step:
                    leaving = a
                    step = reach
        if feasible and step == 0:  # the one that entered has only rounding to gain
            return count - 1

        kept = 0
        for a in range(count):
            j = row.used[a]
            value = row.z[a]
            if feasible and leaving >= 0:
                value = 0.0 if a == leaving else row.w[j] + step * (value - row.w[j])
            row.w[j] = max(value, 0.0)
            if value > 0:
                row.used[kept] = j
                kept += 1
            else:
                factored = min(factored, a)
        count = kept
        if leaving < 0:
            feasible = True
            entering = _entering(row, count, multiplier)
            if entering < 0:
                return count
            row.used[count] = entering
            count += 1
    return -1


@helper
def appraise(row: Row, count: int, total: float, costs: Pointer) -> None:
    """What the objective would rise by without each used component, were the rest unbounded."""
    for j in range(row.k):
        costs[j] = math.inf
    for a in range(count):
        clear(row.line, row.lead)
        row.line[a] = 1
        variance = _substitute(row, count)
        if total:
            overlap = _dot(row.z, row.of_ones, count)
            variance -= overlap * overlap / _dot(row.of_ones, row.of_ones, count)
        if variance > 0 and (count > 1 or not total):
            costs[row.used[a]] = row.w[row.used[a]] ** 2 / variance / 2
