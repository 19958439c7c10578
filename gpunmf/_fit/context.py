"""What one public call works with: its options, its input, its device and its MPI processes."""

import contextlib
import numbers
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
from sklearn.utils import check_random_state

from gpunmf import _backends
from gpunmf._backends import foreign
from gpunmf._backends.memory import is_sparse, on_gpu, to_host
from gpunmf._backends.protocol import Backend
from gpunmf._backends.types import Array
from gpunmf._engine.checkpoint import DATA, AnotherFitError, Checkpoint
from gpunmf._engine.loop import Controls, progress_bar
from gpunmf._fit.columns import Columns
from gpunmf._fit.options import Options, as_text
from gpunmf._operands.base import Operand, digest_of
from gpunmf._operands.comm import Comm, Sharded
from gpunmf._operands.containers import Data, Names, is_graph, names_of, unwrapped
from gpunmf._operands.copies import Copies, find_copies
from gpunmf._operands.inputs import clean, holds_integers
from gpunmf._warnings import warn

MANY_ENTRIES = 500_000
_MAY_CHANGE_ON_RESUMING = ("max_iter", "checkpoint", "normalize", "prune")

Kind = TypeVar("Kind", bound=Options)
Value = TypeVar("Value")
Kind_co = TypeVar("Kind_co", bound=Options, covariant=True)


@dataclass(frozen=True)
class Context(Generic[Kind_co]):
    options: Kind_co
    ops: Backend
    comm: Comm
    matrix: Any
    """This rank's rows, cleaned, though a GPU is left to tidy a sparse matrix."""
    names: Names
    columns: Columns
    is_graph: bool
    began: float
    home: Backend | None
    """The input's GPU, to which results go; None for the host."""
    as_given: Callable[[Array], Array]
    """Turns a result into the input's kind of array."""
    merges_copies: bool = True

    def copies(self) -> Copies | None:
        """Among X's rows, for a graph of neighbours."""
        return find_copies(self.matrix) if self.merges_copies else None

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

    def draw_seed(self) -> int:
        """The same on all ranks."""
        seed = self.options.random_state
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31)
        return self.comm.first(int(seed))

    def open_checkpoint(self, *data: Any) -> tuple[Checkpoint | None, int]:
        """The checkpoint for these operands, if any, and the seed: its own, if it resumes."""
        options = self.options
        seed = self.draw_seed()
        if options.checkpoint is None:
            return None, seed

        def hashed(digest: Callable[[Operand], str]) -> str:
            parts = (digest(part) if isinstance(part, Operand) else as_text(part) for part in data)
            return digest_of(self.comm.gather(digest_of(parts)))[:16]

        described = options.described().items()
        identity = {name: text for name, text in described if name not in _MAY_CHANGE_ON_RESUMING}
        shapes = self.comm.gather(self.matrix.shape)
        identity["the shape of X"] = str((sum(rows for rows, _ in shapes), shapes[0][1]))
        identity[DATA] = hashed(lambda X: X.digest())
        checkpoint = Checkpoint(
            options.checkpoint,
            options.checkpoint_interval,
            identity,
            self.comm,
            seed,
            former_hash=lambda: hashed(lambda X: X.former_digest()),
        )
        return checkpoint, checkpoint.seed

    @contextlib.contextmanager
    def controls(
        self,
        restarts: int,
        objective_unit: float,
        checkpoint: Checkpoint | None = None,
        limits: Controls | None = None,
    ) -> Iterator[Controls]:
        """For the loop that the user watches. `limits` replace the options' own."""
        options = self.options
        limits = limits or Controls(options.max_iter, options.tol)
        shown = bool(options.verbose) and self.comm.rank == 0
        with progress_bar(shown, restarts * limits.max_iter, options.caller) as bar:
            yield replace(
                limits,
                bar=bar,
                callback=options.callback,
                checkpoint=checkpoint,
                objective_unit=objective_unit,
                began=self.began,
            )


def resuming_any_graph(fit: Callable[[Context[Kind]], Value], context: Context[Kind]) -> Value:
    """A checkpoint from before format version 3 is of a graph in which every copy is a point."""
    try:
        return fit(context)
    except AnotherFitError as refusal:
        if context.comm.size > 1 or context.copies() is None:
            raise
        try:
            return fit(replace(context, merges_copies=False))
        except AnotherFitError:
            raise refusal from None


def _warn_of_float64(X: Data, matrix: Any) -> None:
    if holds_integers(X) and (matrix.nnz if is_sparse(matrix) else matrix.size) >= MANY_ENTRIES:
        warn(
            "X holds integers, so it is computed in float64, which most GPUs run many times more "
            "slowly. Pass X.astype(np.float32), or X.astype(np.float64) if that is what you want."
        )


def _home_of(X: Any, ops: Backend) -> Backend | None:
    if not on_gpu(X):
        return None
    return _backends.select(None, X) if ops.on_host else ops


@contextlib.contextmanager
def open_context(
    options: Kind,
    X: Data,
    *,
    fitted: Columns | None = None,
    keeps_names: bool = True,
    comm: Comm | None = None,
) -> Iterator[Context[Kind]]:
    """Check the options and X, and hold the device.

    X must have the `fitted` columns, if there are any. `keeps_names` says whether a model will
    hold those of its columns. With `comm`, all ranks have all of X.
    """
    began = time.perf_counter()
    sharded = isinstance(X, Sharded)
    if sharded and not options.takes_shards:
        raise TypeError(f"{options.caller} does not take Sharded data here. NMF and SymNMF do.")
    if sharded:
        comm = X.comm
        X = X.X_local
    elif comm is None:
        comm = Comm()
    assert isinstance(comm, Comm), "a public call that takes MPI ranks must be @collective"

    with contextlib.ExitStack() as device:
        with comm.agreeing():
            options.check()
            matrix = unwrapped(X, "X")
            as_given = foreign.returner(matrix)
            if foreign.is_foreign(matrix):
                matrix = foreign.adopted(matrix)
            ops = _backends.select(options.device, matrix, comm.share)
            home = _home_of(matrix, ops)
            device.enter_context(ops.session())
            with ops.phase("validate"):
                matrix = clean(
                    to_host(matrix) if ops.on_host else matrix,
                    least_rows=0 if sharded else 1,
                    untidy=not ops.on_host,
                    on_disk=True,
                )
            names = names_of(X)
            named = keeps_names and not is_graph(X)
            columns = Columns.of(matrix.shape[1], names.columns if named else None)
            if fitted is not None:
                columns.require(fitted, options.caller)
            elif not ops.on_host:
                _warn_of_float64(X, matrix)
        if comm.size > 1:
            comm.require_same(options.described())
        yield Context(
            options, ops, comm, matrix, names, columns, is_graph(X), began, home, as_given
        )
