"""Thrust and CUB, which the wheel holds compiled for a GPU, by their mangled names."""

import numpy as np

from tests.cuda.host.driver import view
from tests.cuda.host.link import api

CUPY_TYPE = ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8", "c8", "c16", "?"]


def _shaped(address, vector, dtype):
    first, last = view(vector, 2, "i8", False).tolist()
    shape = view(first, (last - first) // 8, "i8", False)
    return view(address, int(shape.prod()), dtype).reshape(shape)


@api("_Z11thrust_sortiPvPmRKSt6vectorIlSaIlEElS_")
def sort(T: int, data, keys, shape):
    _shaped(data, shape, CUPY_TYPE[T]).sort()


@api("_Z14thrust_argsortiPmPvS0_RKSt6vectorIlSaIlEElS0_")
def argsort(T: int, out, data, keys, shape):
    _shaped(out, shape, "i8")[...] = _shaped(data, shape, CUPY_TYPE[T]).argsort(kind="stable")


@api("_Z14thrust_lexsortiPmPvmmlS0_")
def lexsort(T: int, out, keys, k, n):
    view(out, n, "i8")[:] = np.lexsort(view(keys, k * n, CUPY_TYPE[T]).reshape(k, n))


@api(
    "_Z34cub_device_scan_get_workspace_sizePvS_iP11CUstream_stii",
    "_Z36cub_device_reduce_get_workspace_sizePvS_iP11CUstream_stii",
    "_Z46cub_device_segmented_reduce_get_workspace_sizePvS_iiP11CUstream_stii",
)
def workspace():
    return 1


@api("_Z27cub_device_segmented_reducePvRmS_S_iiP11CUstream_stii")
def reduce_segments(work, size, x, y, count: int, length: int, stream, op: int, T: int):
    x = view(x, count * length, CUPY_TYPE[T]).reshape(count, length)
    with np.errstate(all="ignore"):
        view(y, count, x.dtype)[:] = {0: np.sum, 1: np.min, 2: np.max, 7: np.prod}[op](x, axis=1)


@api("_Z17cub_device_reducePvRmS_S_iP11CUstream_stii")
def reduce(work, size, x, y, n: int, stream, op: int, T: int):
    if op not in (3, 4):
        return reduce_segments(work, size, x, y, 1, n, stream, op, T)
    view(y, 1, "i4")[0] = (np.argmin if op == 3 else np.argmax)(view(x, n, CUPY_TYPE[T]))


@api("_Z15cub_device_scanPvRmS_S_iP11CUstream_stii")
def scan(work, size, x, y, n: int, stream, op: int, T: int):
    view(y, n, CUPY_TYPE[T])[:] = {5: np.cumsum, 6: np.cumprod}[op](view(x, n, CUPY_TYPE[T]))
