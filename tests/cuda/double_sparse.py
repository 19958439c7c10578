"""The stand-in for `cupyx.scipy.sparse`, with the habits of the real one that can cause faults."""

import cupyx.scipy.sparse as real
import numpy as np
import scipy.sparse as sp

from tests.cuda.double import keywords_of, machine, ndarray, unwrap


def issparse(value):
    return isinstance(value, _Matrix)


def _from_scipy(matrix):
    kind = {"csr": csr_matrix, "csc": csc_matrix, "coo": coo_matrix}[matrix.format]
    new = kind.__new__(kind)
    new._hold(matrix)
    return new


class _Matrix:
    def __init_subclass__(cls):
        for name, member in (vars(_Matrix) | vars(cls)).items():
            if not name.startswith("_"):
                original = getattr(getattr(real, cls.__name__), name)
                assert not callable(member) or keywords_of(member) <= keywords_of(original), name

    def __init__(self, arg, shape=None):
        if sp.issparse(arg):
            machine.uploads.append(arg.data.nbytes)
            arg = arg.copy()
        else:
            machine.reads += 1
        matrix = getattr(sp, type(self).__name__)(unwrap(arg), shape=shape)
        if matrix.dtype.kind not in "bfc":
            raise ValueError("Only bool, float32, float64, complex64 and complex128 are supported")
        self._hold(matrix)

    def _hold(self, matrix):
        self._host = matrix
        self.shape = matrix.shape
        self.dtype = matrix.dtype
        self.format = matrix.format
        self._known_canonical = None
        for name in ("data", "indices", "indptr"):
            if hasattr(matrix, name):
                setattr(self, name, ndarray(getattr(matrix, name)))

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    @property
    def nnz(self):
        return self._host.nnz

    @property
    def T(self):
        return _from_scipy(self._host.T)

    def get(self):
        machine.reads += 1
        return self._host.copy()

    def copy(self):
        return _from_scipy(self._host.copy())

    def astype(self, dtype, copy=True):
        return _from_scipy(self._host.astype(dtype))

    def tocsr(self, copy=False):
        return _from_scipy(self._host.tocsr(copy=copy))

    def toarray(self):
        return ndarray(np.asfortranarray(self._host.toarray()))

    def __mul__(self, scalar):
        return _from_scipy(self._host * float(scalar))

    def __add__(self, other):
        return _from_scipy(self._host + other._host)

    def __sub__(self, other):
        return _from_scipy(self._host - other._host)


class csr_matrix(_Matrix):
    @property
    def has_canonical_format(self):
        if self._known_canonical is None:
            machine.reads += 1
            self._known_canonical = bool(self._host.has_canonical_format)
        return self._known_canonical

    @has_canonical_format.setter
    def has_canonical_format(self, value):
        assert value == self._host.has_canonical_format
        self._known_canonical = value

    def sum_duplicates(self):
        if not self.has_canonical_format:
            self._host.sum_duplicates()
            self._hold(self._host)

    def eliminate_zeros(self):
        self._host.eliminate_zeros()
        self._hold(self._host)

    def __getitem__(self, key):
        machine.reads += 1
        return _from_scipy(self._host[unwrap(key)])

    def __matmul__(self, other):
        self.sum_duplicates()  # in place, on the caller's matrix
        machine.calls += 1
        return ndarray(np.asfortranarray(self._host @ unwrap(other)))


class csc_matrix(_Matrix):
    pass


class coo_matrix(_Matrix):
    pass
