"""One fit's worker threads, and the hold on BLAS's own.

Kernels release the GIL and run on plain threads. That is safe under fork and from several fits
at once, which Numba's `parallel=True` is not. BLAS is held to one thread meanwhile, since two
pools that spin against each other cost dearly on few cores.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from queue import SimpleQueue
from typing import Any

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController


@functools.cache
def _machine() -> tuple[list[Any], int]:
    """The loaded BLAS libraries, and the cores that a container's quota allows."""
    return ThreadpoolController().select(user_api="blas").lib_controllers, joblib.cpu_count()


class _BlasHold:
    """BLAS's limit is global, so the first fit in saves it and the last one out restores it."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock, self.holders = threading.Lock(), 0
        self.saved: list[int] = []

    @contextlib.contextmanager
    def __call__(self) -> Iterator[list[int]]:
        libraries = _machine()[0]
        with self.lock:
            if not self.holders:
                self.saved = [library.num_threads for library in libraries]
                for library in libraries:
                    library.set_num_threads(1)
            self.holders += 1
        try:
            yield self.saved
        finally:
            with self.lock:
                self.holders -= 1
                if not self.holders:
                    for library, count in zip(libraries, self.saved, strict=True):
                        library.set_num_threads(count)


_hold_blas = _BlasHold()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_hold_blas.reset)


def _allowed(blas_limits: list[int], share: int) -> int:
    cores = _machine()[1]
    limits = [max(1, cores // share), *blas_limits]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    if asked.isdigit() and int(asked) > 0:
        limits.append(int(asked))
    return min(limits)


def _serve(inbox: SimpleQueue[Any]) -> None:
    with np.errstate(all="ignore"):
        while (job := inbox.get()) is not None:
            task, part, outbox = job
            try:
                task(part)
                result = None
            except BaseException as error:
                result = error
            del job, task  # a task holds large arrays
            outbox.put(result)


class Team:
    """Runs a task's parts at once. Outside `working` it has one thread."""

    def __init__(self, share: int) -> None:
        self.share, self.size = share, 1
        self._workers: list[tuple[threading.Thread, SimpleQueue[Any]]] = []

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        with _hold_blas() as limits, np.errstate(all="ignore"):
            self.size = _allowed(limits, self.share)
            try:
                yield
            finally:
                workers, self._workers, self.size = self._workers, [], 1
                for thread, inbox in workers:
                    inbox.put(None)
                    thread.join()

    def run(self, task: Callable[[int], None], parts: int) -> None:
        while len(self._workers) < parts - 1:
            inbox: SimpleQueue[Any] = SimpleQueue()
            thread = threading.Thread(target=_serve, args=(inbox,), daemon=True, name="gpunmf")
            thread.start()
            self._workers.append((thread, inbox))
        outbox: SimpleQueue[BaseException | None] = SimpleQueue()
        for part in range(1, parts):
            self._workers[part - 1][1].put((task, part, outbox))
        task(0)
        for error in [outbox.get() for _ in range(1, parts)]:
            if error is not None:
                raise error
