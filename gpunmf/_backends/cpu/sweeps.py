"""Coordinate descent. A tile of rows is transposed, so that each lane of a vector is one row."""

from typing import NamedTuple

import numpy as np

from gpunmf._backends.cpu.blocks import clear, round_up, transpose
from gpunmf._backends.cpu.compiling import helper, kernel
from gpunmf._backends.cpu.couplings import BLOCK_ENTRIES, table_size, tabulate
from gpunmf._backends.cpu.products import GRAM_ROWS, add_gram
from gpunmf._backends.cpu.records import Lanes, Pointer, SweepControls, SweepLimits
from gpunmf._backends.cpu.simd import (
    fma,
    if_less,
    lanes,
    load,
    load_first,
    pointer,
    splat,
    store,
    store_first,
    total,
    zeros,
)
from gpunmf._backends.records import Swept
from gpunmf._backends.types import Factor, Gram, HostArray

TILE = 2
"""Vectors across a tile. Four coordinates go at once, which makes eight independent sums."""


class Subproblem(NamedTuple):
    """Some rows' cross product, the tabulated Gram matrix, and the anchor's weight."""

    cross: Pointer
    table: Pointer
    anchor: float


class _Bounds(NamedTuple):
    zero: Lanes
    l1: Lanes
    upper: Lanes


class _Sums(NamedTuple):
    change: Lanes
    objective: Lanes


def sweep_scratch(k: int, register: int) -> int:
    k4 = k + 3
    return k4 * (2 * TILE * register + k4 + BLOCK_ENTRIES) + register


@helper
def _four_sums(z: Lanes, a: Pointer, f: Pointer, low: int, high: int) -> tuple[Lanes, ...]:
    s0 = s1 = s2 = s3 = z
    for m in range(low, high):
        x = load(z, f, m * lanes(z))
        s0 = fma(splat(z, a[4 * m]), x, s0)
        s1 = fma(splat(z, a[4 * m + 1]), x, s1)
        s2 = fma(splat(z, a[4 * m + 2]), x, s2)
        s3 = fma(splat(z, a[4 * m + 3]), x, s3)
    return s0, s1, s2, s3


@helper
def _settle(
    f: Pointer, c: Pointer, t: Pointer, later: Lanes, earlier: Lanes, limits: _Bounds, sums: _Sums
) -> tuple[Lanes, _Sums]:
    """Minimise over one coordinate, given the scaled sums over the later and earlier ones."""
    z, l1, upper = limits
    pivot, target = splat(z, t[0]), load(z, c, 0) - l1
    x = fma(target, splat(z, t[4]), later) + earlier
    x = if_less(x, z, z, x)
    x = if_less(upper, x, upper, x)
    step = x - load(z, f, 0)
    store(f, 0, x)
    share = pivot * (splat(z, 0.5) * x - earlier) - target
    return x, _Sums(fma(pivot * step, step, sums.change), fma(x, share, sums.objective))


@helper
def _sweep_tile(
    f: Pointer, c: Pointer, k: int, A: Pointer, l1: float, upper: float
) -> tuple[float, float]:
    """One sweep; returns its change and the objective after it."""
    z, k4 = zeros(f, TILE), round_up(k, 4)
    limits = _Bounds(z, splat(z, l1), splat(z, upper))
    sums, n = _Sums(z, z), lanes(z)
    for j in range(0, k, 4):
        a, t = pointer(A, j * k4), pointer(A, k4 * k4 + j // 4 * BLOCK_ENTRIES)
        u0, u1, u2, u3 = _four_sums(z, a, f, j, k)
        v0, v1, v2, v3 = _four_sums(z, a, f, np.intp(0), j)
        g, d = pointer(f, j * n), pointer(c, j * n)
        x0, sums = _settle(g, d, t, u0, v0, limits, sums)
        v1 = fma(splat(z, t[8]), x0, v1)
        x1, sums = _settle(pointer(g, n), pointer(d, n), pointer(t, 1), u1, v1, limits, sums)
        v2 = fma(splat(z, t[10]), x1, fma(splat(z, t[9]), x0, v2))
        x2, sums = _settle(
            pointer(g, 2 * n), pointer(d, 2 * n), pointer(t, 2), u2, v2, limits, sums
        )
        v3 = fma(splat(z, t[13]), x2, fma(splat(z, t[12]), x1, fma(splat(z, t[11]), x0, v3)))
        _, sums = _settle(pointer(g, 3 * n), pointer(d, 3 * n), pointer(t, 3), u3, v3, limits, sums)
    return total(sums.change), total(sums.objective)


@helper
def _add_multiple(source: Pointer, weight: float, target: Pointer, count: int) -> None:
    z = zeros(source, 1)
    for i in range(0, count, lanes(z)):
        store(target, i, fma(splat(z, weight), load(z, source, i), load(z, target, i)))


@helper
def _extrapolate(
    updated: Pointer, previous: Pointer, momentum: float, ahead: Pointer, count: int
) -> None:
    z = zeros(updated, 1)
    for i in range(0, count, lanes(z)):
        x = load_first(z, updated, i, count - i)
        x = fma(splat(z, momentum), x - load_first(z, previous, i, count - i), x)
        store_first(ahead, i, if_less(x, z, z, x), count - i)


@helper
def finish_rows(
    r: int, top: int, rows: int, how: SweepControls, out: Swept, scratch: Pointer
) -> None:
    """Extrapolate some rows and add them to the Gram matrix while they are in cache."""
    _, n, k = out.updated.shape
    at = (r * n + top) * k
    ahead = pointer(out.extrapolated, at)
    if how.extrapolate:
        _extrapolate(
            pointer(out.updated, at), pointer(how.previous, at), how.momentum[r], ahead, rows * k
        )
    add_gram(ahead, ahead, rows, k, pointer(out.gram, r * k * k), scratch, np.bool_(True))


@helper
def sweep_rows(
    F: Factor,
    r: int,
    first: int,
    count: int,
    given: Subproblem,
    limits: SweepLimits,
    how: SweepControls,
    out: Swept,
    scratch: Pointer,
) -> None:
    """Some rows of restart r."""
    _, n, k = F.shape
    tile = TILE * lanes(F)
    size = round_up(k, 4) * tile
    f, c = scratch, pointer(scratch, size)
    for top in range(0, count, tile):
        rows, at = min(tile, count - top), (r * n + first + top) * k
        if top == 0 or rows < tile:
            clear(f, 2 * size)
        transpose(pointer(F, at), k, f, tile, rows, k)
        transpose(pointer(given.cross, top * k), k, c, tile, rows, k)
        if given.anchor:
            _add_multiple(f, given.anchor, c, k * tile)
        objective = 0.0
        for s in range(how.sweeps[r]):
            change, objective = _sweep_tile(f, c, k, given.table, limits.l1, limits.upper)
            out.changes[r, s] += change
            if change == 0:
                break
        out.objective[r] += objective
        transpose(f, tile, pointer(out.updated, at), k, k, rows)
    finish_rows(r, first, count, how, out, pointer(c, size))


@kernel
def sweep(
    low: int,
    high: int,
    F: Factor,
    gram: Gram,
    cross: Factor,
    anchor: HostArray,
    limits: SweepLimits,
    how: SweepControls,
    out: Swept,
    scratch: HostArray,
) -> None:
    restarts, n, k = F.shape
    table = pointer(scratch, 0)
    rest = pointer(table, round_up(table_size(k), lanes(F)))
    for r in range(restarts):
        tabulate(pointer(gram, r * k * k), how.fixed, k, limits.tiny, table)
        for top in range(low, high, 4 * GRAM_ROWS):
            given = Subproblem(
                pointer(cross, (r * n + top) * k), table, anchor[r] if anchor.size else 0.0
            )
            sweep_rows(F, r, top, min(4 * GRAM_ROWS, high - top), given, limits, how, out, rest)
