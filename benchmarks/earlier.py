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
from benchmarks.measure import error, geometric_mean, timed
from benchmarks.report import Report
from benchmarks.speed import iterations_to
from benchmarks.targets import Targets

SECONDS, MOST_TURNS = 1.5, 7
_WORKER = """
import sys
sys.path.insert(0, sys.argv[1]); import gpunmf
sys.path[0] = sys.argv[2]; from benchmarks.earlier import serve; serve()
"""


@functools.lru_cache(1)
def _loaded(name: str, folder: str | None) -> Any:
    X = data.load(name, Path(folder) if folder else None)
    gpunmf.NMF(data.CASES[name].k, max_iter=2).fit(X)
    return X


@functools.cache
def _iterations(name: str, folder: str | None, seed: int, target: float) -> int:
    X, k = _loaded(name, folder), data.CASES[name].k
    return iterations_to(X, k, data.random_start(X, k, seed), target, "frobenius", "cpu") or 0


def _fit(name: str, folder: str | None, seed: int, target: float | None) -> tuple[float, float]:
    """Seconds and error: of the default call, or of a fit to the target."""
    X, k = _loaded(name, folder), data.CASES[name].k
    if target is None:
        W, seconds = timed((model := gpunmf.NMF(k, random_state=seed)).fit_transform, X)
        return seconds, error(X, W, model.components_)
    if not (count := _iterations(name, folder, seed, target)):
        return np.inf, np.inf
    model = gpunmf.NMF(k, tol=0, max_iter=count)
    return peers.fit_from(model, X, data.random_start(X, k, seed))[2], target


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
    """Time to equal error, and the default call, against the checkout --earlier."""
    args, rows = report.args, []
    if args.earlier is None:
        raise SystemExit("Give the other checkout's folder with --earlier.")
    targets, folder = Targets(args.counts), args.data and str(args.data)
    with contextlib.ExitStack() as stack:
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        workers = [
            stack.enter_context(
                subprocess.Popen([sys.executable, "-c", _WORKER, tree, ROOT], **pipes)
            )
            for tree in (args.earlier, ROOT)
        ]
        for name in args.cases:
            X, k, equal, default = report.load(name), data.CASES[name].k, [], []
            for seed in range(args.seeds):
                key = name if folder else f"stand-in {name}"
                target = targets.scikit_learn(key, X, k, "frobenius", seed)["target"]
                equal.append(_race(workers, name, folder, seed, target)[0])
                default.append(_race(workers, name, folder, seed, None))
            gain, ratio = np.nanmedian(default, axis=0).tolist()
            gains = {"to equal error": float(np.nanmedian(equal)), "default call": gain}
            rows.append({"case": name, **gains, "default call's error ratio": f"{ratio:.4f}"})
    means = {column: geometric_mean([row[column] for row in rows]) for column in gains}
    report.table("Speed-up over the earlier checkout", [*rows, {"case": "geometric mean", **means}])


BENCHMARKS = [against_earlier]
