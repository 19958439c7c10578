"""The reference backend's operations for symmetric NMF, on ‖M − EEᵀ‖² + l1 ΣE."""

from gpunmf._backends.base import BaseBackend
from gpunmf._backends.constants import BISECTIONS
from gpunmf._backends.records import BlockStep, Csr, Proposal, RowRule, Visits
from gpunmf._backends.types import Array, Factor, Gram, Sums


class SymmetricOps(BaseBackend):
    """A part of `reference.Reference`."""

    def cubic_root(self, p: Array, q: Array) -> Array:
        xp, dtype = self.xp, p.dtype
        p, q = xp.astype(p, xp.float64), xp.maximum(xp.astype(q, xp.float64), 0.0)
        unit = xp.where(q > 0, xp.maximum(xp.sqrt(p), q ** (1 / 3)), 1.0)
        a, b = p / unit / unit, xp.where(q > 0, q / unit / unit / unit, 1.0)
        u = (b / 2 + xp.sqrt(b * b / 4 + a**3 / 27)) ** (1 / 3)
        return xp.astype(q / unit / unit / (u * u + a / 3 + (a / (3 * u)) ** 2), dtype)

    def _solve_rows(
        self, x: Array, G: Array, product: Factor, m: Array, rule: RowRule, entries: list[int]
    ) -> Array:
        """New values for rows x, given their rows of M E and their diagonal entries m."""
        xp, m = self.xp, m[:, None]
        P = G[:, None, ...] - x[..., None] * x[..., None, :]
        b, x = product - m * x - rule.l1 / 4, xp.asarray(x, copy=True)
        for j in [] if rule.vector_steps else entries * rule.passes:
            held = xp.asarray(x[..., j], copy=True)
            x[..., j] = 0
            p = P[..., j, j] + xp.sum(x * x, axis=2) - m[:, 0]
            q = b[..., j] - xp.sum(P[..., j, :] * x, axis=2) - xp.minimum(p, 0.0) * held
            x[..., j] = self.cubic_root(xp.maximum(p, 0.0), q)
        S = xp.maximum(xp.max(xp.sum(P, axis=3), axis=2, keepdims=True) - m, 0.0)
        for _ in range(rule.vector_steps):
            v = xp.maximum(b + (S + m) * x - (P @ x[..., None])[..., 0], 0.0)
            norm = xp.linalg.vector_norm(v, axis=2, keepdims=True)
            x = v * (self.cubic_root(S, norm) / xp.where(norm > 0, norm, 1.0))
        return x

    def serial_rows(
        self, E: Factor, gram: Gram, M: Csr, outside: Factor | None, order: Visits, rule: RowRule
    ) -> Sums:
        xp = self.xp
        total = xp.zeros(E.shape[0], dtype=xp.float64)
        for i in order.rows.tolist():
            row = self.densify(M, i, i + 1)
            product = row @ E if outside is None else row @ E + outside[:, i : i + 1, :]
            entries = order.entries[i].tolist() if order.entries.size else None
            proposal = self.propose_rows(E, i, gram, product, row[:, i], rule, entries)
            A, B, terms = self._quartic(gram, proposal)
            gram += A + B
            total += sum(terms)
        return total

    def propose_rows(
        self,
        E: Factor,
        start: int,
        gram: Gram,
        source: Csr | Array,
        diagonal: Array,
        rule: RowRule,
        entries: list[int] | None = None,
    ) -> Proposal:
        xp, rows = self.xp, slice(start, start + diagonal.shape[0])
        product = self.sparse_product(source, E) if isinstance(source, Csr) else source
        old, G = xp.asarray(E[:, rows, :], copy=True), xp.astype(gram, E.dtype)
        E[:, rows, :] = self._solve_rows(
            old, G, product, diagonal, rule, entries or [*range(E.shape[2])]
        )
        change = E[:, rows, :] - old
        slope = self.dot(4 * (old @ G - product) + rule.l1, change)
        return Proposal(old, change, slope, self.dot(diagonal[:, None] * change, change))

    def _quartic(self, gram: Gram, proposal: Proposal) -> tuple[Array, Array, list[Array]]:
        """A and B of G + γA + γ²B, and the objective's coefficients of γ to γ⁴."""
        half, B = self.gram(proposal.old, proposal.change), self.gram(proposal.change)
        A = half + half.mT
        curvature = self.dot(A, A) + 2 * self.dot(gram, B) - 2 * proposal.coupling
        return A, B, [proposal.slope, curvature, 2 * self.dot(A, B), self.dot(B, B)]

    def block_step(self, gram: Gram, proposal: Proposal) -> BlockStep:
        xp = self.xp
        A, B, (c1, c2, c3, c4) = self._quartic(gram, proposal)
        # A quartic is convex on each side of its inflections; bisect for each side's minimum.
        lead = xp.where(c4 > 0, 12 * c4, 1.0)
        spread = xp.sqrt(xp.maximum(9 * c3 * c3 - 24 * c4 * c2, 0.0))
        bends = xp.stack([-3 * c3 - spread, -3 * c3 + spread]) / lead
        bends = xp.minimum(xp.maximum(bends, 0.0), 1.0)
        low = xp.stack([xp.zeros_like(c1), bends[1, :]])
        high = xp.stack([bends[0, :], xp.ones_like(c1)])
        for done in range(BISECTIONS):
            t = (low + high) / 2 if done else high  # so that a full step is exactly 1
            falling = c1 + t * (2 * c2 + t * (3 * c3 + t * 4 * c4)) < 0
            low, high = xp.where(falling, t, low), xp.where(falling, high, t)
        value = low * (c1 + low * (c2 + low * (c3 + low * c4)))
        step = xp.where(value[1, :] < value[0, :], low[1, :], low[0, :])
        t = step[:, None, None]
        return BlockStep(step, gram + t * A + t * t * B, xp.min(value, axis=0))

    def move_rows(self, E: Factor, start: int, old: Factor, change: Factor, length: Sums) -> None:
        moved = old + self.xp.astype(length, E.dtype)[:, None, None] * change
        E[:, start : start + old.shape[1], :] = moved
