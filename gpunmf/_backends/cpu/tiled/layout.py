"""How X is divided and read: which side holds it, and each thread's tiles."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpunmf._backends.cpu.fused import LONG_ROW_BYTES, LONGEST_ROW_BYTES
from gpunmf._backends.cpu.layout import csr_arrays, padded, register
from gpunmf._backends.cpu.tiled.records import (
    BY_COLUMNS,
    BY_ROWS,
    MOST_GROUP,
    SPARSE,
    STORED,
    SUMMED,
    TILE,
)
from gpunmf._backends.cpu.tiled.sparse import LEAST_ENTRIES_FOR_SUMS
from gpunmf._backends.records import Csr, LowRank
from gpunmf._backends.types import HostArray, Matrix

GRAIN = 300_000
"""The least work of an iteration, in multiply-adds, that repays one more thread."""
ENTRY_COST = 6
"""A multiply-add with a stored entry of a sparse matrix, against one with a dense matrix."""
GROUP_BYTES = 400_000
"""Of a dense matrix, which a group of tiles reads twice."""
FEW_LINES = 384
LONG_LINES = 4
"""Times their number. Reading across more lines than that few would miss the address cache."""
LONGEST_LINE_BYTES = 1 << 15
"""A tile's worth of longer lines leaves the cache, and then separate products are faster."""
LARGE_SHARE = 50_000_000
"""Multiply-adds that would keep one more thread busy with separate products."""
UNCACHED_BYTES = 1 << 25
SIDE_BY_SIDE = 0.8
LONG_ROWS = 48
MANY_ENTRIES = 100_000
"""Separate sparse products lay restarts side by side. They are faster where that leaves at most
this share of the padded width, and X has so many entries, for each line and in all."""
NO_INDICES = np.empty(0, np.int8)


@dataclass
class Side:
    """The fields of `records.SIDE` that describe X, with arrays in place of addresses."""

    rows: int
    kind: int = SUMMED
    matrix: HostArray | None = None
    lead: int = 0
    tile_step: int = 0
    depth: int = 0
    extent: int = 0
    ends: HostArray | None = None
    columns: HostArray | None = None
    feeds: bool = False
    condenses: bool = False
    group: int = MOST_GROUP
    bounds: HostArray = field(default_factory=lambda: np.empty(0, np.int64))


class Layout(NamedTuple):
    """`width` is that of a row of the sums, or of what the other side reads."""

    W: Side
    H: Side
    parts: int
    width: int
    indices: HostArray = NO_INDICES


def tile_rows(like: HostArray) -> int:
    return TILE * register(like)


def _parts(work: float, rows: int, like: HostArray, threads: int) -> int:
    return max(1, min(threads, int(work // GRAIN), -(-rows // tile_rows(like))))


def _sweep_cost(k: int) -> int:
    """Of a row."""
    return 3 * k * (k + 12)


def _divide(side: Side, parts: int, k: int, like: HostArray) -> None:
    size = tile_rows(like)
    tiles = -(-side.rows // size)
    if side.ends is None or parts == 1:
        side.bounds = np.array([tiles * part // parts for part in range(parts + 1)])
        return
    tops = np.minimum(np.arange(tiles + 1) * size, side.rows)
    entry = ENTRY_COST * padded(k, like) * (2 if side.feeds else 1)
    cost = side.ends[tops] * entry + tops * _sweep_cost(k)
    side.bounds = cost.searchsorted([cost[-1] * part // parts for part in range(parts + 1)])
    side.bounds[-1] = tiles


def _group(depth: int, like: HostArray) -> int:
    return max(2, min(MOST_GROUP, GROUP_BYTES // (depth * tile_rows(like) * like.itemsize)))


def _suits_sweep_through(X: Matrix, k: int) -> bool:
    """With 512-bit vectors that k fills, it takes long rows from main memory 10 to 20% faster."""
    long_rows = LONG_ROW_BYTES < X.shape[1] * X.itemsize <= LONGEST_ROW_BYTES
    filled = register(X) * X.itemsize == 64 and k % 16 == 0
    return filled and long_rows and X.nbytes > UNCACHED_BYTES and X.flags.c_contiguous


def _of_dense(X: Matrix, k: int, threads: int) -> Layout | None:
    """The side whose lines are contiguous holds X, unless those are few and long."""
    row_major = X.strides[1] == X.itemsize
    A = X if row_major else X.T
    lines, length = A.shape
    lead = A.strides[0] // A.itemsize
    if not A.flags.aligned or A.strides[1] != A.itemsize or lead < 0:
        return None
    if _suits_sweep_through(X, k):
        return None
    size = tile_rows(A)
    across = lines <= FEW_LINES and length >= LONG_LINES * lines
    if across:
        holder = Side(length, BY_COLUMNS, A, lead, tile_step=size, depth=lines)
    else:
        holder = Side(lines, BY_ROWS, A, lead, tile_step=lead * size, depth=length)
    holder.extent = (lines - 1) * lead + length
    holder.feeds = True
    holder.group = _group(holder.depth, A)

    work = 2 * A.size * (k + 4) + (lines + length) * _sweep_cost(k)
    parts = _parts(work, holder.rows, A, threads)
    idle_threads = 2 * parts < min(threads, work // LARGE_SHARE)
    if idle_threads or holder.depth * A.itemsize > LONGEST_LINE_BYTES:
        return None
    other = Side(holder.depth)
    return (
        Layout(other, holder, parts, k) if across == row_major else Layout(holder, other, parts, k)
    )


def _holding(X: Csr, feeds: bool) -> Side:
    data, indices, ends = csr_arrays(X)
    return Side(X.shape[0], SPARSE, data, depth=X.shape[1], ends=ends, columns=indices, feeds=feeds)


def _of_sparse(
    X: Csr, transposed: Callable[[], Csr], k: int, restarts: int, threads: int
) -> Layout | None:
    n, m = X.shape
    width = padded(k, X.data)
    side_by_side = padded(restarts * k, X.data) / (restarts * width)
    if side_by_side <= SIDE_BY_SIDE and len(X.data) >= max(MANY_ENTRIES, LONG_ROWS * (n + m)):
        return None
    work = 2 * ENTRY_COST * width * len(X.data) + (n + m) * _sweep_cost(k)
    parts = _parts(work, max(n, m), X.data, threads)
    if LEAST_ENTRIES_FOR_SUMS * (parts - 1) * min(n, m) > len(X.data):
        W, H = _holding(X, feeds=False), _holding(transposed(), feeds=False)
    elif n >= m:
        W, H = _holding(X, feeds=True), Side(m)
    else:
        W, H = Side(n), _holding(transposed(), feeds=True)
    first, *others = (side.columns for side in (W, H) if side.columns is not None)
    if others and others[0].dtype != first.dtype:
        W.columns, H.columns = (np.asarray(each, np.int64) for each in (first, *others))
        first = W.columns
    return Layout(W, H, parts, width, np.empty(0, first.dtype))


def _in_tiles(basis: Matrix) -> Side:
    rows, depth = basis.shape
    size = tile_rows(basis)
    whole, rest = divmod(rows, size)
    tiles = np.zeros((whole + 1, depth, size), basis.dtype)
    tiles[:whole] = basis[: whole * size].reshape(whole, size, depth).mT
    tiles[whole, :, :rest] = basis[whole * size :].T
    side = Side(rows, BY_COLUMNS, tiles, size, depth * size, depth, tiles.size)
    side.feeds = side.condenses = True
    side.group = _group(depth, basis)
    return side


def _of_low_rank(X: LowRank, k: int, threads: int) -> Layout:
    """Each side holds its own basis, and gives the other its factor's projection on that."""
    if "tiles" not in X.cache:
        X.cache["tiles"] = _in_tiles(X.left), _in_tiles(X.right)
    W, H = (Side(**vars(side)) for side in X.cache["tiles"])
    work = (W.rows + H.rows) * (2 * W.depth * k + _sweep_cost(k))
    return Layout(W, H, _parts(work, max(W.rows, H.rows), X.left, threads), k)


def layout_alone(like: HostArray, indices: HostArray, threads: int) -> Layout:
    """For one factor with a cross product that is given. The factor takes H's place."""
    _, rows, k = like.shape
    parts = _parts(3 * rows * _sweep_cost(k), rows, like, threads)
    found = Layout(Side(rows), Side(rows, STORED), parts, k, indices)
    _divide(found.W, parts, k, like)
    _divide(found.H, parts, k, like)
    return found


def layout_of(
    X: Matrix | Csr | LowRank, transposed: Callable[[], Any], k: int, like: HostArray, threads: int
) -> Layout | None:
    """`like` is a factor of the batch. None where separate products are faster."""
    if isinstance(X, Csr):
        found = _of_sparse(X, transposed, k, len(like), threads)
    elif isinstance(X, LowRank):
        found = _of_low_rank(X, k, threads)
    else:
        found = _of_dense(X, k, threads)
    if found is not None:
        _divide(found.W, found.parts, k, like)
        _divide(found.H, found.parts, k, like)
    return found
