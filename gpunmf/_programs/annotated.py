"""`gene_programs`: from an AnnData's counts, and back into it."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from gpunmf._archive import PathLike
from gpunmf._fit.rules import NONE, TEXT, Seed
from gpunmf._operands.collective import collective
from gpunmf._operands.comm import Comm
from gpunmf._operands.containers import check_viewed, is_anndata
from gpunmf._operands.inputs import clean
from gpunmf._operands.on_disk import by_blocks
from gpunmf._programs.job import NAME, Counts, ProgramOptions, find_programs
from gpunmf._warnings import warn
from gpunmf.solvers._base import Solver


def _raw(adata: Any) -> list[str]:
    return [] if adata.raw is None else ["raw"]


def _matrix(adata: Any, layer: str | None) -> Any:
    """Left where it is: in memory, on a GPU or on disk."""
    if layer is not None and layer not in adata.layers and (layer != "raw" or adata.raw is None):
        choices = [*adata.layers, *_raw(adata)]
        raise ValueError(f"adata has no layer {layer!r}. Use one of {choices}, or None for X.")
    if layer is None or layer in adata.layers:
        source = adata if layer is None else adata.layers[layer]
        return clean(source, "adata", untidy=True, on_disk=True)
    X = clean(adata.raw.X, "adata.raw", untidy=True, on_disk=True)
    if adata.raw.var_names.equals(adata.var_names):
        return X
    if not adata.raw.var_names.is_unique or not adata.var_names.isin(adata.raw.var_names).all():
        raise ValueError("adata.raw's genes cannot be matched by name. Pass adata.raw.to_adata().")
    return X[:, adata.raw.var_names.get_indexer(adata.var_names)]


def _holds_counts(adata: Any, layer: str | None) -> bool:
    try:
        _, block = next(by_blocks(_matrix(adata, layer)[:100]))
    except ValueError:
        return False
    values = block.data if hasattr(block, "nnz") else block
    return bool(values.any() and (values == np.abs(np.rint(values))).all())


def _cure(adata: Any, layer: str | None) -> str:
    others = [None, *adata.layers, *_raw(adata)]
    for other in (other for other in others if other != layer):
        if _holds_counts(adata, other):
            return f"Pass layer={other!r}, which holds counts."
    return "Keep the counts in a layer before normalising, and pass its name as layer=."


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
) -> None:
    """Find gene programmes in raw counts by the method of cNMF (Kotliar et al. 2019).

    With the default `key_added`, it writes into `adata`:

    - ``obsm["X_nmf"]``: each cell's usages, which sum to 1; the most used programme comes first.
    - ``varm["nmf_spectra"]``: each programme's expression of every gene, in counts per million.
    - ``varm["nmf_scores"]``: how far each gene rises with a programme's usage, in standard
      deviations. Name the programmes by these.
    - ``var["nmf_selected"]``: the genes that were factorized.
    - ``uns["nmf"]``: "params", "n_components", each programme's "stability" and "top_genes", and
      "ranks", with the "rank", "stability" and "error" of each rank tried.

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

    Examples
    --------
    >>> import anndata, numpy as np, gpunmf
    >>> rng = np.random.default_rng(0)
    >>> adata = anndata.AnnData(rng.poisson(rng.gamma(1, 5, (2, 40))[rng.integers(2, size=90)] + 1))
    >>> gpunmf.gene_programs(adata, 2, n_init=5)
    >>> adata.obsm["X_nmf"].shape
    (90, 2)
    """
    if not is_anndata(adata):
        raise TypeError(f"adata is a {type(adata).__name__}. Pass anndata.AnnData(counts).")
    if adata.isbacked and adata.is_view:
        raise ValueError(
            "adata is a view of a backed AnnData, which cannot hold results. Pass "
            "adata.copy(filename), or adata.to_memory()."
        )
    check_viewed(adata)
    (TEXT | NONE).check("layer", layer, NAME)
    TEXT.check("key_added", key_added, NAME)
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
    }
    if "feature_types" in adata.var and adata.var["feature_types"].nunique() > 1:
        warn("adata has features of several types, and all are taken as genes. Select the genes.")
    name = "adata.X" if layer is None else f"The layer {layer!r}"
    counts = Counts(_matrix(adata, layer), adata.var_names.tolist(), name, _cure(adata, layer))
    options = ProgramOptions(**recorded, verbose=verbose, device=device, checkpoint=checkpoint)
    found = find_programs(counts, n_components, options, comm or Comm())

    adata.obsm[f"X_{key_added}"] = found.usages
    adata.varm[f"{key_added}_spectra"] = np.ascontiguousarray(found.spectra.T)
    adata.varm[f"{key_added}_scores"] = np.ascontiguousarray(found.scores.T)
    adata.var[f"{key_added}_selected"] = found.selected
    adata.uns[key_added] = {
        "params": {
            name: value if np.isscalar(value) else repr(value)
            for name, value in (recorded | {"layer": layer}).items()
            if value is not None
        },
        "n_components": len(found.spectra),
        "stability": found.merged.stability,
        "top_genes": found.top_genes,
        "ranks": found.by_rank,
    }
