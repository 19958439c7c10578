"""`gpunmf fit`."""

import math
from argparse import Namespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpunmf._cli import figures
from gpunmf._cli.command import Command, component_names, missing_values, with_columns
from gpunmf._cli.side_files import given_catalogue, given_known, given_weights
from gpunmf._estimators.consensus import ConsensusNMF
from gpunmf._estimators.matching import match_components
from gpunmf._estimators.nmf import NMF
from gpunmf._fit import preparation
from gpunmf._operands.comm import Comm
from gpunmf._operands.on_disk import by_blocks, in_memory

FILES = ("W.csv", "H.csv", "components.csv", "model.npz", "summary.png")
TOP_FEATURES = 10
_NOT_WITH_CONSENSUS = ("alpha_volume", "alpha_graph", "sum_to_one", "prune")


def _squares(X: Any, W: Any, model: Any, weights: Any) -> Any:
    """Σ v x² and Σ v (x − fit)², over the observed entries."""
    H = model.components_.astype(float)
    marker = model.missing_values
    sums = np.zeros(2)
    for rows, block in by_blocks(X):
        w = W[rows].astype(float)
        v = np.ones((1, 1)) if weights is None else weights
        v = v if v.shape[0] == 1 else v[rows]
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


def _matches(model: Any, catalogue: Any) -> dict[str, list[Any]]:
    """Each component's partner in the catalogue and their cosine; blank if it has none."""
    features = list(getattr(model, "feature_names_in_", ())) or None
    pairs = match_components(with_columns(model.components_, features), catalogue).set_index("a")
    pairs = pairs.astype(object).reindex(range(model.n_components_), fill_value="")
    return {"match": list(map(str, pairs["b"])), "cosine": list(pairs["cosine"])}


def _describe(command: Command, model: Any, names: list[str], catalogue: Any) -> None:
    columns: dict[str, Any] = {"share": model.component_share_}
    columns |= {"stability": model.stability_} if command.args.consensus else {}
    columns |= {} if catalogue is None else _matches(model, catalogue)
    tops = model.top_features(TOP_FEATURES)
    absent = model.component_share_ == 0 if command.args.prune else np.zeros(len(names), bool)
    for j in np.flatnonzero(~absent):
        line = f"{' '.join(names[j].split())}: {model.component_share_[j]:.1%}"
        if command.args.consensus:
            line += f" (stability {model.stability_[j]:.2f})"
        if catalogue is not None and columns["cosine"][j] != "":
            line += f" (like {columns['match'][j]}, cosine {columns['cosine'][j]:.2f})"
        shown = ", ".join(" ".join(str(feature).split()) for feature in tops[j][:8])
        command.say(f"{line}  {shown}")
    if absent.any():
        command.say(f"No sample needs the other {absent.sum()} components.")
    width = min(TOP_FEATURES, model.n_features_in_)
    header = ["component", *columns, *(f"feature_{place + 1}" for place in range(width))]
    tops = [top + [""] * (width - len(top)) for top in tops]
    rows = [[*numbers, *top] for *numbers, top in zip(*columns.values(), tops, strict=True)]
    command.results.table("components.csv", header, names, rows)


def fit(args: Namespace, comm: Comm) -> None:
    if args.consensus and (flags := [name for name in _NOT_WITH_CONSENSUS if getattr(args, name)]):
        raise ValueError(
            f"--consensus does not take --{flags[0].replace('_', '-')}. Use --restarts instead, "
            "which keeps the best."
        )
    if args.k is None and not args.known:
        raise ValueError("Give the number of components with -k, or all of them with --known.")
    if args.compress is not None and not args.consensus:
        raise ValueError("--compress is for the restarts of a consensus. Add --consensus.")
    command = Command(args, comm, FILES, purpose="matrix")
    known = given_known(command)
    k = args.k or (known.X.shape[0] if known else 0)
    catalogue = given_catalogue(command)
    weights = given_weights(command, command.data, own_rows=not args.consensus)
    if args.consensus:  # which divides the restarts, so each rank has all the rows
        X = in_memory(command.data.X, None) if args.mpi else command.data.X
        holders = Comm()
    else:
        X = command.own_rows(command.data.X)
        holders = comm
    if not args.allow_negative and "clip" not in (args.prepare or ()):
        command.refuse_scaled(X)
    X, steps = preparation.learn(X, args.prepare or (), holders, missing_values(args) != 0)

    features = command.data.column_names
    named = with_columns(X, features)
    given = {"weights": weights, "known": known}
    if args.consensus:
        model: Any = ConsensusNMF(k, **command.settings(ConsensusNMF))
        W = model.fit_transform(named, comm=comm, **given)
    else:
        model = NMF(k, **command.settings(NMF))
        W = model.fit_transform(command.sharded(named), **given)
    size, miss = holders.total(_squares(X, W, model, weights))
    W = np.concatenate(holders.gather(W))
    if not command.leads:
        return

    command.report(model, f", relative error {math.sqrt(max(miss, 0) / (size or 1)):.4g}")
    if args.alpha_volume == "auto":
        command.say(f"The volume penalty came to {model.alpha_volume_:.3g}.")
    model._keep_preparation(steps)
    names = component_names(k, model._learnt.known_names)
    with command.writing():
        _describe(command, model, names, catalogue)
        command.save(model)
        command.write_rows("W.csv", names, W)
        header = ["component", *(features or range(model.n_features_in_))]
        command.results.table("H.csv", header, names, model.components_)
        command.results.figure(
            figures.size_of_fit(k),
            lambda figure: figures.draw_fit(figure, model, W, command.data),
        )
