"""The Kullback-Leibler gradient from a sparse X: W Hᵀ is formed only at the stored entries.

As in the sparse product, a block of rows takes a strip of columns at a time, so that the strip's
rows of the other factor stay in the cache. A run of entries shares its sums across lanes, its
divisions and its logarithms.
"""

from gpunmf._backends.cpu.blocks import clear, copy, pad_rows
from gpunmf._backends.cpu.compiling import helper, kernel
from gpunmf._backends.cpu.divergences import Divergence, Parts, Shares, added_up, kl_ratio
from gpunmf._backends.cpu.gathering import WIDEST, add_rows, multiply_rows
from gpunmf._backends.cpu.products import fetch_ahead
from gpunmf._backends.cpu.records import Pointer, Strips
from gpunmf._backends.cpu.simd import lanes, load_first, pointer, store, totals, zeros
from gpunmf._backends.types import Factor, HostArray

RUN = 64
"""Stored entries at a time, whose rows of the other factor stay in the first-level cache."""


@helper
def _divide(
    values: Pointer, size: int, partial: Pointer, how: Divergence, ratios: Pointer, shares: Shares
) -> Shares:
    z = zeros(partial, 1)
    for p in range(0, size, lanes(z)):
        x, product = load_first(z, values, p, size - p), totals(pointer(partial, p * lanes(z)))
        ratio, shares = kl_ratio(x, product, how, shares)
        store(ratios, p, ratio)
    return shares


@helper
def _visit(
    X: Strips,
    first: int,
    size: int,
    f: Pointer,
    H: Pointer,
    width: int,
    how: Divergence,
    sums: Pointer,
    work: Pointer,
    shares: Shares,
) -> Shares:
    """Some entries of one row. `work` has their ratios, a vector for each, and as many zeros."""
    columns, step = pointer(X.indices, first), WIDEST * lanes(f)
    ratios, partial = work, pointer(work, RUN)
    for j in range(0, width, step):
        registers = min(step, width - j) // lanes(f)
        earlier = partial if j else pointer(partial, RUN * lanes(f))
        multiply_rows(
            columns, size, pointer(H, j), width, registers, pointer(f, j), earlier, partial
        )
    shares = _divide(pointer(X.data, first), size, partial, how, ratios, shares)
    for j in range(0, width, step):
        registers = min(step, width - j) // lanes(f)
        add_rows(columns, size, pointer(H, j), width, registers, ratios, pointer(sums, j))
    return shares


def scratch_size(rows: int, width: int, register: int) -> int:
    return 2 * rows * width + RUN * (1 + 2 * register)


@kernel
def gradient(
    low: int,
    high: int,
    X: Strips,
    F: Factor,
    other: Factor,
    how: Divergence,
    out: Parts,
    scratch: HostArray,
) -> None:
    """The rows of `other` are padded to whole vectors."""
    restarts, n, k = F.shape
    _, m, width = other.shape
    padded, sums = pointer(scratch, 0), pointer(scratch, X.rows * width)
    work = pointer(sums, X.rows * width)
    clear(work, RUN * (1 + 2 * lanes(F)))
    for top in range(low, high, X.rows):
        rows = min(X.rows, high - top)
        for r in range(restarts):
            H = pointer(other, r * m * width)
            pad_rows(pointer(F, (r * n + top) * k), rows, k, padded, width)
            clear(sums, rows * width)
            for s in range(len(X.cuts) - 1):
                for i in range(rows):
                    first, end = X.cuts[s, top + i], X.cuts[s + 1, top + i]
                    fetch_ahead(X, s, top + i)
                    f, row_sums = pointer(padded, i * width), pointer(sums, i * width)
                    shares = Shares(zeros(F, 1), zeros(F, 1))
                    for p in range(first, end, RUN):
                        size = min(RUN, end - p)
                        shares = _visit(X, p, size, f, H, width, how, row_sums, work, shares)
                    if how.measure and first < end:
                        out.divergence[r] += added_up(shares, how)
            for i in range(rows):
                copy(pointer(sums, i * width), pointer(out.numerator, (r * n + top + i) * k), k)
