"""One call of a public method: its backend, its MPI ranks, its input and its seed."""

import contextlib
import numbers
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from gpunmf import _backends
from gpunmf._backends.memory import is_sparse, on_gpu, to_host
from gpunmf._backends.protocol import Array, Backend
from gpunmf._engine.checkpoint import Checkpoint
from gpunmf._engine.loop import Controls, progress_bar
from gpunmf._operands.base import digest_of
from gpunmf._operands.inputs import clean
from gpunmf._operands.ranks import MpiRanks, Ranks, Sharded
from gpunmf._warnings import warn

_LOCAL = ("callback", "verbose", "device", "checkpoint_interval")
"""Parameters that do not change the result, and so may differ between ranks or on resuming."""


def _text(value: Any) -> str:
    if isinstance(value, np.random.RandomState):
        return "a RandomState"
    if isinstance(value, numbers.Real):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    if isinstance(value, list) or hasattr(value, "shape"):
        return "an array with hash " + digest_of([np.asarray(to_host(value), float)])[:12]
    return repr(value)


def _described(estimator: Any) -> dict[str, str]:
    found = {
        name: _text(value) for name, value in estimator.get_params().items() if name not in _LOCAL
    }
    return found | {"the estimator": type(estimator).__name__}


@dataclass
class Session:
    """`matrix` is this rank's rows, cleaned; `began` is when the call did."""

    estimator: Any
    ops: Backend
    ranks: Ranks
    matrix: Any
    began: float

    def export(self, array: Array, scale: float = 1.0) -> Any:
        """A result as the input's kind of array."""
        array = array if scale == 1 else array * scale
        if on_gpu(self.matrix):
            return self.to_gpu(array)
        return np.ascontiguousarray(self.ops.to_host(array))

    def to_gpu(self, matrix: Any) -> Any:
        """A dense or sparse result on the input's GPU."""
        ops = _backends.select(None, self.matrix)
        with ops.session():
            return (
                ops.native(ops.as_csr(matrix))
                if is_sparse(matrix)
                else ops.asarray(matrix).copy(order="C")
            )

    def seed(self) -> int:
        given = self.estimator.random_state
        seed = (
            given
            if isinstance(given, numbers.Integral)
            else check_random_state(given).randint(2**31)
        )
        return self.ranks.first(int(seed))

    def checkpoint(self, seed: int, *data: Any) -> tuple[Checkpoint | None, int]:
        """The estimator's checkpoint for these operands, and the seed: its own, if it resumes."""
        estimator = self.estimator
        if estimator.checkpoint is None:
            return None, seed
        mine = digest_of(
            _text(part) if not hasattr(part, "digest") else part.digest() for part in data
        )
        identity = {
            name: text
            for name, text in _described(estimator).items()
            if name not in ("max_iter", "checkpoint")
        }
        identity["the hash of the data"] = digest_of(self.ranks.gather(mine))[:16]
        checkpoint = Checkpoint(
            estimator.checkpoint, estimator.checkpoint_interval, identity, self.ranks, seed
        )
        return checkpoint, checkpoint.seed

    @contextlib.contextmanager
    def controls(
        self, restarts: int, objective_unit: float, checkpoint: Checkpoint | None = None
    ) -> Iterator[Controls]:
        model, shown = self.estimator, bool(self.estimator.verbose) and self.ranks.rank == 0
        with progress_bar(shown, restarts * model.max_iter, model._name) as bar:
            callback = getattr(model, "callback", None)
            yield Controls(
                model.max_iter, model.tol, bar, callback, checkpoint, objective_unit, self.began
            )


def _check_features(estimator: Any, X: Any, matrix: Any, reset: bool) -> None:
    """scikit-learn's check of the columns, with a warning that points at the caller."""
    columns = list(getattr(X, "columns", []))
    named = bool(columns) and all(isinstance(name, str) for name in columns)
    if reset or named == hasattr(estimator, "feature_names_in_"):
        validate_data(estimator, X if columns else matrix, reset=reset, skip_check_array=True)
        return
    name = type(estimator).__name__
    if named:
        warn(f"X has feature names, but {name} was fitted without feature names")
    else:
        warn(f"X does not have valid feature names, but {name} was fitted with feature names")
    if matrix.shape[1] != estimator.n_features_in_:
        raise ValueError(
            f"X has {matrix.shape[1]} features, but {name} is expecting "
            f"{estimator.n_features_in_} features as input."
        )


@contextlib.contextmanager
def open_session(
    estimator: Any, X: Any, *, reset: bool, shards: bool = False, comm: Any = None
) -> Iterator[Session]:
    """Validate the parameters and X, and hold the device. With `comm`, all ranks have all of X."""
    began, sharded = time.perf_counter(), isinstance(X, Sharded)
    if sharded and not shards:
        raise TypeError(f"{estimator._name} does not take Sharded data here. NMF and SymNMF do.")
    ranks = MpiRanks(X.comm if sharded else comm) if sharded or comm is not None else Ranks()
    X = X.X_local if sharded else X
    with contextlib.closing(ranks), ranks.guard(), contextlib.ExitStack() as stack:
        with ranks.agreeing():
            estimator._validate_params()
            ops = _backends.select(estimator.device, X, ranks.share)
            stack.enter_context(ops.session())
            with ops.phase("validate"):
                matrix = clean(X, least_rows=0 if sharded else 1)
            _check_features(estimator, X, matrix, reset)
        if ranks.size > 1:
            ranks.require_same(_described(estimator))
        yield Session(estimator, ops, ranks, matrix, began)
