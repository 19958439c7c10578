"""An iteration of each loss: against scikit-learn's, and as sparse data grows."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import sklearn.decomposition

import gpunmf
from benchmarks import data, peers
from benchmarks.measure import iteration_seconds, steady
from benchmarks.report import Report

SHORT, LONG, ROUNDS = 5, 45, 5


def _iteration(model: Any, X: Any, start: Any) -> float:
    """The difference between two fits, so that neither library's set-up counts."""

    def seconds(iterations: int) -> float:
        model.set_params(max_iter=iterations)
        return steady(lambda: peers.fit_from(model, X, start)[2], budget=0.0)

    return (seconds(LONG) - seconds(SHORT)) / (LONG - SHORT)


def losses(report: Report) -> None:
    """An iteration for β in 0, 0.5, 1 and 1.5, against scikit-learn's."""
    rng, rows = np.random.default_rng(0), []
    spectra = rng.gamma(0.5, size=(600, 8)) @ rng.gamma(0.5, size=(8, 513))
    cases = {
        "600 × 513, k = 8": (spectra * rng.exponential(size=spectra.shape), 8),
        "1,200 × 400, k = 10": (
            rng.poisson(5 * rng.gamma(0.5, size=(1200, 10)) @ rng.gamma(0.5, size=(10, 400))) + 1.0,
            10,
        ),
        "cbcl, k = 49": (report.load("cbcl", "float64"), data.CASES["cbcl"].k),
    }
    for name, (given, k) in cases.items():
        for dtype in ("float32", "float64"):
            X, row = given.astype(dtype), {"case": name, "type": dtype}
            start = data.random_start(X, k, 0)
            for beta in (0, 0.5, 1, 1.5):
                models = (
                    sklearn.decomposition.NMF(k, solver="mu", beta_loss=beta, tol=0),
                    gpunmf.NMF(k, beta_loss=beta, tol=0, device=report.device),
                )
                time = partial(_iteration, X=X, start=start)
                theirs, ours = np.median([list(map(time, models)) for _ in range(ROUNDS)], axis=0)
                row[f"β = {beta}"] = f"{theirs / ours:.1f} ({1e3 * ours:.2f})"
            rows.append(row)
    report.table("Speed-up of an iteration, and gpunmf's milliseconds", rows)


def drawn_cells(report: Report, count: int) -> Any:
    """Rows of pbmc3k's counts, drawn with replacement."""
    case, folder = data.CASES["pbmc3k"], report.args.data
    X = data.stand_in(case) if folder is None else data.read("pbmc3k", folder)[0]
    return sp.csr_array(X)[np.random.default_rng(0).integers(X.shape[0], size=count)]


def sparse_kl(report: Report) -> None:
    """A Kullback-Leibler iteration on 30,000 and 300,000 cells, against a Frobenius one."""
    rows = []
    for count in (30_000, 300_000):
        X = drawn_cells(report, count)
        kl, frobenius = (
            iteration_seconds(gpunmf.NMF(20, beta_loss=beta, device=report.device), X, 6)
            for beta in (1, 2)
        )
        rows.append({"cells": count, "KL s": kl, "Frobenius s": frobenius, "ratio": kl / frobenius})
    report.table("An iteration at k = 20", rows)
    report.note(f"Ten times the cells cost {rows[1]['KL s'] / rows[0]['KL s']:.1f} times as much.")


BENCHMARKS = [losses, sparse_kl]
