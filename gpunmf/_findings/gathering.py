"""From whatever a user holds in Python to its findings."""

import inspect
from typing import Any

from sklearn.utils.validation import check_is_fitted

from gpunmf._backends.memory import is_sparse, to_host
from gpunmf._estimators.factor_model import FactorModel
from gpunmf._estimators.rank_selection import RankSelection
from gpunmf._estimators.symnmf import SymmetricModel
from gpunmf._findings.clusters import clusters_of
from gpunmf._findings.factors import Fit, factors_of, is_least_squares, misfit_under
from gpunmf._findings.programs import programs_in
from gpunmf._findings.records import Clusters, Factors, Findings, Quality, Ranks
from gpunmf._fit.preparation import prepared
from gpunmf._fit.transform import Solved
from gpunmf._io.common import Matrix
from gpunmf._operands.comm import Comm, Sharded
from gpunmf._operands.containers import Named, Names, is_anndata, is_graph, names_of
from gpunmf._operands.inputs import aligned, clean
from gpunmf._operands.labels import order_of


def ranks_of(selection: RankSelection) -> Ranks:
    errors = selection.table["held_out_error" if selection.method == "cv" else "error"]
    best = list(selection.ranks).index(selection.best_rank)
    return Ranks(selection, Quality(float(errors[best])))


def _known_count(known: Any) -> int:
    return 0 if known is None else int(clean(known, "known").shape[0])


def _of_factor_model(model: Any, X: Any, given: dict[str, Any]) -> Factors:
    if X is None:
        return factors_of(model, None)
    image = X._image if isinstance(X, Matrix) else None
    names = Names(X.row_names, X.column_names) if isinstance(X, Matrix) else names_of(X)
    if isinstance(X, Matrix):
        X = Named(X.X, names) if hasattr(model, "feature_names_in_") else X.X
    W = to_host(clean(model._solved(X, given.get("mask"), given.get("weights"), Solved.export_W)))

    weights, mask = (
        to_host(aligned(given[name], name, names)) if name in given else None
        for name in ("weights", "mask")
    )
    matrix = prepared(clean(X, on_disk=True), model._learnt.preparation)
    fit = Fit(
        W,
        misfit_under(model, matrix, W, weights, mask, Comm()),
        *names,
        image=image,
        has_uncertainties=weights is not None and is_least_squares(model),
        is_sparse=is_sparse(matrix),
    )
    return factors_of(model, fit, _known_count(given.get("known")))


def _of_symmetric_model(model: Any, X: Any) -> Clusters:
    is_square = getattr(model, "affinity", "precomputed") in ("adjacency", "precomputed")
    if X is None:
        return clusters_of(model, getattr(model, "feature_names_in_", None) if is_square else None)
    if isinstance(X, Matrix):
        X = Named(X.X, Names(X.row_names, X.column_names))
    names = names_of(X)
    matrix = clean(X, on_disk=True)
    if matrix.shape[0] != len(model.labels_):
        raise ValueError(
            f"X has {matrix.shape[0]} rows and the model {len(model.labels_)} labels. Pass the "
            "data that it was fitted to."
        )
    if not (is_square or is_graph(X)):
        return clusters_of(model, names.rows)
    order = order_of(names.columns, names.rows, None)
    return clusters_of(model, names.rows, matrix if order is None else matrix[:, order])


def _check_arguments(result: Any, X: Any, given: dict[str, Any]) -> None:
    if isinstance(X, Sharded):
        raise ValueError(
            "X is Sharded, and one process must see all the samples. Pass the whole X on one rank, "
            "or leave it out. The command line writes its report under mpiexec too."
        )
    if not hasattr(result, "fit"):
        if X is not None or given:
            raise ValueError(f"The {type(result).__name__} has all that is needed. Pass it alone.")
        return
    taken = list(inspect.signature(result.fit).parameters)[1:]
    if unknown := sorted(set(given).difference(taken)):
        raise TypeError(f"{type(result).__name__}.fit takes no {unknown[0]}, only {taken}.")
    if given and X is None:
        raise ValueError(f"{next(iter(given))} belongs to the data. Pass X too.")
    check_is_fitted(result)


def findings_of(result: Any, X: Any, given: dict[str, Any], with_misfit: bool = True) -> Findings:
    """`given` are the further arguments of the fit."""
    if not (is_anndata(result) or isinstance(result, FactorModel | SymmetricModel | RankSelection)):
        raise TypeError(
            f"result is a {type(result).__module__}.{type(result).__name__}. Pass a fitted gpunmf "
            "model, what select_rank returned, or an AnnData with programmes."
        )
    given = {name: value for name, value in given.items() if value is not None}
    _check_arguments(result, X, given)
    if isinstance(result, FactorModel):
        return _of_factor_model(result, X, given)
    if isinstance(result, SymmetricModel):
        return _of_symmetric_model(result, X)
    return programs_in(result, with_misfit) if is_anndata(result) else ranks_of(result)
