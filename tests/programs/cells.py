"""What the tests of gene programmes share."""

import anndata
import pandas as pd

import gpunmf
from tests.problems import planted_cells

COUNTS, _, _ = planted_cells(120, 100)
QUICK = {"n_genes": 70, "n_init": 4}


def annotated(X=COUNTS):
    return anndata.AnnData(X, var=pd.DataFrame(index=[f"g{j}" for j in range(X.shape[1])]))


def usages_of(adata, k=4, **options):
    gpunmf.gene_programs(adata, k, **QUICK | options)
    return adata.obsm["X_nmf"]
