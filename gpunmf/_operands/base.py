"""The interface that solvers see, and the arithmetic shared by matrices held in memory."""

import functools
import hashlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpunmf._backends.protocol import Array, Backend, HostArray, Mask, Sweeps, Swept
from gpunmf._operands.ranks import Ranks

Scanned = tuple[Sequence[Array], Sequence[Array]]
Visit = Callable[..., Scanned]


class Summary(NamedTuple):
    """Of the stored entries."""

    least: float = np.inf
    most: float = -np.inf
    total: float = 0.0
    square: float = 0.0
    nonzeros: float = 0.0

    @staticmethod
    def merge(parts: Iterable["Summary"]) -> "Summary":
        table = np.array([Summary(), *parts])
        return Summary(
            float(table[:, 0].min()), float(table[:, 1].max()), *table[:, 2:].sum(axis=0).tolist()
        )

    @property
    def magnitude(self) -> float:
        return max(self.most, -self.least, 0.0)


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
    dtype: np.dtype[Any]
    ranks = Ranks()
    row_offset = 0
    mask: Mask | None = None
    column_mask: Mask | None = None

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

    @property
    def mean(self) -> float:
        return self.summary.total / max(1, self.observed)

    def scan(self, visit: Visit, *by_row: Array) -> Scanned:
        """Make one pass over X, calling ``visit(block, *the block's rows of by_row)``.

        A visit returns arrays with the block's rows, which are joined, and sums, which are
        added over all blocks and ranks. This is all that a solver knows of the storage.
        """
        raise NotImplementedError

    def row_block(self, start: int, stop: int) -> "Resident":
        raise NotImplementedError

    def partition(self) -> Partition:
        raise NotImplementedError

    def digest(self) -> str:
        """A hash of this rank's entries."""
        raise NotImplementedError

    def times(self, H: Array) -> Array:
        return self.scan(lambda block: ([block.times(H)], []))[0][0]

    def transposed_times(self, W: Array) -> Array:
        return self.scan(lambda block, w: ([], [block.T.times(w)]), W)[1][0]

    def reduce(self, array: Array) -> Array:
        """Add up, over the ranks, something computed from this rank's rows."""
        return self.ranks.sum(self.ops, array)

    def read(self, array: Array) -> HostArray:
        """Bring numbers that steer the fit to the host; all ranks get the same bits."""
        return self.ranks.first(self.ops.to_host(array))


class Resident(Operand):
    """A matrix that is all in the backend's memory."""

    def _transpose(self) -> "Resident":
        raise NotImplementedError

    @functools.cached_property
    def T(self) -> "Resident":
        return self._transpose()

    def scan(self, visit: Visit, *by_row: Array) -> Scanned:
        return visit(self, *by_row)

    def partition(self) -> Partition:
        return Partition(self, self.T, [0, self.shape[0]], [0, self.shape[1]])

    def times_sample(self, columns: HostArray, B: Array) -> Array:
        """X[:, columns] @ B."""
        raise NotImplementedError

    def sweep_through(
        self, H: Array, W: Array, gram: Array, l1: float, how: Sweeps
    ) -> tuple[Swept, Array]:
        """See `Backend.sweep_through`."""
        swept = self.ops.sweep(W, gram, self.times(H), l1, how)
        return swept, self.T.times(swept.ahead)

    def widened(self) -> "Resident":
        """A float64 copy."""
        raise NotImplementedError

    def observed_sums(self, other: Array) -> Array:
        """For each row, the sum of `other` over its observed columns; one row if all are."""
        xp = self.ops.xp
        return xp.astype(xp.sum(other, axis=1, keepdims=True, dtype=xp.float64), other.dtype)

    def _beta_products(self, F: Array, other: Array, beta: float, floor: float) -> Any:
        raise NotImplementedError

    def beta_terms(
        self, F: Array, other: Array, beta: float, floor: float
    ) -> tuple[Array, Array, Array]:
        """The two parts of the gradient in F of the divergence, and the divergence.

        For β = 1 it lacks its constant term, −ΣX.
        """
        up, down, loss = self._beta_products(F, other, beta, floor)
        if down is None:
            xp, down = self.ops.xp, self.observed_sums(other)
            mass = (
                F
                if down.shape[1] == F.shape[1]
                else xp.sum(F, axis=1, keepdims=True, dtype=xp.float64)
            )
            loss = loss + self.ops.dot(mass, xp.astype(down, mass.dtype))
        return up, down, loss


def digest_of(parts: Iterable[Any]) -> str:
    """A hash of host arrays' bytes, or of strings."""
    hasher = hashlib.sha256()
    for part in parts:
        hasher.update(
            part.encode() if isinstance(part, str) else np.ascontiguousarray(part).ravel().data
        )
    return hasher.hexdigest()
