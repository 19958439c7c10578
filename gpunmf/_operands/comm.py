"""All of the library's MPI. `Comm` is one process, and `MpiComm` a communicator."""

import contextlib
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from gpunmf._backends.machine import ALONE, Share, my_cores
from gpunmf._backends.memory import on_gpu
from gpunmf._backends.protocol import Backend
from gpunmf._backends.types import Array, HostArray
from gpunmf._extras import require

Value = TypeVar("Value")
Error = TypeVar("Error", bound=BaseException)

MOST_ELEMENTS = 2**31 - 1
"""In one message, for an MPI that counts in 32 bits."""
GRACE_SECONDS = 2.0
"""How long a rank that has failed waits for the others to leave too, before it ends the job."""
_PLACE_VARIABLES = (
    ("OMPI_COMM_WORLD_LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE"),
    ("MPI_LOCALRANKID", "MPI_LOCALNRANKS"),
    ("MV2_COMM_WORLD_LOCAL_RANK", "MV2_COMM_WORLD_LOCAL_SIZE"),
    ("PALS_LOCAL_RANKID", "PALS_LOCAL_SIZE"),
    ("SLURM_LOCALID", "SLURM_NTASKS_PER_NODE"),
)
"""Where launchers put a rank's place among those of its machine, and their number."""


@dataclass(frozen=True, eq=False)
class Sharded:
    """This MPI rank's rows of a matrix, to pass in place of X.

    Every rank of the communicator must make the same call with its own rows, in rank order.

    Parameters
    ----------
    X_local : array or sparse matrix of shape (rows on this rank, n_features)
        It may have no rows.
    comm : mpi4py.MPI.Comm, optional
        Defaults to ``MPI.COMM_WORLD``.

    Examples
    --------
    >>> import numpy as np, gpunmf
    >>> X = np.array([[1.0, 0, 2], [2, 0, 4], [0, 3, 1], [1, 3, 3]])
    >>> gpunmf.NMF(2, random_state=0).fit_transform(gpunmf.Sharded(X)).shape  # this rank's rows
    (4, 2)
    """

    X_local: Any
    comm: Any = None


def everywhere(error: Error) -> Error:
    """Mark an error that all ranks raise together, so that it need not abort the job."""
    error.raised_on_every_rank = True  # type: ignore[attr-defined]
    return error


def _print_traceback(error: BaseException) -> None:
    traceback.print_exception(error)


class Comm:
    rank = 0
    size = 1
    share = ALONE

    def gather(self, value: Value) -> list[Value]:
        """Every rank's value of a Python object."""
        return [value]

    def my_share(self, count: int) -> slice:
        """Of so many things, the consecutive ones that fall to this rank."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def total(self, array: HostArray) -> HostArray:
        """Of every rank's array, added in rank order."""
        return np.sum(self.gather(array), axis=0)

    def first(self, value: Value) -> Value:
        """Rank 0's value."""
        return value

    def sum(self, ops: Backend, array: Array) -> Array:
        return array

    def concatenate(self, ops: Backend, array: Array, counts: list[int]) -> Array:
        """Join factors along their rows; rank r gives ``counts[r]`` of them."""
        return array

    def swap(self, value: Value, to: int, source: int) -> Value:
        return value

    def agreeing(self) -> contextlib.AbstractContextManager[None]:
        """Raise on every rank what any rank raises inside, where there may be no messages."""
        return contextlib.nullcontext()

    def require_same(self, values: dict[str, str]) -> None:
        seen = self.gather(values)
        for rank, other in enumerate(seen):
            for name in sorted(seen[0].keys() | other.keys()):
                if other.get(name) != seen[0].get(name):
                    found = f"{seen[0].get(name)} on rank 0 and {other.get(name)} on rank {rank}"
                    raise everywhere(ValueError(f"{name} is {found}. Give every rank the same."))


def _launched_share() -> Share | None:
    for place, processes in _PLACE_VARIABLES:
        if (text := os.environ.get(place, "")).isdecimal():
            count = os.environ.get(processes, "")
            return Share(int(text), int(count) if count.isdecimal() else int(text) + 1)
    return None


class MpiComm(Comm):
    """Talks on a duplicate of the communicator, so that the user's messages and ours never meet."""

    def __init__(self, comm: Any) -> None:
        self.mpi = require("mpi4py.MPI", "mpi")
        if comm is not None and not isinstance(comm, self.mpi.Intracomm):
            raise TypeError(f"comm is a {type(comm).__name__}. Pass an mpi4py communicator.")
        self.mpi_comm = (self.mpi.COMM_WORLD if comm is None else comm).Dup()
        self._any_size = require("mpi4py.util.pkl5", "mpi").Intracomm(self.mpi_comm)
        self.rank, self.size = self.mpi_comm.Get_rank(), self.mpi_comm.Get_size()
        self.share = self._find_share()
        self.cuda_aware = all(self.gather(self._takes_device_buffers()))

    def close(self) -> None:
        self.mpi_comm.Free()

    def _find_share(self) -> Share:
        """Ranks outside the communicator cannot be asked, so the launcher speaks for them."""
        machine, mine = self.mpi_comm.Split_type(self.mpi.COMM_TYPE_SHARED), my_cores()
        on_my_cores = sum(bool(mine & theirs) for theirs in machine.allgather(mine))
        seen = Share(machine.Get_rank(), machine.Get_size(), on_my_cores)
        machine.Free()
        if self.size == self.mpi.COMM_WORLD.Get_size():
            return seen
        launched = _launched_share() or seen._replace(place=self.mpi.COMM_WORLD.Get_rank())
        processes = max(launched.processes, seen.processes)
        if_spread_evenly = processes * len(mine) // (os.cpu_count() or 1)
        return Share(launched.place, processes, max(on_my_cores, if_spread_evenly))

    def _takes_device_buffers(self) -> bool:
        """mpi4py cannot ask, so go by the switches that the MPI libraries themselves read."""
        switches = ("MPICH_GPU_SUPPORT_ENABLED", "MV2_USE_CUDA", "OMPI_MCA_opal_cuda_support")
        detected = any(os.environ.get(name, "").lower() in ("1", "true") for name in switches)
        return os.environ.get("GPUNMF_CUDA_AWARE_MPI", str(int(detected))) == "1"

    def gather(self, value: Value) -> list[Value]:
        return self._any_size.allgather(value)

    def first(self, value: Value) -> Value:
        return self.mpi_comm.bcast(value)

    def swap(self, value: Value, to: int, source: int) -> Value:
        return self._any_size.sendrecv(value, to, source=source)

    def _buffers(self, ops: Backend, array: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """A buffer to send from and one to receive in: on the device if MPI can use it."""
        if self.cuda_aware and on_gpu(array):
            buffers = ops.xp.ascontiguousarray(array), ops.xp.empty(shape, dtype=array.dtype)
            ops.synchronize()
            return buffers
        host = np.ascontiguousarray(ops.to_host(array))
        return host, np.empty(shape, host.dtype)

    def sum(self, ops: Backend, array: Array) -> Array:
        mine, result = self._buffers(ops, array, array.shape)
        for low in range(0, result.size, MOST_ELEMENTS):
            piece = slice(low, low + MOST_ELEMENTS)
            self.mpi_comm.Allreduce(mine.ravel()[piece], result.ravel()[piece])
        return ops.asarray(result)

    def concatenate(self, ops: Backend, array: Array, counts: list[int]) -> Array:
        (restarts, _, k), xp = array.shape, ops.xp
        if sum(counts) * restarts * k > MOST_ELEMENTS:
            return ops.asarray(np.concatenate(self.gather(ops.to_host(array)), axis=1))
        by_rows = xp.permute_dims(array, (1, 0, 2))
        mine, result = self._buffers(ops, by_rows, (sum(counts), restarts, k))
        self.mpi_comm.Allgatherv(mine, [result, [count * restarts * k for count in counts]])
        return xp.permute_dims(ops.asarray(result), (1, 0, 2))

    def _raise_if_any(self, mine: BaseException | None, channel: Any) -> None:
        kinds = (ValueError, TypeError, MemoryError, ImportError, OSError, KeyboardInterrupt)
        kind = next((kind for kind in kinds if isinstance(mine, kind)), RuntimeError)
        failures = channel.allgather(mine and (kind, str(mine)))
        for rank, failure in enumerate(failures):
            if failure:
                raise everywhere(failure[0](f"On rank {rank}: {failure[1]}")) from mine

    @contextlib.contextmanager
    def agreeing(self) -> Iterator[None]:
        mine: Exception | None = None
        try:
            yield
        except Exception as error:
            mine = error
        self._raise_if_any(mine, self._any_size)

    @contextlib.contextmanager
    def guard(self, tell: Callable[[BaseException], None]) -> Iterator[None]:
        """All ranks meet as they leave, on a channel that no unfinished message can block."""
        channel = self.mpi_comm.Dup()
        mine: BaseException | None = None
        try:
            yield
        except BaseException as error:
            mine = error
        alone = mine is not None and not hasattr(mine, "raised_on_every_rank")
        deadline = time.monotonic() + GRACE_SECONDS
        meeting = channel.Ibarrier()
        while not meeting.Test():
            if mine is not None and alone and time.monotonic() > deadline:
                print(f"gpunmf: rank {self.rank} failed; ending the job.", file=sys.stderr)
                tell(mine)
                sys.stderr.flush()
                self.mpi_comm.Abort(1)
            time.sleep(1e-4)
        try:
            self._raise_if_any(mine, channel)
        except BaseException:
            if mine is None:
                raise
        finally:
            channel.Free()
        if mine is not None:
            raise everywhere(mine)


@contextlib.contextmanager
def joined(
    mpi_comm: Any, tell: Callable[[BaseException], None] = _print_traceback
) -> Iterator[Comm]:
    """The ranks of an mpi4py communicator, or of the world for None, for the length of one call.

    If one fails, all raise. If the others are still waiting for it, it calls `tell` and ends
    the job.
    """
    comm = MpiComm(mpi_comm)
    with contextlib.closing(comm), comm.guard(tell):
        yield comm
