"""Similarity matrices from points and from raw graphs, and the graph penalty's Laplacian."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpunmf._backends.memory import is_sparse, to_host
from gpunmf._backends.protocol import Backend
from gpunmf._backends.records import Csr, Neighbours
from gpunmf._backends.types import Array, FloatType, HostArray
from gpunmf._operands.base import Summary
from gpunmf._operands.comm import Comm
from gpunmf._operands.copies import Copies
from gpunmf._operands.placement import require_memory
from gpunmf._operands.resident import Dense, Sparse
from gpunmf._operands.sharded import bounds_of, exchange_columns
from gpunmf._warnings import warn
from gpunmf.solvers._problems import Laplacian

SCALING_NEIGHBOUR = 7
"""A point's own length scale is its distance to this neighbour (Zelnik-Manor and Perona 2004)."""
PENALTY_NEIGHBOURS = 5


def distinct(points: Dense | Sparse, copies: Copies | None) -> Dense | Sparse:
    """Copies would fill each other's lists of neighbours."""
    return points if copies is None else points.take_rows(copies.firsts)


def _neighbours(points: Dense | Sparse, count: int) -> Neighbours:
    n, count = points.shape[0], min(count, points.shape[0] - 1)
    if count == 0:
        return Neighbours(np.zeros((n, 0)), np.zeros((n, 0), int))
    return points.ops.neighbours(points.stored, count)


def _length_scales(distances: HostArray) -> HostArray:
    """Points that only rounding tells apart would have a scale of 0, so they take the median."""
    scales = distances[:, :SCALING_NEIGHBOUR].max(axis=1, initial=0).astype(float)
    return np.where(scales > 0, scales, np.median(scales[scales > 0]) if scales.any() else 1.0)


def _symmetric_graph(indices: HostArray, weights: HostArray) -> Any:
    n, count = indices.shape
    kind = np.int32 if 2 * n * count < 2**31 else np.int64  # scikit-learn takes only the first
    lists = indices.ravel().astype(kind), count * np.arange(n + 1, dtype=kind)
    graph = sp.csr_array((weights.ravel(), *lists), shape=(n, n))
    graph.sort_indices()
    return sp.csr_array(graph.maximum(graph.T))


def _inverse_roots(degrees: HostArray) -> HostArray:
    return np.divide(1, np.sqrt(degrees), out=np.zeros(len(degrees)), where=degrees > 0)


def normalised(A: Any, comm: Comm, regularise: bool) -> Any:
    """D^-½ A D^-½ for this rank's rows of a host matrix.

    `regularise` adds the mean degree to every degree, which stops the factors from spending
    themselves on a network's small dangling parts (Qin and Rohe 2013).
    """
    top = max(comm.gather(float(A.max()) if A.shape[0] else 0.0)) or 1.0
    if sp.issparse(A):
        A = sp.csr_array(A)
        A = sp.csr_array((A.data / A.dtype.type(top), A.indices, A.indptr), shape=A.shape)
    else:
        A = A / A.dtype.type(top)
    parts = comm.gather(A.sum(axis=1, dtype=float))
    degrees, first = np.concatenate(parts), sum(len(part) for part in parts[: comm.rank])
    scale = _inverse_roots(degrees + regularise * degrees.mean()).astype(A.dtype)
    mine = scale[first : first + A.shape[0]]
    if sp.issparse(A):
        A.data *= np.repeat(mine, np.diff(A.indptr)) * scale[A.indices]
        return A
    for i in range(0, len(A), 256):  # the two scales first, so that the result is symmetric
        A[i : i + 256] *= mine[i : i + 256, None] * scale
    return A


def neighbour_affinity(points: Dense | Sparse, count: int | None) -> Any:
    """The sparse self-tuning graph of Kuang, Ding and Park (2012), on the host."""
    count = count or int(math.log2(points.shape[0])) + 1
    distances, indices = _neighbours(points, max(count, SCALING_NEIGHBOUR))
    scales, distances, indices = _length_scales(distances), distances[:, :count], indices[:, :count]
    weights = np.exp(-(distances / scales[:, None]) * (distances / scales[indices]))
    return normalised(
        _symmetric_graph(indices, weights.astype(points.dtype)), Comm(), regularise=False
    )


def rbf_affinity(points: Dense | Sparse) -> Array:
    """The same weights for all pairs, as a dense matrix on the backend."""
    ops, xp, n = points.ops, points.ops.xp, points.shape[0]
    require_memory(
        ops, n * n * points.dtype.itemsize, "affinity='rbf'", "affinity='nearest_neighbors'"
    )
    inverse = ops.asarray(
        1 / _length_scales(_neighbours(points, SCALING_NEIGHBOUR).distances), points.dtype
    )
    if isinstance(points, Dense):
        points = Dense(ops, points.array - xp.mean(points.array, axis=0))
    norms, index = points.row_squares(), xp.arange(n)
    M = xp.empty((n, n), dtype=norms.dtype)
    for a, b in ops.row_ranges(n, max(points.shape) // 4):
        inner = points.times(points.dense_rows(a, b).T[None, ...])[0, ...].T
        squares = xp.maximum(norms[a:b, None] + norms - 2 * inner, 0.0)
        weights = xp.exp(-squares * (inverse[a:b, None] * inverse))
        M[a:b, :] = xp.where(index[a:b, None] == index, 0.0, weights)
    scale = ops.asarray(
        _inverse_roots(ops.to_host(xp.sum(M, axis=1, dtype=xp.float64))), points.dtype
    )
    for a, b in ops.row_ranges(n, n):
        M[a:b, :] *= scale[a:b, None] * scale
    return M


def _largest_difference(A: Any, B: Any) -> float:
    if A.shape[0] == 0:
        return 0.0
    if is_sparse(A):
        difference = (A - B).data
        return float(abs(difference).max()) if difference.size else 0.0
    rows, columns = range(0, A.shape[0], 512), range(0, A.shape[1], 512)
    tiles = [(slice(i, i + 512), slice(j, j + 512)) for i in rows for j in columns]
    return max(float(abs(A[tile] - B[tile]).max()) for tile in tiles)


def symmetrised(M: Any, magnitude: float, name: str, comm: Comm) -> Any:
    """M itself if it is symmetric to rounding, and otherwise (M + Mᵀ)/2 with a warning."""
    flipped = M.T
    if comm.size > 1:
        M = to_host(M)
        flipped = exchange_columns(comm, M, bounds_of(comm, M.shape[0]))
        flipped = (
            sp.csr_array(flipped)
            if sp.issparse(M)
            else flipped.toarray()
            if sp.issparse(flipped)
            else flipped
        )
    difference = max(comm.gather(_largest_difference(M, flipped)))
    if _is_symmetric(difference, magnitude, M.dtype, name):
        return M
    return (M * 0.5 + flipped * 0.5).astype(M.dtype, copy=False)


def _is_symmetric(
    difference: float, magnitude: float, dtype: FloatType, name: str, unit: float = 1.0
) -> bool:
    """Warns if the difference from the transpose is more than any rounding."""
    if difference > 100 * np.finfo(np.float32).eps * magnitude:
        warn(
            f"{name} is not symmetric (entries differ by up to {difference * unit:.3g}); "
            "using the mean of it and its transpose."
        )
    return bool(difference <= 4 * np.finfo(dtype).eps * magnitude)


def _weighted(M: Sparse, weight: float) -> Csr:
    values = M.ops.combine(M.csr.data[None, :, None], weight)[0, :, 0]
    return Csr(values, M.csr.indices, M.csr.indptr, M.shape)


def symmetrised_on_backend(M: Dense | Sparse, unit: float, name: str) -> Dense | Sparse:
    """`symmetrised`, for a matrix that is all on one device."""
    ops = M.ops
    if isinstance(M, Dense):
        ranges = ops.row_ranges(*M.shape)
        parts = (Dense(ops, M.array[a:b, :] - M.array.T[a:b, :]).summary for a, b in ranges)
        difference = Summary.merge(parts).magnitude
    else:
        flipped = Sparse(ops, ops.transpose(M.csr))
        difference = Sparse(ops, ops.add(M.csr, _weighted(flipped, -1.0))).summary.magnitude
    if _is_symmetric(difference, M.summary.magnitude, M.dtype, name, unit):
        return M
    if isinstance(M, Dense):
        return Dense(ops, M.array * 0.5 + M.array.T * 0.5)
    return Sparse(ops, ops.add(_weighted(M, 0.5), _weighted(flipped, 0.5)))


def normalised_on_backend(A: Dense | Sparse) -> Dense | Sparse:
    """`normalised` and regularised, for a matrix that is all on one device."""
    ops, n = A.ops, A.shape[0]
    degrees = ops.to_host(A.times(ops.asarray(np.ones((1, n, 1)), A.dtype))).ravel().astype(float)
    scales = _inverse_roots(degrees + degrees.mean())
    if isinstance(A, Sparse):
        return Sparse(ops, ops.scale_entries(A.csr, scales, scales))
    scale, M = ops.asarray(scales, A.dtype), ops.xp.empty((n, n), dtype=A.array.dtype)
    for a, b in ops.row_ranges(n, n):
        M[a:b, :] = A.array[a:b, :] * (scale[a:b, None] * scale)
    return Dense(ops, M)


def penalty_graph(points: Dense | Sparse, copies: Copies | None) -> Any:
    """Weight 1 between a point and each of its nearest neighbours (Cai, He, Han and Huang 2011)."""
    indices = _neighbours(distinct(points, copies), PENALTY_NEIGHBOURS).indices
    indices = indices if copies is None else copies.in_turn(indices)
    return _symmetric_graph(indices, np.ones(indices.shape))


def laplacian(ops: Backend, graph: Any, weight: float, dtype: FloatType) -> Laplacian:
    """weight · (D − S), kept sparse. No eigenvalue exceeds twice the largest degree."""
    S = sp.csr_array(to_host(graph), dtype=float)
    L = sp.csr_array(weight * (sp.diags_array(S.sum(axis=1)) - S), dtype=dtype)
    L.sum_duplicates()
    return Laplacian(ops.as_csr(L), 2 * float(L.diagonal().max()))
