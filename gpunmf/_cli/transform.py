"""`gpunmf transform`."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpunmf import _archive
from gpunmf._cli.command import Command, missing_values, with_columns
from gpunmf._cli.fit import fit_of
from gpunmf._cli.programs import project_cells
from gpunmf._cli.weighting import given_weights, refuse_unsuited_to_uncertainty
from gpunmf._estimators.minibatch import MiniBatchNMF
from gpunmf._estimators.model_files import load
from gpunmf._estimators.nmf import NMF
from gpunmf._findings.factors import component_names, factors_of
from gpunmf._fit.preparation import prepared
from gpunmf._operands.comm import Comm
from gpunmf._operands.labels import covers, places_of, spelt_alike
from gpunmf._programs import reference


def _in_model_order(command: Command, model: Any, fitted: list[str]) -> Any:
    """The model's columns, picked by name where both have names."""
    data = command.data
    m = model.n_features_in_
    wanted = set(spelt_alike(fitted))
    if wanted.isdisjoint(spelt_alike(data.column_names or ())) and covers(data.row_names, fitted):
        cure = "Leave out" if command.args.transpose else "Add"
        raise ValueError(f"The model's features are the file's samples. {cure} --transpose.")
    if not (fitted and data.column_names):
        if data.X.shape[1] != m:
            raise ValueError(
                f"The model has {m} features and the file {data.X.shape[1]}, and there are no "
                "names to pick them by. Is --transpose needed?"
            )
        return data.X
    if fitted == data.column_names:
        return data.X
    places = places_of(fitted, data.column_names, "the model's features", "The file")
    if unused := data.X.shape[1] - m:
        command.note(f"Using the model's {m} features, and leaving out {unused} more.")
    return data.X[:, places]


def transform(args: Namespace, comm: Comm) -> None:
    path = Path(args.model)
    if (path / "model.npz").is_file():
        path = path / "model.npz"
    elif path.is_dir() or _archive.holds(path, reference.KIND):
        project_cells(args, comm)
        return
    if args.batch_key or args.gene_symbols:
        raise ValueError("--batch-key and --gene-symbols are for gene programmes. Leave them out.")
    model = load(path, args.device)
    if not hasattr(model, "transform"):
        raise ValueError(
            f"A {type(model).__name__} cannot place new samples. Run cluster on all of them."
        )
    fitted = list(getattr(model, "feature_names_in_", ()))
    learnt = model._learnt
    command = Command(args, comm, ["W.csv"], purpose="matrix", wanted=set(fitted))
    with command.comm.agreeing():
        X = _in_model_order(command, model, fitted)
    if args.missing and getattr(model, "missing_values", None) is None:
        if "missing_values" not in model.get_params():
            raise ValueError(f"A {type(model).__name__} takes no missing values. Fit an NMF.")
        model.set_params(missing_values=missing_values(args))
    steps = [step.name for step in learnt.preparation]
    if args.uncertainty:
        refuse_unsuited_to_uncertainty(model.beta_loss, steps)
    if isinstance(model, MiniBatchNMF) and (args.weights or args.uncertainty):
        raise ValueError(
            "A MiniBatchNMF takes no weights. Leave out --weights and --uncertainty, or fit an NMF."
        )
    data = replace(command.data, X=X, column_names=fitted or command.data.column_names)
    weights = given_weights(command, data, own_rows=True)
    X = command.own_rows(X)
    if steps:
        command.note(f"Preparing as the fit did: {', '.join(steps)}.")
    if "clip" not in steps and not getattr(model, "allow_negative", False):
        command.refuse_scaled(X)

    named = with_columns(X, fitted)
    model.set_output(transform="default")
    given = {} if weights is None else {"weights": weights}
    W = model.transform(command.sharded(named) if isinstance(model, NMF) else named, **given)
    X = prepared(X, learnt.preparation)
    applied = fit_of(command, model, X, W, weights, comm)
    if command.leads:
        found = factors_of(model, applied._replace(new=True))
        command.say_quality(found.quality)
        with command.writing(found):
            command.write_rows("W.csv", component_names(W.shape[1], learnt.known_names), applied.W)
