"""A matrix in an HDF5 file or a zarr store, of which only the rows asked for are ever read."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from gpunmf._backends.machine import free_memory
from gpunmf._backends.memory import size_text, to_host
from gpunmf._backends.sparse_check import checked_sparse
from gpunmf._backends.types import HostArray
from gpunmf._warnings import warn

Block: TypeAlias = Any
"""Some rows in memory: an array, or a sparse matrix in CSR."""
BLOCK_ENTRIES = 1 << 21
LEAST_BLOCKS = 8
HDF5_GAP = 1 << 12
"""Entries that it is quicker to read past than to skip. zarr reads whole chunks."""


def _gap(item: Any) -> int:
    chunked = getattr(item, "compression", "unless HDF5 says otherwise") is not None
    chunks = getattr(item, "chunksize", None) or item.chunks
    return max(HDF5_GAP, chunks[0] * math.prod(item.shape[1:]) if chunked and chunks else 0)


def stacked(blocks: list[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    return sp.vstack(blocks, "csr") if sp.issparse(blocks[0]) else np.concatenate(blocks)


@dataclass(frozen=True, eq=False)
class OnDisk:
    """`read(low, high)` gives rows of the source, of which this matrix has `rows`.

    `per_row` is the mean number of entries stored in one, and `gap` how many are worth reading
    past. Each of `steps` is applied to a block that has been read. Indexing reads nothing.
    """

    read: Callable[[int, int], Block]
    rows: HostArray
    width: int
    dtype: np.dtype[Any]
    sparse: bool
    per_row: float
    gap: int = 0
    steps: tuple[Callable[[Block], Block], ...] = ()
    block_rows: int = 0
    """The most that are read at once."""
    spills: bool = False
    """Whether a fit should keep the finished sparse blocks in a temporary file."""

    def __post_init__(self) -> None:
        fitting = min(int(BLOCK_ENTRIES / max(1, self.per_row)), -(-len(self.rows) // LEAST_BLOCKS))
        object.__setattr__(self, "block_rows", self.block_rows or max(1, fitting))

    @staticmethod
    def of(item: Any) -> "OnDisk":
        """Of an h5py, zarr or dask array, or of the group in which AnnData keeps a sparse one."""
        if not hasattr(item, "dtype"):
            return OnDisk._of_group(item)
        if len(item.shape) != 2 or item.dtype.kind not in "biuf":
            raise ValueError(
                f"The array on disk has shape {item.shape} and type {item.dtype}, and must be a "
                "matrix of real numbers."
            )

        def read(low: int, high: int) -> Block:
            block = item[low:high]
            block = block.compute() if hasattr(block, "compute") else block
            return sp.csr_array(checked_sparse(block, "X")) if sp.issparse(block) else block

        n, m = item.shape
        return OnDisk(read, np.arange(n), m, item.dtype, sp.issparse(read(0, 0)), m, _gap(item))

    @staticmethod
    def _of_group(group: Any) -> "OnDisk":
        attributes = dict(group.attrs)
        if "csc" in attributes.get("encoding-type", attributes.get("h5sparse_format", "")):
            raise ValueError(
                "X is stored on disk by columns (CSC), and can only be streamed by rows. Convert "
                "it once, on a machine that can hold it: adata = adata.to_memory(); "
                "adata.X = adata.X.tocsr(); adata.write_h5ad(path)."
            )
        shape = attributes.get("shape", attributes.get("h5sparse_shape"))
        return OnDisk.of_csr(group["data"], group["indices"], group["indptr"], shape)

    @staticmethod
    def of_csr(data: Any, indices: Any, indptr: Any, shape: Any) -> "OnDisk":
        n, m = map(int, shape)
        ends = indptr[: n + 2].astype(np.int64)
        if len(ends) != n + 1 or (np.diff(ends, prepend=0) < 0).any() or ends[-1] > data.shape[0]:
            raise ValueError("The sparse matrix on disk has damaged row pointers. Write it again.")
        if (
            largest := 16 * int(np.diff(ends).max(initial=0))
        ) > 1 << 26 and largest > free_memory():
            raise ValueError(f"One row on disk declares {size_text(largest)}, more than is free.")

        def read(low: int, high: int) -> Block:
            first, last = int(ends[low]), int(ends[high])
            columns = indices[first:last]
            if len(columns) and not 0 <= columns.min() <= columns.max() < m:
                raise ValueError("The sparse matrix on disk has indices outside its shape.")
            index = np.int32 if max(m, last - first) < 2**31 else np.int64
            places = columns.astype(index, copy=False), (ends[low : high + 1] - first).astype(index)
            return sp.csr_array((data[first:last], *places), shape=(high - low, m))

        return OnDisk(read, np.arange(n), m, data.dtype, True, ends[-1] / max(1, n), _gap(data))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.width

    @property
    def size(self) -> int:
        """About how many entries are stored."""
        return int(len(self.rows) * self.per_row)

    @property
    def nbytes(self) -> int:
        return self.size * (self.dtype.itemsize + 4 * self.sparse)

    def __getitem__(self, key: Any) -> "OnDisk":
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        view = replace(self, rows=self.rows[rows])
        if isinstance(columns, slice) and columns == slice(None):
            return view
        kept = np.arange(self.width)[columns]
        return view.mapped(lambda block: block[:, kept], self.dtype, len(kept))

    def mapped(self, step: Callable[[Block], Block], dtype: Any, width: int = 0) -> "OnDisk":
        """`step` must treat each row on its own."""
        return replace(
            self, steps=(*self.steps, step), dtype=np.dtype(dtype), width=width or self.width
        )

    def _runs(self, rows: HostArray) -> Iterator[HostArray]:
        """Sorted rows, in groups that are near enough to be read at once."""
        span = self.block_rows
        far = (np.diff(rows) - 1) * self.per_row > self.gap
        yield from np.split(rows, 1 + np.flatnonzero(far | (np.diff((rows - rows[0]) // span) > 0)))

    def _finished(self, block: Block) -> Block:
        for step in self.steps:
            block = step(block)
        return block

    def load(self) -> Block:
        if len(self.rows) == 0:
            return self._finished(self.read(0, 0))
        rows, places = np.unique(self.rows, return_inverse=True)
        blocks = []
        for run in self._runs(rows):
            block = self.read(int(run[0]), int(run[-1]) + 1)
            blocks.append(
                self._finished(block if block.shape[0] == len(run) else block[run - run[0]])
            )
        whole = stacked(blocks)
        return whole if np.array_equal(rows, self.rows) else whole[places]


def by_blocks(matrix: Any) -> Iterator[tuple[slice, Block]]:
    """Any matrix's rows on the host, a few at a time."""
    n = matrix.shape[0]
    if isinstance(matrix, OnDisk):
        step = matrix.block_rows
    else:
        matrix = matrix.tocsr() if hasattr(matrix, "tocsr") else matrix
        step = max(1, BLOCK_ENTRIES * n // max(1, getattr(matrix, "nnz", matrix.size)))
    for low in range(0, max(1, n), step):
        rows = slice(low, min(n, low + step))
        block = matrix[rows].load() if isinstance(matrix, OnDisk) else to_host(matrix[rows])
        yield rows, sp.csr_array(block) if sp.issparse(block) else np.asarray(block)


def in_memory(matrix: Any, needed_by: str | None) -> Any:
    """A matrix on disk loaded whole, with a warning that names what needs that."""
    if not isinstance(matrix, OnDisk):
        return matrix
    cure = "NMF and MiniBatchNMF stream it with their default solvers, and no mask or full weights."
    if 2 * matrix.nbytes > free_memory():
        size = size_text(matrix.nbytes)
        raise MemoryError(
            f"{needed_by or 'This'} needs all of X in memory, and it is {size}. {cure}"
        )
    if needed_by is not None:
        warn(f"{needed_by} needs all of X in memory, so it is read from disk whole. {cure}")
    return matrix.load()
