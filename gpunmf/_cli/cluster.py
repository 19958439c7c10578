"""`gpunmf cluster`."""

from argparse import Namespace
from typing import Any

from gpunmf._cli import figures
from gpunmf._cli.job import Job, component_names
from gpunmf._estimators.symnmf import SymNMF
from gpunmf._io.common import GRAPHS
from gpunmf._operands.on_disk import in_memory

FILES = ("labels.csv", "W.csv", "model.npz", "summary.png")
_OF_GRAPHS = (None, "adjacency", "precomputed")


def _graph_or_points(job: Job) -> tuple[Any, str]:
    X, affinity = job.data.X, job.args.affinity
    if job.data._kind in GRAPHS and affinity in _OF_GRAPHS:
        job.say("Edges are taken as undirected.")
        return X.maximum(X.T) if X.min() >= 0 else X, affinity or "adjacency"
    if affinity is None and X.shape[0] == X.shape[1]:
        X = in_memory(X, None)
        if (X != X.T).sum() == 0:
            return X, "adjacency" if X.min() >= 0 else "precomputed"
    return X, affinity or "nearest_neighbors"


def cluster(args: Namespace) -> None:
    job = Job(args, FILES, purpose="graph" if args.affinity in _OF_GRAPHS else "matrix")
    X, affinity = _graph_or_points(job)
    job.say(f"Clustering with --affinity {affinity}.")
    model = SymNMF(args.k, **job.settings(SymNMF))
    model.set_params(affinity=affinity)
    model.fit(job.sharded(job.own_rows(X)))
    model.embedding_, model.labels_ = job.whole(model.embedding_), job.whole(model.labels_)
    if job.comm.size > 1:  # no rank holds all of it
        model.affinity_matrix_ = None
    if job.leads:
        job.report(model)
        with job.writing():
            job.save(model)
            job.write_rows("labels.csv", ["cluster"], model.labels_[:, None])
            job.write_rows("W.csv", component_names(args.k), model.embedding_)
            job.results.figure((14, 4.2), lambda figure: figures.draw_clusters(figure, model))
