"""Copies between the host and a GPU, through small pinned buffers that are used again and again.

Left to itself, CuPy pins a buffer as large as the array or up to twice that, and keeps it.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from gpunmf._backends.types import Array, HostArray

BUFFER_BYTES = 1 << 21
SMALL_BYTES = 1 << 16
"""Arrays up to this size are left to CuPy."""


class _Buffer(NamedTuple):
    """Pinned bytes, and the event after which they may be written again."""

    memory: HostArray
    emptied: Any


def _pieces(array: HostArray, most: int) -> Iterator[HostArray]:
    """Views of at most so many entries, which together are the array in C order."""
    if array.size <= most:
        yield array
    elif (line := array.size // len(array)) > most:
        for part in array:
            yield from _pieces(part, most)
    else:
        for low in range(0, len(array), most // line):
            yield array[low : low + most // line]


class Transfers:
    def __init__(self, cupy: ModuleType) -> None:
        self.cupy = cupy

    def _pinned(self, size: int) -> HostArray:
        return np.frombuffer(self.cupy.cuda.alloc_pinned_memory(size), np.uint8, size)

    @functools.cached_property
    def _buffers(self) -> Iterator[_Buffer]:
        """The host fills one while the other is on its way."""
        events = [self.cupy.cuda.Event(disable_timing=True) for _ in range(2)]
        return itertools.cycle([_Buffer(self._pinned(BUFFER_BYTES), event) for event in events])

    @functools.cached_property
    def _stream(self) -> Any:
        return self.cupy.cuda.Stream(non_blocking=True)

    def finish(self) -> None:
        """Wait for the last copies, and give the buffers back to CuPy's pool."""
        if "_buffers" in vars(self):
            self._stream.synchronize()
            del self._buffers

    def _copy(self, source: HostArray, target: Array) -> None:
        address: Any = target.data
        for piece in _pieces(source, BUFFER_BYTES // target.itemsize):
            buffer, size = next(self._buffers), piece.size * target.itemsize
            buffer.emptied.synchronize()
            staged = buffer.memory[:size].view(target.dtype).reshape(piece.shape)
            np.copyto(staged, piece, casting="unsafe")
            address.copy_from_host_async(staged.ctypes.data, size, self._stream)
            buffer.emptied.record(self._stream)
            address = address + size  # not in place, which would move the array

    def reserve(
        self, sources: Sequence[HostArray], dtypes: Sequence[Any]
    ) -> Callable[[], list[Array]]:
        """Allocate now, and copy, with a cast, when the result is called.

        The copy runs on a second stream. It waits only for the work that was asked for before
        this call, which may still be using the same memory, and so overlaps any asked for since.
        """
        targets = [
            self.cupy.empty(s.shape, dtype) for s, dtype in zip(sources, dtypes, strict=True)
        ]
        allocated = self.cupy.cuda.get_current_stream().record()

        def arrive() -> list[Array]:
            self._stream.wait_event(allocated)
            for source, target in zip(sources, targets, strict=True):
                if source.size:
                    self._copy(source, target)
            self.cupy.cuda.get_current_stream().wait_event(self._stream.record())
            return targets

        return arrive

    def upload(self, array: HostArray, dtype: Any) -> Array:
        """In Fortran order if the array is, and otherwise in C order."""
        if array.ndim == 2 and array.flags.f_contiguous and not array.flags.c_contiguous:
            return self.upload(array.T, dtype).T
        if array.nbytes <= SMALL_BYTES:
            return self.cupy.asarray(np.asarray(array, dtype, order="C"))
        (uploaded,) = self.reserve([array], [dtype])()
        return uploaded

    def download(self, arrays: Sequence[Any]) -> list[HostArray]:
        """With one wait, if they are small."""
        starts = [0, *itertools.accumulate(-(-array.nbytes // 8) * 8 for array in arrays)]
        if starts[-1] > BUFFER_BYTES:
            return [array.get() for array in arrays]
        pinned, views = self._pinned(max(8, starts[-1])), []
        for array, start in zip(arrays, starts, strict=False):
            views.append(
                pinned[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
            )
            array.get(out=views[-1], blocking=False)
        self.cupy.cuda.get_current_stream().synchronize()
        return [view.copy() for view in views]
