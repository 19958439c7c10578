"""Sparse blocks in a temporary file, mapped only while in use."""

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
    """Data, indices and row pointers."""

    shape: tuple[int, int]
    places: list[_Place]


class Spill:
    """For a backend on the host. The file has no name, so it cannot outlive the process."""

    def __init__(self, ops: Backend) -> None:
        self.ops = ops
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._records: dict[int, _Record] = {}
        self._transposes: dict[int, _Record] = {}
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
                "Set TMPDIR to a folder with room for up to 16 bytes for each of them."
            ) from error
        return _Place(offset, array.size, array.dtype)

    def _mapped(self, place: _Place) -> HostArray:
        if place.length == 0:
            return np.empty(0, place.dtype)
        size, file = place.length * place.dtype.itemsize, self._file.fileno()
        region = mmap.mmap(file, size, access=mmap.ACCESS_READ, offset=place.offset)
        return np.frombuffer(region, place.dtype)

    def _written(self, block: Sparse) -> _Record:
        csr = block.csr
        return _Record(csr.shape, [self._write(a) for a in (csr.data, csr.indices, csr.indptr)])

    def _read(self, record: _Record) -> Sparse:
        data, indices, indptr = map(self._mapped, record.places)
        return Sparse(self.ops, Csr(data, indices, indptr, record.shape))

    def keep(self, key: int, block: Sparse) -> None:
        """Writes what is not yet there: the block, and its transpose if that has been needed."""
        record = self._records.get(key) or self._written(block)
        if key not in self._transposes and isinstance(flipped := vars(block).get("T"), Sparse):
            self._transposes[key] = self._written(flipped)
        self._records[key] = record

    def __getitem__(self, key: int) -> Sparse:
        block = self._read(self._records[key])
        if key in self._transposes:
            block.T = self._read(self._transposes[key])
        return block
