"""What an iteration asks of a GPU, counted while the real CuPy runs on the simulated one.

Each figure is the mean over iterations 4 to 7 from a random start.
Instructions are those that warps issue, in PTX and less moves. Sectors are the 32-byte
pieces of memory that loads and stores touch. Work inside cuBLAS is left out.
"""

import json
import re
import subprocess
import sys
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import gpunmf
from benchmarks.launch import ROOT
from benchmarks.report import Report

SHORT, LONG = 3, 7
SWEPT_RANKS = (4, 5, 8, 9, 16, 17, 32, 33, 64, 65, 96, 97, 100, 128)
"""Those on both sides of each change in how a row is divided, and two more."""
ROWS, DEGREE, POINTS = 128, 20, 4096
TOTALS = {
    "instructions": "instructions ",
    "sectors": "sectors ",
    "launches": "launch ",
    "library calls": r"cublas\w*[Gg]e[am]m|cusparse(SpM[MV]|Csr2cscEx2)$",
    "waits": r"cuda\w+Synchronize|cudaMemcpy$",
}
"""The simulated GPU's counters that add up to each column."""


def _cases() -> dict[str, tuple[Callable[..., Any], Any]]:
    rng = np.random.default_rng(0)
    W, H = rng.gamma(0.5, size=(2048, 32)), rng.gamma(0.5, size=(32, 256))
    dense = rng.poisson(W @ H).astype("f4")
    counts = sp.csr_array(rng.poisson(0.2 * rng.lognormal(size=1024), (1024, 1024)).astype("f4"))
    edges = sp.triu(sp.random_array((2048, 2048), density=0.01, rng=rng, dtype="f4"), 1).tocsr()
    return {
        "dense": (partial(gpunmf.NMF, 32), dense),
        "sparse": (partial(gpunmf.NMF, 20), counts),
        "kl": (partial(gpunmf.NMF, 20, beta_loss=1), counts),
        "dense-kl": (partial(gpunmf.NMF, 20, beta_loss=1), dense[:1024]),
        "restarts": (partial(gpunmf.NMF, 10, n_init=16), dense[:256, :96]),
        "graph": (partial(gpunmf.SymNMF, 32, affinity="adjacency"), edges + edges.T),
    }


def _an_iteration(calls: Counter[str], estimator: Callable[..., Any], X: Any) -> dict[str, float]:
    seen: list[Counter[str]] = []
    options = {"device": "cuda", "init": "random", "random_state": 0, "tol": 0, "max_iter": LONG}
    estimator(callback=lambda _: seen.append(calls.copy()), **options).fit(X)
    extra = seen[LONG - 1] - seen[SHORT - 1]
    return {
        column: sum(n for name, n in extra.items() if re.match(rule, name)) / (LONG - SHORT)
        for column, rule in TOTALS.items()
    }


def _busiest_warp(driver: Any, columns: int) -> int:
    """In the sparse products, at k = 20, of a matrix whose first row holds every column."""
    from gpunmf import _backends
    from gpunmf._backends.records import Guard

    ops = _backends.select("cuda")
    with ops.session():
        X = ops.as_csr(sp.vstack([np.ones((1, columns)), sp.eye_array(3, columns)], "csr", "f4"))
        W, H = (ops.asarray(np.ones((1, rows, 20), "f4")) for rows in X.shape)
        driver.busiest.clear()
        ops.sparse_product(X, H)
        ops.kl_product(X, W, H, Guard(1e-9, 0.0), True)
        ops.synchronize()
    return int(max(driver.busiest.values()))


def _issued(calls: Counter[str], kernel: str, launch: Callable[[], Any]) -> int:
    from gpunmf import _backends

    before = calls.copy()
    launch()
    _backends.select("cuda").synchronize()
    names = (name for name in calls if name.startswith("instructions ") and kernel in name)
    return sum(calls[name] - before[name] for name in names)


def _an_exact_row(calls: Counter[str]) -> dict[str, float]:
    """From 0, for mixtures of 8 components over 96 features."""
    from gpunmf import _backends
    from gpunmf._backends.records import ExactRule, RowSystem

    ops = _backends.select("cuda")
    rng = np.random.default_rng(0)
    planted = rng.gamma(0.5, size=(8, 96))
    X = rng.poisson(5 * rng.gamma(0.5, size=(ROWS, 8)) @ planted).astype("f4")
    H = ops.asarray(planted.T[None].copy())
    zeros = ops.asarray(np.zeros((1, ROWS, 8), "f4"))
    system = RowSystem(ops.gram(H), ops.wide_product(ops.asarray(X), H))
    counts = ops.as_csr(sp.csr_array(X))
    solves = {
        "exact_rows": partial(ops.exact_rows, zeros, system, ExactRule()),
        "newton_rows": partial(ops.newton_rows, counts, zeros, H, ops.column_sums(H), ExactRule()),
    }
    return {f"{name}, k = 8": _issued(calls, name, solve) / ROWS for name, solve in solves.items()}


def _a_row(calls: Counter[str]) -> dict[str, float]:
    """Warp instructions for a row; for the neighbours, thread instructions for a pair."""
    from gpunmf import _backends
    from gpunmf._backends.records import RowRule, Sweeps

    ops = _backends.select("cuda")
    rng = np.random.default_rng(0)
    found = {}
    for k in SWEPT_RANKS:
        F = ops.asarray(rng.random((1, ROWS, k), np.float32))
        one, three = (
            _issued(
                calls, "sweep", partial(ops.sweep, F, ops.gram(F), F, 0.0, Sweeps(np.array([n])))
            )
            for n in (1, 3)
        )
        found[f"sweep, k = {k}"] = (three - one) / 2 / ROWS
    for k, dtype in ((32, "float32"), (50, "float32"), (32, "float64")):
        links = sp.random_array((ROWS, ROWS), density=DEGREE / ROWS, rng=rng, dtype=dtype)
        colour = ops.as_csr(sp.hstack([0 * links, links], "csr"))
        E = ops.asarray(0.02 * rng.random((1, 2 * ROWS, k)), dtype)
        given = (ops.gram(E), colour, ops.asarray(np.zeros(ROWS), dtype), RowRule(0, 0.0))
        issued = _issued(calls, "bsum_unrolled", partial(ops.propose_rows, E, 0, *given))
        found[f"sBSUM, k = {k}, {dtype}"] = issued / ROWS
    found |= _an_exact_row(calls)
    for order, arrange in (("random", np.asarray), ("sorted", partial(np.sort, axis=0))):
        points = ops.asarray(arrange(rng.random((POINTS, 4), np.float32)))
        issued = _issued(calls, "nearest", partial(ops.neighbours, points, 12))
        found[f"a pair of {order} points"] = 32 * issued / POINTS**2
    return found


def _measure(what: str) -> dict[str, Any]:
    """In a process of its own, in which CuPy is not yet loaded."""
    from tests.cuda import host

    host.install(metered=what in ("work", "rows"))
    import cupy  # noqa: F401

    from tests.cuda.host import driver

    if what == "rows":
        return _a_row(driver.calls)
    cases = _cases()
    if what == "work":
        found: dict[str, Any] = {
            name: _an_iteration(driver.calls, *case) for name, case in cases.items()
        }
        return {
            "iteration": found,
            "busiest": {m: _busiest_warp(driver, m) for m in (2048, 270_000)},
        }
    estimator, X = cases.get(what) or (partial(gpunmf.SymNMF, 10), cases["dense"][1][:400, :16])
    estimator(device="cuda", random_state=0, tol=1e-2, max_iter=12).fit(X[:140, :140])
    return {"modules": driver.calls["cuModuleLoadData"]}


def measured(what: str) -> Any:
    """`what` is "work", "rows", or the case of a first fit: one of `_cases`, or "points"."""
    command = [sys.executable, "-W", "ignore", "-m", "benchmarks.gpu_work", what]
    return json.loads(subprocess.check_output(command, cwd=ROOT))


def gpu_work(report: Report) -> None:
    """Counts of an iteration's work on a GPU, which need none."""
    work = measured("work")
    report.table("An iteration", [{"case": name} | row for name, row in work["iteration"].items()])
    rows = [{"entries in one row": m, "instructions": n} for m, n in work["busiest"].items()]
    report.table("The busiest warp", rows)
    rows = [{"work": name, "instructions": n} for name, n in measured("rows").items()]
    report.table("A row", rows)
    firsts = ("dense", "sparse", "kl", "graph", "points")
    report.table("Modules that a first fit compiles", [{n: measured(n)["modules"] for n in firsts}])


BENCHMARKS = [gpu_work]

if __name__ == "__main__":
    print(json.dumps(_measure(sys.argv[1])))
