"""MPI ranks and mini-batches."""

import json
import math
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import sklearn.decomposition

import gpunmf
from benchmarks import data
from benchmarks.counting import CountingComm
from benchmarks.launch import mpiexec
from benchmarks.measure import error, iteration_seconds, steady, timed
from benchmarks.report import Report
from gpunmf.solvers import SANLS

MODEL = {
    "rows": 10**7,
    "columns": 10**5,
    "k": 50,
    "sketch": 1000,
    "flops": 5e10,
    "bandwidth": 1e10,
    "latency": 2e-6,
}
"""A dense float32 problem and an assumed cluster, for the cost model."""


def _on_a_rank(path: str, device: str) -> None:
    from mpi4py import MPI

    X = np.array(
        np.array_split(np.load(path, mmap_mode="r"), MPI.COMM_WORLD.size)[MPI.COMM_WORLD.rank]
    )
    found = {"seconds": iteration_seconds(gpunmf.NMF(32, device=device), gpunmf.Sharded(X), 10)}
    for name, solver in (("exact", "hals"), ("sketched", SANLS(row_size=78, column_size=78))):
        comms = [CountingComm(MPI.COMM_WORLD) for _ in range(2)]
        for iterations, comm in enumerate(comms, 1):
            gpunmf.NMF(
                32, solver=solver, init="random", tol=0, max_iter=iterations, device=device
            ).fit(gpunmf.Sharded(X[:2000], comm))
        found[name] = comms[1].sent - comms[0].sent
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))


def _modelled(ranks: int) -> dict[str, Any]:
    n, m, k, d = (MODEL[name] for name in ("rows", "columns", "k", "sketch"))

    def all_reduce(size: float) -> float:
        return 2 * math.log2(ranks) * MODEL["latency"] + 2 * size / MODEL["bandwidth"]

    sweeps = 2 * 4 * k * k  # four sweeps of one row
    exact = (
        (4 * n * m * k + sweeps * n) / ranks / MODEL["flops"],
        sweeps * m / MODEL["flops"],
        all_reduce(4 * m * k) + 2 * all_reduce(8 * k * k),
    )
    sketched = (2 * d * k + 2 * k * k) * (n + m) / ranks / MODEL["flops"], 2 * all_reduce(4 * d * k)
    row = {
        "ranks": ranks,
        "exact s": sum(exact),
        "of it, messages and the repeated H step": f"{sum(exact[1:]) / sum(exact):.2%}",
    }
    return row | {
        "DSANLS s": sum(sketched),
        "of it, messages": f"{sketched[1] / sum(sketched):.2%}",
    }


def mpi(report: Report) -> None:
    """Two ranks of one thread against one on fashion_mnist, bytes sent, and the cost model."""
    runs: dict[int, list[dict[str, float]]] = {1: [], 2: []}
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "X.npy", report.load("fashion_mnist"))
        for ranks in (1, 2) * 2:
            done = mpiexec(ranks, "-m", "benchmarks.scale_out", path, report.device)
            done.check_returncode()
            runs[ranks].append(json.loads(done.stdout))
    one, two = (min(run["seconds"] for run in runs[ranks]) for ranks in (1, 2))
    sent = {"exact bytes": runs[2][0]["exact"], "DSANLS bytes, d = 78": runs[2][0]["sketched"]}
    report.table(
        "An iteration", [{"one rank s": one, "two ranks s": two, "speed-up": one / two, **sent}]
    )
    report.table(
        f"A model, not a measurement: {MODEL}", [_modelled(ranks) for ranks in (16, 64, 256, 1000)]
    )


def minibatch(report: Report) -> None:
    """Time to the error of scikit-learn's default MiniBatchNMF, from the same start."""
    rows = []
    for name in ("fashion_mnist", "20news_5k"):
        X, k = report.load(name), data.CASES[name].k
        W, H = data.random_start(X, k, 0)

        def fit(
            kind: Any, X: Any = X, k: int = k, W: Any = W, H: Any = H, **options: Any
        ) -> tuple[float, float, int]:
            model = kind(k, init="custom", **options)
            found, seconds = timed(model.fit_transform, X, W=W.copy(), H=H.copy())
            return error(X, found, model.components_), seconds, model.n_iter_

        target, _, most = fit(sklearn.decomposition.MiniBatchNMF)
        row: dict[str, Any] = {"case": name, "error": target}
        contenders = {
            "scikit-learn": sklearn.decomposition.MiniBatchNMF,
            "gpunmf": partial(gpunmf.MiniBatchNMF, device=report.device),
        }
        for library, kind in contenders.items():
            candidates = range(most, 0, -1) if library == "scikit-learn" else range(1, 200)
            reached = ((n, fit(kind, max_iter=n)[0] <= 1.001 * target) for n in candidates)
            passes = (
                next((n + 1 for n, hit in reached if not hit), 1)
                if library == "scikit-learn"
                else next(n for n, hit in reached if hit)
            )
            row |= {
                f"{library} passes": passes,
                f"{library} s": steady(lambda kind=kind, n=passes: fit(kind, max_iter=n)[1]),
            }  # type: ignore[misc]
        rows.append(row | {"speed-up": row["scikit-learn s"] / row["gpunmf s"]})
    report.table("MiniBatchNMF", rows)


BENCHMARKS = [mpi, minibatch]

if __name__ == "__main__":
    _on_a_rank(*sys.argv[1:])
