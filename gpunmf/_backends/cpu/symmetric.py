"""BSUM kernels. A row is solved in float64, and its zero entries cost almost nothing."""

import math
from typing import NamedTuple

import numpy as np

from gpunmf._backends.constants import BISECTIONS
from gpunmf._backends.cpu.blocks import copy
from gpunmf._backends.cpu.compiling import helper, kernel
from gpunmf._backends.cpu.records import CsrArrays, Pointer
from gpunmf._backends.cpu.simd import (
    fma,
    lanes,
    load_first,
    pointer,
    prefetch,
    splat,
    store_first,
    zeros,
)
from gpunmf._backends.records import BlockStep, Proposal, RowRule, Visits
from gpunmf._backends.types import Factor, Gram, HostArray, Sums

LOOK_AHEAD = 24
"""Stored entries between asking for a neighbour's row and reading it."""
ROW_VECTORS = 5
"""float64 vectors of length k in a row's workspace: x, old x, b, P x and a spare."""


class Rows(NamedTuple):
    """Some rows of M, their diagonal entries, and a product with E (which may be empty)."""

    csr: CsrArrays
    diagonal: HostArray
    product: Factor


class Scratch(NamedTuple):
    """A row's product in E's type, `ROW_VECTORS` vectors, and the numbers up to k."""

    product: HostArray
    work: HostArray
    in_order: HostArray


class _Quartic(NamedTuple):
    c1: float
    c2: float
    c3: float
    c4: float


@helper
def _root(p: float, q: float) -> float:
    """The nonnegative root of t³ + pt − q for p ≥ 0."""
    if q <= 0:
        return 0.0
    t = q / p
    if t * t < p / 64:  # the usual case in a large graph: Halley's steps from q / p are enough
        for _ in range(2):
            value, slope = t * (t * t + p) - q, 3 * t * t + p
            step = value / slope
            t -= step / (1 - 3 * t * step / slope)
        return t
    # Cardano's u − v, rewritten so that nothing cancels; here p³ ≤ 64 q², so nothing overflows.
    u = np.cbrt(q * (0.5 + math.sqrt(0.25 + (p / q) ** 2 * p / 27)))
    v = p / (3 * u)
    t = q / (u * u + p / 3 + v * v)
    return float(t - (t * (t * t + p) - q) / (3 * t * t + p))  # Newton's step mends the rounding


@kernel
def cubic_root(p: HostArray, q: HostArray, out: HostArray) -> None:
    for i in range(len(out)):
        out[i] = _root(np.float64(p[i]), np.float64(q[i]))


@helper
def _apply(G: Pointer, old: Pointer, x: Pointer, k: int, out: Pointer) -> None:
    """out = (G − old oldᵀ) x."""
    inner = 0.0
    for j in range(k):
        out[j] = 0.0
    for m in range(k):
        value = x[m]
        if value != 0:
            inner += old[m] * value
            for j in range(k):
                out[j] += value * G[m * k + j]
    for j in range(k):
        out[j] -= inner * old[j]


@helper
def _entrywise(
    G: Pointer, k: int, diagonal: float, norm: float, passes: int, entries: Pointer, work: Pointer
) -> None:
    x, old, b, g = work, pointer(work, k), pointer(work, 2 * k), pointer(work, 3 * k)
    for _ in range(passes):
        for place in range(k):
            j = entries[place]
            held = x[j]
            if held == 0 and b[j] <= g[j]:
                continue
            pivot = G[j * k + j] - old[j] * old[j]
            p, q = pivot + norm - held * held - diagonal, b[j] - g[j] + pivot * held
            x[j] = _root(max(p, 0.0), q - min(p, 0.0) * held)
            step, own = x[j] - held, old[j]
            norm += step * (x[j] + held)
            for m in range(k):
                g[m] += step * (G[j * k + m] - own * old[m])


@helper
def _vectorwise(
    G: Pointer, k: int, diagonal: float, repeats: int, row_sums: Pointer, work: Pointer
) -> None:
    x, old, b, g = work, pointer(work, k), pointer(work, 2 * k), pointer(work, 3 * k)
    mass, S = 0.0, 0.0
    for j in range(k):
        mass += old[j]
    for j in range(k):
        S = max(S, row_sums[j] - old[j] * mass - diagonal)
    for _ in range(repeats):
        norm = 0.0
        for j in range(k):
            x[j] = max(b[j] + (S + diagonal) * x[j] - g[j], 0.0)
            norm += x[j] * x[j]
        norm = math.sqrt(norm)
        scale = _root(S, norm) / norm if norm != 0 else 0.0
        for j in range(k):
            x[j] *= scale
        _apply(G, old, x, k, g)


@helper
def _solve_row(
    row: Pointer,
    product: Pointer,
    G: Pointer,
    k: int,
    diagonal: float,
    rule: RowRule,
    entries: Pointer,
    work: Pointer,
) -> float:
    """Replace `row`; return the objective's change. `work` ends with G's row sums."""
    x, old, b, g = work, pointer(work, k), pointer(work, 2 * k), pointer(work, 3 * k)
    for j in range(k):
        x[j] = old[j] = row[j]
        b[j] = product[j] - diagonal * x[j] - rule.l1 / 4
    _apply(G, old, x, k, g)
    before, change, after = 0.0, 0.0, 0.0
    for j in range(k):
        before += x[j] * x[j]
        change -= x[j] * (2 * g[j] - 4 * b[j])
    if rule.vector_steps:
        _vectorwise(G, k, diagonal, rule.vector_steps, pointer(work, 4 * k), work)
    else:
        _entrywise(G, k, diagonal, before, rule.passes, entries, work)
    for j in range(k):
        after += x[j] * x[j]
        change += x[j] * (2 * g[j] - 4 * b[j])
        row[j] = x[j]
    return change + (after - before) * (after + before - 2 * diagonal)


@helper
def _gather(csr: CsrArrays, i: int, E: Pointer, k: int, product: Pointer) -> None:
    """product += M[i] @ E."""
    data, indices, z = pointer(csr.data, 0), pointer(csr.indices, 0), zeros(E, 1)
    for p in range(
        csr.indptr[i] + LOOK_AHEAD, min(csr.indptr[i + 1] + LOOK_AHEAD, len(csr.indices))
    ):
        for j in range(0, k + lanes(z) - 1, lanes(z)):
            prefetch(E, indices[p] * k + min(j, k - 1))
    for j in range(0, k, lanes(z)):
        run = load_first(z, product, j, k - j)
        for p in range(csr.indptr[i], csr.indptr[i + 1]):
            run = fma(splat(z, data[p]), load_first(z, E, indices[p] * k + j, k - j), run)
        store_first(product, j, run, k - j)


@helper
def _sum_rows(G: Pointer, k: int, out: Pointer) -> None:
    for j in range(k):
        out[j] = 0.0
        for m in range(k):
            out[j] += G[j * k + m]


@kernel
def serial(
    order: Visits,
    E: HostArray,
    gram: HostArray,
    M: Rows,
    rule: RowRule,
    out: HostArray,
    scratch: Scratch,
) -> None:
    """M's product is that of the columns outside it."""
    restarts, n, k = E.shape
    csr, diagonal, outside = M
    product, work = pointer(scratch.product, 0), pointer(scratch.work, 0)
    old, row_sums, in_order = pointer(work, k), pointer(work, 4 * k), pointer(scratch.in_order, 0)
    for r in range(restarts):
        G, factor = pointer(gram, r * k * k), pointer(E, r * n * k)
        _sum_rows(G, k, row_sums)
        for i in order.rows:
            row = pointer(factor, i * k)
            for j in range(k):
                product[j] = pointer(outside, (r * n + i) * k)[j] if outside.size else 0
            _gather(csr, i, factor, k, product)
            entries = pointer(order.entries, i * k) if order.entries.size else in_order
            out[r] += _solve_row(row, product, G, k, np.float64(diagonal[i]), rule, entries, work)
            mass, old_mass = 0.0, 0.0
            for j in range(k):
                work[j] = row[j]  # as rounded, so that G stays the Gram matrix of what is stored
                mass, old_mass = mass + work[j], old_mass + old[j]
            for j in range(k):
                new, held = work[j], old[j]
                if new != 0 or held != 0:
                    row_sums[j] += new * mass - held * old_mass
                    for m in range(k):
                        G[j * k + m] += new * work[m] - held * old[m]


@kernel
def propose(
    low: int,
    high: int,
    start: int,
    E: HostArray,
    gram: HostArray,
    M: Rows,
    rule: RowRule,
    out: Proposal,
    scratch: Scratch,
) -> None:
    """If M has a product, its entries are not read."""
    restarts, n, k = E.shape
    csr, diagonal, given = M
    product, work, rows = pointer(scratch.product, 0), pointer(scratch.work, 0), len(diagonal)
    for r in range(restarts):
        G, factor = pointer(gram, r * k * k), pointer(E, r * n * k)
        _sum_rows(G, k, pointer(work, 4 * k))
        for i in range(low, high):
            row, at = pointer(factor, (start + i) * k), (r * rows + i) * k
            old, d = pointer(out.old, at), pointer(out.change, at)
            for j in range(k):
                product[j] = pointer(given, at)[j] if given.size else 0
            if not given.size:
                _gather(csr, i, factor, k, product)
            copy(row, old, k)
            _solve_row(
                row,
                product,
                G,
                k,
                np.float64(diagonal[i]),
                rule,
                pointer(scratch.in_order, 0),
                work,
            )
            slope, square = 0.0, 0.0
            for j in range(k):
                d[j] = row[j] - old[j]
                if d[j] != 0:
                    pull = 0.0
                    for m in range(k):
                        pull += G[j * k + m] * old[m]
                    slope += d[j] * (4 * (pull - product[j]) + rule.l1)
                    square += np.float64(d[j]) * d[j]
            out.slope[r] += slope
            out.coupling[r] += diagonal[i] * square


@helper
def _descend(low: float, high: float, c: _Quartic) -> tuple[float, float]:
    """The quartic's minimiser on an interval where it is convex, and its value."""
    for done in range(BISECTIONS):
        t = (low + high) / 2 if done else high
        if c.c1 + t * (2 * c.c2 + t * (3 * c.c3 + t * 4 * c.c4)) < 0:
            low = t
        else:
            high = t
    return low, low * (c.c1 + low * (c.c2 + low * (c.c3 + low * c.c4)))


@kernel
def block_step(G: Gram, half: Gram, B: Gram, slope: Sums, coupling: Sums, out: BlockStep) -> None:
    """`half` is oldᵀD, and B is DᵀD."""
    restarts, k, _ = G.shape
    for r in range(restarts):
        c2, c3, c4 = -2 * coupling[r], 0.0, 0.0
        for i in range(k):
            for j in range(k):
                a, b = half[r, i, j] + half[r, j, i], B[r, i, j]
                c2, c3, c4 = c2 + a * a + 2 * G[r, i, j] * b, c3 + 2 * a * b, c4 + b * b
        lead, spread = 12 * c4 if c4 > 0 else 1.0, math.sqrt(max(9 * c3 * c3 - 24 * c4 * c2, 0.0))
        c = _Quartic(slope[r], c2, c3, c4)
        left, left_gain = _descend(0.0, min(max((-3 * c3 - spread) / lead, 0.0), 1.0), c)
        right, right_gain = _descend(min(max((-3 * c3 + spread) / lead, 0.0), 1.0), 1.0, c)
        t = out.length[r] = right if right_gain < left_gain else left
        out.gain[r] = min(left_gain, right_gain)
        for i in range(k):
            for j in range(k):
                out.gram[r, i, j] = G[r, i, j] + t * (
                    half[r, i, j] + half[r, j, i] + t * B[r, i, j]
                )
