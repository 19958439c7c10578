"""How near the products with X come to the machine's limit, and where a CPU fit's time goes."""

import collections
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse as sp
from joblib import cpu_count

import gpunmf
from benchmarks import data, peers
from benchmarks.measure import timed
from benchmarks.report import Report
from gpunmf._backends.cpu.backend import Cpu
from gpunmf._operands.resident import Dense, Sparse, resident

ROUNDS, ITERATIONS, SIDE = 9, 20, 3000


def _shares_of_limit(X: Any, k: int) -> dict[str, Any]:
    """Each round measures the machine and then the products, so that drift affects both."""
    square = np.ones((SIDE, SIDE), np.float32)
    parts = np.ones((cpu_count(), 10**8 // cpu_count()), np.float32)
    entries, size = (X.nnz, 8 * X.nnz) if sp.issparse(X) else (X.size, X.nbytes)
    ops, (W, H), rounds = Cpu(), data.random_start(X, k, 0), []
    held, W, H = resident(ops, X), W[None], np.ascontiguousarray(H.T[None])
    repeats = max(2, 10**8 // (10 * entries))
    for _ in range(ROUNDS):
        flops = 2 * SIDE**3 / timed(np.matmul, square, square)[1]
        time.sleep(0.2)  # BLAS's threads spin for a moment
        with ops.session():
            times = [timed(held.times, H)[1] + timed(held.T.times, W)[1] for _ in range(repeats)]
        with ThreadPoolExecutor(len(parts)) as pool:
            bandwidth = parts.nbytes / timed(lambda: list(pool.map(np.max, parts)))[1]
        least = 2 * max(2 * entries * k / flops, (size + 4 * k * sum(X.shape)) / bandwidth)
        rounds.append((flops / 1e9, bandwidth / 1e9, least / np.median(times)))
    flops, bandwidth, share = np.median(rounds, axis=0).tolist()
    return {"GFLOP/s": flops, "GB/s": bandwidth, "products at": f"{share:.0%}"}


def _profile(X: Any, k: int) -> dict[str, float]:
    """Seconds of a fit by part. The pass over X has both products and the sweeps over W."""
    spent: dict[str, float] = collections.defaultdict(float)
    inside: list[str] = []

    def watched(owner: type, name: str, part: str) -> Any:
        operation = getattr(owner, name)

        def call(*args: Any) -> Any:
            inside.append(part)
            result, seconds = timed(operation, *args)
            spent[inside.pop()] += seconds
            if inside and part == "set-up":  # the first pass makes a sparse transpose
                spent[inside[0]] -= seconds
            elif inside:
                spent[part] -= seconds
            return result

        return mock.patch.object(owner, name, call)

    with (
        watched(Sparse if sp.issparse(X) else Dense, "sweep_through", "pass over X"),
        watched(Cpu, "sweep", "sweeps over H"),
        watched(Cpu, "survey", "set-up"),
        watched(Cpu, "transpose", "set-up"),
    ):
        model = gpunmf.NMF(k, tol=0, max_iter=ITERATIONS)
        total = peers.fit_from(model, X, data.random_start(X, k, 0))[2]
    return {**spent, "rest": total - sum(spent.values())}


def limit(report: Report) -> None:
    """The products' share of the machine's limit, and where the rest of a CPU fit goes."""
    rows = []
    for name in report.args.cases:
        X, k = report.load(name), data.CASES[name].k
        spent = min((_profile(X, k) for _ in range(3)), key=lambda found: sum(found.values()))
        total = sum(spent.values())
        row = {"case": name, **_shares_of_limit(X, k), "ms an iteration": 1e3 * total / ITERATIONS}
        parts = ("pass over X", "sweeps over H", "set-up", "rest")
        rows.append(row | {part: f"{spent[part] / total:.0%}" for part in parts})
    report.table(f"Share of the limit, and of a {ITERATIONS}-iteration fit", rows)


BENCHMARKS = [limit]
