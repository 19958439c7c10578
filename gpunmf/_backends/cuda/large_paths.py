"""What only large data reaches on a GPU, taken on small data for `gpunmf doctor`.

Each check gives its results, and then SciPy's or the reference's.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpunmf._backends.cuda import chunks
from gpunmf._backends.cuda.backend import Cuda
from gpunmf._backends.cuda.sources import CHUNK
from gpunmf._backends.cuda.transfers import BUFFER_BYTES
from gpunmf._backends.reference import Reference
from gpunmf._backends.types import HostArray

Results = tuple[list[HostArray], list[HostArray]]


def _random(dtype: str, *shape: int, density: float = 1.0) -> HostArray:
    rng = np.random.default_rng(0)
    return np.asarray(rng.random(shape) * (rng.random(shape) < density), dtype)


def _transposing(ops: Cuda, dtype: str) -> Results:
    X = _random(dtype, 41, 23, density=0.5)
    flipped = ops.transpose_by_blocks(ops.as_csr(sp.csr_array(X)), entries=70)
    return [ops.native(flipped).get().toarray()], [X.T]


def _selecting(ops: Cuda, dtype: str) -> Results:
    X = _random(dtype, 41, 23, density=0.5)
    kept = ops.take_columns(ops.as_csr(sp.csr_array(X)), np.arange(1, 23, 3))
    return [ops.native(kept).get().toarray()], [X[:, 1::3]]


def _tidying(ops: Cuda, dtype: str) -> Results:
    """Each row's columns are folded onto a third as many, so they repeat and are out of order."""
    held = ops.as_csr(sp.csr_array(_random(dtype, 41, 24, density=0.5)))
    folded = replace(held, indices=ops.asarray(ops.to_host(held.indices) % 8), shape=(41, 8))
    parts = tuple(ops.all_to_host(folded.data, folded.indices, folded.indptr))
    tidy = ops.native(ops.tidied_by_blocks(folded, entries=150)).get()
    expected: Any = sp.csr_array(parts, shape=folded.shape)
    expected.sum_duplicates()
    return [tidy.data, tidy.indices], [expected.data, expected.indices]


def _long_indices(ops: Cuda, dtype: str) -> Results:
    X = _random(dtype, 41, 23, density=0.5)
    H = _random(dtype, 1, 23, 3)
    held = ops.as_csr(sp.csr_array(X))
    held = replace(held, indptr=ops.asarray(held.indptr, np.int64))
    return [ops.to_host(ops.sparse_product(held, ops.asarray(H)))], [X @ H]


def _very_long_row(ops: Cuda, dtype: str) -> Results:
    X = _random(dtype, 1, (chunks.FAN_IN + 2) * CHUNK)
    product = ops.sparse_product(ops.as_csr(sp.csr_array(X)), ops.asarray(X.T[None]))
    return [ops.to_host(product)[0]], [(X.astype(float) @ X.T).astype(dtype)]


def _second_stream(ops: Cuda, dtype: str) -> Results:
    """Each block takes the memory of the last, and more than both pinned buffers."""
    blocks = _random(dtype, 2, 1, 3 * BUFFER_BYTES // 4 // np.dtype(dtype).itemsize, 4)
    sums = [ops.column_sums(ops.asarray(block)) for block in blocks]
    expected = blocks.sum(axis=2, keepdims=True, dtype=float).astype(dtype)
    return ops.all_to_host(*sums), list(expected)


def _tiles_of_points(ops: Cuda, dtype: str) -> Results:
    X = _random(dtype, 90, 9, density=0.8)
    forms = (ops.asarray(X), ops.as_csr(sp.csr_array(X)))
    found = [ops.neighbours(points, 35, tile_rows=10).distances ** 2 for points in forms]
    return found, [Reference().neighbours(X, 35).distances ** 2] * 2


LARGE_PATHS: dict[str, Callable[[Cuda, str], Results]] = {
    "transposing by blocks": _transposing,
    "selecting columns": _selecting,
    "tidying by blocks": _tidying,
    "64-bit row pointers": _long_indices,
    "a very long row": _very_long_row,
    "the second stream": _second_stream,
    "neighbours by tiles": _tiles_of_points,
}
