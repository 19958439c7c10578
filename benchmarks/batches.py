"""Gene programmes across batches: whether types separate and batches mix, and at what cost."""

import warnings
from pathlib import Path
from typing import Any

import anndata
import numpy as np
import pandas as pd
import scipy.sparse as sp
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors

import gpunmf
from benchmarks import data
from benchmarks.measure import timed
from benchmarks.report import Report

RANK = 6
NEIGHBOURS = 15
BLOCK_CELLS = 5000


def planted(
    cells: int = 2000, genes: int = 1500, batches: int = 4, gain: float = 0.3, types: int = RANK
) -> Any:
    """Each batch has its own shares of the types, and a lognormal gain for each gene."""
    rng = np.random.default_rng(0)
    rates = np.tile(rng.gamma(0.7, 1, genes), (types, 1))
    for rate in rates:
        rate[rng.choice(genes, genes // 25, replace=False)] *= 8
    batch = rng.integers(batches, size=cells)
    shares = rng.dirichlet(np.full(types, 2.0), batches)
    label = (rng.random((cells, 1)) > shares.cumsum(axis=1)[batch]).sum(axis=1)
    gains = rng.lognormal(0, gain, (batches, genes))
    blocks = []
    for low in range(0, cells, BLOCK_CELLS):
        means = rates[label[low : low + BLOCK_CELLS]] * gains[batch[low : low + BLOCK_CELLS]]
        depths = rng.lognormal(np.log(1500), 0.4, (len(means), 1))
        counts = rng.poisson(depths * means / means.sum(axis=1, keepdims=True))
        blocks.append(sp.csr_matrix(counts, dtype=np.float32))
    names = [f"c{i}" for i in range(cells)]
    obs = pd.DataFrame({"batch": [f"b{b}" for b in batch], "label": label}, names)
    return anndata.AnnData(
        sp.vstack(blocks), obs, pd.DataFrame(index=[f"g{j}" for j in range(genes)])
    )


def separation(adata: Any) -> float:
    """The adjusted Rand index of k-means on the usages."""
    labels = adata.obs["label"]
    found = KMeans(labels.nunique(), n_init=10, random_state=0).fit_predict(adata.obsm["X_nmf"])
    return float(adjusted_rand_score(labels, found))


def mixing(adata: Any) -> float:
    """Of a cell's nearest cells of its type, the share from other batches over that expected."""
    seen = expected = 0.0
    for cells in adata.obs.groupby("label", observed=True).indices.values():
        batch = pd.factorize(adata.obs["batch"].iloc[cells])[0]
        search = NearestNeighbors(n_neighbors=min(NEIGHBOURS, len(cells) - 1))
        near = search.fit(adata.obsm["X_nmf"][cells]).kneighbors(return_distance=False)
        seen += (batch[near] != batch[:, None]).mean(axis=1).sum()
        expected += (len(cells) - np.bincount(batch)[batch]).sum() / (len(cells) - 1)
    return seen / expected


def _real(name: str, folder: Path) -> Any:
    obs = pd.read_csv(folder / f"{name}.obs.csv", index_col=0)
    return anndata.AnnData(sp.csr_matrix(data.read(name, folder)[0]), obs)


def batches(report: Report) -> None:
    """Separation of types and mixing of batches at rank 6, and the time that 100 batches add."""
    warnings.simplefilter("ignore")
    sets = {"planted": planted(), "planted, with no batch effect": planted(gain=0)}
    if report.args.data is not None:
        sets |= {name: _real(name, report.args.data) for name in ("cellbench", "kang")}
    rows = []
    for name, adata in sets.items():
        row = {"data": name}
        for key in (None, "batch"):
            found = []
            for seed in range(report.args.seeds):
                gpunmf.gene_programs(adata, RANK, n_init=20, batch_key=key, random_state=seed)
                found.append((separation(adata), mixing(adata)))
            row[f"batch_key={key}"] = "{:.2f} / {:.2f}".format(*np.median(found, axis=0))
        rows.append(row)
    report.table("Adjusted Rand index / mixing", rows)

    costs = []
    for cells, k in ((3000, 6), (20_000, 20), (60_000, 10)):
        adata = planted(cells, 2500, 100, types=k)
        turns = [
            [timed(gpunmf.gene_programs, adata, k, n_init=20, batch_key=key)[1] for key in keys]
            for keys in [(None, "batch")] * 3
        ]
        without, with_batches = np.median(turns, axis=0)
        costs.append({"cells": cells, "k": k, "seconds": without, "ratio": with_batches / without})
    report.table("With 100 batches, against none", costs)


BENCHMARKS = [batches]
