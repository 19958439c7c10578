"""The kernels' arguments, as named tuples, which Numba compiles to plain structures."""

from typing import Any, NamedTuple, Protocol

from gpunmf._backends.types import Factor, HostArray


class Pointer(Protocol):
    """An unchecked address of floats or integers, inside a kernel."""

    def __getitem__(self, offset: int, /) -> Any: ...
    def __setitem__(self, offset: int, value: float, /) -> None: ...


class Lanes(Protocol):
    """An explicit vector inside a kernel."""

    def __add__(self, other: "Lanes", /) -> "Lanes": ...
    def __sub__(self, other: "Lanes", /) -> "Lanes": ...
    def __mul__(self, other: "Lanes", /) -> "Lanes": ...
    def __truediv__(self, other: "Lanes", /) -> "Lanes": ...


class CsrArrays(NamedTuple):
    data: HostArray
    indices: HostArray
    indptr: HostArray


class Strips(NamedTuple):
    """A sparse matrix cut into strips of columns, whose rows of a factor stay in the cache.

    Row i's entries in strip s run from ``cuts[s, i]`` to ``cuts[s + 1, i]``. So many `rows` take
    each strip in turn.
    """

    data: HostArray
    indices: HostArray
    cuts: HostArray
    rows: int


class Strided(NamedTuple):
    """A dense matrix as its first element, and its strides in elements."""

    first: HostArray
    row_stride: int
    column_stride: int


class Box(NamedTuple):
    """A range of rows and a range of columns."""

    low: int
    high: int
    left: int
    right: int


class Blocking(NamedTuple):
    """How much of a matrix is visited at a time."""

    rows: int
    columns: int


class SweepLimits(NamedTuple):
    """The L1 penalty, the entries' upper bound, and the least pivot that is alive."""

    l1: float
    upper: float
    tiny: float


class SweepControls(NamedTuple):
    """`_backends.records.Sweeps`; `previous` and `momentum` are read only to `extrapolate`."""

    sweeps: HostArray
    previous: Factor
    momentum: HostArray
    extrapolate: bool
    fixed: int
