"""Sparse blocks and their transposed forms in a temporary file, mapped only while in use."""

import mmap
import os
import tempfile
import weakref
from typing import NamedTuple

import numpy as np

from gpunmf._backends.protocol import Backend
from gpunmf._backends.records import Csr
from gpunmf._backends.types import HostArray
from gpunmf._operands.resident import Sparse


class _Place(NamedTuple):
    offset: int
    length: int
    dtype: np.dtype


class _Record(NamedTuple):
    """Data, indices and row pointers of each form."""

    shape: tuple[int, int]
    by_rows: list[_Place]
    by_columns: list[_Place]


class Spill:
    """For a backend on the host. The file has no name, so it cannot outlive the process."""

    def __init__(self, ops: Backend) -> None:
        self.ops = ops
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._records: dict[int, _Record] = {}
        weakref.finalize(self, self._file.close)

    def __contains__(self, key: int) -> bool:
        return key in self._records

    def _write(self, array: HostArray) -> _Place:
        end = self._file.seek(0, os.SEEK_END)
        offset = self._file.seek(end + -end % mmap.ALLOCATIONGRANULARITY)
        try:
            left = np.ascontiguousarray(array).view(np.uint8)
            while left.size:  # a write may take only a part, and say nothing
                left = left[self._file.write(left.data) :]
        except OSError as error:
            raise OSError(
                f"The selected counts could not be written to {tempfile.gettempdir()} ({error}). "
                "Set TMPDIR to a folder with room for 16 bytes for each of them."
            ) from error
        return _Place(offset, array.size, array.dtype)

    def _mapped(self, place: _Place) -> HostArray:
        if place.length == 0:
            return np.empty(0, place.dtype)
        size, file = place.length * place.dtype.itemsize, self._file.fileno()
        region = mmap.mmap(file, size, access=mmap.ACCESS_READ, offset=place.offset)
        return np.frombuffer(region, place.dtype)

    def keep(self, key: int, block: Sparse) -> None:
        assert isinstance(block.T, Sparse)
        by_rows, by_columns = (
            [self._write(array) for array in (csr.data, csr.indices, csr.indptr)]
            for csr in (block.csr, block.T.csr)
        )
        self._records[key] = _Record(block.shape, by_rows, by_columns)

    def __getitem__(self, key: int) -> Sparse:
        def form(places: list[_Place], shape: tuple[int, int]) -> Sparse:
            data, indices, indptr = map(self._mapped, places)
            return Sparse(self.ops, Csr(data, indices, indptr, shape))

        (n, m), by_rows, by_columns = self._records[key]
        block = form(by_rows, (n, m))
        block.T = form(by_columns, (m, n))
        return block
