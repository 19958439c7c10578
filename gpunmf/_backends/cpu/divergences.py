"""Kernels of the multiplicative solvers."""

from typing import Any

import numpy as np

from gpunmf._backends.cpu.blocks import Pointer, clear, copy, multiply, round_up, transpose
from gpunmf._backends.cpu.simd import (
    fma,
    helper,
    if_less,
    kernel,
    lanes,
    load,
    load_first,
    log,
    pointer,
    splat,
    store,
    store_first,
    total,
    zeros,
)
from gpunmf._backends.protocol import HostArray

BLOCK_ROWS, BLOCK_COLUMNS = 48, 128
"""The piece of W Hᵀ that the dense kernel forms at a time."""
RUN = 64
"""Stored entries that the sparse kernel divides at a time."""


@kernel
def multiplicative(low: int, high: int, problem: Any, limits: Any, out: HostArray) -> None:
    (F, up, down), (l1, l2, power, tiny) = problem, limits
    (restarts, n, k), z = F.shape, zeros(F, 1)
    for r in range(restarts):
        for i in range(low, high):
            at = (r * n + i) * k
            under = pointer(down, (r * n + i) * k if down.shape[1] == n else r * k)
            f, over, new = pointer(F, at), pointer(up, at), pointer(out, at)
            for j in range(0, k, lanes(z)):
                x = load_first(z, f, j, k - j)
                d = fma(splat(z, l2), x, load_first(z, under, j, k - j) + splat(z, l1))
                ratio = if_less(z, d, load_first(z, over, j, k - j) / d, z * d)
                if power != 1:
                    store_first(new, j, ratio, k - j)
                    for m in range(j, min(k, j + lanes(z))):
                        new[m] = np.sqrt(np.sqrt(new[m])) if power == 0.25 else new[m] ** power
                    ratio = load_first(z, new, j, k - j)
                x = x * ratio
                least = if_less(z, x, splat(z, tiny), z)
                store_first(new, j, if_less(x, least, least, x), k - j)


@helper
def _divide(x: Pointer, p: Pointer, count: int, floor: float, tiny: float) -> Any:
    """p ← x / max(p, floor) in whole vectors; returns Σ x log(x / p)."""
    z = zeros(p, 1)
    least, small, loss = splat(z, floor), splat(z, tiny), z
    for j in range(0, count, lanes(z)):
        value, model = load_first(z, x, j, count - j), load_first(z, p, j, count - j)
        ratio = value / if_less(model, least, least, model)
        store(p, j, ratio)
        loss = fma(value, log(if_less(ratio, small, small, ratio)), loss)
    return total(loss)


@kernel
def sparse_kl(
    low: int,
    high: int,
    csr: Any,
    F: HostArray,
    other: HostArray,
    limits: Any,
    out: Any,
    scratch: HostArray,
) -> None:
    """`other` is padded to whole vectors: shape (restarts, columns, width)."""
    (restarts, n, k), (_, m, width), (up, loss), z = F.shape, other.shape, out, zeros(F, 1)
    f, sums, model = pointer(scratch, 0), pointer(scratch, width), pointer(scratch, 2 * width)
    clear(f, width)
    for r in range(restarts):
        H = pointer(other, r * m * width)
        for i in range(low, high):
            copy(pointer(F, (r * n + i) * k), f, k)
            clear(sums, width)
            for first in range(csr[2][i], csr[2][i + 1], RUN):
                count, columns = min(RUN, csr[2][i + 1] - first), pointer(csr[1], first)
                for p in range(count):
                    run, h = z, pointer(H, columns[p] * width)
                    for j in range(0, width, lanes(z)):
                        run = fma(load(z, f, j), load(z, h, j), run)
                    model[p] = total(run)
                loss[r] += _divide(pointer(csr[0], first), model, count, limits[0], limits[1])
                for j in range(0, width, lanes(z)):
                    run = load(z, sums, j)
                    for p in range(count):
                        run = fma(splat(z, model[p]), load(z, H, columns[p] * width + j), run)
                    store(sums, j, run)
            copy(sums, pointer(up, (r * n + i) * k), k)


def dense_scratch(width: int) -> int:
    return BLOCK_ROWS * (2 * BLOCK_COLUMNS + width)


@kernel
def dense_kl(
    low: int,
    high: int,
    matrix: Any,
    F: HostArray,
    others: Any,
    limits: Any,
    out: Any,
    scratch: HostArray,
) -> None:
    """`others` is the other factor padded, and transposed and padded. X is in C or F order."""
    (X, down, across), (other, flipped), (up, loss) = matrix, others, out
    (restarts, n, k), (_, m, width), lead = F.shape, other.shape, flipped.shape[2]
    P, one = pointer(scratch, 0), np.intp(1)
    values = pointer(P, BLOCK_ROWS * BLOCK_COLUMNS)
    C = pointer(values, BLOCK_ROWS * BLOCK_COLUMNS)
    for top in range(low, high, BLOCK_ROWS):
        rows = min(BLOCK_ROWS, high - top)
        for r in range(restarts):
            clear(C, rows * width)
            for left in range(0, m, BLOCK_COLUMNS):
                count = min(BLOCK_COLUMNS, m - left)
                span = round_up(count, lanes(F))
                x, step = pointer(X, top * down + left * across), down
                if across != 1:
                    transpose(x, across, values, span, count, rows)
                    x, step = values, span
                clear(P, rows * span)
                B = pointer(flipped, r * k * lead + left)
                multiply(pointer(F, (r * n + top) * k), k, one, rows, k, B, lead, P, span)
                for i in range(rows):
                    loss[r] += _divide(pointer(x, i * step), pointer(P, i * span), count, *limits)
                B = pointer(other, (r * m + left) * width)
                multiply(P, span, one, rows, count, B, width, C, width)
            for i in range(rows):
                copy(pointer(C, i * width), pointer(up, (r * n + top + i) * k), k)
