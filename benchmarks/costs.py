"""Threads, memory and start-up, and how costs grow."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import gpunmf
from benchmarks import data, peers
from benchmarks.measure import iteration_seconds, least_seconds, peak_bytes, timed
from benchmarks.report import Report
from benchmarks.speed import to_equal_error
from benchmarks.targets import Race, Targets


def threads(report: Report) -> None:
    """Two threads against one, on fashion_mnist."""
    X, times = report.load("fashion_mnist"), {1: np.inf, 2: np.inf}
    for count in (1, 2) * 3:
        with threadpool_limits(count):
            times[count] = min(times[count], iteration_seconds(gpunmf.NMF(32), X, 8))
    report.table(
        "An iteration",
        [{"one thread s": times[1], "two threads s": times[2], "speed-up": times[1] / times[2]}],
    )


def memory(report: Report) -> None:
    """Peak host memory of the default call, beyond the input."""
    rows = []
    for name in ("fashion_mnist", "tdt2"):
        X, k = report.load(name), data.CASES[name].k
        peak = peak_bytes(partial(gpunmf.NMF(k, max_iter=15, device=report.device).fit, X))
        factors = 4 * k * sum(X.shape)
        size = 8 * X.nnz if sp.issparse(X) else X.nbytes
        beyond = (peak - size * sp.issparse(X)) / factors
        rows.append(
            {
                "case": name,
                "X MB": size / 1e6,
                "peak MB": peak / 1e6,
                "copies of the factors, less a sparse transpose": beyond,
            }
        )
    report.table("Memory", rows)


def growth(report: Report) -> None:
    """Ten times the rows, or ten times the nonzeros."""
    rng, rows = np.random.default_rng(0), []

    def sparse(n: int, density: float) -> Any:
        return sp.random_array((n, 5000), density=density, format="csr", dtype=np.float32, rng=rng)

    series: dict[str, tuple[Callable[[int], Any], dict[str, Any]]] = {
        "dense rows": (lambda times: rng.random((30_000 * times, 500), np.float32), {}),
        "sparse rows": (lambda times: sparse(30_000 * times, 0.005), {}),
        "nonzeros": (lambda times: sparse(30_000, 0.005 * times), {}),
        "nonzeros, missing_values=0": (
            lambda times: sparse(30_000, 0.003 * times),
            {"missing_values": 0},
        ),
    }
    for name, (make, options) in series.items():
        model, costs = gpunmf.NMF(20, device=report.device, **options), []
        for X in (make(1), make(10)):
            seconds = min(iteration_seconds(model, X, 6) for _ in range(2))
            costs.append((seconds, peak_bytes(partial(model.set_params(max_iter=3).fit, X))))
        rows.append(
            {
                "ten times the": name,
                "time": costs[1][0] / costs[0][0],
                "memory": costs[1][1] / costs[0][1],
            }
        )
    report.table("Growth of an iteration's cost", rows)


def _small_race(report: Report, X: Any) -> list[float]:
    """Milliseconds of each default call, the ratio of their errors, and the speed-up."""
    models = (
        peers.scikit_learn(5, "frobenius", random_state=0),
        gpunmf.NMF(5, random_state=0, device=report.device),
    )
    theirs, ours = np.min([[timed(model.fit, X)[1] for model in models] for _ in range(20)], axis=0)
    slow, quick = to_equal_error(Race("small", X, 5, "frobenius", 0), Targets(None), report.device)
    ratio = models[1].reconstruction_err_ / models[0].reconstruction_err_
    return [1e3 * theirs, 1e3 * ours, theirs / ours, ratio, slow.seconds / quick.seconds]


def small(report: Report) -> None:
    """100 × 50 at k = 5, where overhead rules."""
    kinds: dict[str, Callable[[Any], Any]] = {
        "uniform": lambda draw: draw((100, 50)),
        "rank 5 with noise": lambda draw: draw((100, 5)) @ draw((5, 50)) + 0.1 * draw((100, 50)),
    }
    rows = []
    for name, make in kinds.items():
        runs = [_small_race(report, make(np.random.default_rng(seed).random)) for seed in range(15)]
        theirs, ours, gain, ratio, equal = np.median(runs, axis=0).tolist()
        rows.append(
            {
                "data": name,
                "scikit-learn ms": theirs,
                "gpunmf ms": ours,
                "speed-up": gain,
                "at worst": min(run[2] for run in runs),
                "error ratio": f"{ratio:.4f}",
                "speed-up to equal error": equal,
            }
        )
    report.table("The default call on small matrices: medians of 15", rows)


_FIRST_FIT = """
import time, numpy as np, scipy.sparse as sp, numba, gpunmf
X = {}(np.random.default_rng(0).random((300, 200), np.float32))
model = gpunmf.NMF(8, tol=0.01)
began = time.perf_counter(); model.fit(X); print(time.perf_counter() - began)
"""


def start_up(report: Report) -> None:
    """Compiling at the first fit, loading in a later process, and the command line's help."""
    rows = []
    for name, form in (("dense", "np.asarray"), ("sparse", "sp.csr_array")):
        with tempfile.TemporaryDirectory() as cache:
            run = partial(
                subprocess.check_output,
                [sys.executable, "-c", _FIRST_FIT.format(form)],
                env=os.environ | {"NUMBA_CACHE_DIR": cache},
            )
            rows.append(
                {
                    "data": name,
                    "first fit ever s": float(run()),
                    "first in a later process s": min(float(run()) for _ in range(3)),
                }
            )
    report.table("Start-up, after the imports", rows)
    show_help = partial(subprocess.check_output, [sys.executable, "-m", "gpunmf", "--help"])
    report.note(f"gpunmf --help: {least_seconds(show_help):.2f} s")


_REPEATED_FITS = """
import sys, time, numpy as np, gpunmf
X = np.random.default_rng(0).random(({}, {}), np.float32)
model = gpunmf.NMF(16, init="random", tol=0, max_iter={}).fit(X)
print(flush=True); sys.stdin.readline()
began = time.perf_counter(); [model.fit(X) for _ in range(5)]; print(time.perf_counter() - began)
"""


def _slowest_of(count: int, program: str) -> float:
    """So many processes begin their fits at the same moment."""
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    processes: list[Any] = [
        subprocess.Popen([sys.executable, "-c", program], **pipes) for _ in range(count)
    ]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        print(file=process.stdin, flush=True)
    return max(float(process.communicate()[0]) for process in processes)


def shared_cores(report: Report) -> None:
    """Two processes that each use all the cores, against one alone."""
    rows = []
    for n, m, iterations in ((600, 200, 1000), (10_000, 800, 30)):
        program = _REPEATED_FITS.format(n, m, iterations)
        alone, together = (_slowest_of(count, program) for count in (1, 2))
        rows.append({"data": f"{n} × {m}", "alone s": alone, "slow-down": together / alone})
    report.table("Two fits at once", rows)


BENCHMARKS = [threads, shared_cores, memory, growth, small, start_up]
