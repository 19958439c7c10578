"""Saving a fit's progress, and finding it again.

One process keeps everything in one file. Under MPI each rank writes a part, into the slot that
the last checkpoint does not use, and rank 0 then replaces the small file that names the slot.
A job killed at any moment therefore leaves a whole checkpoint. The small file and the parts all
name their generation, so that a part left by another write is never taken for this one's.

A stage is a fit whose result starts another: one on a compression, say. The file holds the progress
of each loop that is open, and of each finished stage until its result has been taken up.
"""

import contextlib
import os
import signal
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any

from gpunmf import _archive
from gpunmf._operands.comm import Comm, everywhere

DATA = "the hash of the data"
MAIN = ""
"""In place of a stage's name, for the fit itself."""
Progress = dict[str, Any]


class AnotherFitError(ValueError):
    pass


class Checkpoint:
    """`identity` describes the data and parameters; `saved` has the progress found, by stage.

    `notes` are what the stages have decided, and outlast them.
    `former_hash` gives the hash that format version 1 had for data that was streamed to a GPU.
    """

    def __init__(
        self,
        path: _archive.PathLike,
        interval: float,
        identity: dict[str, str],
        comm: Comm,
        seed: int,
        former_hash: Callable[[], str],
    ) -> None:
        self.path = os.fspath(path)
        self.interval = interval
        self.comm = comm
        self.identity = identity | {"the number of ranks": str(comm.size)}
        self.seed = seed
        self.slot = 0
        self.version = _archive.VERSION
        self.written = time.monotonic()
        self.interrupted = False
        self.saved: dict[str, Progress] = {}
        self.notes: dict[str, Any] = {}
        self._loops: dict[str, Callable[[], Progress]] = {}
        with comm.agreeing():
            if not os.path.isdir(os.path.dirname(self.path) or "."):
                raise FileNotFoundError(
                    f"The folder of checkpoint={self.path!r} does not exist. Create it."
                )
            exists = comm.rank == 0 and os.path.exists(self.path)
            index = _archive.read(self.path, "checkpoint") if exists else None
        if (index := comm.first(index)) is not None:
            found = index["identity"][DATA]
            if index["version"] == 1 and found != identity[DATA] and found == former_hash():
                index["identity"][DATA] = identity[DATA]
            self._resume(index)

    def _resume(self, index: dict[str, Any]) -> None:
        for name, value in self.identity.items():
            if (found := index["identity"].get(name, value)) != value:
                self.refuse(f"{name} was {found} and is now {value}")
        self.seed, self.slot = index["seed"], index["slot"]
        with self.comm.agreeing():
            part = index if self.comm.size == 1 else _archive.read(self._part(), "checkpoint")
            if part.get("generation") != index.get("generation"):
                raise ValueError(
                    f"{self._part()} was not written together with {self.path}. Copy all of the "
                    "checkpoint's files at one time, or delete it to start again."
                )
        self.saved = part.get("stages", {})
        if part["progress"] is not None:
            self.saved[MAIN] = part["progress"]
        self.notes = part.get("notes", {})
        self.version = part["version"]

    def refuse(self, reason: str) -> None:
        message = (
            f"The checkpoint {self.path} is of another fit: {reason}. "
            "Delete it, or give another path."
        )
        raise everywhere(AnotherFitError(message))

    def drop_outdated(self, max_iter: int, rests_on_stages: bool) -> None:
        """Stages end elsewhere under another `max_iter`, if it cut one of them short."""
        if self.notes.get("max_iter") != max_iter:
            main = self.saved.get(MAIN)
            moved = rests_on_stages and self.notes.get("cut_short", True)
            if main is None or (moved and main["max_iter"] < max_iter):
                self.saved = {}
                self.notes = {"cut_short": False}
            else:
                self.saved = {MAIN: main}
        self.notes["max_iter"] = max_iter

    def enter(self, stage: str, progress: Callable[[], Progress]) -> Progress | None:
        """From now on each write has this loop's progress. Returns any that it had before."""
        self._loops[stage] = progress
        return self.saved.pop(stage, None)

    def forget_stages_of(self, stage: str) -> None:
        """Once that loop has taken up their results."""
        names = list(self._loops)
        kept = [MAIN] if stage == MAIN else names[: names.index(stage) + 1]
        self._loops = {name: self._loops[name] for name in kept}

    def _part(self) -> str:
        return f"{self.path}.rank{self.comm.rank}.{self.slot}"

    @contextlib.contextmanager
    def deferring_interrupts(self) -> Iterator[None]:
        """Ctrl-C waits for the state to be whole and saved. A second one does not."""

        def note(*_: object) -> None:
            self.interrupted = True
            signal.signal(signal.SIGINT, signal.default_int_handler)

        ours = threading.current_thread() is threading.main_thread() and (
            signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if ours:
            signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)
        if any(self.comm.gather(self.interrupted)):
            raise everywhere(KeyboardInterrupt(f"progress is saved in {self.path}"))

    def save_if_due(self, last: bool) -> bool:
        """Returns whether the fit has been interrupted."""
        late = time.monotonic() - self.written >= self.interval
        seen = self.comm.gather((late, self.interrupted))
        interrupted = any(stop for _, stop in seen)
        due = last or interrupted or any(late for late, _ in seen)
        if due and MAIN not in self.saved:  # or a stage that is repeated would replace later work
            self._write()
        return interrupted

    def _write(self) -> None:
        stages = {name: progress() for name, progress in self._loops.items()}
        part = {"progress": stages.pop(MAIN, None), "stages": stages, "notes": self.notes}
        self.slot = 1 - self.slot
        generation = {"generation": self.comm.first(uuid.uuid4().hex)}
        index = {"identity": self.identity, "seed": self.seed, "slot": self.slot} | generation
        if self.comm.size == 1:
            index |= part
        else:
            with self.comm.agreeing():
                _archive.write(self._part(), "checkpoint", part | generation)
        with self.comm.agreeing():
            if self.comm.rank == 0:
                _archive.write(self.path, "checkpoint", index)
        self.written = time.monotonic()
