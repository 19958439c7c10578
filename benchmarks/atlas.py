"""Gene programmes and streamed NMF on an h5ad file of cells drawn from pbmc3k.

Each job has a process of its own, so that its peak memory is its own.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import anndata
import h5py
import numpy as np
import scipy.sparse as sp

import gpunmf
from benchmarks.launch import ROOT
from benchmarks.measure import timed
from benchmarks.report import Report

RANK, RESTARTS, ITERATIONS = 20, 10, 3
BLOCK_CELLS = 20_000


def _write(path: Path, source: Any, cells: int) -> None:
    """As uncompressed CSR in float32, a block at a time."""
    anndata.AnnData(shape=(cells, source.shape[1])).write_h5ad(path)
    drawn = np.random.default_rng(0).integers(source.shape[0], size=cells)
    ends = np.r_[0, np.cumsum(np.diff(source.indptr)[drawn], dtype=np.int64)]
    with h5py.File(path, "a") as file:
        group = file.create_group("X")
        group.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0"})
        group.attrs["shape"], group["indptr"] = (cells, source.shape[1]), ends
        data = group.create_dataset("data", (ends[-1],), np.float32)
        indices = group.create_dataset("indices", (ends[-1],), np.int32)
        for low in range(0, cells, BLOCK_CELLS):
            block = source[drawn[low : low + BLOCK_CELLS]]
            entries = slice(ends[low], ends[low] + block.nnz)
            data[entries], indices[entries] = block.data, block.indices


def _peak_bytes() -> int:
    """Linux's count for this program alone; `getrusage` would include its parent's."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _job(name: str, path: str, device: str) -> dict[str, float]:
    adata = anndata.read_h5ad(path, backed=None if name == "in memory" else "r")
    if name == "programs":
        seconds = timed(gpunmf.gene_programs, adata, RANK, n_init=RESTARTS, device=device)[1]
        return {"seconds": seconds, "peak": _peak_bytes()}
    model = gpunmf.NMF(RANK, init="random", random_state=0, tol=0, max_iter=ITERATIONS)
    seconds = timed(model.set_params(device=device).fit, adata)[1]
    return {"seconds": seconds, "peak": _peak_bytes(), "error": model.reconstruction_err_}


def atlas(report: Report) -> None:
    """Time and peak memory on 100,000 and on a million cells, which take 7 GB of disk."""
    source, rows = sp.csr_array(report.labelled("pbmc3k")[0], dtype=np.float32), []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "atlas.h5ad")

        def run(name: str) -> Any:
            command = [sys.executable, "-W", "ignore", "-m", "benchmarks.atlas"]
            command += [name, str(path), report.device]
            return json.loads(subprocess.check_output(command, cwd=ROOT))

        for cells in (100_000, 1_000_000):
            _write(path, source, cells)
            programs, streamed = run("programs"), run("streamed")
            rows.append(
                {
                    "cells": f"{cells:,}",
                    "file, GB": path.stat().st_size / 1e9,
                    "gene_programs, s": programs["seconds"],
                    "its peak, GB": programs["peak"] / 1e9,
                    "streamed NMF, s": streamed["seconds"],
                    "its own peak, GB": streamed["peak"] / 1e9,
                }
            )
            if len(rows) == 1:
                ratio = streamed["error"] / run("in memory")["error"]
                report.note(f"The streamed fit's error is {ratio:.7f} times the in-memory one's.")
    report.table(f"k = {RANK}: {RESTARTS} restarts, and {ITERATIONS} streamed iterations", rows)


BENCHMARKS = [atlas]

if __name__ == "__main__":
    print(json.dumps(_job(*sys.argv[1:])))
