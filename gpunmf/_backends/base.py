"""What the backends share: moving arrays, sparse structure, and operations made of others.

The reference has its own version of whatever does arithmetic here, so a check compares two codes.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from gpunmf._backends import machine, memory
from gpunmf._backends.fused import HalsBatch, HalsIterates, HalsRule, MuRule, MuStep
from gpunmf._backends.protocol import Backend
from gpunmf._backends.records import Csr, Gradient, Guard, LowRank, Stepped, StepRule, Sweeps, Swept
from gpunmf._backends.types import (
    Array,
    Factor,
    FloatType,
    Gram,
    HostArray,
    Matrix,
    Namespace,
    Sums,
)

BATCH_BYTES = 1 << 24
"""Of factors. A larger batch falls out of the cache, and loses more than shared passes gain."""
MOST_BATCH_BYTES = 1 << 28
"""Four restarts still share a pass, unless their factors would take more than this."""


class BaseBackend(Backend):
    """As for arrays on the host, where SciPy does the structural work."""

    device = "cpu"
    on_host = True
    most_restarts = 32
    block_entries = 1 << 18
    """Entries of a product W Hᵀ that may exist at one time."""

    def __init__(self, xp: Namespace) -> None:
        self.xp = xp

    def session(self) -> contextlib.AbstractContextManager[None]:
        return np.errstate(all="ignore")  # the fit loop checks finiteness itself

    def phase(self, name: str) -> contextlib.AbstractContextManager[object]:
        return contextlib.nullcontext()

    def synchronize(self) -> None:
        """The host's work is done when a call returns."""

    def free_memory(self) -> int:
        return machine.free_memory()

    def largest_batch(self, factor_bytes: int) -> int:
        cached, held = (size // max(1, factor_bytes) for size in (BATCH_BYTES, MOST_BATCH_BYTES))
        return max(1, min(self.most_restarts, max(4, cached), held))

    def asarray(self, array: Any, dtype: DTypeLike | None = None) -> Array:
        return self.xp.asarray(np.asarray(memory.to_host(array), dtype))

    def to_host(self, array: Array) -> HostArray:
        return np.asarray(memory.to_host(array))

    def all_to_host(self, *arrays: Array) -> list[HostArray]:
        return [self.to_host(array) for array in arrays]

    def row_ranges(self, rows: int, columns: int) -> Iterator[tuple[int, int]]:
        step = max(1, self.block_entries // max(1, columns))
        return ((low, min(rows, low + step)) for low in range(0, rows, step))

    def as_csr(self, matrix: Any) -> Csr:
        matrix = memory.to_host(matrix)
        data, indices, indptr = map(self.asarray, (matrix.data, matrix.indices, matrix.indptr))
        return Csr(data, indices, indptr, matrix.shape)

    def native(self, X: Csr) -> Any:
        if "native" not in X.cache:
            parts = tuple(self.to_host(part) for part in (X.data, X.indices, X.indptr))
            X.cache["native"] = sp.csr_array(parts, shape=X.shape)
        return X.cache["native"]

    def narrowed(self, X: Csr) -> Csr:
        return X

    def reserve(self, block: HostArray | Csr, dtype: FloatType) -> Callable[[], Matrix | Csr]:
        if isinstance(block, Csr):
            return lambda: replace(block, data=self.asarray(block.data, dtype))
        return lambda: self.asarray(block, dtype)

    def transpose_workspace(self, entries: int) -> int:
        return 0

    def transpose(self, X: Csr) -> Csr:
        return self.as_csr(self.native(X).T.tocsr())

    def take_rows(self, X: Csr, rows: HostArray) -> Csr:
        return self.as_csr(self.native(X)[rows])

    def take_columns(self, X: Csr, columns: HostArray) -> Csr:
        return self.as_csr(self.native(X)[:, columns])

    def densify(self, X: Csr, start: int, stop: int) -> Matrix:
        return self.asarray(self.native(X)[start:stop].toarray())

    def add(self, A: Csr, B: Csr) -> Csr:
        return self.as_csr(self.native(A) + self.native(B))

    def wide_product(self, X: Matrix | Csr, F: Factor) -> Factor:
        wide = np.dtype(float)
        if not isinstance(X, Csr):
            ranges = list(self.row_ranges(*X.shape)) or [(0, 0)]
            blocks = (self.divided(X[low:high, :], 1.0, wide) for low, high in ranges)
            return self.xp.concat([self.dense_product(block, F) for block in blocks], axis=1)
        parts = [X]
        if X.data.shape[0] > (entries := max(self.block_entries, F.size)):
            ends = self.to_host(X.indptr)
            parts = [X.rows(*rows, ends) for rows in memory.ranges_by_entries(ends, entries)]
        listed = (
            replace(part, data=self.divided(part.data, 1.0, wide), cache={}) for part in parts
        )
        return self.xp.concat([self.sparse_product(block, F) for block in listed], axis=1)

    def sampled_product(self, X: Matrix, columns: HostArray, F: Factor) -> Factor:
        return self.dense_product(self.xp.take(X, self.asarray(columns), axis=1), F)

    def sweep_through(
        self, X: Matrix, other: Factor, F: Factor, gram: Gram, l1: float, how: Sweeps
    ) -> tuple[Swept, Factor]:
        swept = self.sweep(F, gram, self.dense_product(X, other), l1, how)
        return swept, self.dense_product(X.T, swept.extrapolated)

    def fused_hals(
        self,
        X: Matrix | Csr | LowRank,
        transposed: Callable[[], Any],
        start: HalsIterates,
        rule: HalsRule,
    ) -> HalsBatch | None:
        return None

    def kl_through(self, X: Matrix, W: Factor, H: Factor, guard: Guard, rule: StepRule) -> Stepped:
        sums = self.column_sums(H)
        numerator, loss = self.kl_product(X, W, H, guard, True)
        stepped = self.multiplicative(W, numerator, sums, rule)
        back = self.kl_product(X.T, H, stepped, guard, False).numerator
        return Stepped(stepped, Gradient(back, self.column_sums(stepped), loss + self.dot(W, sums)))

    def fused_kl(self, X: Matrix, W: Factor, H: Factor, rule: MuRule) -> MuStep | None:
        return None

    def transposed_product(self, X: Csr, F: Factor, transposed: Callable[[], Csr]) -> Factor:
        return self.sparse_product(transposed(), F)

    def fused_sweeps(self, gram: Gram, start: HalsIterates, rule: HalsRule) -> HalsBatch | None:
        return None

    def squared_residual(self, X: Matrix, W: Factor, H: Factor) -> Sums:
        total = self.xp.zeros(W.shape[0], dtype=self.xp.float64)
        for low, high in self.row_ranges(X.shape[0], X.shape[1] * W.shape[0]):
            residual = W[:, low:high, :] @ H.mT
            residual -= X[low:high, :]
            total += self.dot(residual, residual)
        return total
