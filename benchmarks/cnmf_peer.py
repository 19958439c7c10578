"""Runs the `cnmf` package, in an environment of its own: ``python cnmf_peer.py FOLDER JOB``.

FOLDER holds counts.h5ad, and gets JOB's results at the rank that is kept as `<name>.npz`.
"""

import json
import multiprocessing
import os
import sys
import time
from pathlib import Path
from typing import Any


def _factorize(folder: Path, name: str, worker: int, workers: int) -> None:
    import cnmf
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        cnmf.cNMF(str(folder), name).factorize(worker, workers)


def run(folder: Path, job: dict[str, Any]) -> None:
    import cnmf
    import numpy as np

    name, ranks, workers = job["name"], job["ranks"], len(os.sched_getaffinity(0))
    began, model = time.perf_counter(), cnmf.cNMF(str(folder), name)
    model.prepare(str(folder / "counts.h5ad"), ranks, job["restarts"], seed=job["seed"])
    with multiprocessing.get_context("fork").Pool(workers) as pool:
        pool.starmap(_factorize, [(folder, name, worker, workers) for worker in range(workers)])
    model.combine()
    if len(ranks) > 1:
        model.k_selection_plot(close_fig=True)
    model.consensus(k := job["kept"], 0.5, show_clustering=False)
    seconds = time.perf_counter() - began
    usages, scores, spectra, _ = model.load_results(k, 0.5)
    merged = cnmf.load_df_from_npz(model.paths["consensus_spectra"] % (k, "0_5"))
    np.savez(
        folder / f"{name}.npz",
        seconds=seconds,
        usages=usages,
        scores=scores.T,
        spectra=spectra.T,
        components=merged,
        genes=np.array(merged.columns, int),
    )


if __name__ == "__main__":
    run(Path(sys.argv[1]), json.loads(sys.argv[2]))
