"""`gpunmf fit`."""

import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpunmf._cli import figures
from gpunmf._cli.job import MISSING, Job, component_names, places_of, transposed
from gpunmf._estimators import preparation
from gpunmf._estimators.consensus import ConsensusNMF
from gpunmf._estimators.nmf import NMF
from gpunmf._io.common import Matrix, Reading
from gpunmf._io.read import read
from gpunmf._operands.comm import Comm
from gpunmf._operands.on_disk import by_blocks, in_memory

FILES = ("W.csv", "H.csv", "components.csv", "model.npz", "summary.png")
TOP_FEATURES = 10
_NOT_WITH_CONSENSUS = (
    "known",
    "weights",
    "checkpoint",
    "alpha_volume",
    "alpha_graph",
    "allow_negative",
)


def _read_beside(job: Job, path: str) -> Matrix:
    names = {*(job.data.row_names or ()), *(job.data.column_names or ())}
    return read(Reading(Path(path), purpose="matrix", wanted=names))


def _covers(names: list[str] | None, wanted: list[str] | None) -> bool:
    return bool(names and wanted) and set(wanted or ()) <= set(names or ())


def _known(job: Job) -> Matrix:
    """Catalogues come either way round, and their names or their shape show which."""
    known, features, m = (
        _read_beside(job, job.args.known),
        job.data.column_names,
        job.data.X.shape[1],
    )
    by_shape = known.X.shape[0] == m != known.X.shape[1]
    if not _covers(known.column_names, features) and (
        _covers(known.row_names, features) or by_shape
    ):
        known = transposed(known)
    X = known.X
    if features and known.column_names:
        X = X[:, places_of(features, known.column_names, "the features", job.args.known)]
    job.say(f"Holding {X.shape[0]} known components from {job.args.known}.")
    return Matrix(X, known.row_names)


def _weights(job: Job) -> Any:
    """Laid out like the data's file, or as one line for the samples or the features."""
    data, path = job.data, job.args.weights
    weights = _read_beside(job, path)
    weights = transposed(weights) if job.args.transpose else weights
    (n, m), shape = data.X.shape, weights.X.shape
    crosswise = _covers(weights.row_names, data.column_names) or _covers(
        weights.column_names, data.row_names
    )
    if 1 in shape and (crosswise or (n != m and shape in ((m, 1), (1, n)))):
        weights = transposed(weights)
    X = sp.csr_array(weights.X) if sp.issparse(weights.X) else weights.X
    if X.shape[0] > 1 and data.row_names and weights.row_names:
        X = X[places_of(data.row_names, weights.row_names, "the samples", path)]
    if X.shape[1] > 1 and data.column_names and weights.column_names:
        X = X[:, places_of(data.column_names, weights.column_names, "the features", path)]
    if X.shape not in ((n, m), (n, 1), (1, m)):
        raise ValueError(
            f"{path} is {X.shape[0]} x {X.shape[1]}. Weights need the data's shape, {n} x {m}, or "
            "one number for each sample or each feature."
        )
    return X


def _squares(X: Any, W: Any, model: Any, weights: Any) -> Any:
    """Σ v x² and Σ v (x − fit)², over the known entries."""
    H, marker, sums = model.components_.astype(float), model.missing_values, np.zeros(2)
    for rows, block in by_blocks(X):
        w, v = W[rows].astype(float), weights
        v = np.ones((1, 1)) if v is None else v if v.shape[0] == 1 < X.shape[0] else v[rows]
        if sp.issparse(block) and weights is None and marker is None:
            square = (block.data.astype(float) ** 2).sum()
            sums += square, square - 2 * (block @ H.T * w).sum() + (w.T @ w * (H @ H.T)).sum()
            continue
        step = max(1, (1 << 20) // X.shape[1])
        for part in (slice(low, low + step) for low in range(0, len(w), step)):
            x = block[part].toarray() if sp.issparse(block) else block[part].astype(float)
            u: Any = v[part] if v.shape[0] > 1 else v
            u = (u.toarray() if sp.issparse(u) else u) * ~(x == 0 if marker == 0 else np.isnan(x))
            x = np.where(u > 0, x, 0).astype(float)
            sums += (u * x**2).sum(), (u * (x - w[part] @ H) ** 2).sum()
    return sums


def _describe(job: Job, model: Any, names: list[str]) -> None:
    columns: dict[str, Any] = {"share": model.component_share_}
    columns |= {"stability": model.stability_} if job.args.consensus else {}
    tops, used = model.top_features(TOP_FEATURES), np.count_nonzero(model.components_, axis=1)
    for j, name in enumerate(names):
        stable = f" (stability {model.stability_[j]:.2f})" if job.args.consensus else ""
        shown = ", ".join(" ".join(str(feature).split()) for feature in tops[j][: min(8, used[j])])
        job.say(f"{' '.join(name.split())}: {model.component_share_[j]:.1%}{stable}  {shown}")
    header = ["component", *columns, *(f"feature_{place + 1}" for place in range(len(tops[0])))]
    rows = [[*numbers, *top] for *numbers, top in zip(*columns.values(), tops, strict=True)]
    job.results.table("components.csv", header, names, rows)


def fit(args: Namespace) -> None:
    if args.consensus and (given := [name for name in _NOT_WITH_CONSENSUS if getattr(args, name)]):
        raise ValueError(
            f"--consensus does not take --{given[0].replace('_', '-')}. Use --restarts instead, "
            "which keeps the best."
        )
    job = Job(args, FILES, purpose="matrix")
    with job.comm.agreeing():
        known = args.known and _known(job)
        weights = args.weights and _weights(job)
    # A consensus divides the restarts, so each rank has all the rows.
    comm = Comm() if args.consensus else job.comm
    X = in_memory(job.data.X, None) if args.consensus and args.mpi else job.data.X
    X = X if args.consensus else job.own_rows(X)
    if not args.allow_negative and "clip" not in (args.prepare or ()):
        job.refuse_scaled(X)
    X, steps = preparation.learn(X, args.prepare or (), comm, MISSING[args.missing] != 0)
    if args.consensus:
        model: Any = ConsensusNMF(args.k, **job.settings(ConsensusNMF))
        W = model.fit_transform(X, comm=job.comm.mpi_comm)
    else:
        if weights is not None and weights.shape[0] > 1:
            weights = job.own_rows(weights)
        model = NMF(args.k, **job.settings(NMF))
        W = model.fit_transform(job.sharded(X), weights=weights, known=known and known.X)
    size, miss = comm.total(_squares(X, W, model, weights))
    W = np.concatenate(comm.gather(W))
    if not job.leads:
        return
    job.report(model, f", relative error {math.sqrt(max(miss, 0) / (size or 1)):.4g}")
    if (features := job.data.column_names) is not None:
        model.feature_names_in_ = np.array(features, object)
    if steps:
        model._preparation = [vars(step) for step in steps]
    names = component_names(args.k)
    if known and known.row_names and known.row_names != list(map(str, range(known.X.shape[0]))):
        names[: len(known.row_names)] = model._component_names = known.row_names
    with job.writing():
        _describe(job, model, names)
        job.save(model)
        job.write_rows("W.csv", names, W)
        header = ["component", *(features or range(model.n_features_in_))]
        job.results.table("H.csv", header, names, model.components_)
        job.results.figure(
            figures.size_of_fit(args.k), lambda figure: figures.draw_fit(figure, model, W, job.data)
        )
