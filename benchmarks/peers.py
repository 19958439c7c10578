"""Other libraries behind one call: (X, k, start, seed, iterations) -> (W, H, seconds).

Converting X to a peer's format, and starting R, are left out of the peer's time.
"""

import contextlib
import ctypes
import importlib.util
import io
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse as sp
import sklearn.decomposition
from joblib import cpu_count

from benchmarks.measure import timed

Fit = tuple[Any, Any, float]


@dataclass(frozen=True)
class Peer:
    library: str
    solver: str
    fit: Callable[[Any, int, tuple[Any, Any], int, int], Fit]
    least_iterations: int = 2


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Drop what Python or compiled code prints."""
    sys.stdout.flush()
    saved = {stream: os.dup(stream) for stream in (1, 2)}
    with open(os.devnull, "w") as sink, contextlib.redirect_stdout(io.StringIO()):
        for stream in saved:
            os.dup2(sink.fileno(), stream)
        try:
            yield
        finally:
            ctypes.CDLL(None).fflush(None)
            for stream, copy in saved.items():
                os.dup2(copy, stream)
                os.close(copy)


def scikit_learn(k: int, loss: str, **options: Any) -> Any:
    """scikit-learn's NMF with its default solver for the loss."""
    solver = "cd" if loss == "frobenius" else "mu"
    return sklearn.decomposition.NMF(k, solver=solver, beta_loss=loss, **options)


def fit_from(model: Any, X: Any, start: tuple[Any, Any]) -> Fit:
    """Time a whole public fit of a scikit-learn style model from a start."""
    model.set_params(init="custom")
    W, seconds = timed(model.fit_transform, X, W=start[0].copy(), H=start[1].copy())
    return W, model.components_, seconds


def for_planc(X: Any) -> Any:
    return sp.csc_matrix(X, dtype=float) if sp.issparse(X) else np.asfortranarray(X, float)


def planc() -> Any:
    """PLANC with its private BLAS on one thread, which is faster under its OpenMP loops."""
    with mock.patch.dict(os.environ, OPENBLAS_NUM_THREADS="1"):
        return importlib.import_module("pyplanc")


def _planc(solver: str, X: Any, k: int, start: tuple[Any, Any], seed: int, n: int) -> Fit:
    W, H = for_planc(start[0]), for_planc(start[1].T)
    with silenced():
        out, seconds = timed(planc().nmf, for_planc(X), k, n, solver, cpu_count(), Winit=W, Hinit=H)
    return np.array(out.W), np.array(out.H).T, seconds


def _nmf_torch(solver: str, loss: str, X: Any, k: int, start: Any, seed: int, n: int) -> Fit:
    import nmf

    precision = "float" if X.dtype == np.float32 else "double"
    options = {"algo": solver, "beta_loss": loss, "fp_precision": precision, "tol": 0.0}
    with silenced():
        (W, H, _), seconds = timed(
            nmf.run_nmf, X, k, init="random", random_state=seed, batch_max_iter=n, **options
        )
    return W, H, seconds


def _rcppml(X: Any, k: int, start: Any, seed: int, n: int) -> Fit:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if sp.issparse(X):
            X = for_planc(X)
            X.indices.astype(np.int32).tofile(folder / "i")
            X.indptr.astype(np.int32).tofile(folder / "p")
        (X.data if sp.issparse(X) else X.T).astype(float).tofile(folder / "x")
        script = Path(__file__).with_name("rcppml.R")
        command = ["Rscript", str(script), *map(str, (*X.shape, k, n, seed, cpu_count()))]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        seconds, W, H = np.split(np.fromfile(folder / "out"), [1, 1 + X.shape[0] * k])
    return W.reshape(k, -1).T, H.reshape(-1, k).T, float(seconds[0])


def installed() -> dict[str, bool]:
    """Which optional peers this machine has."""
    check = ["Rscript", "-e", "library(RcppML)"]
    has_r = shutil.which("Rscript") is not None
    return {
        "PLANC": importlib.util.find_spec("pyplanc") is not None,
        "RcppML": has_r and subprocess.run(check, capture_output=True).returncode == 0,
        "nmf-torch": importlib.util.find_spec("nmf") is not None,
    }


def peers(sparse: bool, loss: str) -> list[Peer]:
    """Every solver of the optional peers that takes this kind of problem."""
    found = []
    if loss == "frobenius":
        found += [Peer("PLANC", s, partial(_planc, s)) for s in ("hals", "anlsbpp", "admm")]
        found.append(Peer("RcppML", "als", _rcppml))
    if not sparse:
        solvers = ("halsvar", "hals", "bpp") if loss == "frobenius" else ("mu",)
        found += [Peer("nmf-torch", s, partial(_nmf_torch, s, loss), 10) for s in solvers]
    return found
