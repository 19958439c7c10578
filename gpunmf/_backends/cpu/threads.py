"""One fit's worker threads.

Kernels release the GIL and run on plain threads. That is safe under fork and from several fits
at once, which Numba's `parallel=True` is not.
"""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from queue import SimpleQueue
from typing import Any

import numpy as np

from gpunmf._backends.cpu import blas
from gpunmf._backends.machine import Share, usable_cores


def _allowed(blas_limits: list[int], share: Share) -> int:
    limits = [usable_cores(share), *blas_limits]
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    if asked.isdigit() and int(asked) > 0:
        limits.append(int(asked))
    return min(limits)


def _serve(inbox: SimpleQueue[Any]) -> None:
    blas.limit_this_worker()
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

    def __init__(self, share: Share) -> None:
        self.share, self.size = share, 1
        self._workers: list[tuple[threading.Thread, SimpleQueue[Any]]] = []

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        with blas.held_to_one_thread() as limits, np.errstate(all="ignore"):
            self.size = _allowed(limits, self.share)
            try:
                yield
            finally:
                workers, self._workers, self.size = self._workers, [], 1
                for thread, inbox in workers:
                    inbox.put(None)
                    thread.join()

    def _inbox(self, part: int) -> SimpleQueue[Any]:
        while len(self._workers) < part:
            inbox: SimpleQueue[Any] = SimpleQueue()
            thread = threading.Thread(target=_serve, args=(inbox,), daemon=True, name="gpunmf")
            thread.start()
            self._workers.append((thread, inbox))
        return self._workers[part - 1][1]

    def start(self, task: Callable[[int], object], part: int) -> None:
        """Have that part's worker call the task, and do not wait for it."""
        self._inbox(part).put((task, part, SimpleQueue()))

    def run(self, task: Callable[[int], object], parts: int) -> None:
        outbox: SimpleQueue[BaseException | None] = SimpleQueue()
        for part in range(1, parts):
            self._inbox(part).put((task, part, outbox))
        task(0)
        for error in [outbox.get() for _ in range(1, parts)]:
            if error is not None:
                raise error
