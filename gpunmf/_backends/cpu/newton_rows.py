"""Each row's exact Kullback-Leibler fit: Newton steps, each an exact least-squares solve."""

import math
from typing import NamedTuple

import numpy as np

from gpunmf._backends.constants import NEWTON_LEAP, NEWTON_LIFT, NEWTON_SETTLED, NEWTON_STEPS
from gpunmf._backends.cpu.active_set import (
    Row,
    add_multiple,
    appraise,
    minimise,
    regularise,
    row_in,
    row_size,
)
from gpunmf._backends.cpu.blocks import clear, copy
from gpunmf._backends.cpu.compiling import helper, kernel
from gpunmf._backends.cpu.exact_rows import Results, take_start
from gpunmf._backends.cpu.masked import add_outer_products
from gpunmf._backends.cpu.records import CsrArrays, Pointer
from gpunmf._backends.cpu.simd import fma, lanes, load, pointer, total, zeros
from gpunmf._backends.records import ExactRule
from gpunmf._backends.types import HostArray, Matrix


class _Entries(NamedTuple):
    """A row's positive entries, and the other factor's padded rows.

    `sums` is the objective's linear term, and `w` the iterate. `inverses` has 1 / p for each
    entry, or 0 where p is 0, and `spare` is as long.
    """

    values: Pointer
    columns: Pointer
    length: int
    other: Pointer
    sums: Pointer
    w: Pointer
    inverses: Pointer
    spare: Pointer


def scratch_size(k: int, lead: int, columns: int) -> int:
    return row_size(k, lead) + 2 * lead + 3 * columns


@helper
def _predicted(x: _Entries, entry: int, w: Pointer, lead: int) -> float:
    z = zeros(w, 1)
    h = pointer(x.other, x.columns[entry] * lead)
    for j in range(0, lead, lanes(z)):
        z = fma(load(z, h, j), load(z, w, j), z)
    return total(z)


@helper
def _predict(x: _Entries, lead: int) -> None:
    for entry in range(x.length):
        p = _predicted(x, entry, x.w, lead)
        x.inverses[entry] = 1 / p if p > 0 else 0.0


@helper
def _multiplicative_step(row: Row, x: _Entries, l2: float) -> None:
    """It raises at once a prediction that is far too low, which Newton's steps only double."""
    _predict(x, row.lead)
    ratios = row.line
    clear(ratios, row.lead)
    for entry in range(x.length):
        h = pointer(x.other, x.columns[entry] * row.lead)
        add_multiple(x.values[entry] * x.inverses[entry], h, ratios, np.intp(0), row.k)
    for j in range(row.k):
        mass = x.w[j] * ratios[j]
        root = math.sqrt(x.sums[j] ** 2 + 4 * l2 * mass)
        x.w[j] = 2 * mass / (x.sums[j] + root) if mass > 0 else 0.0
    _predict(x, row.lead)


@helper
def _set_model(row: Row, x: _Entries, l2: float) -> None:
    """The objective's quadratic model at w, whose Hessian is Σ x h hᵀ / p²."""
    for entry in range(x.length):
        x.spare[entry] = x.values[entry] * x.inverses[entry] * x.inverses[entry]
    clear(row.G, row.k * row.lead)
    add_outer_products(x.spare, x.columns, x.length, x.other, row.k, row.G, np.bool_(True))
    for j in range(row.k):
        for i in range(j):
            row.G[j * row.lead + i] = row.G[i * row.lead + j]
    for j in range(row.k):
        row.c[j] = -x.sums[j]
    for j in range(row.k):
        add_multiple(2 * x.w[j], pointer(row.G, j * row.lead), row.c, np.intp(0), row.k)
    regularise(row, l2, np.float64(0))


@helper
def _descend(row: Row, x: _Entries, l2: float) -> int:
    """As `minimise`."""
    leap = math.inf
    for _ in range(NEWTON_STEPS):
        if leap > NEWTON_LEAP:
            _multiplicative_step(row, x, l2)
        _set_model(row, x, l2)
        copy(x.w, row.w, row.k)
        count = minimise(row, np.float64(0))
        leap = fall = 0.0
        for entry in range(x.length):
            x.spare[entry] = _predicted(x, entry, row.w, row.lead)
            if x.inverses[entry]:
                change = x.spare[entry] * x.inverses[entry] - 1
                leap = max(leap, abs(change))
                fall = max(fall, -change)
        held = 1 - NEWTON_LEAP / fall if fall > NEWTON_LEAP else 0.0
        for j in range(row.k):
            x.w[j] = row.w[j] + held * (x.w[j] - row.w[j])
        if leap <= NEWTON_SETTLED:
            _multiplicative_step(row, x, l2)  # which makes the prediction's total that of the row
            return count
        for entry in range(x.length):  # of use only after a whole step
            x.inverses[entry] = 1 / x.spare[entry] if x.inverses[entry] else 0.0
    return -1


@helper
def _objective(row: Row, x: _Entries, l2: float) -> float:
    """It leaves out the entries that no component reaches, allowed or not."""
    found = 0.0
    clear(row.line, row.lead)
    for j in range(row.k):
        found += x.w[j] * (x.sums[j] + l2 / 2 * x.w[j])
        row.line[j] = 1
    for entry in range(x.length):
        if _predicted(x, entry, row.line, row.lead) > 0:
            found -= x.values[entry] * math.log(_predicted(x, entry, x.w, row.lead))
    return found


@kernel
def solve(
    low: int,
    high: int,
    X: CsrArrays,
    other: Matrix,
    sums: Matrix,
    rule: ExactRule,
    out: Results,
    scratch: HostArray,
    places: HostArray,
) -> int:
    """In place. `sums` has one row, or one for each. Returns how many rows were given up."""
    k = sums.shape[1]
    row = row_in(scratch, places, k)
    linear = pointer(row.line, row.lead)
    w = pointer(linear, row.lead)
    inverses = pointer(w, row.lead)
    spare = pointer(inverses, len(other))
    values = pointer(spare, len(other))
    columns = pointer(places, k + 1)
    clear(w, row.lead)
    unsolved = 0
    for i in range(low, high):
        length = 0
        mass = 0.0
        for stored in range(X.indptr[i], X.indptr[i + 1]):
            values[length] = X.data[stored]
            columns[length] = X.indices[stored]
            mass += X.data[stored]
            length += X.data[stored] > 0
        x = _Entries(values, columns, length, pointer(other, 0), linear, w, inverses, spare)

        take_start(row, pointer(out.F, i * k))
        any_allowed = False
        for j in range(k):
            linear[j] = sums[min(i, len(sums) - 1), j] + rule.l1
            row.allowed[j] *= linear[j] > 0
            any_allowed |= row.allowed[j] > 0
            w[j] = max(row.w[j], NEWTON_LIFT * mass / linear[j]) if row.allowed[j] else 0.0
        count = _descend(row, x, rule.l2) if any_allowed else 0
        unsolved += count < 0

        for j in range(k):
            out.F[i, j] = w[j]
        if rule.appraises:
            out.objective[i] = _objective(row, x, rule.l2) if any_allowed else math.inf
            appraise(row, count, np.float64(0), pointer(out.costs, i * k))
    return unsolved
