"""Counting the bytes of arrays that a rank gives to MPI."""

from typing import Any


class CountingComm:
    """Passes everything on to a communicator. Small control messages are not counted."""

    def __init__(self, comm: Any) -> None:
        self.comm, self.sent = comm, 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self.comm, name)

    def Allreduce(self, mine: Any, result: Any) -> None:
        self.sent += mine.nbytes
        self.comm.Allreduce(mine, result)

    def Allgatherv(self, mine: Any, result: Any) -> None:
        self.sent += mine.nbytes
        self.comm.Allgatherv(mine, result)
