"""Counting the bytes of arrays that a rank gives to MPI."""

from typing import Any


class CountingComm:
    """Passes everything on to a communicator. Small control messages are not counted."""

    def __init__(self, comm: Any) -> None:
        self.comm, self.sent, self.messages = comm, 0, 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self.comm, name)

    def _count(self, array: Any) -> None:
        self.sent, self.messages = self.sent + array.nbytes, self.messages + 1

    def Allreduce(self, mine: Any, result: Any) -> None:
        self._count(mine)
        self.comm.Allreduce(mine, result)

    def Allgatherv(self, mine: Any, result: Any) -> None:
        self._count(mine)
        self.comm.Allgatherv(mine, result)
