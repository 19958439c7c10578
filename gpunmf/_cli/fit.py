"""`gpunmf fit`."""

from argparse import Namespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpunmf._cli.command import Command, missing_values, with_columns
from gpunmf._cli.earlier_runs import OF_A_FIT
from gpunmf._cli.side_files import given_catalogue, given_known
from gpunmf._cli.weighting import given_weights, refuse_unsuited_to_uncertainty
from gpunmf._estimators.consensus import ConsensusNMF
from gpunmf._estimators.matching import match_components
from gpunmf._estimators.nmf import NMF
from gpunmf._findings.factors import Fit, component_names, factors_of, misfit_under
from gpunmf._findings.records import Factors, Match
from gpunmf._fit import preparation
from gpunmf._operands.comm import Comm
from gpunmf._operands.on_disk import in_memory

TOP_FEATURES = 10
_NOT_WITH_CONSENSUS = ("alpha_volume", "alpha_graph", "sum_to_one", "prune")


def fit_of(command: Command, model: Any, X: Any, W: Any, weights: Any, holders: Comm) -> Fit:
    """From each of the `holders`' rows, as they were fitted."""
    return Fit(
        np.concatenate(holders.gather(W)),
        misfit_under(model, X, W, weights, None, holders),
        command.data.row_names,
        image=command.data._image,
        has_uncertainties=bool(command.args.uncertainty),
        is_sparse=sp.issparse(X),
    )


def _matches(model: Any, catalogue: Any) -> list[Match | None]:
    """Each component's partner in the catalogue, if it has one."""
    features = list(getattr(model, "feature_names_in_", ())) or None
    pairs = match_components(with_columns(model.components_, features), catalogue)
    partners = {a: Match(str(b), cosine) for a, b, cosine in pairs.itertuples(index=False)}
    return [partners.get(row) for row in range(model.n_components_)]


def _say_components(command: Command, found: Factors) -> None:
    for component in found.components:
        line = f"{component.name}: {component.share:.1%}"
        if component.stability is not None:
            line += f" (stability {component.stability:.2f})"
        if component.match is not None:
            line += f" (like {component.match.name}, cosine {component.match.cosine:.2f})"
        command.say(f"{line}  {', '.join(component.top.names[:8])}".replace("\n", " "))
    if found.absent:
        command.say(f"No sample needs the other {len(found.absent)} components.")


def _write_components(
    command: Command, model: Any, names: list[str], matches: list[Match | None]
) -> None:
    columns: dict[str, Any] = {"share": model.component_share_}
    if command.args.consensus:
        columns["stability"] = model.stability_
    if matches:
        columns["match"] = [match.name if match else "" for match in matches]
        columns["cosine"] = [match.cosine if match else "" for match in matches]
    width = min(TOP_FEATURES, model.n_features_in_)
    header = ["component", *columns, *(f"feature_{place + 1}" for place in range(width))]
    tops = [top + [""] * (width - len(top)) for top in model.top_features(TOP_FEATURES)]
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
    if args.uncertainty:
        refuse_unsuited_to_uncertainty(args.beta_loss, args.prepare or ())
    command = Command(args, comm, OF_A_FIT, purpose="matrix")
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
    fitted = fit_of(command, model, X, W, weights, holders)
    if not command.leads:
        return

    model._keep_preparation(steps)
    matches = [] if catalogue is None else _matches(model, catalogue)
    found = factors_of(model, fitted, known.X.shape[0] if known else 0, matches)
    command.say_quality(found.quality)
    if args.alpha_volume == "auto":
        command.note(f"The volume penalty came to {model.alpha_volume_:.3g}.")
    _say_components(command, found)
    names = component_names(k, model._learnt.known_names)
    with command.writing(found):
        _write_components(command, model, names, matches)
        command.save(model)
        command.write_rows("W.csv", names, fitted.W)
        header = ["component", *(features or range(model.n_features_in_))]
        command.results.table("H.csv", header, names, model.components_)
