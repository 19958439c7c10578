"""From points, a graph or a similarity matrix to the M that symmetric NMF factors."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from gpunmf._backends.memory import is_sparse, to_host
from gpunmf._engine import graphs
from gpunmf._fit.context import Context
from gpunmf._fit.options import Options, SymmetricOptions
from gpunmf._operands.inputs import check_entries, float_type, tidy
from gpunmf._operands.labels import order_of
from gpunmf._operands.placement import place
from gpunmf._operands.resident import Dense, Sparse
from gpunmf._operands.sharded import RowSharded
from gpunmf._operands.sharded_similarity import ShardedSimilarity
from gpunmf._operands.similarity import LinearSimilarity, Similarity, stored_similarity


class Affinity(NamedTuple):
    """M as an operand, its unit, and M as the user gets it."""

    M: Similarity
    unit: float
    matrix: Any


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


def from_points(context: Context[SymmetricOptions]) -> Affinity:
    ops = context.ops
    options = context.options
    points, unit = place(ops, context.matrix, signed=True, degree=4)
    assert isinstance(points, Dense | Sparse)
    if options.affinity == "linear":
        return Affinity(LinearSimilarity(points), unit * unit, None)
    with ops.phase("graph"):
        if options.affinity == "rbf":
            M = graphs.rbf_affinity(points)
            return Affinity(stored_similarity(Dense(ops, M)), 1.0, context.export(M))
        return _placed(context, graphs.neighbour_affinity(points, options.n_neighbors))
