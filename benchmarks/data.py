"""The data sets, their preparation, and generated stand-ins for people without them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.feature_extraction.text import TfidfTransformer


@dataclass(frozen=True)
class Case:
    """The rank to fit, and the outline from which a stand-in is generated."""

    k: int
    shape: tuple[int, int]
    density: float = 1.0


CASES = {
    "cbcl": Case(49, (2429, 361)),
    "coil20": Case(20, (1440, 1024)),
    "fashion_mnist": Case(32, (70000, 784)),
    "golub": Case(3, (38, 5000)),
    "indian_pines": Case(16, (21025, 200)),
    "orl32": Case(25, (400, 1024)),
    "pie": Case(68, (2856, 1024)),
    "samson": Case(3, (9025, 156)),
    "usps": Case(10, (9298, 256)),
    "20news_5k": Case(20, (18846, 5000), 0.014),
    "20news_w100": Case(8, (16242, 100), 0.04),
    "bbc": Case(10, (2225, 9635), 0.013),
    "imdb_5k": Case(20, (50000, 5000), 0.015),
    "la1": Case(12, (3204, 31472), 0.005),
    "pbmc3k": Case(20, (2700, 32738), 0.026),
    "reuters": Case(50, (8293, 18933), 0.0025),
    "tdt2": Case(30, (9394, 36771), 0.0035),
}


def stand_in(case: Case) -> Any:
    """Noisy low-rank data of the case's shape and density."""
    rng = np.random.default_rng(0)
    (n, m), rank = case.shape, 2 * case.k
    W = rng.gamma(0.3, size=(n, rank)).astype(np.float32)
    H = rng.gamma(0.3, size=(rank, m)).astype(np.float32)
    if case.density == 1:
        X = W @ H
        return X * rng.gamma(20, 0.05, X.shape).astype(np.float32)
    H *= 1 / np.arange(10, m + 10, dtype=np.float32)
    draws = int(case.density * n * m / rank)
    rows = [rng.choice(n, draws, p=w / w.sum()) for w in W.T.astype(float)]
    columns = [rng.choice(m, draws, p=h / h.sum()) for h in H.astype(float)]
    where = (np.concatenate(rows).astype(np.int32), np.concatenate(columns).astype(np.int32))
    return sp.csr_array((np.ones(draws * rank, np.float32), where), shape=(n, m))


def read(name: str, folder: Path) -> tuple[Any, Any]:
    """A data set as stored, with its labels or None."""
    with np.load(folder / f"{name}.npz") as file:
        if "X" in file:
            return file["X"], file.get("y")
    labels = folder / f"{name}.labels.npy"
    X = sp.csr_array(sp.load_npz(folder / f"{name}.npz"))
    return X, np.load(labels) if labels.exists() else None


def prepare(name: str, X: Any, dtype: str = "float32") -> Any:
    """Dense data over its maximum, log1p of gene counts, TF-IDF of text."""
    X = X.astype(dtype)
    if not sp.issparse(X):
        return np.ascontiguousarray(X / X.max())
    if name.startswith("graph_"):
        return X
    X = X.log1p() if name == "pbmc3k" else TfidfTransformer().fit_transform(X)
    X = sp.csr_array(X, dtype=dtype)
    X.sum_duplicates()
    return X


def load(name: str, folder: Path | None, dtype: str = "float32") -> Any:
    """The prepared data set, or its stand-in when there is no folder."""
    X = stand_in(CASES[name]) if folder is None else read(name, folder)[0]
    return prepare(name, X, dtype)


def random_start(X: Any, k: int, seed: int) -> tuple[Any, Any]:
    """|N(0, 1)| * sqrt(mean(X) / k) for both factors."""
    rng = np.random.default_rng(seed)
    scale = np.sqrt(X.mean() / k)
    W, H = (abs(rng.standard_normal(s)) * scale for s in ((X.shape[0], k), (k, X.shape[1])))
    return W.astype(X.dtype), H.astype(X.dtype)
