"""This checkout against another, each in a process of its own, taking turns."""

import contextlib
import functools
import json
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import gpunmf
from benchmarks import data, peers
from benchmarks.launch import ROOT
from benchmarks.measure import geometric_mean, timed
from benchmarks.report import Report

SECONDS = 0.6
MOST_TURNS = 5
ITERATIONS = 15
_WORKER = """
import sys
sys.path.insert(0, sys.argv[1]); import gpunmf
sys.path[0] = sys.argv[2]; from benchmarks.earlier import serve; serve()
"""


@functools.lru_cache(1)
def _loaded(name: str, folder: str | None, dtype: str) -> Any:
    X = data.load(name, Path(folder) if folder else None, dtype)
    gpunmf.NMF(data.CASES[name].k, tol=0.1).fit(X)
    return X


def _fit(name: str, folder: str | None, dtype: str, seed: int, fixed: bool) -> tuple[float, float]:
    """Seconds and error: of the default call, or of a `fixed` number of iterations."""
    X = _loaded(name, folder, dtype)
    k = data.CASES[name].k
    if fixed:
        model = gpunmf.NMF(k, tol=0, max_iter=ITERATIONS)
        seconds = peers.fit_from(model, X, data.random_start(X, k, seed))[2]
    else:
        seconds = timed((model := gpunmf.NMF(k, random_state=seed)).fit, X)[1]
    return seconds, float(model.reconstruction_err_)


def serve() -> None:
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        print(json.dumps(_fit(*json.loads(line))), flush=True)


def _race(workers: list[Any], *request: Any) -> tuple[float, float]:
    """The median speed-up over the turns, and the ratio of the errors."""
    turns: list[Any] = []
    while sum(turn[0][0] for turn in turns) < SECONDS and len(turns) < MOST_TURNS:
        turns.append([])
        for worker in workers:
            print(json.dumps(request), file=worker.stdin, flush=True)
            turns[-1].append(json.loads(worker.stdout.readline()))
    theirs, ours = np.array(turns).transpose(1, 2, 0)
    return float(np.median(theirs[0] / ours[0])), ours[1, 0] / theirs[1, 0]


def against_earlier(report: Report) -> None:
    """A fit of 15 iterations, and the default call, against the checkout --earlier."""
    args = report.args
    rows = []
    if args.earlier is None:
        raise SystemExit("Give the other checkout's folder with --earlier.")
    folder = args.data and str(args.data)
    with contextlib.ExitStack() as stack:
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        workers = [
            stack.enter_context(
                subprocess.Popen([sys.executable, "-c", _WORKER, tree, ROOT], **pipes)
            )
            for tree in (args.earlier, ROOT)
        ]
        for name in args.cases:
            case = (name, folder, args.dtype)
            fixed, _ = _race(workers, *case, 0, True)
            default = [_race(workers, *case, seed, False) for seed in range(args.seeds)]
            gain, ratio = np.median(default, axis=0).tolist()
            gains = {f"{ITERATIONS} iterations": fixed, "default call": gain}
            rows.append({"case": name, **gains, "default call's error ratio": f"{ratio:.4f}"})
    means = {column: geometric_mean([row[column] for row in rows]) for column in gains}
    report.table("Speed-up over the earlier checkout", [*rows, {"case": "geometric mean", **means}])


BENCHMARKS = [against_earlier]
