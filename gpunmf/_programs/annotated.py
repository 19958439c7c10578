"""`gene_programs`: from an AnnData's counts, and back into it."""

import itertools
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from gpunmf._archive import PathLike
from gpunmf._fit.rules import NONE, TEXT, Seed
from gpunmf._operands.collective import collective
from gpunmf._operands.comm import Comm
from gpunmf._operands.labels import are_names
from gpunmf._programs.counts import Counts
from gpunmf._programs.job import NAME, ProgramOptions, Programs, find_programs
from gpunmf._programs.layers import layer_of
from gpunmf._programs.reach import cells_led
from gpunmf._warnings import warn
from gpunmf.solvers._base import Solver


def _as_parameter(value: Any) -> Any:
    """In a form that an h5ad file can hold."""
    if np.isscalar(value):
        return value
    return np.array(list(map(str, value)), object) if isinstance(value, list) else repr(value)


def _listed(genes: Any, adata: Any, counts: Counts) -> Any:
    """An iterator is read once. Marks become names where their order is not that of the counts."""
    if isinstance(genes, str) or not isinstance(genes, Iterable):
        return genes
    entries = list(genes)
    if pd.api.types.infer_dtype(entries) != "boolean":
        return entries
    named = isinstance(genes, pd.Series) and are_names(genes.index.tolist())
    names = (genes.index if named else adata.var_names).tolist()  # type: ignore[attr-defined]
    if len(names) != len(entries) or names == counts.gene_names:
        return entries
    return list(itertools.compress(names, entries))


def _summary(found: Programs) -> dict[str, Any]:
    summary = {
        "n_components": len(found.spectra),
        "names": np.array(found.names, object),
        "stability": found.merged.stability,
        "n_cells": cells_led(found.usages),
        "top_genes": found.reference.top_genes,
        "top_scores": found.reference.top_scores,
        "ranks": found.by_rank,
        "reference": found.reference.as_dict(),
    }
    if found.batch_usage is not None:
        summary |= {"batches": found.reference.batches, "batch_usage": found.batch_usage}
    return summary


@collective
def gene_programs(
    adata: Any,
    n_components: int | Iterable[int],
    *,
    layer: str | None = None,
    n_genes: int = 2000,
    n_init: int = 100,
    key_added: str = "nmf",
    density_threshold: float = 0.5,
    solver: str | Solver = "auto",
    beta_loss: str | float = "frobenius",
    tol: float = 1e-4,
    max_iter: int = 500,
    random_state: Seed = 0,
    verbose: int = 0,
    device: str | None = None,
    comm: Any = None,
    checkpoint: PathLike | None = None,
    compress: bool = True,
    batch_key: str | None = None,
    genes: str | Iterable[Any] | None = None,
    exclude: str | re.Pattern[str] | Iterable[Any] | None = None,
    min_cells: int = 3,
    gene_symbols: str | None = None,
) -> None:
    """Find gene programmes in raw counts by the method of cNMF (Kotliar et al. 2019).

    With the default `key_added`, it writes into `adata`:

    - ``obsm["X_nmf"]``: each cell's usages, which sum to 1; the most used programme comes first.
    - ``varm["nmf_spectra"]``: each programme's expression of every gene, in counts per million.
    - ``varm["nmf_scores"]``: how strongly each gene marks each programme. Name the programmes by
      their highest scores; the size of a score has no unit.
    - ``var["nmf_selected"]``: the genes that were factorized.
    - ``uns["nmf"]``: "params" and "n_components"; the programmes' "names", "stability",
      "top_genes" with their "top_scores", and "n_cells" in which each is the most used; "ranks",
      with the "rank", "stability" and "error" of each rank tried; and the "reference" that
      `project_programs` needs. With `batch_key`, "batch_usage" has a row of mean usages for each
      of the "batches".

    Parameters
    ----------
    adata : anndata.AnnData
        Cells by genes. Its counts may be dense or sparse, and in memory, on a GPU or on disk.
    n_components : int or iterable of int
        The number of programmes. Of several, the largest within 0.05 of the most stable is kept.
    layer : str, optional
        The layer that holds the counts, or "raw". By default they are in X.
    n_genes : int, default=2000
        How many overdispersed genes to factorize.
    n_init : int, default=100
        Random restarts for each rank.
    key_added : str, default="nmf"
        What the results are named by.
    density_threshold : float, default=0.5
        As for `ConsensusNMF`.
    solver, beta_loss, tol, max_iter, verbose, compress
        As for `ConsensusNMF`.
    random_state : int or RandomState, default=0
        The seed of the restarts.
    device : {"cpu", "cuda", "cuda:N", "auto"}, optional
        By default, where the counts are. The results are NumPy's.
    comm : mpi4py.MPI.Comm, optional
        Divide the rows to read, and the restarts, between its ranks. All get the results.
    checkpoint : str or path-like, optional
        A folder in which finished restarts are kept, so that the same call does not repeat them.
    batch_key : str, optional
        A column of `obs` that names each cell's sample. Each batch gets an offset of its own, which
        is kept out of the programmes. It needs the Frobenius loss and the default solver.
    genes : list of str, or str, optional
        The genes to factorize, in place of `n_genes` overdispersed ones: their names, or a column
        of `var` that is True for them, such as "highly_variable".
    exclude : list of str, or str, optional
        Genes that are neither factorized nor listed: names, a column of `var`, wildcards such as
        ``MT-*``, or a regular expression such as ``^RP[LS]``. They still count towards a cell's
        total.
    min_cells : int, default=3
        A gene that is seen in fewer cells is neither factorized nor listed.
    gene_symbols : str, optional
        A column of `var` to call genes by, in "top_genes", `genes` and `exclude`.

    Examples
    --------
    >>> import anndata, numpy as np, gpunmf
    >>> rng = np.random.default_rng(0)
    >>> adata = anndata.AnnData(rng.poisson(rng.gamma(1, 5, (2, 40))[rng.integers(2, size=90)] + 1))
    >>> gpunmf.gene_programs(adata, 2, n_init=5)
    >>> adata.obsm["X_nmf"].shape
    (90, 2)
    """
    (TEXT | NONE).check("layer", layer, NAME)
    TEXT.check("key_added", key_added, NAME)
    counts, places = layer_of(adata, layer)
    recorded: dict[str, Any] = {
        "n_genes": n_genes,
        "n_init": n_init,
        "density_threshold": density_threshold,
        "solver": solver,
        "beta_loss": beta_loss,
        "tol": tol,
        "max_iter": max_iter,
        "random_state": random_state,
        "compress": compress,
        "batch_key": batch_key,
        "genes": _listed(genes, adata, counts),
        "exclude": _listed(exclude, adata, counts),
        "min_cells": min_cells,
        "gene_symbols": gene_symbols,
    }
    if "feature_types" in adata.var and adata.var["feature_types"].nunique() > 1:
        warn("adata has features of several types, and all are taken as genes. Select the genes.")
    options = ProgramOptions(**recorded, verbose=verbose, device=device, checkpoint=checkpoint)
    found = find_programs(counts, n_components, options, comm or Comm())

    adata.obsm[f"X_{key_added}"] = found.usages
    adata.varm[f"{key_added}_spectra"] = found.spectra.T[places]
    adata.varm[f"{key_added}_scores"] = found.scores.T[places]
    adata.var[f"{key_added}_selected"] = np.isin(places, found.reference.places)
    given = (recorded | {"layer": layer}).items()
    parameters = {name: _as_parameter(value) for name, value in given if value is not None}
    adata.uns[key_added] = {"params": parameters, **_summary(found)}
