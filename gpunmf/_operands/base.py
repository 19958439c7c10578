"""The interface that solvers see, and the arithmetic shared by matrices held in memory."""

import functools
import hashlib
import typing
from collections.abc import Callable, Iterable, Iterator
from typing import Annotated, NamedTuple, TypeAlias, TypeVar

import numpy as np

from gpunmf._backends.fused import HalsBatch, HalsIterates, HalsRule
from gpunmf._backends.protocol import Backend
from gpunmf._backends.records import Csr, Sweeps, Swept
from gpunmf._backends.types import Array, Factor, FloatType, Gram, HostArray, Matrix
from gpunmf._operands.comm import Comm
from gpunmf._operands.weighting import Weighting

SPARSE_COST = 6
"""A multiply-add with a stored entry of a sparse matrix, against one with a dense matrix."""

ByRow: TypeAlias = Annotated[Factor, "a block's own rows"]
Found = TypeVar("Found", bound=tuple[Array | None, ...])
"""A named tuple from a visit to a block. Fields annotated `ByRow` are joined, and others added."""


@functools.cache
def joined_fields(kind: type) -> list[bool]:
    return [hint == ByRow for hint in typing.get_type_hints(kind, include_extras=True).values()]


def like(found: Found, fields: Iterable[Array | None]) -> Found:
    return tuple.__new__(type(found), fields)


class _Rows(NamedTuple):
    rows: ByRow


class _Total(NamedTuple):
    total: Array


def float_type_of(ops: Backend, array: Array) -> FloatType:
    return np.dtype(
        np.float32
        if array.dtype == (np if isinstance(array, np.ndarray) else ops.xp).float32
        else np.float64
    )


class Summary(NamedTuple):
    """Of the stored entries x. With weights v, the sums are Σ v x, Σ v x² and Σ v x log v."""

    least: float = np.inf
    most: float = -np.inf
    least_positive: float = np.inf
    total: float = 0.0
    square: float = 0.0
    nonzeros: float = 0.0
    log_weights: float = 0.0

    @staticmethod
    def merge(parts: Iterable["Summary"]) -> "Summary":
        least, most, least_positive, *sums = np.array([Summary(), *parts]).T
        extremes = float(least.min()), float(most.max()), float(least_positive.min())
        return Summary(*extremes, *np.sum(sums, axis=1).tolist())

    @property
    def magnitude(self) -> float:
        return max(self.most, -self.least, 0.0)


class LineMeans(NamedTuple):
    """Of the observed entries of each of this rank's rows, and of each column."""

    rows: HostArray
    columns: HostArray


class _LineSums(NamedTuple):
    rows: ByRow
    in_row: ByRow
    columns: Factor
    in_column: Factor


class Partition(NamedTuple):
    """This rank's rows of X and of Xᵀ, and where every rank's rows and columns begin."""

    rows: "Resident"
    columns: "Resident"
    row_bounds: list[int]
    column_bounds: list[int]


class Operand:
    """A matrix X. `shape` is the whole matrix's; W has only this rank's `local_rows`."""

    ops: Backend
    shape: tuple[int, int]
    dtype: FloatType
    comm = Comm()
    row_offset = 0
    weighting: Weighting | None = None
    column_weighting: Weighting | None = None
    listed = 0
    """Entries that the weighting lists, on all ranks."""

    def _summarise(self) -> Summary:
        raise NotImplementedError

    @functools.cached_property
    def summary(self) -> Summary:
        return self._summarise()

    @property
    def local_rows(self) -> int:
        return self.shape[0]

    @property
    def observed(self) -> int:
        return self.shape[0] * self.shape[1]

    @functools.cached_property
    def product_cost(self) -> float:
        """Of X times one column, in a dense product's multiply-adds."""
        return min(self.shape[0] * self.shape[1], SPARSE_COST * self.summary.nonzeros)

    @property
    def mean(self) -> float:
        return self.summary.total / max(1, self.observed)

    @property
    def level(self) -> float:
        """The size of a typical entry: the mean, unless negative entries cancel in it."""
        if self.summary.least >= 0:
            return self.mean
        return max(self.mean, (self.summary.square / self.observed) ** 0.5 / 2)

    @property
    def quietest(self) -> float:
        """The least positive entry, or the least that its type can fit beside the largest."""
        entries = self.summary
        if entries.most <= 0:
            return 1.0
        return max(entries.least_positive, entries.most * float(np.finfo(self.dtype).eps) ** 3)

    def scan(self, visit: Callable[..., Found], *by_row: Factor) -> Found:
        """Make one pass over X, calling ``visit(block, *the block's rows of by_row)``.

        Rows are joined over the blocks, and sums added over all blocks and ranks. This is all
        that a solver knows of the storage.
        """
        raise NotImplementedError

    def map_rows(self, visit: Callable[..., Factor], *by_row: Factor) -> Factor:
        return self.scan(lambda *given: _Rows(visit(*given)), *by_row).rows

    def sum_over_blocks(self, visit: Callable[..., Array], *by_row: Factor) -> Array:
        return self.scan(lambda *given: _Total(visit(*given)), *by_row).total

    def row_block(self, start: int, stop: int) -> "Resident":
        raise NotImplementedError

    def take_rows(self, rows: HostArray) -> "Resident":
        """A copy of the rows with these numbers, which are in order."""
        raise NotImplementedError

    def batches(self, order: HostArray, size: int) -> Iterator["Resident"]:
        """The rows in this order, so many at a time."""
        return (self.take_rows(order[low : low + size]) for low in range(0, len(order), size))

    def scaled(self, rows: HostArray, columns: HostArray) -> "Operand":
        """With each of this rank's rows, and each column, multiplied by a number."""
        raise NotImplementedError

    @functools.cached_property
    def line_means(self) -> LineMeans:
        def visit(block: Resident) -> _LineSums:
            (n, m), xp = block.shape, self.ops.xp
            across, down = (self.ops.asarray(np.ones((1, size, 1)), self.dtype) for size in (m, n))
            in_row = xp.broadcast_to(block.observed_sums(across), (1, n, 1))
            return _LineSums(
                block.times(across),
                in_row,
                block.transposed_times(down),
                block.column_weights(down),
            )

        rows, in_row, columns, in_column = (
            self.ops.to_host(sums).ravel().astype(float) for sums in self.scan(visit)
        )
        rows = rows / np.where(in_row > 0, in_row, np.inf)
        columns = columns / np.where(in_column > 0, in_column, np.inf)
        return LineMeans(rows, self.comm.first(columns))

    def partition(self) -> Partition:
        raise NotImplementedError

    def digest(self) -> str:
        """A hash of this rank's entries."""
        raise NotImplementedError

    def former_digest(self) -> str:
        """What a checkpoint of format version 1 may have in its place."""
        return self.digest()

    def make_room(self, needed: int, transposes: bool) -> int:
        """Leave so many bytes of the backend's memory free, if that is in this matrix's power.

        `transposes` says whether Xᵀ will be used. Returns the further bytes that a pass needs.
        """
        return 0

    def times(self, H: Factor) -> Factor:
        return self.map_rows(lambda block: block.times(H))

    def transposed_times(self, W: Factor) -> Factor:
        return self.sum_over_blocks(lambda block, w: block.transposed_times(w), W)

    def fused_hals(self, start: HalsIterates, rule: HalsRule) -> HalsBatch | None:
        """See `Backend.fused_hals`."""
        return None

    def reduce(self, array: Array) -> Array:
        """Add up, over the ranks, something computed from this rank's rows."""
        return self.comm.sum(self.ops, array)

    def read(self, array: Array) -> HostArray:
        """Bring numbers that steer the fit to the host; all ranks get the same bits."""
        return self.comm.first(self.ops.to_host(array))

    def read_all(self, *arrays: Array) -> list[HostArray]:
        return self.comm.first(self.ops.all_to_host(*arrays))


class Resident(Operand):
    """A matrix that is all in the backend's memory."""

    passing = False
    """Whether it is a block of a stream, gone before a transposed copy could be used again."""

    def _transpose(self) -> "Resident":
        raise NotImplementedError

    @functools.cached_property
    def T(self) -> "Resident":
        return self._transpose()

    def scan(self, visit: Callable[..., Found], *by_row: Factor) -> Found:
        return visit(self, *by_row)

    def transposed_times(self, W: Factor) -> Factor:
        """For a few products."""
        return self.T.times(W)

    def transposed_times_again(self, W: Factor) -> Factor:
        """For one that every iteration repeats, which repays a transposed copy if that stays."""
        return self.transposed_times(W) if self.passing else self.T.times(W)

    def partition(self) -> Partition:
        return Partition(self, self.T, [0, self.shape[0]], [0, self.shape[1]])

    def scaled(self, rows: HostArray, columns: HostArray) -> "Resident":
        raise NotImplementedError

    def times_sample(self, columns: HostArray, B: Factor) -> Factor:
        """X[:, columns] @ B."""
        raise NotImplementedError

    def sweep_through(
        self, H: Factor, W: Factor, gram: Gram, l1: float, how: Sweeps
    ) -> tuple[Swept, Factor]:
        """See `Backend.sweep_through`."""
        swept = self.ops.sweep(W, gram, self.times(H), l1, how)
        return swept, self.transposed_times_again(swept.extrapolated)

    @property
    def stored(self) -> Matrix | Csr:
        """The entries as the backend's operations take them; unknown ones are 0."""
        raise NotImplementedError

    def dense_rows(self, start: int, stop: int) -> Matrix:
        raise NotImplementedError

    def row_squares(self) -> Array:
        """Each row's sum of squares, with no weights."""
        raise NotImplementedError

    def dense_blocks(self, copies: int = 0) -> Iterator[tuple[slice, Matrix]]:
        """All the rows, few enough at a time for so many temporaries of their size."""
        n, m = self.shape
        for low, high in list(self.ops.row_ranges(n, m * copies or m // 8)) or [(0, 0)]:
            yield slice(low, high), self.dense_rows(low, high)

    def wide_blocks(self) -> Iterator[tuple[slice, "Resident"]]:
        """All the rows in float64."""
        yield slice(0, self.shape[0]), self.widened()

    def widened(self) -> "Resident":
        """A float64 copy."""
        raise NotImplementedError

    def column_weights(self, ones: Factor) -> Factor:
        """`observed_sums` of the transpose, which need not be made if all entries weigh 1."""
        return self.ops.column_sums(ones) if self.weighting is None else self.T.observed_sums(ones)

    def observed_sums(self, other: Factor) -> Factor:
        """For each row, the weighted sum of `other` over its columns; one row if all weigh 1."""
        return self.ops.column_sums(other)


def digest_of(parts: Iterable[str | HostArray]) -> str:
    """A hash of host arrays' bytes, or of strings."""
    hasher = hashlib.sha256()
    for part in parts:
        hasher.update(
            part.encode() if isinstance(part, str) else np.ascontiguousarray(part).ravel().data
        )
    return hasher.hexdigest()
