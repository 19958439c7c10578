"""A whole symmetric job: starts, restarts through the loop, and the reported figures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpunmf._backends.types import Array, Factor
from gpunmf._engine.linear_algebra import leading_eigen, rotated
from gpunmf._engine.loop import Controls, Loop, Run, batch_size
from gpunmf._engine.starts.random import key_of, restart_seeds
from gpunmf._losses.reporting import is_near_exact, precise_loss
from gpunmf._operands.resident import Dense
from gpunmf._operands.similarity import LinearSimilarity, Similarity
from gpunmf.solvers._base import Solver
from gpunmf.solvers._problems import FROBENIUS, Penalty, SymmetricProblem
from gpunmf.solvers._state import Single

ROTATIONS, ROTATION_TOL = 30, 1e-3


@dataclass
class Embedding:
    """`squared_error` leaves out the penalty; `gap` is in the user's units."""

    E: Factor
    squared_error: float
    gap: float


def _scaled(M: Similarity, E: Factor) -> Factor:
    """Times the scale that fits M best; if that is not positive, M's own size."""
    ops = M.ops
    gram = ops.gram(E)
    match, size = (
        sums.item() for sums in M.X.read_all(ops.dot(M.times(E), E), ops.dot(gram, gram))
    )
    return ops.combine(E, math.sqrt(match / size if match > 0 else math.sqrt(M.square / size)))


def _random(M: Similarity, k: int, rng: np.random.Generator) -> Factor:
    return _scaled(M, M.ops.asarray(rng.random((1, M.size, k), np.float32), M.dtype))


def _revd(M: Similarity, k: int, rng: np.random.Generator) -> Factor:
    """Leading eigenvectors B, rotated toward the nonnegative orthant (Huang, Sidiropoulos and
    Swami 2014): alternate E = max(0, B Q) with the orthogonal Q that brings B Q nearest to E."""
    ops = M.ops

    def read(array: Array) -> Array:
        return M.X.read(array)[0]

    values, V = leading_eigen(M, k, rng)
    usable = values > 1e-5 * abs(values).max()
    if not usable.any():
        return _random(M, k, rng)
    positive, negative = (
        np.diag(read(ops.gram(ops.combine(V, s, least=0.0)))) for s in (1.0, -1.0)
    )
    signs = np.where(positive < negative, -1.0, 1.0)
    B = rotated(ops, V, np.diag(signs * np.sqrt(np.where(usable, values, 0.0))))
    E, kept = ops.combine(B, 1.0, least=0.0), 0.0
    for _ in range(ROTATIONS):
        left, singular, right = np.linalg.svd(read(ops.gram(B, E)))
        E = ops.combine(rotated(ops, B, left @ right), 1.0, least=0.0)
        if singular.sum() - kept <= ROTATION_TOL * kept:
            break
        kept = singular.sum()
    sizes = np.diag(read(ops.gram(E)))
    if (dead := sizes <= 1e-8 * sizes.max()).any():  # a zero column would stay zero
        E = ops.combine(_random(M, k, rng), 0.1 * dead, E, 1.0)
    return E


def start(M: Similarity, k: int, name: str | None, seed: int) -> Factor:
    """Without a name, rEVD if M has k eigenvectors."""
    make = _random if name == "random" or M.square == 0 or (name is None and k > M.size) else _revd
    return make(M, k, np.random.default_rng(seed))


def run_symmetric(
    problem: SymmetricProblem,
    solver: Solver,
    k: int,
    init: str | Factor | None,
    restarts: int,
    controls: Controls,
) -> Run[Single]:
    """`init` is a name, an array on the backend, or None: rEVD first and then random starts."""
    M, seeds = problem.M, restart_seeds(problem.seed, restarts)

    def one(restart: int) -> Factor:
        if init is not None and not isinstance(init, str):
            return init
        if init is None and restart:
            return _scaled(M, M.ops.draw(key_of(seeds[restart]), 0, M.size, k, 1.0, M.dtype))
        return start(M, k, init, seeds[restart])

    def starts(chosen: Sequence[int]) -> Single:
        each = [one(restart) for restart in chosen]
        return Single(M.ops.xp.concat(each) if len(each) > 1 else each[0])

    batch = batch_size(problem, solver, M.size * k * M.dtype.itemsize, restarts, keep_all=False)
    (best,) = Loop[Single](solver, problem, controls).run(starts, restarts, batch)
    return best


def assess(problem: SymmetricProblem, E: Factor) -> tuple[Embedding, float]:
    """The finished embedding, with zero rows where M has them, and its objective."""
    M, ops, xp = problem.M, problem.ops, problem.ops.xp
    probe = ops.asarray(1 + np.random.default_rng(0).random((1, M.size, 2)), M.dtype)
    if not (linked := ops.to_host(M.times(probe)).any(axis=2, keepdims=True)).all():
        E = E * ops.asarray(linked, M.dtype)
    product, gram = M.times(E), ops.gram(E)
    # ‖E − max(0, E − ∇F)‖∞ of Shi et al. In the user's units ∇F is `unit` times larger against E.
    pull = ops.combine(rotated(ops, E, problem.read(gram)[0]), 4.0, product, -4.0)
    wide_E, gradient = (ops.divided(F, 1.0, np.dtype(float)) for F in (E, pull))
    gradient = ops.combine(gradient + problem.l1 if problem.l1 else gradient, problem.unit)
    gaps = Dense(ops, xp.minimum(wide_E, gradient)[0, ...])
    largest = problem.comm.first(gaps.summary.magnitude)
    penalty = problem.read(Penalty(problem.l1).of(ops, E)).item() if problem.l1 else 0.0
    error = problem.objective(E, product, gram).item() - penalty
    if is_near_exact(M.X, error, M.square) and not isinstance(M, LinearSimilarity):
        rows = E[:, M.X.row_offset : M.X.row_offset + M.X.local_rows, :]
        error = 2 * precise_loss(FROBENIUS, M.X, rows, E)
    error = max(error, 0.0)
    return Embedding(E, error, largest * math.sqrt(problem.unit)), error + penalty
