"""MPI ranks and mini-batches."""

import itertools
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
from benchmarks import data, peers
from benchmarks.launch import mpiexec
from benchmarks.measure import error, fewest, iteration_seconds, timed
from benchmarks.report import Report

MOST_SECONDS = 120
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
    """Two ranks of one thread against one on fashion_mnist, and the cost model."""
    runs: dict[int, list[dict[str, float]]] = {1: [], 2: []}
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "X.npy", report.load("fashion_mnist"))
        for ranks in (1, 2) * 2:
            done = mpiexec(ranks, "-m", "benchmarks.scale_out", path, report.device)
            done.check_returncode()
            runs[ranks].append(json.loads(done.stdout))
    one, two = (min(run["seconds"] for run in runs[ranks]) for ranks in (1, 2))
    report.table("An iteration", [{"one rank s": one, "two ranks s": two, "speed-up": one / two}])
    report.table(
        f"A model, not a measurement: {MODEL}", [_modelled(ranks) for ranks in (16, 64, 256, 1000)]
    )


def _minibatch_fit(X: Any, start: Any, model: Any, passes: int) -> tuple[float, float]:
    model.set_params(max_iter=passes)
    W, seconds = peers.fit_from(model, X, start)[::2] if start else timed(model.fit_transform, X)
    return error(X, W, model.components_), seconds


def _fewest_passes(fit: Any, target: float) -> int:
    def probe(passes: int) -> tuple[bool, float]:
        reached, seconds = fit(passes)
        return reached <= target, seconds

    if (passes := fewest(probe, 1, MOST_SECONDS)) is None:
        raise SystemExit(f"The error {target:.4g} was not reached in {MOST_SECONDS} s.")
    return passes


def minibatch(report: Report) -> None:
    """Time to the error of scikit-learn's default MiniBatchNMF."""
    rows = []
    for name, start in itertools.product(("fashion_mnist", "20news_5k"), ("default", "random")):
        X, k = report.load(name), data.CASES[name].k
        fit = partial(_minibatch_fit, X, data.random_start(X, k, 0) if start == "random" else None)
        theirs = sklearn.decomposition.MiniBatchNMF(k, random_state=0)
        target = 1.001 * fit(theirs, theirs.max_iter)[0]
        ours = gpunmf.MiniBatchNMF(k, random_state=0, device=report.device)
        counts = [_fewest_passes(partial(fit, m), target) for m in (theirs, ours)]
        row: dict[str, Any] = {"case": name, "start": start, "target error": target}
        for library, model, n in zip(
            ("scikit-learn", "gpunmf"), (theirs, ours), counts, strict=True
        ):
            row |= {f"{library} passes": n, f"{library} s": min(fit(model, n)[1] for _ in range(2))}
        rows.append(row | {"speed-up": row["scikit-learn s"] / row["gpunmf s"]})
    report.table("MiniBatchNMF", rows)


BENCHMARKS = [mpi, minibatch]

if __name__ == "__main__":
    _on_a_rank(*sys.argv[1:])
