"""Coordinate descent where each row has its own Gram matrix. Each lane of a vector is one row."""

from typing import NamedTuple

import numpy as np

from gpunmf._backends.constants import DEAD_PIVOT
from gpunmf._backends.cpu.blocks import clear, round_up, transpose
from gpunmf._backends.cpu.compiling import helper, kernel
from gpunmf._backends.cpu.products import GRAM_ROWS
from gpunmf._backends.cpu.records import CsrArrays, Lanes, Pointer, SweepControls
from gpunmf._backends.cpu.simd import (
    fma,
    if_less,
    lanes,
    load,
    load_first,
    pointer,
    splat,
    store,
    total,
    zeros,
)
from gpunmf._backends.cpu.sweeps import finish_rows
from gpunmf._backends.records import Swept
from gpunmf._backends.types import Factor, Gram, HostArray


class MaskedLimits(NamedTuple):
    """The penalties, and the type's precision and least normal number."""

    l1: float
    l2: float
    eps: float
    tiny: float


class _Tile(NamedTuple):
    """Each row's Gram matrix without its diagonal, the row, its cross product, and its pivots."""

    G: Pointer
    f: Pointer
    c: Pointer
    pivots: Pointer
    inverses: Pointer


def masked_scratch(k: int, width: int, register: int) -> int:
    return register * k * (width + k + 4)


@helper
def _add_lines(
    weights: Pointer,
    columns: Pointer,
    count: int,
    other: Pointer,
    k: int,
    top: int,
    left: int,
    G: Pointer,
) -> None:
    """Eight lines of G, one vector wide, from some listed entries. The sums stay in registers."""
    z = zeros(G, 1)
    width, last = round_up(k, lanes(z)), k - 1 - top
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = z
    for p in range(count):
        row = columns[p] * width
        h, b = pointer(other, row + top), load(z, other, row + left)
        b = b * splat(z, weights[p])
        s0 = fma(splat(z, h[0]), b, s0)
        s1 = fma(splat(z, h[min(1, last)]), b, s1)
        s2 = fma(splat(z, h[min(2, last)]), b, s2)
        s3 = fma(splat(z, h[min(3, last)]), b, s3)
        s4 = fma(splat(z, h[min(4, last)]), b, s4)
        s5 = fma(splat(z, h[min(5, last)]), b, s5)
        s6 = fma(splat(z, h[min(6, last)]), b, s6)
        s7 = fma(splat(z, h[min(7, last)]), b, s7)
    for line, found in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
        if line <= last:
            at = (top + line) * width + left
            store(G, at, load(z, G, at) + found)


@helper
def add_outer_products(
    weights: Pointer, columns: Pointer, count: int, other: Pointer, k: int, G: Pointer, upper: bool
) -> None:
    """G += Σ v h hᵀ over the listed rows of `other`, with their weights v. Both are padded.

    With `upper`, what lies below the diagonal may be left out.
    """
    for low in range(0, count, GRAM_ROWS):
        some = pointer(weights, low)
        rows = min(GRAM_ROWS, count - low)
        for left in range(0, k, lanes(G)):
            for top in range(0, min(k, left + lanes(G)) if upper else k, 8):
                _add_lines(some, pointer(columns, low), rows, other, k, top, left, G)


@helper
def _row_gram(pattern: CsrArrays, i: int, other: Pointer, k: int, G: Pointer) -> None:
    data, indices, ends = pattern
    clear(G, k * round_up(k, lanes(G)))
    count = ends[i + 1] - ends[i]
    add_outer_products(
        pointer(data, ends[i]), pointer(indices, ends[i]), count, other, k, G, np.bool_(False)
    )


@helper
def _complete(tile: _Tile, k: int, full: Pointer, complement: Lanes, limits: MaskedLimits) -> None:
    """Turn the listed entries' sums into Gram matrices, with the diagonal held apart."""
    G, _, c, pivots, inverses = tile
    l1, l2, eps, tiny = limits
    z = zeros(G, 1)
    n = lanes(z)
    for j in range(k * k):
        store(G, j * n, fma(complement, splat(z, full[j]), load(z, G, j * n)))
    for j in range(k):
        pivot = load(z, G, (j * k + j) * n) + splat(z, l2)
        noise = fma(complement, splat(z, DEAD_PIVOT * eps * full[j * k + j]), splat(z, tiny))
        store(G, (j * k + j) * n, z)
        store(pivots, j * n, pivot)
        store(inverses, j * n, if_less(noise, pivot, splat(z, 1) / pivot, z))
        store(c, j * n, load(z, c, j * n) - splat(z, l1))


@helper
def _pull(G: Pointer, f: Pointer, k: int, j: int) -> Lanes:
    """Σ G_jl f_l, ending with the coordinate that changed last so that little waits for it."""
    run = zeros(G, 1)
    n = lanes(run)
    for m in range(j + 1, k):
        run = fma(load(run, G, (j * k + m) * n), load(run, f, m * n), run)
    for m in range(j):
        run = fma(load(run, G, (j * k + m) * n), load(run, f, m * n), run)
    return run


@helper
def _descend(
    tile: _Tile,
    full: Pointer,
    limits: MaskedLimits,
    fixed: int,
    k: int,
    sweeps: int,
    changes: Pointer,
) -> float:
    """Returns the objective."""
    G, f, c, pivots, inverses = tile
    z = zeros(G, 1)
    n, objective = lanes(z), z
    for s in range(sweeps):
        change = z
        for j in range(fixed, k):
            if (
                full[j * k + j] + limits.l2 <= limits.tiny
            ):  # dead in all rows, and kept to come back
                continue
            x = (load(z, c, j * n) - _pull(G, f, k, j)) * load(z, inverses, j * n)
            x = if_less(x, z, z, x)
            step = x - load(z, f, j * n)
            store(f, j * n, x)
            change = fma(load(z, pivots, j * n) * step, step, change)
        changes[s] += total(change)
    for j in range(k):
        x = load(z, f, j * n)
        half = splat(z, 0.5) * fma(load(z, pivots, j * n), x, _pull(G, f, k, j))
        objective = fma(x, half - load(z, c, j * n), objective)
    return total(objective)


@kernel
def masked_sweep(
    low: int,
    high: int,
    F: Factor,
    other: Factor,
    gram: Gram,
    cross: Factor,
    pattern: CsrArrays,
    complement: HostArray,
    limits: MaskedLimits,
    how: SweepControls,
    out: Swept,
    scratch: HostArray,
) -> None:
    (restarts, n, k), z = F.shape, zeros(F, 1)
    count, width = lanes(z), round_up(k, lanes(z))
    G, size = pointer(scratch, 0), k * count
    f, c = pointer(G, k * size), pointer(G, (k + 1) * size)
    tile = _Tile(G, f, c, pointer(c, size), pointer(c, 2 * size))
    by_row = pointer(c, 3 * size)
    for r in range(restarts):
        H = pointer(other, r * other.shape[1] * width)
        for top in range(low, high, count):
            rows, at = min(count, high - top), (r * n + top) * k
            if rows < count:
                clear(G, (k + 2) * size)
            for i in range(rows):
                _row_gram(pattern, top + i, H, k, pointer(by_row, i * k * width))
            for j in range(k):
                transpose(
                    pointer(by_row, j * width), k * width, pointer(G, j * size), count, rows, k
                )
            transpose(pointer(F, at), k, f, count, rows, k)
            transpose(pointer(cross, at), k, c, count, rows, k)
            flags = load_first(z, pointer(complement, 0), top, rows)
            full = pointer(gram, r * k * k)
            _complete(tile, k, full, flags, limits)
            changes = pointer(out.changes, r * out.changes.shape[1])
            out.objective[r] += _descend(tile, full, limits, how.fixed, k, how.sweeps[r], changes)
            transpose(f, count, pointer(out.updated, at), k, k, rows)
        finish_rows(r, low, high - low, how, out, by_row)
