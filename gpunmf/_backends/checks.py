"""Each compiled operation against the reference backend, for `gpunmf doctor` and the tests."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from gpunmf._backends.protocol import Backend
from gpunmf._backends.records import (
    Csr,
    ExactRule,
    Guard,
    Mask,
    Proposal,
    RowRule,
    RowSystem,
    StepRule,
    Sweeps,
)
from gpunmf._backends.reference import Reference
from gpunmf._backends.types import Array, HostArray

LONG_ROW = 2100
"""Entries that a GPU cuts into chunks."""
TOLERANCE = {"float32": 2e-4, "float64": 1e-11}


class Example:
    """Seeded operands on one backend: X is n × m, and the factors have k columns."""

    def __init__(self, ops: Backend, dtype: str, n: int, m: int, k: int, restarts: int) -> None:
        self.ops = ops
        self.dtype = dtype
        self.k = k
        rng = np.random.default_rng(k)
        X, M = (rng.random(shape) * (rng.random(shape) < 0.4) for shape in ((n, m), (n, n)))
        X[n // 2] = 0
        W, H = (
            rng.random((restarts, rows, k)) * (rng.random((rows, k)) < 0.8) / k**0.5
            for rows in (n, m)
        )
        H[-1, :, k // 2] *= k == 1  # a dead component
        M = M + M.T - 0.1 * (M + M.T > 0)
        self.block = slice(n // 3, n - n // 3)
        M[self.block, self.block] *= np.eye(n)[self.block, self.block]  # a colour
        hidden = np.arange(n) % 2
        self.host = {"X": X, "M": M}
        self.X, self.M, self.W, self.H, self.cross, self.previous = map(
            self.array, (X, M, W, H, X @ H, W[:, ::-1])
        )
        self.host["long rows"] = rng.random((3, LONG_ROW)) * (
            rng.random((3, LONG_ROW)) < [[1], [0.1], [0.6]]
        )
        self.tall = self.array(rng.random((restarts, LONG_ROW, k)))
        self.gram, self.gram_W = (ops.asarray(F.mT @ F) for F in (H, W))
        self.mask = Mask(self.csr((X > 0) * (1 - 2 * hidden[:, None])), self.array(hidden))
        self.weights = Mask(self.csr(X), self.array(hidden / 2))
        self.momentum = np.linspace(0.3, 0.9, restarts)
        self.how = Sweeps(2 + np.arange(restarts) % 2, self.previous, self.momentum)
        self.some_fixed = Sweeps(self.how.count, fixed=(k + 1) // 2)
        self.guard = Guard(1e-3, 0.5)
        self.tolerances = np.linspace(1e3, 1e-30, restarts)

    def array(self, values: HostArray) -> Array:
        return self.ops.asarray(np.ascontiguousarray(values), self.dtype)

    def csr(self, values: HostArray) -> Csr:
        return self.ops.as_csr(sp.csr_array(values.astype(self.dtype)))

    def propose(self, vector_steps: int, gather: bool, passes: int = 1) -> Sequence[Array]:
        rows, E = self.host["M"][self.block], self.W + 0
        source = self.csr(rows) if gather else self.array(rows) @ E
        diagonal = self.array(self.host["M"].diagonal()[self.block])
        return (
            *self.ops.propose_rows(
                E,
                self.block.start,
                self.gram_W,
                source,
                diagonal,
                RowRule(vector_steps, 0.01, passes),
            ),
            E,
        )

    def through(self) -> Sequence[Array]:
        swept, back = self.ops.sweep_through(self.X, self.H, self.W, self.gram, 0.01, self.how)
        return [*swept, back]

    def kl_through(self) -> Sequence[Array]:
        rule = StepRule(0.01, 0.1, 1.0, 1e-3)
        by_columns = self.array(self.host["X"].T).T
        found = [
            self.ops.kl_through(X, self.W, self.H, self.guard, rule) for X in (self.X, by_columns)
        ]
        return [array for stepped, gradient in found for array in (stepped, *gradient)]

    def exact(self) -> Sequence[Array]:
        """The ridge is what makes each minimum unique, and well conditioned."""
        ops = self.ops
        H = ops.asarray(self.H, float)
        ridge = 0.1 + self.k / 10
        shared = RowSystem(ops.gram(H), self.cross)
        masked = RowSystem(ops.gram(H), ops.asarray(self.cross, float), self.mask, H)
        found = [
            ops.exact_rows(self.barred(), system, ExactRule(0.01, ridge, total, appraises=True))
            for system, total in ((shared, 0.0), (masked, 0.0), (masked, 2.0))
        ]
        near = ops.exact_rows(self.W, shared, ExactRule(0.01, ridge, slack=0.6))
        return [near.factor, *(array for each in found for array in each)]

    def newton(self) -> Sequence[Array]:
        ops = self.ops
        H = ops.asarray(self.H[:1, ...], float)
        rule = ExactRule(0.01, 0.1 + self.k / 10, appraises=True)
        each = ops.asarray(self.cross[:1, ...], float) + 1
        X = self.csr(self.host["X"])
        start = self.barred()[:1, ...]
        found = [ops.newton_rows(X, start, H, sums, rule) for sums in (ops.column_sums(H), each)]
        return [array for each in found for array in each]

    def barred(self) -> Array:
        """W, with some components barred from each row, and all from the first."""
        rows, columns = np.indices(self.W.shape[1:])
        return self.array(np.where((rows + columns) % 5 * rows, self.ops.to_host(self.W), -1))

    def transposed(self, name: str, F: Array) -> Array:
        X = self.csr(self.host[name])
        return self.ops.transposed_product(X, F, lambda: self.ops.transpose(X))

    def move(self) -> Sequence[Array]:
        E, old, change = (
            F + 0 for F in (self.W, self.W[:, self.block, :], self.cross[:, self.block, :])
        )
        self.ops.move_rows(E, self.block.start, old, change, self.ops.asarray(self.momentum))
        return [E]

    def nearest(self) -> Sequence[Array]:
        """Squared, since a root would magnify the rounding of a distance near 0."""
        found = self.ops.neighbours(self.W[0, ...], 2).distances
        return [self.array(found**2)]

    def step(self) -> Sequence[Array]:
        change = 3 * (self.previous - self.W)
        slope = -self.ops.xp.sum(self.gram_W, axis=(1, 2)) / self.k
        return self.ops.block_step(self.gram_W, Proposal(self.W, change, slope, 0.1 * slope))


OPERATIONS: dict[str, Callable[[Backend, Example], Sequence[Array]]] = {
    "divided": lambda ops, e: [
        ops.divided(X, 16.0, np.dtype(e.dtype)) for X in (e.X, e.X.T, e.host["X"])
    ],
    "combine": lambda ops, e: [
        ops.combine(e.W, np.linspace(-1, 1, e.k), least=0.01, fill=0.5),
        ops.combine(e.W, 2.0, e.previous, -3.0),
    ],
    "draw": lambda ops, e: [
        ops.draw(2**62 + 5, first, e.X.shape[0], e.k, 0.3, np.dtype(e.dtype))
        for first in (0, 2**40)
    ],
    "overwrite": lambda ops, e: [ops.overwrite(e.W + 0, e.cross, e.how.count == 2)],
    "scale_entries": lambda ops, e: [
        ops.scale_entries(e.csr(e.host["X"]), e.host["X"].sum(axis=1), e.host["X"].sum(axis=0)).data
    ],
    "survey": lambda ops, e: [ops.survey(e.M), ops.survey(e.X.T), ops.survey(e.X[:, ::2])],
    "dense_product": lambda ops, e: [ops.dense_product(e.X, e.H), ops.dense_product(e.X.T, e.W)],
    "sparse_product": lambda ops, e: [
        ops.sparse_product(e.csr(e.host["X"]), e.H),
        ops.sparse_product(ops.narrowed(ops.transpose(e.csr(e.host["X"]))), e.W),
        ops.sparse_product(e.csr(e.host["long rows"]), e.tall),
    ],
    "wide_product": lambda ops, e: [
        ops.wide_product(X, ops.asarray(e.H, float)) for X in (e.X, e.csr(e.host["X"]))
    ],
    "transposed_product": lambda ops, e: [e.transposed("X", e.W)],
    "sampled_product": lambda ops, e: [
        ops.sampled_product(X, np.arange(0, X.shape[1], 2), F[:, ::2, :])
        for X, F in ((e.X, e.H), (e.X.T, e.W))
    ],
    "gram": lambda ops, e: [ops.gram(e.W), ops.gram(e.W, e.cross)],
    "dot": lambda ops, e: [
        ops.dot(e.W, e.cross),
        ops.dot(e.tall, e.tall),
        ops.dot(e.W, e.H[:, :1, :]),
    ],
    "squared_residual": lambda ops, e: [ops.squared_residual(e.X, e.W, e.H)],
    "column_sums": lambda ops, e: [ops.column_sums(e.W), ops.column_sums(e.tall)],
    "sweep": lambda ops, e: [
        *ops.sweep(e.W, e.gram, e.cross, 0.01, e.how),
        *ops.sweep(
            e.W, e.gram, e.cross, 0.0, Sweeps(e.how.count, upper=0.2, anchor=e.gram[:, 0, 0])
        ),
        *ops.sweep(e.W, e.gram, e.cross, 0.01, e.some_fixed),
    ],
    "sweep_through": lambda ops, e: e.through(),
    "masked_sweep": lambda ops, e: [
        *ops.masked_sweep(e.W, e.H, e.cross, e.mask, 0.01, 0.1, e.how),
        *ops.masked_sweep(e.W, e.H, e.cross, e.weights, 0.01, 0.1, e.some_fixed),
        *ops.masked_sweep(e.W, ops.combine(e.H, 0.0), e.cross, e.mask, 0.01, 0.0, e.how),
    ],
    "simplex_sweep": lambda ops, e: [
        ops.simplex_sweep(e.W, e.gram + 1, e.cross, how) for how in (e.how, e.some_fixed)
    ],
    "exact_rows": lambda ops, e: e.exact(),
    "newton_rows": lambda ops, e: e.newton(),
    "lipschitz": lambda ops, e: [ops.lipschitz(e.gram)],
    "nesterov": lambda ops, e: [
        ops.nesterov(e.W, e.gram, e.cross, 0.01, 3 * ops.lipschitz(e.gram), e.tolerances, 12).factor
    ],
    "multiplicative": lambda ops, e: [
        ops.multiplicative(e.W, e.cross, e.previous, StepRule(0.0, 0.0, 1.0, 1e-20)),
        ops.multiplicative(e.W, e.cross, e.previous[:, :1, :], StepRule(0.1, 0.2, 0.25, 1e-20)),
        ops.multiplicative(e.W, e.cross, e.previous, StepRule(0.1, 0.0, 0.5, 0.1)),
        ops.multiplicative(e.W, e.cross, e.previous, StepRule(0.1, 0.0, 0.4, 0.0)),
    ],
    "extrapolate_geometrically": lambda ops, e: [
        ops.extrapolate_geometrically(e.W, e.previous, e.momentum, 1e-3)
    ],
    "kl_product": lambda ops, e: [
        *ops.kl_product(e.csr(e.host["X"]), e.W, e.H, e.guard, True),
        *ops.kl_product(ops.transpose(e.csr(e.host["X"])), e.H, e.W, e.guard, False),
        *ops.kl_product(e.X, e.W, e.H, e.guard, True),
        *ops.kl_product(e.X.T, e.H, e.W, e.guard, False),
    ],
    "kl_through": lambda ops, e: e.kl_through(),
    "beta_products": lambda ops, e: [
        *ops.beta_products(e.X + 0.1, e.W, e.H, 0.0, e.guard, True),
        *ops.beta_products(e.X.T, e.H, e.W, 0.5, e.guard, True),
        *ops.beta_products(e.X, e.W, e.H, 1.5, e.guard, True),
        *ops.beta_products(e.X, e.W, e.H, 2.7, e.guard, True),
        *ops.beta_products(e.X.T, e.H, e.W, 0.3, e.guard, False),
    ],
    "cubic_root": lambda ops, e: [ops.cubic_root(e.W, e.previous - 0.1)],
    "propose_rows": lambda ops, e: [
        *e.propose(0, True),
        *e.propose(3, True),
        *e.propose(0, False),
        *e.propose(0, True, 2),
    ],
    "block_step": lambda ops, e: e.step(),
    "move_rows": lambda ops, e: e.move(),
    "colours": lambda ops, e: [
        ops.asarray(ops.colours(e.csr(e.host["M"]), np.argsort(e.host["M"].sum(axis=0))[1:]))
    ],
    "neighbours": lambda ops, e: e.nearest(),
}


def mismatch(
    ops: Backend, name: str, dtype: str, n: int = 37, m: int = 29, k: int = 11, restarts: int = 2
) -> float:
    """Of one operation from the reference's."""
    results = []
    for backend in (ops, Reference()):
        with backend.session():
            found = OPERATIONS[name](backend, Example(backend, dtype, n, m, k, restarts))
            results.append([backend.to_host(array) for array in found])
    return difference(*results)


def difference(results: Sequence[HostArray], references: Sequence[HostArray]) -> float:
    """The largest, over the largest value; NaN is infinite."""
    worst = 0.0
    for got, expected in zip(results, references, strict=True):
        if got.shape != expected.shape or got.dtype != expected.dtype:
            return np.inf
        both_infinite = np.isinf(expected) & (got == expected)
        got, expected = np.where(both_infinite, 0, got), np.where(both_infinite, 0, expected)
        if not np.isfinite(got - expected).all():
            return np.inf
        size = abs(expected).max(initial=0) or 1.0
        worst = max(worst, float(abs(got - expected).max(initial=0) / size))
    return worst
