"""The gradient of a β-divergence from a dense X, without ever storing W Hᵀ.

A tile of rows is transposed, so that each lane of a vector is one row and k needs no padding.
For a few columns at a time the tile's products are formed, turned entry by entry into the
gradient's two parts, and multiplied by the other factor, all within the first-level cache.
"""

import math
from typing import NamedTuple

from gpunmf._backends.cpu.blocks import clear, copy, transpose
from gpunmf._backends.cpu.compiling import helper, kernel
from gpunmf._backends.cpu.elementary import log2, power, sqrt
from gpunmf._backends.cpu.panels import PANEL, TILE, contract, expand
from gpunmf._backends.cpu.records import Box, Lanes, Pointer, Strided
from gpunmf._backends.cpu.simd import (
    at_least,
    fma,
    if_less,
    lanes,
    load,
    pointer,
    prefetch,
    splat,
    store,
    total,
    zeros,
)
from gpunmf._backends.types import Factor, HostArray

DEPTH = 32
"""Columns of X that are laid out for a tile at a time: a whole number of panels."""
LOG_2 = math.log(2)


class Divergence(NamedTuple):
    """β and the `Guard`, whether to sum the divergence, and the least normal number."""

    beta: float
    floor: float
    unreached: float
    measure: bool
    tiny: float


class Parts(NamedTuple):
    """A `Gradient`, with one thread's share. For β = 1 the denominator is not written."""

    numerator: Factor
    denominator: Factor
    divergence: HostArray


class Shares(NamedTuple):
    """Of the divergence, and of the sum of X where the product is 0."""

    divergence: Lanes
    unreached: Lanes


class _Panel(NamedTuple):
    """`lines` lines of X, `step` apart. `over` comes in as W Hᵀ."""

    X: Pointer
    step: int
    lines: int
    over: Pointer
    under: Pointer


@helper
def added_up(shares: Shares, how: Divergence) -> float:
    unreached = total(shares.unreached)
    measured = total(shares.divergence) * (LOG_2 if how.beta == 1 else 1.0)
    return measured + how.unreached * unreached if unreached > 0 else measured


@helper
def kl_ratio(x: Lanes, product: Lanes, how: Divergence, shares: Shares) -> tuple[Lanes, Shares]:
    """x / p, and x log₂(x / p) added to the shares."""
    z = splat(x, 0)
    ratio = if_less(z, product, x / at_least(product, splat(x, how.floor)), z)
    if not how.measure:
        return ratio, shares
    added = fma(x, log2(at_least(ratio, splat(x, how.tiny))), shares.divergence)
    return ratio, Shares(
        if_less(z, product, added, shares.divergence),
        if_less(z, product, shares.unreached, shares.unreached + x),
    )


@helper
def _kullback_leibler(panel: _Panel, how: Divergence, shares: Shares) -> Shares:
    z = zeros(panel.X, TILE)
    for line in range(panel.lines):
        x, product = load(z, panel.X, line * panel.step), load(z, panel.over, line * lanes(z))
        ratio, shares = kl_ratio(x, product, how, shares)
        store(panel.over, line * lanes(z), ratio)
    return shares


@helper
def _any_other(panel: _Panel, how: Divergence, shares: Shares) -> Shares:
    """Roots serve where they can, and give forms of the divergence that do not cancel."""
    z = zeros(panel.X, TILE)
    one, beta = splat(z, 1), splat(z, how.beta)
    divergence, unreached = shares
    for line in range(panel.lines):
        x, product = load(z, panel.X, line * panel.step), load(z, panel.over, line * lanes(z))
        p, share = at_least(product, splat(z, how.floor)), z
        if how.beta == 0:
            under = if_less(z, product, one / p, z)
            over = x * under * under
            if how.measure:
                share = fma(splat(z, -LOG_2), log2(x * under), x * under - one)
        elif how.beta == 0.5:
            under = if_less(z, product, one / sqrt(p), z)
            over = x * under * under * under
            if how.measure:
                gap = sqrt(x) - p * under
                share = (gap + gap) * gap * under
        elif how.beta == 1.5:
            under = if_less(z, product, sqrt(p), z)
            over = if_less(z, product, x / under, z)
            if how.measure:
                root = sqrt(x)
                share = splat(z, 2 / 3) * (root - under) * (root - under) * (root + root + under)
        else:
            under = if_less(z, product, power(p, beta - one), z)
            over = if_less(z, product, x / p * under, z)
            if how.measure:
                share = fma(under, (beta - one) * p - beta * x, power(x, beta))
                share = share * splat(z, 1 / (how.beta * (how.beta - 1)))
        store(panel.over, line * lanes(z), over)
        store(panel.under, line * lanes(z), under)
        if how.beta > 1:
            divergence = divergence + share
        elif how.measure:
            divergence = if_less(z, product, divergence + share, divergence)
            unreached = if_less(z, product, unreached, unreached + x)
    for i in range(panel.lines * lanes(z), PANEL * lanes(z), lanes(z)):
        store(panel.under, i, z)
    return Shares(divergence, unreached)


@helper
def _ask_for(block: Pointer, X: Strided, first: int) -> None:
    """A panel's share of the next block, whose lines are too far apart to be foreseen."""
    tile, line = TILE * lanes(block), 64 // X.first.itemsize
    if X.row_stride == 1:
        for column in range(first, first + PANEL):
            for row in range(0, tile + 1, line):
                prefetch(block, column * X.column_stride + row)
    else:
        for row in range(first * tile // DEPTH, (first + PANEL) * tile // DEPTH):
            for column in range(line - 1, DEPTH, line):
                prefetch(block, row * X.row_stride + column)


def scratch_size(k: int, register: int) -> int:
    return (3 * k + DEPTH + 2 * PANEL) * TILE * register + PANEL * k


@kernel
def gradient(
    box: Box, X: Strided, F: Factor, other: Factor, how: Divergence, out: Parts, scratch: HostArray
) -> None:
    """One of X's strides is 1."""
    restarts, n, k = F.shape
    m, z = other.shape[1], zeros(F, TILE)
    tile = lanes(z)
    f = pointer(scratch, 0)
    numerator, denominator = pointer(f, k * tile), pointer(f, 2 * k * tile)
    values = pointer(f, 3 * k * tile)
    over, under = pointer(values, DEPTH * tile), pointer(values, (DEPTH + PANEL) * tile)
    last_rows = pointer(under, PANEL * tile)
    for top in range(box.low, box.high, tile):
        rows = min(tile, box.high - top)
        for r in range(restarts):
            at = (r * n + top) * k
            clear(f, (3 * k + DEPTH) * tile)
            transpose(pointer(F, at), k, f, tile, rows, k)
            for left in range(box.left, box.right, DEPTH):
                depth, shares = min(DEPTH, box.right - left), Shares(z, z)
                block = pointer(X.first, top * X.row_stride + left * X.column_stride)
                x, step = values, tile
                if X.row_stride != 1:
                    transpose(block, X.row_stride, values, tile, rows, depth)
                elif rows == tile:
                    x, step = block, X.column_stride
                else:
                    for line in range(depth):
                        copy(
                            pointer(block, line * X.column_stride),
                            pointer(values, line * tile),
                            rows,
                        )
                for first in range(0, depth, PANEL):
                    _ask_for(pointer(block, DEPTH * X.column_stride), X, first)
                    lines, H = min(PANEL, depth - first), pointer(other, (r * m + left + first) * k)
                    if lines < PANEL:
                        clear(last_rows, PANEL * k)
                        copy(H, last_rows, lines * k)
                        H = last_rows
                    expand(H, k, f, over)
                    panel = _Panel(pointer(x, first * step), step, lines, over, under)
                    if how.beta == 1:
                        shares = _kullback_leibler(panel, how, shares)
                    else:
                        shares = _any_other(panel, how, shares)
                        contract(H, k, under, denominator)
                    contract(H, k, over, numerator)
                if how.measure:
                    out.divergence[r] += added_up(shares, how)
            transpose(numerator, tile, pointer(out.numerator, at), k, k, rows)
            if how.beta != 1:
                transpose(denominator, tile, pointer(out.denominator, at), k, k, rows)
