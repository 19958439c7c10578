"""`report`."""

import warnings
from typing import Any

from gpunmf._archive import PathLike, replacing
from gpunmf._estimators.results import programs_key
from gpunmf._findings.gathering import findings_of
from gpunmf._findings.records import Clusters, Factors, Findings
from gpunmf._fit.rules import PATH
from gpunmf._operands.containers import is_anndata
from gpunmf._report.page import Run, write_page
from gpunmf._report.pictures import pictures_of
from gpunmf._warnings import warn


def _notes(result: Any, X: Any, findings: Findings, given: dict[str, Any]) -> list[str]:
    notes = []
    if isinstance(findings, Clusters):
        notes.append(f"The model was fitted to {len(result.labels_):,} samples.")
        if X is None:
            notes.append("It came without X, so members may have numbers for names.")
    elif isinstance(findings, Factors):
        words = findings.words
        width = f"{findings.profiles.shape[1]:,} {words.feature}s"
        if findings.samples is None:
            notes.append(f"The model has {width}. It came without X, so no samples are shown.")
        else:
            notes.append(f"{len(findings.samples.amounts):,} {words.sample}s by {width}.")
        if findings.samples is not None and findings.misfit is None:
            notes.append("The AnnData no longer holds raw counts, so the fit is not checked.")
    if steps := [step["name"] for step in getattr(result, "_preparation", ())]:
        notes.append(f"The data are prepared by {', '.join(steps)}.")
    if given:
        notes.append(f"The fit was also given: {', '.join(given)}.")
    return notes


def _options(result: Any) -> dict[str, Any]:
    if is_anndata(result):
        return dict(result.uns[programs_key(result, "result")].get("params", {}))
    return result.get_params() if hasattr(result, "get_params") else {"method": result.method}


def report(result: Any, path: PathLike, X: Any = None, **fit_arguments: Any) -> None:
    """Write a result as one HTML file, which needs no network and can be handed to a colleague.

    It says how well the result fits, describes each component or cluster with the largest first,
    and lists the worst-fitted samples and features. It needs the `plot` extra.

    Parameters
    ----------
    result : a fitted estimator, a RankSelection, or an AnnData with programmes
        What to describe.
    path : str or path-like
        The file to write.
    X : array, sparse matrix, data frame, graph or `read_matrix` result, optional
        The data of the fit. A model keeps no samples, so without X they are left out.
    fit_arguments : optional
        Whatever else `fit` was given, such as `weights`, `mask` or `known`.

    Examples
    --------
    >>> import numpy as np, gpunmf
    >>> X = np.array([[1.0, 0, 2], [2, 0, 4], [0, 3, 1], [1, 3, 3]])
    >>> gpunmf.report(gpunmf.NMF(2).fit(X), "report.html", X)
    """
    PATH.check("path", path, "report")
    with warnings.catch_warnings(record=True, action="always") as caught:
        findings = findings_of(result, X, fit_arguments)
        pictures = pictures_of(findings)
    doubts = {str(each.message): each.category for each in caught or ()}
    run = Run(
        title="Gene programmes" if is_anndata(result) else type(result).__name__,
        notes=_notes(result, X, findings, fit_arguments),
        options=_options(result),
        warnings=list(doubts),
    )
    with replacing(path) as temporary:
        write_page(temporary, findings, run, pictures)
    for message, category in doubts.items():
        warn(message, category)
