"""`fit`, `cluster`, `rank` and `transform`."""

import math
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpunmf import plot
from gpunmf._cli.results import Results
from gpunmf._estimators.consensus import my_share
from gpunmf._estimators.model_files import load
from gpunmf._estimators.nmf import NMF
from gpunmf._estimators.rank_selection import select_rank
from gpunmf._estimators.symnmf import SymNMF
from gpunmf._io.common import Matrix
from gpunmf._io.read import read_any
from gpunmf._operands.ranks import MpiRanks, Ranks, Sharded

_SETTINGS = (
    "device",
    "solver",
    "random_state",
    "n_init",
    "max_iter",
    "tol",
    "beta_loss",
    "checkpoint",
    "checkpoint_interval",
)
_MOST_PANELS = 12


class _Job:
    """A command's data, ranks and output folder. Only rank 0 speaks and writes."""

    def __init__(self, args: Namespace, *files: str, nonnegative: bool = True) -> None:
        self.args, self.ranks = args, MpiRanks(None) if args.mpi else Ranks()
        self.leads = self.ranks.rank == 0
        names = [name for name in files if name != "summary.png" or not args.no_figure]
        options = {
            name: getattr(args, name)
            for name in ("key", "header", "row_names", "encoding", "decimal")
        }
        with self.ranks.agreeing():
            if self.leads and args.output is not None:
                self.results = Results(args.output, names, args.force)
            data = read_any(Path(args.file), args.format, options, may_map=self.ranks.size > 1)
            if args.transpose:
                data = replace(
                    data,
                    X=data.X.T,
                    row_names=data.column_names,
                    column_names=data.row_names,
                    _sides=data._sides[::-1],
                )
            self.data, (n, m) = data, data.X.shape
            storage = f"sparse, {data.X.nnz:,} entries" if sp.issparse(data.X) else "dense"
            self.say(f"Read {args.file}: {data._kind}, {n} x {m}, {storage}.")
            self.say(
                f"Samples are {data._sides[0]} ({n}); features are {data._sides[1]} ({m}). "
                "--transpose swaps them."
            )
            if nonnegative and data._other_keys and data.X.min() < 0:
                other = "raw" if "raw" in data._other_keys else data._other_keys[0]
                raise ValueError(
                    f"{data._kind} has negative values, so it was probably scaled. "
                    f"The file also holds {', '.join(data._other_keys)}: "
                    f"try its {other} layer with --key {other}."
                )

    def say(self, text: str) -> None:
        if self.leads:
            encoding = sys.stdout.encoding or "utf-8"
            print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)

    @property
    def settings(self) -> dict[str, Any]:
        given = {
            name: value
            for name in _SETTINGS
            if (value := getattr(self.args, name, None)) is not None
        }
        return given | {"verbose": int(sys.stderr.isatty())}

    def mine(self, X: Any) -> Any:
        if self.ranks.size == 1:
            return X
        rows = my_share(self.ranks, X.shape[0])
        return Sharded((sp.csr_array(X) if sp.issparse(X) else X)[rows.start : rows.stop])

    def whole(self, rows: Any) -> Any:
        return np.concatenate(self.ranks.gather(rows))

    def write_rows(self, name: str, columns: list[str], rows: Any) -> None:
        self.results.table(
            name, ["sample", *columns], self.data.row_names or range(len(rows)), rows
        )

    def report(self, model: Any) -> None:
        ending = "converged" if model.converged_ else "not converged"
        self.say(f"{model.n_iter_} iterations, {ending}; error {model.reconstruction_err_:.6g}.")

    def save(self, model: Any) -> None:
        model.set_params(verbose=0, checkpoint=None).save(self.results.path("model.npz"))

    def done(self) -> None:
        self.say(f"Wrote {', '.join(self.results.names)} in {self.results.folder}.")


def _components(k: int) -> list[str]:
    return [f"component_{j}" for j in range(k)]


def _draw_fit(figure: Any, model: NMF) -> None:
    k = model.n_components_
    left, right = figure.subfigures(1, 2, width_ratios=[1, 2.6])
    plot.convergence(model, "iteration", ax=left.subplots())
    plot.top_features(model, ax=right.subplots(math.ceil(min(k, _MOST_PANELS) / 4), min(k, 4)))
    left.suptitle("Convergence")
    right.suptitle(
        "Heaviest features"
        + (f" of the first {_MOST_PANELS} components" if k > _MOST_PANELS else "")
    )


def fit(args: Namespace) -> None:
    job = _Job(args, "W.csv", "H.csv", "model.npz", "summary.png")
    model = NMF(args.k, missing_values={"nan": np.nan, "zero": 0}.get(args.missing), **job.settings)
    try:
        W = job.whole(model.fit_transform(job.mine(job.data.X)))
    except ValueError as error:  # the cure, in the command line's words
        error.args = (str(error).replace("NMF(missing_values=np.nan)", "--missing nan"),)
        raise
    if job.leads:
        job.report(model)
        if (names := job.data.column_names) is not None:
            model.feature_names_in_ = np.array(names, object)
        job.save(model)
        job.write_rows("W.csv", _components(args.k), W)
        job.results.table(
            "H.csv",
            ["component", *(names or range(model.n_features_in_))],
            _components(args.k),
            model.components_,
        )
        job.results.figure(
            (13, 1.4 + 2.1 * math.ceil(min(args.k, _MOST_PANELS) / 4)),
            lambda figure: _draw_fit(figure, model),
        )
        job.done()


def _graph_or_points(job: _Job) -> tuple[Any, str]:
    X, affinity = job.data.X, job.args.affinity
    if job.data._kind == "edge list" and affinity in (None, "adjacency", "precomputed"):
        job.say("Edges are taken as undirected.")
        return X.maximum(X.T) if X.min() >= 0 else X, affinity or "adjacency"
    if affinity is None and X.shape[0] == X.shape[1] and (X != X.T).sum() == 0:
        return X, "adjacency" if X.min() >= 0 else "precomputed"
    return X, affinity or "nearest_neighbors"


def _draw_clusters(figure: Any, model: SymNMF) -> None:
    left, middle, right = figure.subplots(1, 3)
    plot.convergence(model, "iteration", ax=left)
    middle.bar(*np.unique(model.labels_, return_counts=True))
    middle.set(xlabel="cluster (-1: none)", ylabel="samples")
    middle.xaxis.get_major_locator().set_params(integer=True)
    if model.affinity_matrix_ is None:
        right.set_axis_off()
    else:
        plot.similarity(model, ax=right)


def cluster(args: Namespace) -> None:
    job = _Job(args, "labels.csv", "W.csv", "model.npz", "summary.png", nonnegative=False)
    X, affinity = _graph_or_points(job)
    job.say(f"Clustering with --affinity {affinity}.")
    model = SymNMF(args.k, affinity=affinity, **job.settings).fit(job.mine(X))
    model.embedding_, model.labels_ = job.whole(model.embedding_), job.whole(model.labels_)
    if job.ranks.size > 1:  # no rank holds all of it
        model.affinity_matrix_ = None
    if job.leads:
        job.report(model)
        job.save(model)
        job.write_rows("labels.csv", ["cluster"], model.labels_[:, None])
        job.write_rows("W.csv", _components(args.k), model.embedding_)
        job.results.figure((14, 4.2), lambda figure: _draw_clusters(figure, model))
        job.done()


def rank(args: Namespace) -> None:
    job = _Job(args, "ranks.csv", "summary.png")
    result = select_rank(
        job.data.X, args.ranks, args.method, comm=getattr(job.ranks, "comm", None), **job.settings
    )
    job.say(f"{result}\nBest rank: {result.best_rank}")
    if job.leads and args.output is not None:
        job.results.table(
            "ranks.csv",
            list(result.table),
            result.ranks,
            np.column_stack(list(result.table.values())[1:]),
        )
        job.results.figure((6, 4), lambda figure: plot.rank_curve(result, ax=figure.subplots()))
        job.done()


def _in_model_order(data: Matrix, model: Any) -> Any:
    """The data with its columns matched to the model's by name, where both have names."""
    known, names = vars(model).pop("feature_names_in_", None), data.column_names
    if data.X.shape[1] != model.n_features_in_:
        raise ValueError(
            f"The model has {model.n_features_in_} features and the file {data.X.shape[1]}. "
            "Is --transpose needed?"
        )
    if known is None or names is None or list(known) == names:
        return data.X
    places = {name: place for place, name in enumerate(names)}
    if lacking := [name for name in known if name not in places]:
        raise ValueError(
            f"The file lacks {len(lacking)} of the model's features, such as {lacking[0]!r}. "
            "Use the same features."
        )
    if len(set(known)) < len(known):
        raise ValueError(
            "Feature names repeat, so they cannot be matched. Put the columns in the model's order."
        )
    return data.X[:, [places[name] for name in known]]


def transform(args: Namespace) -> None:
    model = load(args.model, args.device)
    if not hasattr(model, "transform"):
        raise ValueError(
            f"A {type(model).__name__} cannot place new samples. Run cluster on all of them."
        )
    job = _Job(args, "W.csv")
    X = job.mine(_in_model_order(job.data, model))
    W = job.whole(model.set_output(transform="default").transform(X))
    if job.leads:
        job.write_rows("W.csv", _components(W.shape[1]), W)
        job.done()
