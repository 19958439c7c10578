"""Gene programmes on pbmc3k, against the `cnmf` package, whose Python is given with --cnmf."""

import itertools
import json
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import anndata
import numpy as np
import scipy.sparse as sp

import gpunmf
from benchmarks.measure import matched_cosines, timed
from benchmarks.report import Report
from gpunmf import _backends
from gpunmf._backends import select
from gpunmf._operands.comm import Comm
from gpunmf._programs import genes
from gpunmf._programs.refit import refit

RANK, LEAST_CELLS = 8, 3


def _counts(report: Report, folder: Path) -> Any:
    if report.args.cnmf is None:
        raise SystemExit(
            "Install cnmf in an environment of its own, and give its Python with --cnmf."
        )
    X = report.labelled("pbmc3k")[0]
    adata = anndata.AnnData(sp.csr_matrix(X[:, (X > 0).sum(axis=0) >= LEAST_CELLS]))
    adata.write_h5ad(folder / "counts.h5ad")
    return adata


def _theirs(report: Report, folder: Path, ranks: list[int], restarts: int, seed: int) -> Any:
    job = {"name": f"run{seed}", "ranks": ranks, "kept": RANK, "restarts": restarts, "seed": seed}
    script = Path(__file__).with_name("cnmf_peer.py")
    subprocess.run(
        [report.args.cnmf, "-P", script, folder, json.dumps(job)], check=True, capture_output=True
    )
    with np.load(folder / f"run{seed}.npz") as file:
        return dict(file)


def _correlations(ours: Any, theirs: Any) -> Any:
    """Of rows, under the best matching."""
    return matched_cosines(*(F - F.mean(axis=1, keepdims=True) for F in (ours, theirs)))


def _from_their_components(X: Any, theirs: Any) -> dict[str, str]:
    found, scaled = genes.survey(select("cpu"), X, Comm()), X[:, theirs["genes"]]
    scaled = scaled.multiply(found.counts.variance[theirs["genes"]] ** -0.5).tocsr()
    usages = gpunmf.non_negative_factorization(scaled, H=theirs["components"], update_H=False)[0]
    with (ops := _backends.select("cpu")).session():
        ours = refit(ops, X, found, theirs["genes"], usages, Comm())
    pairs = {
        "usages": (ours.usages.T, theirs["usages"].T),
        "spectra": (ours.spectra, theirs["spectra"]),
        "scores": (ours.scores, theirs["scores"]),
    }
    return {name: f"{_correlations(*pair).min():.6f}" for name, pair in pairs.items()}


def programs_agreement(report: Report) -> None:
    """The genes, the refit and the programmes at rank 8, against cNMF's."""
    with tempfile.TemporaryDirectory() as name:
        adata, seeds, ours = _counts(report, Path(name)), range(1, 1 + report.args.seeds), []
        theirs = [_theirs(report, Path(name), [RANK], 20, seed) for seed in seeds]
    for seed in seeds:
        gpunmf.gene_programs(adata, RANK, n_init=20, random_state=seed, device=report.device)
        ours.append(adata.varm["nmf_scores"].T)
    same = adata.var["nmf_selected"].to_numpy()[theirs[0]["genes"]].mean()
    row = {"same genes": f"{same:.2%}", **_from_their_components(adata.X, theirs[0])}
    report.table("The least correlation, from the same consensus components", [row])
    scores = [run["scores"] for run in theirs]
    pairs = {
        "cNMF with cNMF": itertools.combinations(scores, 2),
        "gpunmf with cNMF": itertools.product(ours, scores),
        "gpunmf with gpunmf": itertools.combinations(ours, 2),
    }
    means = {name: np.mean([_correlations(*pair) for pair in each]) for name, each in pairs.items()}
    report.table(
        "Mean correlation of scores between seeds", [{n: f"{r:.4f}" for n, r in means.items()}]
    )


def programs_speed(report: Report) -> None:
    """The whole job: ranks 5 to 10, with 50 restarts each."""
    ranks = list(range(5, 11))
    with tempfile.TemporaryDirectory() as name:
        adata = _counts(report, Path(name))
        gpunmf.gene_programs(adata, RANK, n_init=5, device=report.device)  # loads the kernels

        def ours() -> float:
            return timed(gpunmf.gene_programs, adata, ranks, n_init=50, device=report.device)[1]

        before, theirs = ours(), float(_theirs(report, Path(name), ranks, 50, 1)["seconds"])
        seconds = (before + ours()) / 2
    report.table(
        "The whole job", [{"cNMF s": theirs, "gpunmf s": seconds, "speed-up": theirs / seconds}]
    )


BENCHMARKS = [programs_agreement, programs_speed]
