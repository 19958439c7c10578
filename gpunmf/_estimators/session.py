"""One call of a public method: its backend, its MPI ranks, its input and its seed."""

import contextlib
import numbers
import os
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state

from gpunmf import _backends
from gpunmf._backends import foreign
from gpunmf._backends.memory import is_sparse, on_gpu, to_host
from gpunmf._backends.protocol import Backend
from gpunmf._backends.types import Array
from gpunmf._engine.checkpoint import DATA, Checkpoint
from gpunmf._engine.loop import Controls, progress_bar
from gpunmf._estimators.parameters import Rule, check
from gpunmf._operands.base import Operand, digest_of
from gpunmf._operands.comm import Comm, MpiComm, Sharded
from gpunmf._operands.containers import Data, Names, is_graph, names_of, unwrapped
from gpunmf._operands.inputs import clean, holds_integers
from gpunmf._warnings import warn
from gpunmf.solvers._base import Solver

MANY_ENTRIES = 500_000
_LOCAL = ("callback", "verbose", "device", "checkpoint_interval")
"""Parameters that do not change the result, and so may differ between ranks or on resuming."""


def _text(value: object) -> str:
    if isinstance(value, np.random.RandomState):
        return "a RandomState"
    if isinstance(value, Solver):
        return value._identity()
    if isinstance(value, numbers.Real):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    if isinstance(value, list) or hasattr(value, "shape"):
        return "an array with hash " + digest_of([np.asarray(to_host(value), float)])[:12]
    return repr(value)


@dataclass(frozen=True)
class Call:
    """A public function's or method's name and parameters. An estimator also notes X's columns."""

    name: str
    parameters: Mapping[str, Any]
    rules: Mapping[str, Rule]
    estimator: BaseEstimator | None = None

    def described(self) -> dict[str, str]:
        shared = {
            name: _text(value) for name, value in self.parameters.items() if name not in _LOCAL
        }
        return shared | {"the estimator": self.name}


@dataclass
class Session:
    """`matrix` is this rank's rows, cleaned, though a GPU is left to tidy a sparse one.

    Results go to `home`, the input's GPU, or else to the host, and `as_given` turns them into the
    input's kind of array. `began` is when the call did.
    """

    call: Call
    ops: Backend
    comm: Comm
    matrix: Any
    names: Names
    began: float
    home: Backend | None
    as_given: Callable[[Array], Array]

    @property
    def parameters(self) -> Mapping[str, Any]:
        return self.call.parameters

    def export(self, array: Array, scale: float = 1.0) -> Array:
        """A result as the input's kind of array."""
        array = array if scale == 1 else array * scale
        if is_sparse(array):
            return self._to_home(array) if self.home else to_host(array)
        if self.home is None:
            return self.as_given(np.ascontiguousarray(self.ops.to_host(array)))
        return self.as_given(self._to_home(array))

    def _to_home(self, matrix: Any) -> Any:
        ops = self.home
        assert ops is not None
        with ops.session():
            if is_sparse(matrix):
                return ops.native(ops.as_csr(matrix.tocsr()))
            return ops.asarray(matrix).copy(order="C")

    def seed(self) -> int:
        given = self.parameters["random_state"]
        seed = (
            given
            if isinstance(given, numbers.Integral)
            else check_random_state(given).randint(2**31)
        )
        return self.comm.first(int(seed))

    def checkpoint(self, seed: int, *data: Any) -> tuple[Checkpoint | None, int]:
        """The estimator's checkpoint for these operands, and the seed: its own, if it resumes."""
        path, interval = self.parameters["checkpoint"], self.parameters["checkpoint_interval"]
        if path is None:
            return None, seed

        def hashed(digest: Callable[[Operand], str]) -> str:
            mine = digest_of(
                digest(part) if isinstance(part, Operand) else _text(part) for part in data
            )
            return digest_of(self.comm.gather(mine))[:16]

        identity = {
            name: text
            for name, text in self.call.described().items()
            if name not in ("max_iter", "checkpoint", "normalize")
        }
        identity[DATA] = hashed(lambda X: X.digest())
        checkpoint = Checkpoint(
            path, interval, identity, self.comm, seed, lambda: hashed(lambda X: X.former_digest())
        )
        return checkpoint, checkpoint.seed

    @contextlib.contextmanager
    def controls(
        self,
        restarts: int,
        objective_unit: float,
        checkpoint: Checkpoint | None = None,
        max_iter: int = 0,
    ) -> Iterator[Controls]:
        given = self.parameters
        max_iter = max_iter or given["max_iter"]
        shown = bool(given["verbose"]) and self.comm.rank == 0
        with progress_bar(shown, restarts * max_iter, self.call.name) as bar:
            yield Controls(
                max_iter=max_iter,
                tol=given["tol"],
                bar=bar,
                callback=given.get("callback"),
                checkpoint=checkpoint,
                objective_unit=objective_unit,
                began=self.began,
            )


def _warn_of_float64(X: Data, matrix: Any) -> None:
    if holds_integers(X) and (matrix.nnz if is_sparse(matrix) else matrix.size) >= MANY_ENTRIES:
        warn(
            "X holds integers, so it is computed in float64, which most GPUs run many times more "
            "slowly. Pass X.astype(np.float32), or X.astype(np.float64) if that is what you want."
        )


def _check_features(estimator: Any, columns: list[Any], matrix: Any, reset: bool) -> None:
    """Note X's columns, or compare them with those of the fit, in scikit-learn's words."""
    texts, name = [isinstance(column, str) for column in columns], type(estimator).__name__
    if any(texts) and not all(texts):
        raise TypeError("Only some of X's column names are strings. Use X.rename(columns=str).")
    named, fitted = any(texts), getattr(estimator, "feature_names_in_", None)
    if reset:
        vars(estimator).pop("feature_names_in_", None)
        estimator.n_features_in_ = matrix.shape[1]
        if named:
            estimator.feature_names_in_ = np.array(columns, object)
    elif named and fitted is None:
        warn(f"X has feature names, but {name} was fitted without feature names")
    elif fitted is not None and not named:
        warn(f"X does not have valid feature names, but {name} was fitted with feature names")
    elif fitted is not None and columns != fitted.tolist():
        raise ValueError(_names_differ(columns, fitted.tolist()))
    if matrix.shape[1] != estimator.n_features_in_:
        raise ValueError(
            f"X has {matrix.shape[1]} features, but {name} is expecting "
            f"{estimator.n_features_in_} features as input."
        )


def _names_differ(given: list[str], fitted: list[str]) -> str:
    message = "The feature names should match those that were passed during fit.\n"
    differences = {
        "unseen at fit time": sorted(set(given) - set(fitted)),
        "seen at fit time, yet now missing": sorted(set(fitted) - set(given)),
    }
    for which, names in differences.items():
        if names:
            listed = names[:5] + ["..."] * (len(names) > 5)
            message += f"Feature names {which}:\n" + "".join(f"- {name}\n" for name in listed)
    if not any(differences.values()):
        message += "Feature names must be in the same order as they were in fit.\n"
    return message


@contextlib.contextmanager
def open_session(
    call: Call, X: Data, *, reset: bool = True, shards: bool = False, mpi_comm: Any = None
) -> Iterator[Session]:
    """Check the parameters and X, and hold the device. With `mpi_comm`, all ranks have all of X."""
    began, sharded = time.perf_counter(), isinstance(X, Sharded)
    if sharded and not shards:
        raise TypeError(f"{call.name} does not take Sharded data here. NMF and SymNMF do.")
    comm = MpiComm(X.comm if sharded else mpi_comm) if sharded or mpi_comm is not None else Comm()
    X = X.X_local if sharded else X
    with contextlib.closing(comm), comm.guard(), contextlib.ExitStack() as stack:
        with comm.agreeing():
            check(call.rules, call.parameters, call.name)
            given, names = X, names_of(X)
            X = unwrapped(X, "X")
            as_given = foreign.returner(X)
            X = foreign.adopted(X) if foreign.is_foreign(X) else X
            ops = _backends.select(call.parameters["device"], X, comm.share)
            home = None if not on_gpu(X) else _backends.select(None, X) if ops.on_host else ops
            stack.enter_context(ops.session())
            with ops.phase("validate"):
                matrix = clean(
                    to_host(X) if ops.on_host else X,
                    least_rows=0 if sharded else 1,
                    untidy=not ops.on_host,
                    on_disk=True,
                )
            if reset and not ops.on_host:
                _warn_of_float64(given, matrix)
            if call.estimator is not None:
                _check_features(
                    call.estimator, [] if is_graph(given) else names.columns or [], matrix, reset
                )
        if comm.size > 1:
            comm.require_same(call.described())
        yield Session(call, ops, comm, matrix, names, began, home, as_given)
