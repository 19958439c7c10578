"""From points, a graph or a similarity matrix to the M that symmetric NMF factors."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gpunmf._backends.memory import is_sparse, to_host
from gpunmf._engine import graphs
from gpunmf._fit.context import Context
from gpunmf._fit.options import Options, SymmetricOptions
from gpunmf._operands.copies import Copies
from gpunmf._operands.inputs import check_entries, float_type, tidy
from gpunmf._operands.labels import order_of
from gpunmf._operands.placement import place
from gpunmf._operands.resident import Dense, Sparse
from gpunmf._operands.sharded import RowSharded
from gpunmf._operands.sharded_similarity import ShardedSimilarity
from gpunmf._operands.similarity import LinearSimilarity, Similarity, stored_similarity
from gpunmf._warnings import warn

MOST_SPREAD = 1 << 25
"""Entries of a matrix that links every copy of a point to every copy of its neighbours."""
STRAYS = 0.2
"""Of the points: so many in pieces of the graph that no cluster can reach are reported."""


class Affinity(NamedTuple):
    """M as an operand, its unit, and M as the user gets it.

    With `copies`, the operand is of the distinct points.
    """

    M: Similarity
    unit: float
    matrix: Any
    copies: Copies | None = None


def _require_square(context: Context[Options], name: str) -> None:
    rows = sum(context.comm.gather(context.matrix.shape[0]))
    columns = context.matrix.shape[1]
    with context.comm.agreeing():
        if rows != columns:
            raise ValueError(
                f"{name} has shape {(rows, columns)}, and a similarity matrix or graph must be "
                "square. For points, use SymNMF(affinity='nearest_neighbors')."
            )


def symmetric_on_host(context: Context[Options], name: str, signed: bool) -> Any:
    """This rank's rows of a square matrix, checked and made symmetric."""
    comm = context.comm
    with comm.agreeing():
        M = tidy(to_host(context.matrix))
        values = M.data if is_sparse(M) else M
        least = float(values.min()) if values.size else 0.0
        most = float(values.max()) if values.size else 0.0
        if not math.isfinite(most - least) or (least < 0 and not signed):
            check_entries(M, None, name, signed)
    _require_square(context, name)
    dtype = max(comm.gather(float_type(M)), key=lambda kind: kind.itemsize)
    M = M if M.dtype == dtype else M.astype(dtype)
    return graphs.symmetrised(M, max(comm.gather(max(most, -least))), name, comm)


def _placed(context: Context[Options], matrix: Any) -> Affinity:
    """From this rank's rows of M on the host."""
    X, unit = place(context.ops, tidy(matrix), context.comm, signed=True)
    M = ShardedSimilarity(X) if isinstance(X, RowSharded) else stored_similarity(X)
    if is_sparse(matrix):
        return Affinity(M, unit, context.export(matrix))
    if context.home:
        return Affinity(M, unit, context.export(context.ops.asarray(matrix)))
    return Affinity(M, unit, context.as_given(matrix))


def _on_one_gpu(context: Context[Options], name: str, is_adjacency: bool) -> Affinity:
    M, unit = place(context.ops, context.matrix, name=name, signed=not is_adjacency)
    _require_square(context, name)
    assert isinstance(M, Dense | Sparse)
    M = graphs.symmetrised_on_backend(M, unit, name)
    if is_adjacency:
        M = graphs.normalised_on_backend(M)
        unit = 1.0
    if isinstance(M, Dense):
        return Affinity(stored_similarity(M), unit, context.export(M.array, unit))
    values = M.csr.data if unit == 1 else M.csr.data * math.sqrt(unit) * math.sqrt(unit)
    matrix = context.export(context.ops.native(replace(M.csr, data=values)))
    return Affinity(stored_similarity(M), unit, matrix)


def from_matrix(context: Context[Options], is_adjacency: bool) -> Affinity:
    """An adjacency matrix is normalised. A frame's columns are put in the order of its rows."""
    if (order := order_of(context.names.columns, context.names.rows, None)) is not None:
        context = replace(context, matrix=context.matrix[:, order])
    name = "X (the graph's weights, for affinity='adjacency')" if is_adjacency else "X"
    if not context.ops.on_host and context.comm.size == 1:
        return _on_one_gpu(context, name, is_adjacency)
    matrix = symmetric_on_host(context, name, signed=not is_adjacency)
    if is_adjacency:
        matrix = graphs.normalised(matrix, context.comm, regularise=True)
    return _placed(context, matrix)


def _for_all_rows(context: Context[Options], M: Any, copies: Copies) -> Any:
    """From the distinct points' M on the host."""
    entries = np.prod(M.shape, dtype=float) * np.mean(copies.counts) ** 2
    if sp.issparse(M):
        entries = copies.counts @ (M.astype(bool) @ copies.counts.astype(float))
    if entries > max(MOST_SPREAD, 4 * M.size):
        return None
    P = copies.spreading(M.dtype)
    whole = P @ (P @ M).T
    return context.export(
        tidy(sp.csr_array(whole)) if sp.issparse(M) else context.ops.asarray(whole)
    )


def _warn_of_pieces(graph: Any, k: int) -> None:
    pieces, piece_of = connected_components(graph, connection="strong")  # which needs no transpose
    strays = np.sort(np.bincount(piece_of))[:-k].sum() / len(piece_of)
    if strays > STRAYS:
        warn(
            f"The graph of neighbours falls into {pieces} separate pieces, so {k} clusters must "
            f"leave out {strays:.0%} of the points, or join pieces by chance. Raise n_neighbors or "
            "n_components, or average points that nearly repeat."
        )


def from_points(context: Context[SymmetricOptions]) -> Affinity:
    ops = context.ops
    options = context.options
    points, unit = place(ops, context.matrix, signed=True, degree=4)
    assert isinstance(points, Dense | Sparse)
    if options.affinity == "linear":
        return Affinity(LinearSimilarity(points), unit * unit, None)
    with ops.phase("graph"):
        copies = context.copies()
        points = graphs.distinct(points, copies)
        if copies is not None and points.shape[0] <= options.n_components:  # each is a cluster
            M: Any = sp.eye_array(points.shape[0], dtype=points.dtype, format="csr")
            found = _placed(context, M)
        elif options.affinity == "rbf":
            M = graphs.rbf_affinity(points)
            found = Affinity(stored_similarity(Dense(ops, M)), 1.0, context.export(M))
        else:
            M = graphs.neighbour_affinity(points, options.n_neighbors)
            _warn_of_pieces(M, options.n_components)
            found = _placed(context, M)
    if copies is None:
        return found
    return found._replace(matrix=_for_all_rows(context, to_host(M), copies), copies=copies)
