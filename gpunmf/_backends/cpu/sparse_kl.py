"""The Kullback-Leibler gradient from a sparse X: W Hᵀ is formed only at the stored entries.

As in the sparse product, a block of rows takes a strip of columns at a time, so that the strip's
rows of the other factor stay in the cache. A run of entries shares its sums across lanes, its
divisions and its logarithms.
"""

from typing import NamedTuple

from gpunmf._backends.cpu.blocks import clear, copy, pad_rows
from gpunmf._backends.cpu.divergences import Divergence, Parts, Shares, added_up, kl_ratio
from gpunmf._backends.cpu.records import Blocking, CsrArrays, Lanes, Pointer
from gpunmf._backends.cpu.simd import (
    fma,
    fold,
    helper,
    kernel,
    lanes,
    load,
    load_first,
    pointer,
    prefetch,
    splat,
    store,
    totals,
    zeros,
)
from gpunmf._backends.types import Factor, HostArray

RUN = 64
"""Stored entries at a time, whose rows of the other factor stay in the first-level cache."""


class _Run(NamedTuple):
    """Some entries of one row. The other factor's rows are `width` apart."""

    columns: Pointer
    size: int
    width: int


@helper
def _products(z: Lanes, run: _Run, f: Pointer, H: Pointer, partial: Pointer, adds: bool) -> None:
    """For each entry a vector whose lanes add up to f · h, over the columns that z covers."""
    row, one = load(z, f, 0), zeros(f, 1)
    for p in range(run.size):
        terms = fold(row * load(z, H, run.columns[p] * run.width))
        store(
            partial, p * lanes(one), terms + load(one, partial, p * lanes(one)) if adds else terms
        )


@helper
def _accumulate(z: Lanes, run: _Run, ratios: Pointer, H: Pointer, sums: Pointer) -> None:
    even, odd = load(z, sums, 0), z
    for p in range(0, run.size - 1, 2):
        even = fma(splat(z, ratios[p]), load(z, H, run.columns[p] * run.width), even)
        odd = fma(splat(z, ratios[p + 1]), load(z, H, run.columns[p + 1] * run.width), odd)
    if run.size % 2:
        p = run.size - 1
        even = fma(splat(z, ratios[p]), load(z, H, run.columns[p] * run.width), even)
    store(sums, 0, even + odd)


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
    values: Pointer,
    run: _Run,
    f: Pointer,
    H: Pointer,
    how: Divergence,
    sums: Pointer,
    work: Pointer,
    shares: Shares,
) -> Shares:
    one, two = zeros(f, 1), zeros(f, 2)
    ratios, partial = work, pointer(work, RUN)
    paired = run.width // lanes(two) * lanes(two)
    for j in range(0, paired, lanes(two)):
        _products(two, run, pointer(f, j), pointer(H, j), partial, j > 0)
    if paired < run.width:
        _products(one, run, pointer(f, paired), pointer(H, paired), partial, paired > 0)
    shares = _divide(values, run.size, partial, how, ratios, shares)
    for j in range(0, paired, lanes(two)):
        _accumulate(two, run, ratios, pointer(H, j), pointer(sums, j))
    if paired < run.width:
        _accumulate(one, run, ratios, pointer(H, paired), pointer(sums, paired))
    return shares


@helper
def _strip_end(indices: Pointer, first: int, end: int, right: int) -> int:
    """The first entry that is not left of column `right`, or the end of a full run."""
    last = min(end, first + RUN)
    while first < last and indices[last - 1] >= right:
        middle = (first + last - 1) // 2
        first, last = (middle + 1, last) if indices[middle] < right else (first, middle)
    return last


def scratch_size(block: Blocking, width: int, register: int) -> int:
    return 2 * block.rows * width + RUN * (1 + register)


@kernel
def gradient(
    low: int,
    high: int,
    X: CsrArrays,
    block: Blocking,
    F: Factor,
    other: Factor,
    how: Divergence,
    out: Parts,
    scratch: HostArray,
    cursors: HostArray,
) -> None:
    """The rows of `other` are padded to whole vectors."""
    restarts, n, k = F.shape
    _, m, width = other.shape
    data, indices = pointer(X.data, 0), pointer(X.indices, 0)
    padded, sums = pointer(scratch, 0), pointer(scratch, block.rows * width)
    work = pointer(sums, block.rows * width)
    clear(work, RUN * (1 + lanes(F)))
    for top in range(low, high, block.rows):
        rows = min(block.rows, high - top)
        for r in range(restarts):
            H = pointer(other, r * m * width)
            pad_rows(pointer(F, (r * n + top) * k), rows, k, padded, width)
            clear(sums, rows * width)
            for left in range(0, m, block.columns):
                for i in range(rows):
                    p, end = cursors[i] if left else X.indptr[top + i], X.indptr[top + i + 1]
                    f, row_sums = pointer(padded, i * width), pointer(sums, i * width)
                    shares = Shares(zeros(F, 1), zeros(F, 1))
                    while p < end and indices[p] < left + block.columns:
                        last = _strip_end(indices, p, end, left + block.columns)
                        run = _Run(pointer(indices, p), last - p, width)
                        shares = _visit(pointer(data, p), run, f, H, how, row_sums, work, shares)
                        p = last
                    if how.measure:
                        out.divergence[r] += added_up(shares, how)
                    cursors[i] = p
                    for ahead in range(16, RUN, 16):
                        prefetch(data, p + ahead)
                        prefetch(indices, p + ahead)
            for i in range(rows):
                copy(pointer(sums, i * width), pointer(out.numerator, (r * n + top + i) * k), k)
