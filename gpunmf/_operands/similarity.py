"""A symmetric matrix M, as products and as the blocks of rows that BSUM visits."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpunmf._backends.constants import MOST_COLOURS
from gpunmf._backends.protocol import Backend
from gpunmf._backends.records import Csr, Proposal
from gpunmf._backends.types import Array, Factor, HostArray, Sums
from gpunmf._operands.base import Operand, Resident
from gpunmf._operands.resident import Dense, Sparse

PARALLEL_BLOCKS = 16
"""Plain blocks of rows in a sweep, where there are no colours."""
SERIAL_ROWS = 128
HUB_DEGREE = 256
"""Longer rows would stall their GPU warp. They go to plain blocks, which cuSPARSE balances."""


class SerialBlock(NamedTuple):
    """The first row, the block's own square of M, and its product with all the other rows."""

    start: int
    square: Csr
    outside: Factor | None


class _Colour(NamedTuple):
    """A range of rows of the reordered M. `square` is None unless some are neighbours."""

    start: int
    diagonal: Array
    rows: Sparse
    square: Resident | None


class _Plan(NamedTuple):
    order: Array
    inverse: Array
    colours: list[_Colour]


@dataclass
class Block:
    """Rows that move at once. `coupling` gives ⟨D, M D⟩, and is None for a colour."""

    start: int
    diagonal: Array
    source: Csr | Array
    coupling: Callable[[Array], Array] | None = None

    def complete(self, E: Factor, proposal: Proposal) -> Proposal:
        """The whole block's proposal, with all its coupling."""
        if self.coupling is None:
            return proposal
        return proposal._replace(coupling=self.coupling(proposal.change))

    def move(self, ops: Backend, E: Factor, proposal: Proposal, length: Sums) -> None:
        ops.move_rows(E, self.start, proposal.old, proposal.change, length)


def even_ranges(low: int, high: int, size: int) -> list[tuple[int, int]]:
    return [(start, min(high, start + size)) for start in range(low, high, size)]


def _colouring_order(degrees: HostArray) -> HostArray:
    """Highest degree first, and no hubs. Ties are shuffled: by number, a path would take a GPU a
    round for each node."""
    nodes = np.random.default_rng(0).permutation(np.flatnonzero(degrees <= HUB_DEGREE))
    return np.asarray(nodes[np.argsort(-degrees[nodes].astype(np.int16), kind="stable")])


def _quadratic_form(square: Operand, change: Factor) -> Array:
    return square.ops.dot(square.times(change), change)


class Similarity:
    """Every rank holds all of E. `square` is ‖M‖²."""

    comm = Operand.comm
    prefers_serial = False
    semidefinite = False

    def __init__(self, X: Operand) -> None:
        self.X = X
        self.size = X.shape[0]
        self.dtype = X.dtype
        self.ops: Backend = X.ops

    @functools.cached_property
    def square(self) -> float:
        return self.X.summary.square

    def times(self, E: Factor) -> Factor:
        return self.X.times(E)

    def arrange(self, E: Factor) -> Factor:
        """A copy of E with its rows in the order of `parallel_blocks`."""
        return self.ops.xp.take(
            E, self.ops.xp.arange(self.size), axis=1
        )  # in C order, whatever E's

    def restore(self, E: Factor) -> Factor:
        return E

    def parallel_blocks(self, E: Factor) -> Iterator[Block]:
        """The caller updates E in place between blocks."""
        raise NotImplementedError

    def serial_blocks(self, E: Factor, rng: np.random.Generator | None) -> Iterator[SerialBlock]:
        raise NotImplementedError


class SparseSimilarity(Similarity):
    X: Sparse

    def __init__(self, X: Sparse) -> None:
        super().__init__(X)
        self.prefers_serial = X.ops.on_host

    def serial_blocks(self, E: Factor, rng: np.random.Generator | None) -> Iterator[SerialBlock]:
        yield SerialBlock(0, self.X.csr, None)

    @functools.cached_property
    def _plan(self) -> _Plan:
        """M reordered so that each colour is a range of rows; the leftover rows come last."""
        ops = self.ops
        n = self.size
        M = self.X.csr
        degrees = np.diff(ops.to_host(M.indptr))
        colours = ops.colours(M, _colouring_order(degrees)).astype(np.int16)
        colours[np.bincount(colours)[colours] * MOST_COLOURS < n] = MOST_COLOURS
        # Rows of like length sit together, so that the lanes of a warp finish together.
        order = np.lexsort((np.log2(1 + degrees).astype(np.int16), colours))
        for _ in ("columns", "rows"):
            M = ops.take_rows(ops.transpose(M), order)
        whole = Sparse(ops, M)
        diagonal = ops.asarray(ops.native(M).diagonal())

        counts = np.bincount(colours[colours < MOST_COLOURS])
        bounds = [0, *np.cumsum(counts[counts > 0]).tolist()]
        blocks = [
            _Colour(a, diagonal[a:b], whole.row_block(a, b), None)
            for a, b in itertools.pairwise(bounds)
        ]
        for a, b in even_ranges(bounds[-1], n, -(-n // PARALLEL_BLOCKS)):
            rows = whole.row_block(a, b)
            square = Sparse(ops, ops.take_columns(rows.csr, np.arange(a, b)))
            blocks.append(_Colour(a, diagonal[a:b], rows, square))
        inverse = np.empty_like(order)
        inverse[order] = np.arange(n)
        return _Plan(ops.asarray(order), ops.asarray(inverse), blocks)

    def arrange(self, E: Factor) -> Factor:
        return self.ops.xp.take(E, self._plan.order, axis=1)

    def restore(self, E: Factor) -> Factor:
        return self.ops.xp.take(E, self._plan.inverse, axis=1)

    def parallel_blocks(self, E: Factor) -> Iterator[Block]:
        for start, diagonal, rows, square in self._plan.colours:
            if square is None:
                yield Block(start, diagonal, rows.csr)
            else:
                yield Block(
                    start, diagonal, rows.times(E), functools.partial(_quadratic_form, square)
                )


class DenseSimilarity(Similarity):
    """A dense M would need n colours, so its blocks are plain ranges of rows."""

    X: Any

    def __init__(self, X: Operand) -> None:
        super().__init__(X)
        self._squares: dict[int, Csr] = {}

    @functools.cached_property
    def _diagonal(self) -> Array:
        return self.ops.xp.asarray(self.ops.xp.linalg.diagonal(self.X.array), copy=True)

    def _square(self, a: int, b: int) -> Any:
        return self.ops.to_host(self.X.array[a:b, a:b])

    def _coupling(self, a: int, b: int, change: Factor) -> Array:
        return _quadratic_form(Dense(self.ops, self.X.array[a:b, a:b]), change)

    def _products(
        self, E: Factor, ranges: list[tuple[int, int]]
    ) -> Iterator[tuple[int, int, Array]]:
        for a, b in ranges:
            yield a, b, self.X.row_block(a, b).times(E)

    def parallel_blocks(self, E: Factor) -> Iterator[Block]:
        for a, b, product in self._products(
            E, even_ranges(0, self.size, -(-self.size // PARALLEL_BLOCKS))
        ):
            yield Block(a, self._diagonal[a:b], product, functools.partial(self._coupling, a, b))

    def serial_blocks(self, E: Factor, rng: np.random.Generator | None) -> Iterator[SerialBlock]:
        ranges = even_ranges(0, self.size, SERIAL_ROWS)
        ranges = ranges if rng is None else [ranges[i] for i in rng.permutation(len(ranges))]
        for a, b, product in self._products(E, ranges):
            if a not in self._squares:
                self._squares[a] = self.ops.as_csr(sp.csr_array(self._square(a, b)))
            yield SerialBlock(
                a,
                self._squares[a],
                product - self.ops.sparse_product(self._squares[a], E[:, a:b, :]),
            )


class LinearSimilarity(DenseSimilarity):
    """M = X Xᵀ, never formed: a sweep keeps XᵀE up to date instead."""

    semidefinite = True

    @functools.cached_property
    def square(self) -> float:
        """‖X Xᵀ‖² = ‖XᵀX‖², from a few columns at a time of whichever is smaller."""
        ops, X = self.ops, self.X if self.X.shape[0] <= self.X.shape[1] else self.X.T
        total = ops.xp.zeros(1, dtype=ops.xp.float64)
        for a, b in even_ranges(0, X.shape[0], 64):
            part = X.times(X.dense_rows(a, b).T[None, ...])
            total = total + ops.dot(part, part)
        return float(ops.to_host(total)[0])

    @functools.cached_property
    def _diagonal(self) -> Array:
        return self.X.row_squares()

    def times(self, E: Factor) -> Factor:
        return self.X.times(self.X.T.times(E))

    def _square(self, a: int, b: int) -> Any:
        rows = self.X.row_block(a, b)
        matrix = (
            self.ops.native(rows.csr) if isinstance(rows, Sparse) else self.ops.to_host(rows.array)
        )
        return matrix @ matrix.T

    def _coupling(self, a: int, b: int, change: Factor) -> Array:
        image = self.X.row_block(a, b).T.times(change)
        return self.ops.dot(image, image)

    def _products(
        self, E: Factor, ranges: list[tuple[int, int]]
    ) -> Iterator[tuple[int, int, Array]]:
        image = self.X.T.times(E)
        for a, b in ranges:
            rows, before = self.X.row_block(a, b), self.ops.xp.asarray(E[:, a:b, :], copy=True)
            yield a, b, rows.times(image)
            image += rows.T.times(E[:, a:b, :] - before)


def stored_similarity(M: Operand) -> Similarity:
    return SparseSimilarity(M) if isinstance(M, Sparse) else DenseSimilarity(M)
