"""Restarts on one compression, against restarts on X itself."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment

import gpunmf
from benchmarks.losses import drawn_cells
from benchmarks.measure import timed
from benchmarks.report import Report
from gpunmf._backends import select
from gpunmf._fit.context import open_context
from gpunmf._fit.many_restarts import open_study, run_restarts_at
from gpunmf._fit.options import ConsensusOptions
from gpunmf._operands.comm import Comm
from gpunmf._programs import genes

CELLS = 30_000
GENES = 2000
RANK = 20
RESTARTS = 16
SETS = {"pbmc3k": 8, "kang": 6, "cellbench": 6}
FOUND = 0.9
"""The cosine from which a planted programme counts as found."""


def prepared(counts: Any) -> Any:
    """The overdispersed genes over their standard deviations, as `gene_programs` factors them."""
    counts = genes.as_counts(counts)
    found = genes.survey(select("cpu"), counts, Comm())
    kept = genes.overdispersed(found, GENES)
    scaled = counts[:, kept] @ sp.diags_array(found.counts.variance[kept] ** -0.5)
    return sp.csr_array(scaled, dtype=np.float32)


def _cosines(A: Any, B: Any) -> Any:
    A, B = (F / np.linalg.norm(F, axis=1, keepdims=True) for F in (A, B))
    return A @ B.T


def _agreement(A: Any, B: Any) -> float:
    cosines = _cosines(A, B)
    return float(cosines[linear_sum_assignment(cosines, maximize=True)].mean())


def _consensus(report: Report, k: int, seed: int, compress: bool, **options: Any) -> Any:
    options = {"n_init": RESTARTS, "device": report.device} | options
    return gpunmf.ConsensusNMF(k, random_state=seed, compress=compress, **options)


def compression_speed(report: Report) -> None:
    """A consensus of 16 restarts at k = 20, on 30,000 prepared cells."""
    X = prepared(drawn_cells(report, CELLS))
    square = (X.data.astype(float) ** 2).sum()
    rows = []
    for compress in (True, False):
        _consensus(report, RANK, 0, compress, n_init=3, tol=0.1, density_threshold=2).fit(X)
    for seed in range(report.args.seeds):
        fast, exact = (_consensus(report, RANK, seed, compress) for compress in (True, False))
        seconds = [timed(model.fit, X)[1] for model in (fast, exact)]
        merged = [square - model.reconstruction_err_**2 for model in (fast, exact)]
        best = [square - 2 * model.history_["objective"][-1] for model in (fast, exact)]
        rows.append(
            {
                "seed": seed,
                "compressed s": seconds[0],
                "exact s": seconds[1],
                "speed-up": seconds[1] / seconds[0],
                "explained, over exact": f"{merged[0] / merged[1]:.4f}",
                "by the best restart": f"{best[0] / best[1]:.4f}",
            }
        )
    report.table("With and without the compression", rows)


def _with_a_rare_type(seed: int) -> tuple[Any, Any]:
    """24,000 cells of nine types and, for one in 400, a tenth; and the genes that mark that."""
    rng = np.random.default_rng(seed)
    cells, width, types, markers = 24_000, 1000, 10, 30
    programs = np.tile(rng.gamma(0.5, size=width), (types, 1))
    for j, program in enumerate(programs):
        program[markers * j : markers * (j + 1)] = rng.gamma(4, size=markers)
    kinds = np.where(np.arange(cells) % 400, rng.integers(types - 1, size=cells), types - 1)
    depths = rng.lognormal(np.log(0.25), 0.4, (cells, 1))
    counts = rng.poisson(depths * programs[kinds]).astype(np.float32)
    deviations = np.maximum(counts.std(axis=0), 1e-3)
    return sp.csr_array(counts / deviations), programs[-1:] / deviations


def rare_type(report: Report) -> None:
    """How many restarts find a type of one cell in 400, with and without the compression."""
    rows = []
    for seed in range(report.args.seeds):
        X, rare = _with_a_rare_type(seed)
        row: dict[str, Any] = {"seed": seed}
        for name, compress in (("compressed", True), ("exact", False)):
            options = ConsensusOptions(
                caller="rare_type",
                n_init=RESTARTS,
                max_iter=500,
                random_state=seed,
                compress=compress,
            )
            with open_context(options, X) as context:
                restarts = run_restarts_at(open_study(context, [10]), [10])[10]
            row[name] = sum(bool(_cosines(rare, r.components).max() > FOUND) for r in restarts)
        rows.append(row)
    report.table(f"Restarts that find it, of {RESTARTS}", rows)


def compression_agreement(report: Report) -> None:
    """The programmes of three real sets: compressed against exact, and exact against exact."""
    rows = []
    seeds = range(max(2, report.args.seeds))
    for name, k in SETS.items():
        X = prepared(report.labelled(name)[0])
        fast, exact = (
            [_consensus(report, k, seed, compress, n_init=50).fit(X).components_ for seed in seeds]
            for compress in (True, False)
        )
        pairs = [(a, b) for a in seeds for b in seeds if a != b]
        means = {
            "compressed with exact": [_agreement(fast[a], exact[b]) for a, b in pairs],
            "exact with exact": [_agreement(exact[a], exact[b]) for a, b in pairs],
        }
        rows.append({"set": name, "k": k} | {key: f"{np.mean(v):.4f}" for key, v in means.items()})
    report.table("Mean cosine of matched programmes, between different seeds", rows)


BENCHMARKS = [compression_speed, rare_type, compression_agreement]
