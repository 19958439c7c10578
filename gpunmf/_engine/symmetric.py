"""A whole symmetric job: starts, restarts through the loop, and the reported figures."""

import math
from dataclasses import dataclass

import numpy as np

from gpunmf._backends.protocol import Array
from gpunmf._engine.linear_algebra import leading_eigen, rotated
from gpunmf._engine.loop import Controls, Loop, Run, batch_size
from gpunmf._engine.starts import batched, restart_seeds
from gpunmf._operands.losses import is_near_exact, precise_loss
from gpunmf._operands.similarity import LinearSimilarity, Similarity
from gpunmf.solvers._base import Solver
from gpunmf.solvers._problems import Penalty, SymmetricProblem

ROTATIONS, ROTATION_TOL = 30, 1e-3


@dataclass
class Embedding:
    """`squared_error` leaves out the penalty; `gap` is in the user's units."""

    E: Array
    squared_error: float
    gap: float


def _random(M: Similarity, k: int, rng: np.random.Generator) -> Array:
    """Uniform entries, times the scale that fits M best; if that is not positive, M's own size."""
    ops, E = M.ops, M.ops.asarray(rng.random((1, M.size, k), np.float32), M.dtype)
    gram = ops.gram(E)
    match, size = M.X.read(ops.xp.concat([ops.dot(M.times(E), E), ops.dot(gram, gram)]))
    return E * math.sqrt(match / size if match > 0 else math.sqrt(M.square / size))


def _revd(M: Similarity, k: int, rng: np.random.Generator) -> Array:
    """Leading eigenvectors B, rotated toward the nonnegative orthant (Huang, Sidiropoulos and
    Swami 2014): alternate E = max(0, B Q) with the orthogonal Q that brings B Q nearest to E."""
    ops, xp = M.ops, M.ops.xp

    def read(array: Array) -> Array:
        return M.X.read(array)[0]

    values, V = leading_eigen(M, k, rng)
    usable = values > 1e-5 * abs(values).max()
    if not usable.any():
        return _random(M, k, rng)
    signs = np.where(read(xp.sum(V * xp.abs(V), axis=1)) < 0, -1.0, 1.0)
    B = rotated(ops, V, np.diag(signs * np.sqrt(np.where(usable, values, 0.0))))
    E, kept = xp.maximum(B, 0.0), 0.0
    for _ in range(ROTATIONS):
        left, singular, right = np.linalg.svd(read(ops.gram(B, E)))
        E = xp.maximum(rotated(ops, B, left @ right), 0.0)
        if singular.sum() - kept <= ROTATION_TOL * kept:
            break
        kept = singular.sum()
    sizes = np.diag(read(ops.gram(E)))
    if (dead := sizes <= 1e-8 * sizes.max()).any():  # a zero column would stay zero
        E = E + ops.asarray(0.1 * dead, M.dtype) * _random(M, k, rng)
    return E


def start(M: Similarity, k: int, name: str | None, seed: int) -> Array:
    """Without a name, rEVD if M has k eigenvectors."""
    make = _random if name == "random" or M.square == 0 or (name is None and k > M.size) else _revd
    return make(M, k, np.random.default_rng(seed))


def run_symmetric(
    problem: SymmetricProblem,
    solver: Solver,
    k: int,
    init: Array,
    restarts: int,
    controls: Controls,
) -> Run:
    """`init` is a name, an array on the backend, or None: rEVD first and then random starts."""
    M, seeds = problem.M, restart_seeds(problem.seed, restarts)

    def one(restart: int) -> list[Array]:
        if init is not None and not isinstance(init, str):
            return [init]
        return [start(M, k, init or ("random" if restart else None), seeds[restart])]

    batch = batch_size(problem, solver, M.size * k * M.dtype.itemsize, restarts, keep_all=False)
    return Loop(solver, problem, controls).run(batched(M.ops.xp, "E", one), restarts, batch)[0]


def assess(problem: SymmetricProblem, E: Array) -> tuple[Embedding, float]:
    """The finished embedding, with zero rows where M has them, and its objective."""
    M, ops, xp = problem.M, problem.ops, problem.ops.xp
    probe = ops.asarray(1 + np.random.default_rng(0).random((1, M.size, 2)), M.dtype)
    E = xp.where(xp.any(M.times(probe) != 0, axis=2, keepdims=True), E, 0.0)
    product, gram = M.times(E), ops.gram(E)
    # ‖E − max(0, E − ∇F)‖∞ of Shi et al. In the user's units ∇F is `unit` times larger against E.
    gradient = xp.astype(4 * (E @ xp.astype(gram, E.dtype) - product) + problem.l1, xp.float64)
    gap = xp.max(xp.abs(xp.minimum(xp.astype(E, xp.float64), gradient * problem.unit)), axis=(1, 2))
    sums = [problem.objective(E, product, gram), Penalty(problem.l1).of(ops, E), gap]
    objective, penalty, largest = problem.read(xp.concat(sums)).tolist()
    error = objective - penalty
    if is_near_exact(M.X, error, M.square) and not isinstance(M, LinearSimilarity):
        rows = E[:, M.X.row_offset : M.X.row_offset + M.X.local_rows, :]
        error = 2 * float(problem.read(precise_loss(M.X, rows, E, 2.0))[0])
    error = max(error, 0.0)
    return Embedding(E, error, largest * math.sqrt(problem.unit)), error + penalty
