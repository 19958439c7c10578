"""The one fit loop: stopping, history, progress, callbacks, checkpoints and finiteness."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from tqdm import tqdm

from gpunmf._backends.protocol import Backend, HostArray
from gpunmf._engine.checkpoint import Checkpoint
from gpunmf._operands.placement import SMALL_BYTES, require_memory
from gpunmf._operands.ranks import everywhere
from gpunmf.solvers._base import Solver, State
from gpunmf.solvers._problems import Problem, SymmetricProblem

WINDOW = 10
"""Measurements over which progress is compared with `tol`."""
LARGEST_BATCH = {"cpu": 32, "cuda": 1024}
CPU_BATCH_BYTES = 1 << 24
"""Of factors. A larger batch falls out of the cache, and loses more than shared passes gain."""

AnyProblem = Problem | SymmetricProblem


@dataclass(frozen=True)
class Controls:
    """The user's objective is the loop's times `objective_unit`."""

    max_iter: int
    tol: float
    bar: Any = None
    callback: Callable[[dict[str, Any]], Any] | None = None
    checkpoint: Checkpoint | None = None
    objective_unit: float = 1.0
    began: float = field(default_factory=time.perf_counter)


@dataclass
class Run:
    """One restart. While it runs, `factors` is None unless an earlier iterate was better."""

    restart: int
    iterations: list[int] = field(default_factory=list)
    objectives: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    factors: State | None = None
    outcome: str = "running"
    """Ends as "converged", "exhausted" or "stopped"."""


@contextlib.contextmanager
def progress_bar(shown: bool, total: int, name: str) -> Iterator[Any]:
    """A bar on standard error, or None."""
    with tqdm(total=total, desc=name) if shown else contextlib.nullcontext() as bar:
        yield bar


def batch_size(
    problem: AnyProblem, solver: Solver, factor_bytes: int, restarts: int, keep_all: bool
) -> int:
    """How many restarts to run at once; refuses a job in which not even one fits."""
    ops, each = problem.ops, solver._copies * factor_bytes
    kept = factor_bytes * restarts * keep_all
    size = min(restarts, LARGEST_BATCH[ops.device.split(":")[0]])
    if ops.device == "cpu":
        size = min(size, max(4, CPU_BATCH_BYTES // max(1, factor_bytes)))
    with problem.ranks.agreeing():
        require_memory(
            ops,
            each + kept,
            "This fit",
            "a smaller n_components or n_init, float32 data, or more MPI ranks",
        )
        if size > 1 and each * size > SMALL_BYTES:
            room = (
                ops.free_memory() // problem.ranks.share.processes
                if ops.device == "cpu"
                else ops.free_memory()
            )
            size = max(1, min(size, (room - kept) // (2 * each)))
    size = min(problem.ranks.gather(size))
    return -(-restarts // -(-restarts // size))  # batches of even sizes


def _take(ops: Backend, state: State, chosen: HostArray) -> State:
    if len(chosen) == next(iter(state.values())).shape[0]:
        return state
    rows = ops.asarray(chosen)
    return {
        name: a[chosen] if a.ndim == 1 else ops.xp.take(a, rows, axis=0)
        for name, a in state.items()
    }


class Loop:
    """Runs restarts in batches, which shrink as restarts converge."""

    def __init__(
        self, solver: Solver, problem: AnyProblem, controls: Controls, keep_all: bool = False
    ) -> None:
        self.solver = solver
        self.problem = problem
        self.controls = controls
        self.keep_all = keep_all
        self.ops, self.began = problem.ops, controls.began
        self.iteration, self.started = 0, 0
        self.state: State = {}
        self.running: list[Run] = []
        self.finished: list[Run] = []
        self.calls_back = any(problem.ranks.gather(controls.callback is not None))

    def run(self, starts: Callable[[range], State], restarts: int, batch: int) -> list[Run]:
        """All the restarts in order or, unless `keep_all`, the best alone."""
        checkpoint = self.controls.checkpoint
        if checkpoint is not None and checkpoint.saved is not None:
            self._restore(checkpoint, checkpoint.saved)
        while self.running or self.started < restarts:
            if not self.running:
                chosen = range(self.started, min(restarts, self.started + batch))
                with self.ops.phase("start"):
                    self.state = self.solver._start(self.problem, starts(chosen))
                self.running = [Run(r) for r in chosen]
                self.iteration = 0
                self.started = chosen.stop
            with self.ops.phase("iterate"):
                stopped = self._iterate()
            self._retire([True] * len(self.running), "stopped" if stopped else "exhausted")
            if stopped:
                break
        return sorted(self.finished, key=lambda run: run.restart)

    def _factors(self) -> State:
        return {name: self.state[name] for name in self.solver._factors}

    def _iterate(self) -> bool:
        """Until the batch is empty or out of iterations; True if the callback stopped it."""
        controls, watched = self.controls, self.calls_back or self.controls.bar is not None
        monotone = self.solver._monotone
        earlier = self._factors() if self.iteration and self.running and not monotone else {}
        while self.running and self.iteration < controls.max_iter:
            self.iteration += 1
            self.state = self.solver._step(self.problem, self.state, self.iteration)
            if controls.bar is not None:
                controls.bar.update(len(self.running))
            if "objective" not in self.state:
                continue
            converged = self._record(earlier)
            report = self._report() if watched else {}
            self._retire(converged, "converged")
            earlier = self._factors() if self.running and not monotone else {}
            last = not self.running or self.iteration == controls.max_iter
            if controls.checkpoint is not None and (last or controls.checkpoint.due()):
                controls.checkpoint.write(self._progress())
            if controls.bar is not None:
                controls.bar.set_postfix_str(f"objective={report['objective']:.6g}", refresh=False)
            if self.calls_back:
                asked = controls.callback is not None and bool(controls.callback(report))
                if any(self.problem.ranks.gather(asked)):
                    return True
        return False

    def _record(self, earlier: State) -> list[bool]:
        """Returns which restarts converged. With `earlier` factors, each keeps its best iterate."""
        objective, seconds = self.state["objective"].tolist(), time.perf_counter() - self.began
        if not all(map(math.isfinite, objective)):
            raise everywhere(
                FloatingPointError(
                    f"The factors stopped being finite at iteration {self.iteration}. "
                    "Try float64 data, a start nearer the data's scale, or smaller penalties."
                )
            )
        worse, converged = [], []
        for place, run in enumerate(self.running):
            value, past = max(objective[place], 0.0), run.objectives
            if past and earlier:
                if value <= past[-1] or value <= self.problem.noise:
                    run.factors = None
                elif run.factors is None:
                    worse.append(place)
                value = min(value, past[-1])
            run.iterations.append(self.iteration)
            past.append(value)
            run.seconds.append(seconds)
            converged.append(self._stalled(past))
        self._hold(earlier, worse)
        return (self.state["done"] | converged).tolist() if "done" in self.state else converged

    def _stalled(self, objectives: list[float]) -> bool:
        tol, problem = self.controls.tol, self.problem
        if tol == 0 or len(objectives) <= WINDOW:
            return False
        enough = tol * (problem.stake(objectives[-1]) + tol * problem.baseline)
        return objectives[-1 - WINDOW] - objectives[-1] <= enough

    def _report(self) -> dict[str, Any]:
        best = min(run.objectives[-1] for run in self.running)
        return {
            "iteration": self.iteration,
            "objective": best * self.controls.objective_unit,
            "seconds": self.running[0].seconds[-1],
        }

    def _hold(self, factors: State, places: list[int]) -> None:
        """Give these running restarts their own factors out of a batch's."""
        if places:
            taken = _take(self.ops, factors, np.array(places))
            for i, place in enumerate(places):
                self.running[place].factors = {name: F[i : i + 1, ...] for name, F in taken.items()}

    def _retire(self, leaving: list[bool], outcome: str) -> None:
        if not any(leaving):
            return
        places = np.flatnonzero(leaving).tolist()
        self._hold(
            self._factors(), [place for place in places if self.running[place].factors is None]
        )
        for place in places:
            self.running[place].outcome = outcome
            self.finished.append(self.running[place])
        if not self.keep_all:
            self.finished = [min(self.finished, key=lambda run: (run.objectives[-1], run.restart))]
        if self.controls.bar is not None:
            self.controls.bar.update(len(places) * (self.controls.max_iter - self.iteration))
        self.running = [run for run in self.running if run.outcome == "running"]
        self.state = (
            _take(self.ops, self.state, np.flatnonzero(np.logical_not(leaving)))
            if self.running
            else {}
        )

    def _progress(self) -> dict[str, Any]:
        return {
            "iteration": self.iteration,
            "started": self.started,
            "max_iter": self.controls.max_iter,
            "seconds": time.perf_counter() - self.began,
            "state": self.state,
            "runs": [vars(run) for run in self.running + self.finished],
        }

    def _restore(self, checkpoint: Checkpoint, saved: dict[str, Any]) -> None:
        def placed(state: State) -> State:
            return {name: a if a.ndim == 1 else self.ops.asarray(a) for name, a in state.items()}

        runs = [
            Run(**run | {"factors": run["factors"] and placed(run["factors"])})
            for run in saved["runs"]
        ]
        limit, cut_short = self.controls.max_iter, any(run.outcome == "exhausted" for run in runs)
        if limit < saved["iteration"] or (cut_short and limit != saved["max_iter"]):
            checkpoint.refuse(f"max_iter was {saved['max_iter']} and is now {limit}")
        self.running = [run for run in runs if run.outcome == "running"]
        self.finished = [run for run in runs if run.outcome != "running"]
        self.iteration = saved["iteration"]
        self.started = saved["started"]
        self.state = placed(saved["state"])
        self.began -= saved["seconds"]
        if self.controls.bar is not None:
            self.controls.bar.update(
                self.started * limit - len(self.running) * (limit - self.iteration)
            )
        checkpoint.saved = None
