"""The bytes that an MPI rank sends, for the exact solver and for DSANLS with its defaults."""

import json
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import gpunmf
from benchmarks import data
from benchmarks.launch import mpiexec
from benchmarks.report import Report

NEAR, EXACT_ITERATIONS, MOST_ITERATIONS = 1.02, 40, 400


def _on_a_rank(name: str, folder: str | None = None) -> None:
    from mpi4py import MPI

    from benchmarks.counting import CountingComm

    X, world = data.load(name, Path(folder) if folder else None), MPI.COMM_WORLD
    mine = X[world.rank :: world.size].copy()

    def fit(solver: str, iterations: int, target: float) -> Any:
        """The iteration, the objective and the bytes so far, at each measurement."""
        comm, seen = CountingComm(world), []

        def note(step: dict[str, Any]) -> bool:
            seen.append((step["iteration"], step["objective"], comm.sent))
            return bool(step["objective"] <= target)

        model = gpunmf.NMF(data.CASES[name].k, solver=solver, init="random", random_state=0)
        model.set_params(callback=note, tol=0, max_iter=iterations)
        model.fit(gpunmf.Sharded(mine, comm))
        return np.array(seen)

    exact = fit("hals", EXACT_ITERATIONS, 0.0)
    target, row = NEAR**2 * exact[-1, 1], dict[str, Any](case=name)
    with warnings.catch_warnings(record=True, action="always") as caught:
        sketched = fit("sanls", MOST_ITERATIONS, target)
    for solver, steps in (("exact", exact), ("DSANLS", sketched)):
        (iterations, _, sent), hits = steps[-1], steps[steps[:, 1] <= target]
        row[f"{solver}, kB an iteration"] = sent / iterations / 1e3
        row[f"{solver}, kB to the target"] = hits[0, 2] / 1e3 if len(hits) else None
    if world.rank == 0:
        print(json.dumps(row | {"warns": "yes" if caught else "no"}))


def traffic(report: Report) -> None:
    """Bytes that each of two ranks sends, to come within 2% of the exact solver's error."""
    rows = []
    for name in ("fashion_mnist", "tdt2", "pbmc3k"):
        done = mpiexec(2, "-m", "benchmarks.traffic", name, *filter(None, [report.args.data]))
        done.check_returncode()
        rows.append(json.loads(done.stdout))
    report.table("Array bytes that a rank sends", rows)


BENCHMARKS = [traffic]

if __name__ == "__main__":
    _on_a_rank(*sys.argv[1:])
