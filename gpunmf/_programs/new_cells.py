"""`project_programs`: from one AnnData's programmes to another's usages."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpunmf._estimators.results import programs_key
from gpunmf._fit.rules import NONE, PATH, TEXT
from gpunmf._operands.collective import collective
from gpunmf._operands.comm import Comm
from gpunmf._operands.containers import is_anndata
from gpunmf._programs.layers import layer_of
from gpunmf._programs.projection import project
from gpunmf._programs.reach import cells_led
from gpunmf._programs.reference import Reference, program_names

NAME = "project_programs"


def _reference_of(source: Any, key: str) -> Reference:
    if PATH.accepts(source):
        return Reference.load(source)
    if not is_anndata(source):
        raise TypeError(
            f"reference is a {type(source).__name__}. Pass an AnnData that gene_programs has run "
            "on, or the folder that gpunmf programs wrote."
        )
    kept = source.uns[programs_key(source, "reference", key)]
    if "reference" not in kept:
        raise ValueError(
            "The reference's programmes were found by a gpunmf that did not keep the genes' "
            "scales. Run gene_programs on it again."
        )
    return Reference.from_dict(kept["reference"], "the reference")


def _still_true(adata: Any, key: str, reference: Reference) -> dict[str, Any]:
    """What the AnnData says under this key of the same programmes. That of others is removed."""
    kept = adata.uns.get(key)
    own = kept.get("reference", {}) if isinstance(kept, Mapping) else {}
    if np.array_equal(own.get("spectra", ()), reference.spectra):
        return {name: kept[name] for name in kept if name not in ("batches", "batch_usage")}
    for name in (f"{key}_spectra", f"{key}_scores"):
        adata.varm.pop(name, None)
    adata.var.drop(columns=f"{key}_selected", errors="ignore", inplace=True)
    return {}


@collective
def project_programs(
    adata: Any,
    reference: Any,
    *,
    layer: str | None = None,
    key_added: str = "nmf",
    device: str | None = None,
    gene_symbols: str | None = None,
    batch_key: str | None = None,
    comm: Any = None,
) -> None:
    """Give new cells their usages of the programmes that `gene_programs` found in other cells.

    Genes are matched by name. A warning gives the share of the reference's selected genes that
    `adata` lacks, and with under a quarter of them left it is an error. A cell's usages do not
    depend on the other cells in `adata`.

    With the default `key_added`, it writes the usages to ``obsm["X_nmf"]``. ``uns["nmf"]`` gets the
    programmes' "names", "top_genes", "top_scores" and "n_cells" as from `gene_programs`, and the
    "missing_genes" with their "missing_share".

    Parameters
    ----------
    adata : anndata.AnnData
        The new cells, with raw counts of all their genes.
    reference : anndata.AnnData, str or path-like
        What `gene_programs` has run on, or the folder that ``gpunmf programs`` wrote.
    layer : str, optional
        The layer of `adata` that holds the counts, or "raw". By default they are in X.
    key_added : str, default="nmf"
        What the results are named by. If the reference has several sets of programmes, the one of
        this name is used.
    device : {"cpu", "cuda", "cuda:N", "auto"}, optional
        By default, where the counts are.
    gene_symbols : str, optional
        A column of `adata.var` with names that the reference knows the genes by.
    batch_key : str, optional
        The column of `adata.obs` that names the batches; by default the reference's. Cells of one
        of the reference's own batches have its offset taken off, and others have none.
    comm : mpi4py.MPI.Comm, optional
        Divide the cells between its ranks. All get the results.

    Examples
    --------
    >>> import anndata, numpy as np, gpunmf
    >>> rng = np.random.default_rng(0)
    >>> counts = rng.poisson(rng.gamma(1, 5, (2, 40))[rng.integers(2, size=120)] + 1)
    >>> reference, new = anndata.AnnData(counts[:90]), anndata.AnnData(counts[90:])
    >>> gpunmf.gene_programs(reference, 2, n_init=5)
    >>> gpunmf.project_programs(new, reference)
    >>> new.obsm["X_nmf"].shape
    (30, 2)
    """
    texts = {"layer": layer, "gene_symbols": gene_symbols, "batch_key": batch_key}
    for name, value in texts.items():
        (TEXT | NONE).check(name, value, NAME)
    TEXT.check("key_added", key_added, NAME)
    counts, _ = layer_of(adata, layer)
    kept = _reference_of(reference, key_added)
    found = project(counts, kept, comm or Comm(), device, gene_symbols, batch_key)

    adata.obsm[f"X_{key_added}"] = found.usages
    adata.uns[key_added] = _still_true(adata, key_added, kept) | {
        "n_components": len(kept.spectra),
        "names": np.array(program_names(len(kept.spectra)), object),
        "n_cells": cells_led(found.usages),
        "top_genes": kept.top_genes,
        "top_scores": kept.top_scores,
        "missing_genes": found.lacking,
        "missing_share": len(found.lacking) / len(kept.genes),
        "reference": kept.as_dict(),
    }
