"""The parts of cuBLAS that CuPy reaches, on raw pointers. Names follow its manual."""

from ctypes import c_int

import numpy as np
import scipy.linalg

from tests.cuda.host.driver import handle, nothing, set_library_stream, store, view
from tests.cuda.host.link import api

VALUE = {0: "f4", 1: "f8"}

api("cublasCreate_v2")(handle)
api("cublasDestroy_v2", "cublasSetMathMode")(nothing)
api("cublasSetStream_v2")(set_library_stream)


def matrix(address, rows, columns, ld, dtype, transposed=0):
    """op(A) of a column-major A, where op(A) is rows × columns."""
    if transposed:
        return matrix(address, columns, rows, ld, dtype).T
    assert min(rows, columns) >= 0 and ld >= max(1, rows), "leading dimension"
    flat = view(address, rows and columns and ld * (columns - 1) + rows, dtype)
    return np.lib.stride_tricks.as_strided(
        flat, (rows, columns), (flat.itemsize, ld * flat.itemsize)
    )


def update(C, alpha, product, beta):
    alpha, beta = (view(x, 1, C.dtype, on_device=False)[0] for x in (alpha, beta))
    with np.errstate(all="ignore"):
        C[...] = alpha * product() + (beta * C if beta else 0)


@api()
def cublasGetMathMode(h, out):
    store(out, 0, c_int)


@api("cublas?geam")
def dense_sum(
    T, h, ta: int, tb: int, m: int, n: int, alpha, A, lda: int, beta, B, ldb: int, C, ldc: int
):
    a, b = (view(x, 1, T, on_device=False)[0] for x in (alpha, beta))
    matrix(C, m, n, ldc, T)[...] = a * matrix(A, m, n, lda, T, ta) + (
        b and b * matrix(B, m, n, ldb, T, tb)
    )


@api("cublas?gemm_v2")
def gemm(
    T,
    h,
    ta: int,
    tb: int,
    m: int,
    n: int,
    k: int,
    alpha,
    A,
    lda: int,
    B,
    ldb: int,
    beta,
    C,
    ldc: int,
):
    A, B = matrix(A, m, k, lda, T, ta), matrix(B, k, n, ldb, T, tb)
    update(matrix(C, m, n, ldc, T), alpha, lambda: A @ B, beta)


@api("cublasSgemmEx", "cublasGemmEx")
def gemm_ex(
    h,
    ta: int,
    tb: int,
    m: int,
    n: int,
    k: int,
    alpha,
    A,
    a: int,
    lda: int,
    B,
    b: int,
    ldb: int,
    beta,
    C,
    c: int,
    ldc: int,
):
    assert a == b == c
    gemm(VALUE[c], h, ta, tb, m, n, k, alpha, A, lda, B, ldb, beta, C, ldc)


@api()
def cublasGemmStridedBatchedEx(
    h,
    ta: int,
    tb: int,
    m: int,
    n: int,
    k: int,
    alpha,
    A,
    a: int,
    lda: int,
    sa,
    B,
    b: int,
    ldb: int,
    sb,
    beta,
    C,
    c: int,
    ldc: int,
    sc,
    count: int,
):
    size = np.dtype(VALUE[c]).itemsize
    for at in range(0, count * size, size):
        gemm_ex(
            h,
            ta,
            tb,
            m,
            n,
            k,
            alpha,
            A + at * sa,
            a,
            lda,
            B + at * sb,
            b,
            ldb,
            beta,
            C + at * sc,
            c,
            ldc,
        )


@api("cublas?gemmBatched")
def gemm_batched(
    T,
    h,
    ta: int,
    tb: int,
    m: int,
    n: int,
    k: int,
    alpha,
    A,
    lda: int,
    B,
    ldb: int,
    beta,
    C,
    ldc: int,
    count: int,
):
    for a, b, c in zip(*(view(x, count, "i8").tolist() for x in (A, B, C)), strict=True):
        gemm(T, h, ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc)


@api("cublas?getrfBatched")
def getrf_batched(T, h, n: int, A, lda: int, pivots, info, count: int):
    for i, address in enumerate(view(A, count, "i8").tolist()):
        a = matrix(address, n, n, lda, T)
        a[...], order, view(info, count, "i4")[i] = scipy.linalg.get_lapack_funcs("getrf", [a])(a)
        view(pivots + 4 * n * i, n, "i4")[:] = order + 1


@api("cublas?getriBatched")
def getri_batched(T, h, n: int, A, lda: int, pivots, C, ldc: int, info, count: int):
    for i, (a, c) in enumerate(zip(*(view(x, count, "i8").tolist() for x in (A, C)), strict=True)):
        a, order = matrix(a, n, n, lda, T), view(pivots + 4 * n * i, n, "i4") - 1
        inverse = scipy.linalg.get_lapack_funcs("getri", [a])(a, order)
        matrix(c, n, n, ldc, T)[...], view(info, count, "i4")[i] = inverse
