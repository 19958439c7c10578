"""Leading singular vectors and eigenvectors from products alone, so that any operand serves.

Tall matrices stay on the backend; only k × k ones come to the host.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from gpunmf._backends.protocol import Backend
from gpunmf._backends.types import Array, Factor, HostArray
from gpunmf._operands.base import Operand, float_type_of
from gpunmf._operands.similarity import Similarity

SVD_ROUNDS = 4
EXACT_SIDE, EXACT_ENTRIES = 64, 1 << 14
EIGEN_ROUNDS, EIGEN_DEGREE, EIGEN_TOL = 8, 10, 1e-2
LANCZOS_STEPS = 10


class Singular(NamedTuple):
    U: Factor
    sigma: HostArray
    V: Factor


def rotated(ops: Backend, F: Factor, by: HostArray) -> Array:
    """F @ by, for one restart."""
    return ops.dense_product(F[0, ...], ops.asarray(by[None], float_type_of(ops, F)))


def orthonormal(ops: Backend, F: Factor, gram: HostArray, eps: float) -> Array:
    """Cholesky QR. The shift lets dependent columns through, shrunk, instead of failing."""
    lengths = np.sqrt(np.diag(gram))
    lengths[lengths == 0] = 1
    cosines, shift = gram / lengths / lengths[:, None], 4 * len(gram) * eps
    try:
        lower = np.linalg.cholesky(cosines + shift * np.eye(len(gram)))
    except np.linalg.LinAlgError:  # sums of many equal terms can round by more than that
        shift -= 2 * np.linalg.eigvalsh(cosines)[0]
        lower = np.linalg.cholesky(cosines + shift * np.eye(len(gram)))
    return rotated(ops, F, np.linalg.inv(lower.T) / lengths[:, None])


def subspace_width(k: int) -> int:
    """Whole vectors cost no more."""
    return 16 * math.ceil((k + 8) / 16)


def _range_basis(X: Operand, width: int, rng: np.random.Generator) -> Array:
    """Orthonormal columns that nearly span X's leading left singular vectors."""
    ops = X.ops
    eps = float(np.finfo(X.dtype).eps)
    n = X.shape[0]
    if _is_small(X) and n <= EXACT_SIDE:
        return ops.asarray(np.eye(X.local_rows, n, X.row_offset)[None], X.dtype)
    width = min(width, *X.shape)
    V = ops.asarray(rng.random((1, X.shape[1], width), np.float32) - 0.5, X.dtype)
    for done in range(SVD_ROUNDS + 1):
        U = X.times(V)
        del V  # before the next is made
        U = orthonormal(ops, U, X.read(X.reduce(ops.gram(U)))[0], eps)
        if done < SVD_ROUNDS:
            V = ops.combine(X.transposed_times(U), 1 / X.summary.magnitude)
            V = orthonormal(ops, V, X.read(ops.gram(V))[0], eps)
    return U


def _is_small(X: Operand) -> bool:
    return X.shape[0] * X.shape[1] <= EXACT_ENTRIES


def leading_singular(
    X: Operand, k: int, rng: np.random.Generator, width: int | None = None
) -> Singular:
    """U, σ and V by randomised subspace iteration (Halko, Martinsson and Tropp 2011).

    A small matrix takes the whole of its shorter side as the subspace, which is exact.
    """
    ops = X.ops
    eps = float(np.finfo(X.dtype).eps)
    n, m = X.shape
    if by_columns := _is_small(X) and m <= min(n, EXACT_SIDE):
        basis = ops.asarray(np.eye(m)[None], X.dtype)
        image = ops.combine(X.times(basis), 1 / X.summary.magnitude)
        gram = X.reduce(ops.gram(image))
    else:
        basis = _range_basis(X, width or subspace_width(k), rng)
        image = ops.combine(X.transposed_times(basis), 1 / X.summary.magnitude)
        gram = ops.gram(image)
    squares, vectors = (part[..., ::-1][..., :k] for part in np.linalg.eigh(X.read(gram)[0]))
    sigma = np.sqrt(np.where(squares > max(eps, 1e-13) * squares[0], squares, 0.0))
    inverse = np.divide(1, sigma, out=np.zeros_like(sigma), where=sigma > 0)
    sides = rotated(ops, basis, vectors), rotated(ops, image, vectors * inverse)
    U, V = sides[::-1] if by_columns else sides
    return Singular(U, sigma * X.summary.magnitude, V)


def _spectrum(
    M: Similarity, rng: np.random.Generator, read: Callable[[Array], Any]
) -> tuple[float, float]:
    """An estimate, a little low, of the least eigenvalue, and the largest magnitude: Lanczos."""
    ops, diagonal, off = M.ops, [], [0.0]
    start = rng.standard_normal((1, M.size, 1))
    v = before = ops.asarray(start / np.linalg.norm(start), M.dtype)
    for _ in range(min(LANCZOS_STEPS, M.size)):
        w = ops.combine(M.times(v), 1.0, before, -off[-1])
        diagonal.append(float(read(ops.dot(w, v))))
        w = ops.combine(w, 1.0, v, -diagonal[-1])
        off.append(math.sqrt(read(ops.dot(w, w))))
        if off[-1] <= 1e-4 * max(map(abs, diagonal + off)):
            break
        v, before = ops.combine(w, 1 / off[-1]), v
    values = scipy.linalg.eigvalsh_tridiagonal(np.array(diagonal), np.array(off[1:-1]))
    size = float(abs(values).max())
    return (
        0.0 if M.semidefinite else float(values[0]) - 0.05 * (abs(values[0]) + 0.02 * size)
    ), size


def leading_eigen(M: Similarity, k: int, rng: np.random.Generator) -> tuple[HostArray, Array]:
    """The largest eigenpairs, by subspace iteration with a Chebyshev filter (Zhou and Saad 2007).

    A block method finds the repeated eigenvalues of a disconnected graph, on which Lanczos
    stalls, and the work is bounded: the result is only a start.
    """
    ops, eps = M.ops, float(np.finfo(M.dtype).eps)

    def read(array: Array) -> Any:
        return M.X.read(array)[0]

    least, size = _spectrum(M, rng, read)
    width = min(M.size, 8 * math.ceil((k + 4) / 8))
    V = ops.asarray(rng.random((1, M.size, width), np.float32) - 0.5, M.dtype)
    earlier = np.full(k, -np.inf)
    for done in range(EIGEN_ROUNDS + 1):
        for _ in range(1 + (done > 0)):
            V = orthonormal(ops, V, read(ops.gram(V)), eps)
        product = M.times(V)
        values, vectors = (part[..., ::-1] for part in np.linalg.eigh(read(ops.gram(V, product))))
        top, radius = max(size, values[0]), (values[-1] - least) / 2
        settled = (values[:k] - earlier).max() <= EIGEN_TOL * 0.1 * abs(values[k - 1])
        if done == EIGEN_ROUNDS or width == M.size or settled or radius <= eps * top:
            break
        # Damp [least, values[-1]], at a degree that leaves the weaker vectors above rounding.
        centre, earlier = least + radius, values[:k]
        growth = math.acosh(max(1.0001, (top - centre) / radius))
        before = rotated(ops, V, vectors)
        V = ops.combine(rotated(ops, product, vectors), 1 / radius, before, float(-centre / radius))
        for _ in range(min(EIGEN_DEGREE, int(-0.45 * math.log(eps) / growth)) - 1):
            following = ops.combine(M.times(V), 2 / radius, V, float(-2 * centre / radius))
            V, before = ops.combine(following, 1.0, before, -1.0), V
    return values[:k], rotated(ops, V, vectors[:, :k])
