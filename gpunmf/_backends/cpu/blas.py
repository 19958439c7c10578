"""Holding BLAS to one thread for the length of a fit.

Two pools that spin against each other cost dearly on few cores. A library's limit belongs either
to the process or to each thread, depending on its build and on threadpoolctl's version. A
process's limit is saved by the first fit in and restored by the last one out.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from threadpoolctl import ThreadpoolController


@dataclass(eq=False)
class _Hold:
    """One fit's hold on one library, and the limit from before."""

    limit: int
    thread: int


class _Library:
    def __init__(self, controller: Any) -> None:
        self.controller = controller
        self.per_thread: bool | None = None
        """Unknown until the limit is first lowered."""
        self.holds: list[_Hold] = []

    def set_limit(self, limit: int) -> None:
        """threadpoolctl 3.8 ignores all threads but the one in control, so take it briefly."""
        free_control = getattr(self.controller, "clear_controlling_thread", lambda force: None)
        free_control(force=True)
        self.controller.set_num_threads(limit)
        free_control(force=True)

    def _limit_in_a_new_thread(self) -> int:
        seen = []
        thread = threading.Thread(target=lambda: seen.append(self.controller.num_threads))
        thread.start()
        thread.join()
        return int(seen[0])

    def hold(self) -> _Hold:
        if self.holds and self.per_thread is False:
            limit = max(hold.limit for hold in self.holds)
        else:
            limit = self.controller.num_threads
        if limit > 1 and self.per_thread is None:
            before = self._limit_in_a_new_thread()
            self.set_limit(1)
            self.per_thread = self._limit_in_a_new_thread() == before
        elif limit > 1:
            self.set_limit(1)
        self.holds.append(_Hold(limit, threading.get_ident()))
        return self.holds[-1]

    def release(self, hold: _Hold) -> None:
        if hold not in self.holds:  # a fork has released it
            return
        self.holds.remove(hold)
        if self.per_thread:
            restores = hold.thread == threading.get_ident()
        else:
            restores = all(other.limit == 1 for other in self.holds)
        if restores and hold.limit > 1:
            self.set_limit(hold.limit)


_lock = threading.Lock()


@functools.cache
def _libraries() -> list[_Library]:
    controllers = ThreadpoolController().select(user_api="blas").lib_controllers
    return [_Library(controller) for controller in controllers if controller.num_threads]


@contextlib.contextmanager
def held_to_one_thread() -> Iterator[list[int]]:
    """Yields each library's earlier limit."""
    with _lock:
        holds = {library: library.hold() for library in _libraries()}
    try:
        yield [hold.limit for hold in holds.values()]
    finally:
        with _lock:
            for library, hold in holds.items():
                library.release(hold)


def limit_this_worker() -> None:
    """A new thread does not inherit a limit that is per thread."""
    for library in _libraries():
        if library.per_thread is not False and library.controller.num_threads > 1:
            library.set_limit(1)


def _release_all_in_child() -> None:
    """The parent's fits do not go on in a forked child."""
    _lock.release()
    for library in _libraries() if _libraries.cache_info().currsize else []:
        for hold in reversed(library.holds.copy()):
            library.release(hold)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_release_all_in_child
    )
