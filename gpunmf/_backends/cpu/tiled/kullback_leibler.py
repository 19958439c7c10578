"""A multiplicative step of W under the KL loss, and then H's gradient, in one pass over a dense X.

Lanes run along X's rows, which are read in place if they are contiguous. A tile's worth of them
forms W Hᵀ and X ⊘ W Hᵀ twice while it is in the cache: before the step, and after it.
"""

from typing import NamedTuple

import numpy as np

from gpunmf._backends.cpu.blocks import clear, round_up, transpose
from gpunmf._backends.cpu.compiling import helper, kernel
from gpunmf._backends.cpu.records import Pointer, Strided
from gpunmf._backends.cpu.simd import (
    at_least,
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
from gpunmf._backends.cpu.tiled.dense import COMPONENTS, add_dots, add_lines
from gpunmf._backends.cpu.tiled.ratios import Entries, divergence, form_ratios
from gpunmf._backends.cpu.tiled.records import TILE
from gpunmf._backends.records import Guard, StepRule
from gpunmf._backends.types import Factor, HostArray

STRETCH = 8
"""Tiles of columns whose ratios are kept at a time."""


class ThreadSums(NamedTuple):
    """Each thread's share of H's gradient, and of the loss before the step."""

    numerator: HostArray
    denominator: HostArray
    loss: HostArray


class _Block(NamedTuple):
    """Some rows of X. `edge` is a tile with the columns after the last whole one, and zeros."""

    X: Entries
    columns: int
    edge: Pointer


def scratch_size(m: int, k: int, register: int, row_major: bool) -> int:
    size = TILE * register
    lines = 2 * -(-m // size) * k + 3 * k + (STRETCH + 1) * size + 1
    return (lines if row_major else lines + m) * size


@helper
def _fill_edge(block: _Block) -> None:
    z = zeros(block.edge, TILE)
    left = block.columns // lanes(z) * lanes(z)
    for i in range(block.X.rows if left < block.columns else 0):
        line = load_first(z, block.X.first, i * block.X.lead + left, block.columns - left)
        store(block.edge, i * lanes(z), line)


@helper
def _entries_at(block: _Block, left: int) -> Entries:
    size = TILE * lanes(block.edge)
    if left + size > block.columns:
        return Entries(block.edge, size, block.X.rows)
    return Entries(pointer(block.X.first, left), block.X.lead, block.X.rows)


@helper
def _step(
    w: Pointer, numerator: Pointer, sums: Pointer, k: int, rule: StepRule, out: Pointer
) -> float:
    """Adds the tile's new column sums to `out`, and returns its part of ΣW Hᵀ before the step."""
    z = zeros(w, TILE)
    mass = 0.0
    for j in range(k):
        x = load(z, w, j * lanes(z))
        mass += np.float64(total(x)) * sums[j]
        under = fma(splat(z, rule.l2), x, splat(z, sums[j] + rule.l1))
        x = x * if_less(z, under, load(z, numerator, j * lanes(z)) / under, z * under)
        x = at_least(x, if_less(z, x, splat(z, rule.floor), z))
        store(w, j * lanes(z), x)
        out[j] += total(x)
    return mass


@helper
def _add_up_columns(tiles: Pointer, rows: int, k: int, out: Pointer) -> None:
    z = zeros(tiles, TILE)
    for j in range(k):
        whole = 0.0
        for top in range(0, rows, lanes(z)):
            whole += total(load(z, tiles, top * k + j * lanes(z)))
        out[j] = whole


@kernel
def step_through(
    low: int,
    high: int,
    X: Strided,
    W: Factor,
    H: Factor,
    guard: Guard,
    rule: StepRule,
    stepped: Factor,
    part: int,
    shares: ThreadSums,
    scratch: HostArray,
) -> None:
    """One of X's strides is 1."""
    restarts, m, k = H.shape
    size = TILE * lanes(H)
    whole = round_up(m, size) * k
    tiles = pointer(scratch, 0)
    back = pointer(tiles, whole)
    w = pointer(back, whole)
    numerator = pointer(w, k * size)
    sums = pointer(numerator, k * size)
    ratios = pointer(sums, k * size)
    edge = pointer(ratios, STRETCH * size * size)
    floor = pointer(edge, size * size)
    floor[0] = guard.floor
    turned = pointer(floor, size)
    pace = size // ((k - 1) // COMPONENTS + 1) + 1 if X.column_stride == 1 else 0
    for r in range(restarts):
        share = part * shares.loss.shape[1] + r
        denominator = pointer(shares.denominator, share * k)
        loss = 0.0
        clear(denominator, k)
        clear(tiles, 2 * whole)
        for left in range(0, m, size):
            given = pointer(H, (r * m + left) * k)
            transpose(given, k, pointer(tiles, left * k), size, min(size, m - left), k)
        _add_up_columns(tiles, m, k, sums)
        for top in range(low, high, size):
            rows = min(size, high - top)
            at = (r * W.shape[1] + top) * k
            lines = Entries(pointer(X.first, top * X.row_stride), X.row_stride, rows)
            if X.column_stride != 1:
                transpose(lines.first, X.column_stride, turned, m, m, rows)
                lines = Entries(turned, m, rows)
            block = _Block(lines, m, edge)
            _fill_edge(block)
            clear(w, 2 * k * size)
            transpose(pointer(W, at), k, w, size, rows, k)
            for first in range(0, m, STRETCH * size):
                length = min(STRETCH * size, m - first)
                for left in range(0, length, size):
                    target = pointer(ratios, left * size)
                    entries = _entries_at(block, first + left)
                    form_ratios(entries, w, pointer(tiles, (first + left) * k), k, floor, target)
                    loss += divergence(entries, target, guard.unreached)
                factor = pointer(tiles, first * k)
                lower = np.bool_(False)
                add_dots(ratios, size, size * size, rows, length, factor, k, numerator, lower)

            loss += _step(w, numerator, sums, k, rule, denominator)
            transpose(w, size, pointer(stepped, at), k, k, rows)
            for left in range(0, m, size):
                form_ratios(_entries_at(block, left), w, pointer(tiles, left * k), k, floor, ratios)
                coming = pointer(X.first, (top + size) * X.row_stride + left * size)
                target = pointer(back, left * k)
                add_lines(ratios, size, rows, w, k, target, coming, pace, pace * rows)
        shares.loss[part, r] = loss
        for left in range(0, m, size):
            found = pointer(shares.numerator, (share * m + left) * k)
            transpose(pointer(back, left * k), size, found, k, k, min(size, m - left))
