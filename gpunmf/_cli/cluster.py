"""`gpunmf cluster`."""

from argparse import Namespace
from typing import Any

from gpunmf._cli.command import Command
from gpunmf._cli.earlier_runs import OF_CLUSTERS
from gpunmf._estimators.symnmf import SymNMF
from gpunmf._findings.clusters import clusters_of
from gpunmf._findings.factors import component_names
from gpunmf._io.common import GRAPHS
from gpunmf._operands.comm import Comm
from gpunmf._operands.on_disk import by_blocks, in_memory

_OF_GRAPHS = (None, "adjacency", "precomputed")


def _graph_or_points(command: Command) -> tuple[Any, str]:
    X = command.data.X
    affinity = command.args.affinity
    if command.data._kind in GRAPHS and affinity in _OF_GRAPHS:
        command.note("Edges are taken as undirected.")
        return X.maximum(X.T) if X.min() >= 0 else X, affinity or "adjacency"
    if affinity is None and X.shape[0] == X.shape[1]:
        X = in_memory(X, None)
        if (X != X.T).sum() == 0:
            return X, "adjacency" if X.min() >= 0 else "precomputed"
    return X, affinity or "nearest_neighbors"


def _is_zero(X: Any) -> bool:
    return not any(abs(block).sum() for _, block in by_blocks(X))


def cluster(args: Namespace, comm: Comm) -> None:
    command = Command(
        args, comm, OF_CLUSTERS, purpose="graph" if args.affinity in _OF_GRAPHS else "matrix"
    )
    X, affinity = _graph_or_points(command)
    if affinity in _OF_GRAPHS and _is_zero(X):
        raise ValueError(
            "Every weight of the graph is 0, so it has no clusters. If that column is no weight, "
            "leave it out with --drop."
        )
    command.note(f"Clustering with --affinity {affinity}.")
    model = SymNMF(args.k, **command.settings(SymNMF))
    model.set_params(affinity=affinity)
    model.fit(command.sharded(command.own_rows(X)))
    model.embedding_ = command.whole(model.embedding_)
    model.labels_ = command.whole(model.labels_)
    if command.comm.size > 1:  # no rank holds all of it
        model.affinity_matrix_ = None
    if command.leads:
        graph = X if affinity in _OF_GRAPHS else None
        found = clusters_of(model, command.data.row_names, graph)
        command.say_quality(found.quality)
        for each in found.clusters:
            members = ", ".join(each.members[:5]).replace("\n", " ")
            command.say(f"cluster {each.label}: {each.size} members  {members}")
        with command.writing(found):
            command.save(model)
            command.write_rows("labels.csv", ["cluster"], model.labels_[:, None])
            command.write_rows("W.csv", component_names(args.k), model.embedding_)
