"""`gpunmf transform`."""

from argparse import Namespace
from typing import Any

from gpunmf._cli.job import Job, component_names, places_of
from gpunmf._estimators.model_files import load


def _in_model_order(job: Job, model: Any, fitted: list[str]) -> Any:
    """The model's columns, picked by name where both have names."""
    data, m = job.data, model.n_features_in_
    wanted = set(fitted)
    if (
        wanted
        and wanted.isdisjoint(data.column_names or ())
        and wanted <= {*(data.row_names or ())}
    ):
        cure = "Leave out" if job.args.transpose else "Add"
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
        job.say(f"Using the model's {m} features, and leaving out {unused} more.")
    return data.X[:, places]


def transform(args: Namespace) -> None:
    model = load(args.model, args.device)
    if not hasattr(model, "transform"):
        raise ValueError(
            f"A {type(model).__name__} cannot place new samples. Run cluster on all of them."
        )
    fitted = list(vars(model).pop("feature_names_in_", ()))
    job = Job(args, ["W.csv"], purpose="matrix", wanted=set(fitted))
    with job.comm.agreeing():
        X = _in_model_order(job, model, fitted)
    X, steps = job.own_rows(X), [step["name"] for step in model._preparation]
    if steps:
        job.say(f"Preparing as the fit did: {', '.join(steps)}.")
    if "clip" not in steps and not getattr(model, "allow_negative", False):
        job.refuse_scaled(X)
    model.set_output(transform="default")
    W = job.whole(model.transform(job.sharded(X) if model._takes_shards else X))
    if job.leads:
        names = [
            *model._component_names,
            *component_names(W.shape[1])[len(model._component_names) :],
        ]
        with job.writing():
            job.write_rows("W.csv", names, W)
