"""Reading large text files, against pandas alone."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

import gpunmf
from benchmarks.measure import peak_bytes, timed
from benchmarks.report import Report


def _table(shape: tuple[int, int], counts: bool, path: Path) -> Callable[[], Any]:
    rng = np.random.default_rng(0)
    values = rng.poisson(rng.gamma(0.3, 100, shape)) if counts else rng.random(shape)
    pd.DataFrame(values).add_prefix("c").add_prefix("r", axis=0).to_csv(path)
    return lambda: pd.read_csv(path, index_col=0).to_numpy(float)


def _edges(path: Path) -> Callable[[], Any]:
    pairs = np.random.default_rng(0).integers(200_000, size=(2_000_000, 2))
    pd.DataFrame(pairs, columns=["source", "target"]).to_csv(path, index=False)

    def read() -> Any:
        codes, nodes = pd.factorize(pd.read_csv(path).to_numpy().ravel())
        ends = codes[0::2], codes[1::2]
        return sp.csr_array((np.ones(len(codes) // 2), ends), shape=(len(nodes), len(nodes)))

    return read


def reading(report: Report) -> None:
    """Three CSV files of about 80 MB, and 2 million edges, each to a matrix."""
    writers: dict[str, Callable[[Path], Callable[[], Any]]] = {
        "40,000 × 100 floats": partial(_table, (40_000, 100), False),
        "2,000 × 2,000 floats": partial(_table, (2000, 2000), False),
        "30,000 × 1,000 counts": partial(_table, (30_000, 1000), True),
        "2 million edges": _edges,
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, write in writers.items():
            path = Path(folder, "data.csv")
            theirs, ours = write(path), partial(gpunmf.read_matrix, path)
            times = np.median([(timed(theirs)[1], timed(ours)[1]) for _ in range(3)], axis=0)
            X = ours().X
            size = X.nbytes if isinstance(X, np.ndarray) else 12 * X.nnz
            rows.append(
                {
                    "file": name,
                    "MB": path.stat().st_size / 1e6,
                    "pandas s": times[0],
                    "gpunmf s": times[1],
                    "time over pandas'": times[1] / times[0],
                    "peak memory over the matrix's": peak_bytes(ours) / size,
                }
            )
    report.table("Reading", rows)


BENCHMARKS = [reading]
