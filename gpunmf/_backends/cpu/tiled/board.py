"""How threads share a task inside the kernel, in well under a microsecond.

The caller posts a task, and each of its shares goes to whichever thread claims it first. Helpers
are thus optional: one that is asleep, or has lost its core, delays nothing that it has not begun.
A share's result does not depend on the thread. Waiting spins briefly, and then gives way to other
threads; between calls a helper soon goes back to sleep.
"""

import ctypes
import platform
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gpunmf._backends.cpu.compiling import helper
from gpunmf._backends.cpu.records import Pointer
from gpunmf._backends.cpu.simd import Intrinsic, ir_call

APART = 16
"""Entries between two that different threads write, so that they share no pair of cache lines."""
POSTED, FINISHED, CALL, SLEEPERS, CLAIMS = (place * APART for place in range(5))
"""The latest task's number, its finished shares, the caller's state, whether any helper sleeps,
and for each share its last task and then whether its own helper sleeps."""
IDLE, BUSY, CLOSED = range(3)
SPINS = 256
"""Before each time that a waiting thread gives way."""
IDLE_ROUNDS = 300
"""Of those, after which a helper sleeps if the caller is not in the kernel."""


class Board:
    """The caller's side of it. All helpers begin asleep."""

    def __init__(self, shares: int) -> None:
        self.entries = np.zeros(CLAIMS + shares * APART, np.int64)
        self._view = self.entries.data
        self._flags = {thread: CLAIMS + thread * APART + 1 for thread in range(1, shares)}
        for flag in (SLEEPERS, *self._flags.values()):
            self._view[flag] = 1

    def waking(self) -> Sequence[int]:
        """The helpers that sleep, which the caller must now start."""
        if not self._view[SLEEPERS]:
            return ()
        self._view[SLEEPERS] = 0
        asleep = [thread for thread, flag in self._flags.items() if self._view[flag]]
        for thread in asleep:
            self._view[self._flags[thread]] = 0
        return asleep

    def close(self) -> None:
        self._view[CALL] = CLOSED


def give_way_address() -> int:
    """Of the system's function that offers this core to another thread."""
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return int(ctypes.cast(function, ctypes.c_void_p).value or 0)


def _atomic(operation: str) -> Any:
    @intrinsic
    def apply(_: object, board: types.Type, place: types.Type, value: types.Type) -> Intrinsic:
        def emit(__: object, builder: ir.IRBuilder, ___: object, args: Sequence[ir.Value]) -> Any:
            return builder.atomic_rmw(
                operation, builder.gep(args[0], [args[1]]), args[2], "seq_cst"
            )

        return types.int64(board, types.intp, types.int64), emit

    return apply


exchange = _atomic("xchg")
increase = _atomic("add")
_raise_to = _atomic("max")


@intrinsic
def read(_: object, board: types.Type, place: types.Type) -> Intrinsic:
    def emit(__: object, builder: ir.IRBuilder, ___: object, args: Sequence[ir.Value]) -> Any:
        return builder.load_atomic(builder.gep(args[0], [args[1]]), "acquire", 8)

    return types.int64(board, types.intp), emit


@intrinsic
def _relax(_: object) -> Intrinsic:
    """Tell the core that this thread is only waiting."""

    def emit(__: object, builder: ir.IRBuilder, *___: object) -> None:
        machine = platform.machine().lower()
        if machine in ("x86_64", "amd64"):
            ir_call(builder, "llvm.x86.sse2.pause", ir.VoidType())
        elif machine in ("aarch64", "arm64"):
            ir_call(builder, "llvm.aarch64.hint", ir.VoidType(), ir.IntType(32)(1))

    return types.void(), emit


@intrinsic
def _call(_: object, address: types.Type) -> Intrinsic:
    def emit(__: object, builder: ir.IRBuilder, ___: object, args: Sequence[ir.Value]) -> None:
        builder.call(
            builder.inttoptr(args[0], ir.FunctionType(ir.IntType(32), []).as_pointer()), []
        )

    return types.void(types.intp), emit


@helper
def claim(board: Pointer, share: int, task: int) -> bool:
    place = CLAIMS + share * APART
    return read(board, place) < task and _raise_to(board, place, task) < task


@helper
def fall_asleep(board: Pointer, thread: int) -> None:
    exchange(board, CLAIMS + thread * APART + 1, 1)
    exchange(board, SLEEPERS, 1)


@helper
def wait_briefly(board: Pointer, place: int, wanted: int, give_way: int) -> bool:
    """Whether that entry has reached the wanted value."""
    for _ in range(SPINS):
        if read(board, place) >= wanted:
            return True
        _relax()
    _call(give_way)
    return False
