"""Counting the bytes of arrays that a rank gives to MPI. Importing this starts MPI."""

from typing import Any

from mpi4py import MPI


class CountingComm(MPI.Intracomm):
    """`sent` covers its duplicates too. Small control messages are not counted."""

    sent = 0
    original: "CountingComm | None" = None

    def Dup(self, info: Any = None) -> Any:
        duplicate = super().Dup(info)
        duplicate.original = self
        return duplicate

    def Allreduce(self, mine: Any, *rest: Any) -> None:
        (self.original or self).sent += mine.nbytes
        super().Allreduce(mine, *rest)

    def Allgatherv(self, mine: Any, *rest: Any) -> None:
        (self.original or self).sent += mine.nbytes
        super().Allgatherv(mine, *rest)
