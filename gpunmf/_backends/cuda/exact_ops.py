"""The CUDA backend's exact fits of rows. A thread takes a row, with a workspace of its own."""

import numpy as np

from gpunmf._backends.cuda.arrays import grid_for
from gpunmf._backends.cuda.product_ops import ProductOps
from gpunmf._backends.cuda.sources import ROW_VECTORS, THREADS
from gpunmf._backends.records import Csr, Exact, ExactRule, RowSystem
from gpunmf._backends.types import Factor

LEAST_WORKSPACE_BYTES = 1 << 18
MOST_WORKSPACE_BYTES = 1 << 28
WORKSPACE_FACTORS = 4
"""Between those sizes, the workspaces take so many times the factor's bytes."""


class ExactOps(ProductOps):
    def _by_rows(self, name: str, F: Factor, args: tuple[object, ...], appraises: bool) -> Exact:
        restarts, n, k = F.shape
        each = THREADS * k * (k + 1 + ROW_VECTORS)
        budget = np.clip(WORKSPACE_FACTORS * F.nbytes, LEAST_WORKSPACE_BYTES, MOST_WORKSPACE_BYTES)
        blocks, _ = grid_for(n, THREADS, restarts)
        grid = max(1, min(blocks, int(budget) // (8 * each * restarts))), restarts
        workspace = self.cupy.empty(each * grid[0] * restarts)

        factor = F.copy(order="C")
        rows = n if appraises else 0
        objective = self.cupy.empty((restarts, rows, 1))
        costs = self.cupy.empty((restarts, rows, k))
        totals = self._totals(grid)
        self.launch(
            name, grid, factor, *args, appraises, objective, costs, n, k, workspace, *totals
        )
        return Exact(factor, totals.sums, objective, costs)

    def exact_rows(self, F: Factor, system: RowSystem, rule: ExactRule) -> Exact:
        gram = self.contiguous(system.gram)
        if system.mask is None or system.other is None:
            unread = self.cupy.empty(0, F.dtype)
            weights = (False, gram, 0, unread, self._tickets, self._tickets, unread)
        else:
            pattern, complement = system.mask
            listed = (pattern.data, pattern.indices, pattern.indptr, complement)
            weights = (True, self.contiguous(system.other), pattern.shape[1], *listed)
        numbers = (rule.l1, rule.l2, rule.total, rule.slack)
        args = (gram, self.contiguous(system.cross), *weights, *numbers)
        return self._by_rows("exact_rows", F, args, rule.appraises)

    def newton_rows(self, X: Csr, F: Factor, other: Factor, sums: Factor, rule: ExactRule) -> Exact:
        _, rows, k = sums.shape
        linear = (self.contiguous(sums), k if rows > 1 else 0)
        args = (X.data, X.indices, X.indptr, self.contiguous(other), *linear, rule.l1, rule.l2)
        return self._by_rows("newton_rows", F, args, rule.appraises)
