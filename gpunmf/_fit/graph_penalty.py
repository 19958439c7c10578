"""`alpha_graph`: the user's graph, or that of nearest neighbours, as a term of the problem."""

from dataclasses import replace
from typing import Any

from gpunmf._backends.memory import to_host
from gpunmf._engine import graphs
from gpunmf._fit.scaling import Scaled
from gpunmf._operands.comm import Comm
from gpunmf._operands.containers import Data, Names
from gpunmf._operands.inputs import aligned, check_entries, float_type
from gpunmf._operands.resident import Dense, Sparse


def _checked(graph: Data, n: int, rows: list[Any] | None) -> Any:
    graph = to_host(aligned(graph, "graph", Names(rows, rows)))
    if graph.shape != (n, n):
        raise ValueError(
            f"graph has shape {graph.shape}; it needs a row and a column for each of X's {n} rows."
        )
    check_entries(graph, None, "graph")
    graph = graph.astype(float_type(graph), copy=False)
    return graphs.symmetrised(graph, float(graph.max()), "graph", Comm())


def with_graph(scaled: Scaled, graph: Data | None) -> Scaled:
    context = scaled.context
    if not context.options.alpha_graph:
        with context.comm.agreeing():
            if graph is not None:
                raise ValueError(
                    "A graph was given but alpha_graph is 0, so it would have no effect. "
                    "Set alpha_graph."
                )
        return scaled
    X = scaled.problem.X
    assert isinstance(X, Dense | Sparse)
    if graph is None:
        graph = graphs.penalty_graph(X, context.copies())
    else:
        graph = _checked(graph, X.shape[0], context.names.rows)
    alpha = context.options.alpha_graph / scaled.unit_H**2 / scaled.unit_of_weights
    laplacian = graphs.laplacian(context.ops, graph, alpha, X.dtype)
    return replace(scaled, problem=replace(scaled.problem, laplacian=laplacian))
