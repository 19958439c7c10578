"""Starts that have already converged on a compression of X (after Erichson et al. 2018).

X projected on its leading singular vectors has nearly X's best factors, and iterations on it cost
little beyond their sweeps. One compression serves any number of restarts, at any smaller rank.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpunmf._backends.types import Factor
from gpunmf._engine.fixed_H import solve_W
from gpunmf._engine.linear_algebra import Singular, leading_singular, subspace_width
from gpunmf._engine.loop import Controls, Run, Starts
from gpunmf._engine.restarts import default_solver, run_some
from gpunmf._engine.starts.sampled import FITTING_W, sampled_rows
from gpunmf._engine.starts.svd import nndsvd
from gpunmf._operands.base import Operand
from gpunmf._operands.factored import standing_for
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair, Warm, joined

LEAST_SAVING = 2.0
"""An iteration on X must cost so many times one on the compression."""
SPARSE_AND_ALONE = 2.0
"""Times that, for one fit of a sparse X, which needs few iterations in any case."""
LEAST_WORK = 1 << 20
"""Of a product with X, for each component. Below this there is little to save."""
LEAST_SAMPLE_SAVING = 2
LEAST_RESTARTS = 3
COPIES = 4
"""Of its two bases that can exist at once, while it is made or used."""
LEAST_MAX_ITER = 50
"""A fit that is cut shorter than this is meant to be quick, and starts plainly."""

FirstStarts = Callable[[Problem], Starts[Pair]]


def shared_width(k: int) -> int:
    """Restarts go their own ways, so they need more directions than the default start does."""
    return subspace_width(2 * k + 8)


def pays(p: Problem, k: int, width: int, limits: Controls, margin: float = 1.0) -> bool:
    n, m = p.X.shape
    plain = p.loss.is_least_squares and p.X.weighting is None
    thorough = limits.tol > 0 and limits.max_iter >= LEAST_MAX_ITER
    sweeps = (n + m) * (k + 12)
    saving = (p.X.product_cost + sweeps) / ((n + m) * width + sweeps)
    large = p.X.product_cost >= LEAST_WORK and 2 * width <= min(n, m)
    return plain and thorough and large and saving >= margin * LEAST_SAVING and p.X.level > 0


def _as_start(run: Run[Pair]) -> Warm:
    return Warm(run.result.W, run.result.H, np.array([run.outcome == "converged"]))


@dataclass(frozen=True)
class Compression:
    """It is made when it is first needed, which a fit that resumes may never do."""

    problem: Problem
    width: int
    limits: Controls
    substitute: Operand | None = None
    """What is compressed in X's place."""

    @property
    def X(self) -> Operand:
        return self.substitute or self.problem.X

    def prepared(self, p: Problem) -> Problem:
        """The problem that takes these starts, with memory set aside for them."""
        size = (p.X.local_rows + p.X.shape[1]) * self.width * p.dtype.itemsize
        return replace(p, reserved=COPIES * size)

    @functools.cached_property
    def singular(self) -> Singular:
        rng = np.random.default_rng(self.problem.seed)
        return leading_singular(self.X, self.width, rng, self.width)

    @functools.cached_property
    def stand_in(self) -> Problem:
        U, sigma, V = self.singular
        p = self.problem
        return replace(p, X=standing_for(self.X, U, p.ops.combine(V, sigma)))

    @functools.cached_property
    def sampled_basis(self) -> Factor | None:
        X = self.problem.X
        if (rows := sampled_rows(X.shape[0], LEAST_SAMPLE_SAVING)) is None:
            return None
        mine = rows[(rows >= X.row_offset) & (rows < X.row_offset + X.local_rows)]
        return X.ops.xp.take(self.singular.U, X.ops.asarray(mine - X.row_offset), axis=1)

    @functools.cached_property
    def sample(self) -> Problem | None:
        """The stand-in for some of very many rows. Penalties would weigh differently on it."""
        p = self.problem
        if p.penalised or (U := self.sampled_basis) is None:
            return None
        _, sigma, V = self.singular
        share = sum(p.comm.gather(U.shape[1])) / p.X.shape[0]
        kept = p.X.read(p.X.reduce(p.ops.gram(U)))[0].diagonal() @ sigma**2
        whole = self.X.summary
        summary = whole._replace(
            total=share * whole.total,
            square=float(kept + share * max(0.0, whole.square - sigma @ sigma)),
            nonzeros=share * whole.nonzeros,
        )
        return replace(p, X=standing_for(p.X, U, p.ops.combine(V, sigma), summary))

    def _converged(
        self, p: Problem, k: int, starts: Starts[Pair], chosen: Sequence[int]
    ) -> list[Warm]:
        kind = "sample" if p is self.sample else "compression"
        limits = self.limits.of_stage(f"{kind} {list(chosen)}")
        runs = run_some(p, default_solver(p.loss), k, starts, chosen, limits)
        return [_as_start(run) for run in runs]

    def warmed(self, k: int, first_starts: FirstStarts, chosen: Sequence[int]) -> Pair:
        """The chosen restarts, taken on from the starts that `first_starts` gives for a problem."""
        xp = self.problem.ops.xp
        if self.sample is None:
            return joined(xp, self._converged(self.stand_in, k, first_starts(self.problem), chosen))
        found = self._converged(self.sample, k, first_starts(self.sample), chosen)
        on_sample = dict(zip(chosen, found, strict=True))

        def for_all_rows(restart: int) -> Warm:
            start = on_sample[restart]
            return replace(start, W=solve_W(self.stand_in, start.H, FITTING_W).result.W)

        def extended(some: Sequence[int]) -> Pair:
            return joined(xp, [for_all_rows(restart) for restart in some])

        return joined(xp, self._converged(self.stand_in, k, extended, chosen))

    def svd_start(self, p: Problem, k: int) -> Starts[Pair]:
        """The default start, for the problem or for its sample."""
        U, sigma, V = self.singular
        if p is self.sample and self.sampled_basis is not None:
            U = self.sampled_basis
        U, V = (p.ops.combine(F[..., :k], 1.0) for F in (U, V))
        return lambda _: nndsvd(p.X, Singular(U, sigma[:k], V), p.seed, "nndsvda", by_default=True)


def for_restarts(p: Problem, k: int, restarts: int, limits: Controls) -> Compression | None:
    """For ranks up to k, if it pays."""
    width = shared_width(k)
    if restarts < LEAST_RESTARTS or not pays(p, k, width, limits):
        return None
    return Compression(p, width, limits)


def for_default_start(p: Problem, k: int, limits: Controls) -> Starts[Pair] | None:
    """On the singular vectors that the start needs anyway, if that pays. They are not kept."""
    width = subspace_width(k)
    margin = SPARSE_AND_ALONE if p.X.product_cost < p.X.shape[0] * p.X.shape[1] else 1.0
    if p.penalised or p.fixed or not pays(p, k, width, limits, margin):
        return None

    def start(chosen: Sequence[int]) -> Pair:
        compression = Compression(p, width, limits)
        return compression.warmed(k, lambda q: compression.svd_start(q, k), chosen)

    return start
