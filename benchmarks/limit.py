"""How near the products with X come to the machine's limit, and where a CPU fit's time goes."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy.sparse as sp
from joblib import cpu_count

import gpunmf
from benchmarks import data, peers
from benchmarks.measure import timed
from benchmarks.report import Report

ROUNDS = 4
ITERATIONS = 20
SIDE = 3000


def _shares_of_limit(X: Any, k: int, seconds: float) -> dict[str, Any]:
    """The least time of an iteration's two products and one read of X, over its `seconds`."""
    square = np.ones((SIDE, SIDE), np.float32)
    parts = np.ones((cpu_count(), 10**8 // cpu_count()), np.float32)
    entries = X.nnz if sp.issparse(X) else X.size
    size = 8 * X.nnz if sp.issparse(X) else X.nbytes
    rounds = []
    for _ in range(ROUNDS):
        flops = 2 * SIDE**3 / timed(np.matmul, square, square)[1]
        time.sleep(0.2)  # BLAS's threads spin for a moment
        with ThreadPoolExecutor(len(parts)) as pool:
            rounds.append((flops, parts.nbytes / timed(lambda: list(pool.map(np.max, parts)))[1]))
    flops, bandwidth = np.max(rounds, axis=0).tolist()
    least = max(4 * entries * k / flops, (size + 8 * k * sum(X.shape)) / bandwidth)
    return {"GFLOP/s": flops / 1e9, "GB/s": bandwidth / 1e9, "limit": f"{least / seconds:.0%}"}


def _profile(X: Any, k: int) -> tuple[float, float]:
    """Seconds of a whole fit, and of its mean iteration after the first."""
    model = gpunmf.NMF(k, tol=0, max_iter=ITERATIONS)
    total = peers.fit_from(model, X, data.random_start(X, k, 0))[2]
    return total, float(np.diff(model.history_["seconds"][-ITERATIONS:]).mean())


def limit(report: Report) -> None:
    """An iteration against the machine's limit, and the share of a CPU fit that is outside them."""
    rows = []
    for name in report.args.cases:
        X, k = report.load(name), data.CASES[name].k
        total, iteration = min(_profile(X, k) for _ in range(3))
        rows.append(
            {
                "case": name,
                **_shares_of_limit(X, k, iteration),
                "ms an iteration": 1e3 * iteration,
                "outside the iterations": f"{1 - ITERATIONS * iteration / total:.0%}",
            }
        )
    report.table(f"Share of the limit, and of a {ITERATIONS}-iteration fit", rows)


BENCHMARKS = [limit]
