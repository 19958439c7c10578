"""The parts of cuSPARSE that CuPy reaches, on raw pointers. Names follow its manual."""

from ctypes import addressof, c_int
from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp

from tests.cuda.host.cublas import VALUE, matrix, update
from tests.cuda.host.driver import (
    MESSAGE,
    handle,
    new,
    nothing,
    objects,
    set_library_stream,
    store,
    view,
)
from tests.cuda.host.link import FUNCTIONS, api

INDEX = {2: "i4", 3: "i8"}

api("cusparseCreate", "cusparseCreateMatDescr")(handle)
api("cusparseDestroy", "cusparseDestroyMatDescr")(nothing)
api("cusparseSetStream")(set_library_stream)
api("cusparseSetPointerMode", "cusparseSetMatType", "cusparseSetMatIndexBase")(nothing)


api("cusparseGetErrorName", "cusparseGetErrorString")(lambda: addressof(MESSAGE))


@api()
def cusparseGetVersion(h, out):
    store(out, 12603, c_int)  # CUDA 13.0


@api()
def cusparseCreateCsr(
    out, m, n, nnz, indptr, indices, data, ptr: int, index: int, base: int, T: int
):
    assert base == 0 and ptr == index and nnz <= m * n
    new(
        out,
        SimpleNamespace(
            shape=(m, n), nnz=nnz, at=(data, indices, indptr), T=VALUE[T], index_type=INDEX[index]
        ),
    )


@api()
def cusparseCreateDnMat(out, m, n, ld, data, T: int, order: int):
    new(out, matrix(data, m, n, ld, VALUE[T], order == 2))


@api()
def cusparseCreateDnVec(out, n, data, T: int):
    new(out, view(data, n, VALUE[T]))


@api()
def cusparseCreateSpVec(out, n, nnz, indices, data, index: int, base: int, T: int):
    new(out, (view(indices, nnz, INDEX[index]), view(data, nnz, VALUE[T])))


@api(*(f"cusparseDestroy{kind}" for kind in ("SpMat", "DnMat", "DnVec", "SpVec")))
def destroy(descriptor):
    del objects[descriptor]


# Each of these has so many parameters before its result.
for _name, _place in {
    "SpMM_bufferSize": 10,
    "SpMV_bufferSize": 9,
    "SparseToDense_bufferSize": 4,
    "DenseToSparse_bufferSize": 4,
    "?csrgeam2_bufferSizeExt": 19,
    "Xcsrsort_bufferSizeExt": 6,
    "Xcscsort_bufferSizeExt": 6,
    "Xcoosort_bufferSizeExt": 6,
}.items():
    for _letter in "SD":
        FUNCTIONS[f"cusparse{_name}".replace("?", _letter)] = (
            lambda *a: store(a[-1], 128),
            [False] * (_place + 1),
        )


@api()
def cusparseCsr2cscEx2_bufferSize(
    h,
    m: int,
    n: int,
    nnz: int,
    data,
    indptr,
    indices,
    data2,
    indptr2,
    indices2,
    T: int,
    action: int,
    base: int,
    algorithm: int,
    out,
):
    """An assumed size, in proportion to the entries, so that a workspace shows in the memory."""
    store(out, 12 * nnz + 128)


def _csr(shape, nnz, data, indices, indptr, T, index_type="i4", canonical=False):
    values = view(data, nnz, T) if T else np.ones(nnz)
    indices, indptr = view(indices, nnz, index_type), view(indptr, shape[0] + 1, index_type)
    assert indptr[0] == 0 and indptr[-1] == nnz and (np.diff(indptr) >= 0).all(), "bad row offsets"
    assert ((indices >= 0) & (indices < shape[1])).all(), "a column is out of range"
    A = sp.csr_array((values.copy(), indices.copy(), indptr.copy()), shape)
    assert not canonical or A.has_canonical_format, "unsorted or repeated columns"
    return A


def _described(descriptor):
    """cuSPARSE takes unsorted columns here, but CuPy promises it canonical ones."""
    d = objects[descriptor]
    return _csr(d.shape, d.nnz, *d.at, d.T, d.index_type, canonical=True)


def _write(A, data, indices, indptr, index_type="i4"):
    view(data, A.nnz, A.dtype)[:], view(indices, A.nnz, index_type)[:] = A.data, A.indices
    view(indptr, len(A.indptr), index_type)[:] = A.indptr


@api()
def cusparseSpMM(h, ta: int, tb: int, alpha, A, B, beta, C, T: int):
    A, B, C = _described(A), objects[B], objects[C]
    A, B = A.T if ta else A, B.T if tb else B
    assert A.dtype == B.dtype == C.dtype == VALUE[T] and C.shape == (A.shape[0], *B.shape[1:])
    update(C, alpha, lambda: A @ B, beta)


@api()
def cusparseSpMV(h, ta: int, alpha, A, x, beta, y, T: int):
    cusparseSpMM(h, ta, 0, alpha, A, x, beta, y, T)


@api()
def cusparseGather(h, dense, sparse):
    objects[sparse][1][:] = objects[dense][objects[sparse][0]]


@api()
def cusparseSparseToDense(h, A, B):
    objects[B][...] = _described(A).toarray()


@api()
def cusparseDenseToSparse_analysis(h, A, B):
    found, d = sp.csr_array(objects[A]), objects[B]
    d.nnz, view(d.at[2], d.shape[0] + 1, d.index_type)[:] = found.nnz, found.indptr


@api()
def cusparseDenseToSparse_convert(h, A, B):
    _write(sp.csr_array(objects[A]), *objects[B].at, objects[B].index_type)


@api()
def cusparseSpMatGetSize(A, rows, columns, nnz):
    for out, value in zip((rows, columns, nnz), (*objects[A].shape, objects[A].nnz), strict=True):
        store(out, value)


@api()
def cusparseCsr2cscEx2(
    h, m: int, n: int, nnz: int, data, indptr, indices, data2, indptr2, indices2, T: int
):
    assert not (data | indptr | indices) % 16, "other routines have faulted on such pointers"
    _write(_csr((m, n), nnz, data, indices, indptr, VALUE[T]).tocsc(), data2, indices2, indptr2)


@api()
def cusparseXcsrgeam2Nnz(
    h, m: int, n: int, da, na: int, pa, ia, db, nb: int, pb, ib, dc, pc, total
):
    union = _csr((m, n), na, 0, ia, pa, None, canonical=True) + _csr(
        (m, n), nb, 0, ib, pb, None, canonical=True
    )
    view(pc, m + 1, "i4")[:] = union.indptr
    store(total, union.nnz, c_int)


@api("cusparse?csrgeam2")
def geam(
    T, h, m: int, n: int, alpha, da, na: int, a, pa, ia, beta, db, nb: int, b, pb, ib, dc, c, pc, ic
):
    A = _csr((m, n), na, a, ia, pa, T).tocoo() * view(alpha, 1, T, False)[0]
    B = _csr((m, n), nb, b, ib, pb, T).tocoo() * view(beta, 1, T, False)[0]
    entries = np.r_[A.data, B.data], (np.r_[A.row, B.row], np.r_[A.col, B.col])
    _write(sp.coo_array(entries, (m, n)).tocsr(), c, ic, pc)  # keeps zeros, as cuSPARSE does


@api("cusparse?nnz_compress")
def count_kept(T, h, m: int, d, data, indptr, per_row, total):
    """tol is taken to be 0. Negative entries go too, as seen on a GPU in cupy/cupy#7335."""
    rows = _rows(indptr, m)
    kept = rows[view(data, len(rows), T) > 0]
    view(per_row, m, "i4")[:] = np.bincount(kept, minlength=m)
    store(total, len(kept), c_int)


@api("cusparse?csr2csr_compress")
def compress(
    T, h, m: int, n: int, d, data, indices, indptr, nnz: int, per_row, data2, indices2, indptr2
):
    A = _csr((m, n), nnz, data, indices, indptr, T)
    A.data[~(A.data > 0)] = 0
    A.eliminate_zeros()
    _write(A, data2, indices2, indptr2)


@api()
def cusparseCreateIdentityPermutation(h, n: int, out):
    view(out, n, "i4")[:] = np.arange(n)


def _sort(nnz, major, minor, permutation):
    minor, permutation = view(minor, nnz, "i4"), view(permutation, nnz, "i4")
    order = np.lexsort((minor, major))
    major[:], minor[:], permutation[:] = major[order], minor[order], permutation[order]


def _rows(indptr, m):
    return np.repeat(np.arange(m), np.diff(view(indptr, m + 1, "i4")))


@api()
def cusparseXcsrsort(h, m: int, n: int, nnz: int, d, indptr, indices, P):
    _sort(nnz, _rows(indptr, m), indices, P)


@api()
def cusparseXcscsort(h, m: int, n: int, nnz: int, d, indptr, indices, P):
    _sort(nnz, _rows(indptr, n), indices, P)


@api()
def cusparseXcoosortByRow(h, m: int, n: int, nnz: int, rows, columns, P):
    _sort(nnz, view(rows, nnz, "i4"), columns, P)


@api()
def cusparseXcoosortByColumn(h, m: int, n: int, nnz: int, rows, columns, P):
    _sort(nnz, view(columns, nnz, "i4"), rows, P)


@api()
def cusparseXcoo2csr(h, rows, nnz: int, m: int, indptr):
    rows = view(rows, nnz, "i4")
    assert (np.diff(rows) >= 0).all(), "unsorted rows"
    view(indptr, m + 1, "i4")[:] = np.searchsorted(rows, np.arange(m + 1))


@api()
def cusparseXcsr2coo(h, indptr, nnz: int, m: int, rows):
    view(rows, nnz, "i4")[:] = _rows(indptr, m)
