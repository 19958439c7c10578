"""Coordinate descent where each row has its own Gram matrix. Each lane of a vector is one row."""

from typing import NamedTuple

import numpy as np

from gpunmf._backends.constants import DEAD_PIVOT
from gpunmf._backends.cpu.blocks import clear, copy, multiply, round_up, transpose
from gpunmf._backends.cpu.products import GRAM_ROWS
from gpunmf._backends.cpu.records import CsrArrays, Lanes, Pointer, SweepControls, SweepOutput
from gpunmf._backends.cpu.simd import (
    fma,
    helper,
    if_less,
    kernel,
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
    return GRAM_ROWS * width + register * k * (width + k + 4)


@helper
def _row_gram(
    pattern: CsrArrays, i: int, other: Pointer, k: int, G: Pointer, gathered: Pointer
) -> None:
    """G = Σ h hᵀ over the rows of `other` that row i lists."""
    indices, indptr, width = pattern.indices, pattern.indptr, round_up(k, lanes(G))
    clear(G, k * width)
    for first in range(indptr[i], indptr[i + 1], GRAM_ROWS):
        count = min(GRAM_ROWS, indptr[i + 1] - first)
        for p in range(count):
            copy(pointer(other, indices[first + p] * k), pointer(gathered, p * width), k)
        multiply(gathered, np.intp(1), width, k, count, gathered, width, G, width)


@helper
def _complete(tile: _Tile, k: int, full: Pointer, complement: Lanes, limits: MaskedLimits) -> None:
    """Turn the listed entries' sums into Gram matrices, with the diagonal held apart."""
    G, _, c, pivots, inverses = tile
    l1, l2, eps, tiny = limits
    z = zeros(G, 1)
    n = lanes(z)
    for j in range(k * k):
        listed = load(z, G, j * n)
        store(G, j * n, if_less(z, complement, splat(z, full[j]) - listed, listed))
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
def _descend(tile: _Tile, k: int, sweeps: int, changes: Pointer) -> float:
    """Returns the objective."""
    G, f, c, pivots, inverses = tile
    z = zeros(G, 1)
    n, objective = lanes(z), z
    for s in range(sweeps):
        change = z
        for j in range(k):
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
    out: SweepOutput,
    scratch: HostArray,
) -> None:
    (restarts, n, k), z = F.shape, zeros(F, 1)
    count, width = lanes(z), round_up(k, lanes(z))
    G, size = pointer(scratch, 0), k * count
    f, c = pointer(G, k * size), pointer(G, (k + 1) * size)
    tile = _Tile(G, f, c, pointer(c, size), pointer(c, 2 * size))
    gathered = pointer(c, 3 * size)
    by_row = pointer(gathered, GRAM_ROWS * width)
    for r in range(restarts):
        clear(gathered, GRAM_ROWS * width)
        H = pointer(other, r * other.shape[1] * k)
        for top in range(low, high, count):
            rows, at = min(count, high - top), (r * n + top) * k
            if rows < count:
                clear(G, (k + 2) * size)
            for i in range(rows):
                _row_gram(pattern, top + i, H, k, pointer(by_row, i * k * width), gathered)
            for j in range(k):
                transpose(
                    pointer(by_row, j * width), k * width, pointer(G, j * size), count, rows, k
                )
            transpose(pointer(F, at), k, f, count, rows, k)
            transpose(pointer(cross, at), k, c, count, rows, k)
            flags = load_first(z, pointer(complement, 0), top, rows)
            _complete(tile, k, pointer(gram, r * k * k), flags, limits)
            changes = pointer(out.changes, r * out.changes.shape[1])
            out.objective[r] += _descend(tile, k, how.sweeps[r], changes)
            transpose(f, count, pointer(out.updated, at), k, k, rows)
        finish_rows(r, low, high - low, how, out, gathered)
