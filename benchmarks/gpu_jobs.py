"""The jobs for which people want a GPU, at any size."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

import gpunmf

RANK = 4
Job = Callable[[str], Any]
"""Runs on a device."""


def counts(rows: int, columns: int) -> Any:
    rng = np.random.default_rng(0)
    programs = rng.gamma(0.3, 2, (RANK, columns))
    return sp.csr_array(rng.poisson(programs[np.arange(rows) % RANK]).astype(np.float32))


def _cells(X: Any) -> Any:
    import anndata  # which loads CuPy, so not before the simulated GPU is in place

    return anndata.AnnData(X)


def _ring(rows: int) -> Any:
    """Of cliques, in order: the worst for a colouring that goes by number."""
    cliques = sp.kron(sp.eye_array(rows // 4), 1 - np.eye(4))
    return sp.csr_array(cliques + sp.eye_array(rows, k=4) + sp.eye_array(rows, k=-4), dtype="f4")


def jobs(rows: int, columns: int, iterations: int, restarts: int) -> dict[str, Job]:
    X = counts(rows, columns)
    dense = X.toarray()
    graph = _ring(rows)
    points = np.random.default_rng(0).normal(size=(rows, 8)).astype(np.float32)
    fixed: dict[str, Any] = {"max_iter": iterations, "tol": 0, "random_state": 0}
    merged: dict[str, Any] = {"n_init": restarts, "density_threshold": 2, **fixed}
    return {
        "dense": lambda device: gpunmf.NMF(RANK, device=device, **fixed).fit(dense),
        "gene_programs": lambda device: gpunmf.gene_programs(
            _cells(X), RANK, n_genes=columns // 2, device=device, **merged
        ),
        "ConsensusNMF": lambda device: gpunmf.ConsensusNMF(RANK, device=device, **merged).fit(X),
        "KL": lambda device: gpunmf.NMF(RANK, beta_loss=1, device=device, **fixed).fit(X),
        "a graph": lambda device: gpunmf.SymNMF(
            RANK, affinity="adjacency", device=device, **fixed
        ).fit(graph),
        "points": lambda device: gpunmf.SymNMF(RANK, device=device, **fixed).fit(points),
    }
