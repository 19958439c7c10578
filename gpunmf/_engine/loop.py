"""The one fit loop: stopping, history, progress, callbacks, checkpoints and finiteness."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeAlias, TypeVar, cast

from tqdm import tqdm

from gpunmf._engine import migration
from gpunmf._engine.checkpoint import MAIN, Checkpoint
from gpunmf._operands.comm import everywhere
from gpunmf._operands.placement import SMALL_BYTES, require_memory
from gpunmf.solvers._base import Solver
from gpunmf.solvers._batch import Batch
from gpunmf.solvers._problems import Problem, SymmetricProblem
from gpunmf.solvers._state import Pair, Record, Single, State, warmth

DEFAULT_TOL = 1e-4
WINDOW = 10
"""Measurements over which progress is compared with `tol`."""
WARM_WINDOW = 3
WARM_SHARE = 0.1
"""From a warm start, so few measurements may show convergence, against this share of `tol`."""

AnyProblem = Problem | SymmetricProblem
Factors = TypeVar("Factors", bound=Record)
Starts: TypeAlias = Callable[[Sequence[int]], Factors]
"""Gives the start of each of these restarts."""


@dataclass(frozen=True)
class Controls:
    """The user's objective is the loop's plus `constant`, times `objective_unit`."""

    max_iter: int
    tol: float
    bar: tqdm | None = None
    callback: Callable[[dict[str, Any]], Any] | None = None
    checkpoint: Checkpoint | None = None
    stage: str = MAIN
    objective_unit: float = 1.0
    constant: float = 0.0
    takes_last: bool = False
    """Whether the last iterate is returned even if an earlier one measured better."""
    warm_slack: float = 0.0
    """Times `tol`: what the second iteration from a warm start may gain, and yet be the last."""
    began: float = field(default_factory=time.perf_counter)

    def of_stage(self, name: str) -> "Controls":
        """For a fit that only makes a start. The checkpoint knows it by this name."""
        return replace(self, stage=f"{self.stage} {name}".strip())


@dataclass
class Run(Generic[Factors]):
    """One restart. While it runs, `factors` is None unless an earlier iterate was better."""

    restart: int
    iterations: list[int] = field(default_factory=list)
    objectives: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    factors: Factors | None = None
    outcome: str = "running"
    """Ends as "converged", "exhausted", "stopped", "stalled" on a plateau, or "inexact" if an
    exact solve for W gave up on some row."""
    recent: list[float] = field(default_factory=list)
    """The last few iterates' own objectives, where `objectives` has the best so far."""
    warm: bool = False
    """Whether its start had converged on a compression of X."""

    @property
    def result(self) -> Factors:
        assert self.factors is not None
        return self.factors


@contextlib.contextmanager
def progress_bar(shown: bool, total: int, name: str) -> Iterator[tqdm | None]:
    """A bar on standard error, or None."""
    with tqdm(total=total, desc=name) if shown else contextlib.nullcontext() as bar:
        yield bar


def batch_size(
    problem: AnyProblem,
    solver: Solver,
    factor_bytes: int,
    restarts: int,
    keep_all: bool,
    start_bytes: int = 0,
) -> int:
    """How many restarts to run at once; refuses a job in which not even one fits."""
    ops = problem.ops
    one_restart = solver._traits.copies * factor_bytes
    kept = factor_bytes * restarts if keep_all else 0
    size = min(restarts, ops.largest_batch(factor_bytes))
    with problem.comm.agreeing():
        kept += problem.make_room(max(one_restart, start_bytes) + kept)
        require_memory(
            ops,
            one_restart + kept,
            "This fit",
            "a smaller n_components or n_init, float32 data, or more MPI ranks",
        )
        if size > 1 and (one_restart * size > SMALL_BYTES or not ops.on_host):
            room = ops.free_memory() // (problem.comm.share.processes if ops.on_host else 1)
            size = max(1, min(size, (room - kept) // (2 * one_restart)))
    size = min(problem.comm.gather(size))
    return -(-restarts // -(-restarts // size))  # batches of even sizes


class Loop(Generic[Factors]):
    """Runs restarts in batches, which shrink as restarts converge."""

    batch: Batch

    def __init__(
        self, solver: Solver, problem: AnyProblem, controls: Controls, keep_all: bool = False
    ) -> None:
        self.solver = solver._method(problem)
        self.traits = self.solver._traits
        self.problem = problem
        self.controls = controls
        self.keep_all = keep_all
        self.began = controls.began
        self.iteration = 0
        self.started = 0
        """How many restarts have been begun."""
        self.exhausted: list[int] = []
        self.repeats: list[int] = []
        """Restarts to begin again, because they ran out of iterations under a lower `max_iter`."""
        self.running: list[Run[Factors]] = []
        self.finished: list[Run[Factors]] = []
        self.calls_back = any(problem.comm.gather(controls.callback is not None))

    def run(self, starts: Starts[Factors], restarts: int, together: int) -> list[Run[Factors]]:
        """All the restarts in order or, unless `keep_all`, the best alone."""
        checkpoint = self.controls.checkpoint
        ops = self.problem.ops
        stage = self.controls.stage
        if checkpoint is not None and (saved := checkpoint.enter(stage, self._progress)):
            self._restore(checkpoint, saved)
            del saved
        while self.running or self.repeats or self.started < restarts:
            if not self.running:
                chosen = self._next_batch(restarts, together)
                with ops.phase("start"):
                    start = starts(chosen)
                    self._begin(self.solver._start(self.problem, start))
                warm = zip(chosen, warmth(start), strict=True)
                self.running = [Run(restart, warm=flag) for restart, flag in warm]
                del start
                self._count_as_begun(chosen)
                if checkpoint is not None:
                    checkpoint.forget_stages_of(stage)
            deferring = checkpoint.deferring_interrupts if checkpoint else contextlib.nullcontext
            with ops.phase("iterate"), deferring():
                stopped = self._iterate()
            if self.running:
                self._retire(list(range(len(self.running))), "stopped" if stopped else "exhausted")
            if stopped:
                break
        if checkpoint is not None and stage != MAIN and self.exhausted:
            checkpoint.notes["cut_short"] = True
        return sorted(self.finished, key=lambda run: run.restart)

    def _begin(self, state: State) -> None:
        self.batch = self.solver._batch(self.problem, state)

    def _next_batch(self, restarts: int, together: int) -> list[int]:
        return self.repeats[:together] or list(range(self.started, restarts)[:together])

    def _count_as_begun(self, chosen: list[int]) -> None:
        """Not sooner, because a stage may write this loop's progress while it makes the starts."""
        self.repeats = self.repeats[len(chosen) :]
        self.started = max(self.started, chosen[-1] + 1)
        self.iteration = 0

    def _iterate(self) -> bool:
        """Until the batch is empty or out of iterations; True if the user stopped it."""
        controls = self.controls
        watched = self.calls_back or controls.bar is not None
        while self.running and self.iteration < controls.max_iter:
            self.iteration += 1
            objectives = self.batch.step(self.iteration)
            if controls.bar is not None:
                controls.bar.update(len(self.running))
            if objectives is None:
                continue
            converged = self._record(objectives)
            report = self._report() if watched else {}
            if converged:
                self._retire(converged, "converged")
            ended = not self.running or self.iteration == controls.max_iter
            last = ended and controls.stage == MAIN
            if controls.checkpoint and controls.checkpoint.save_if_due(last):
                return True
            if controls.bar is not None:
                controls.bar.set_postfix_str(f"objective={report['objective']:.6g}", refresh=False)
            if self.calls_back:
                asked = controls.callback is not None and bool(controls.callback(report))
                if any(self.problem.comm.gather(asked)):
                    return True
        return False

    def _record(self, objectives: list[float]) -> list[int]:
        """Returns the places of the restarts that converged. Each keeps its best iterate."""
        seconds = time.perf_counter() - self.began
        if not all(map(math.isfinite, objectives)):
            raise everywhere(
                FloatingPointError(
                    f"The factors stopped being finite at iteration {self.iteration}. "
                    "Try float64 data, a start nearer the data's scale, or smaller penalties."
                )
            )
        done = self.batch.done
        worse = []
        converged = []
        for place, run in enumerate(self.running):
            value = max(objectives[place], 0.0)
            past = run.objectives
            run.recent.append(value)
            del run.recent[: -WINDOW - 1]
            if past and not self.traits.monotone:
                if value <= max(past[-1], self.problem.noise) or self.controls.takes_last:
                    run.factors = None
                elif run.factors is None:
                    worse.append(place)
                value = min(value, past[-1])
            run.iterations.append(self.iteration)
            past.append(value)
            run.seconds.append(seconds)
            if self._has_converged(run) or (done is not None and done[place]):
                converged.append(place)
        if worse:
            self._hold(worse, earlier=True)
        return converged

    def _has_converged(self, run: Run[Factors]) -> bool:
        if (tol := self.controls.tol) == 0:
            return False
        if run.warm and self._was_good_enough(run):
            return True
        return self._stalled(run.objectives, WINDOW, tol) and not self._recovering(run)

    def _was_good_enough(self, run: Run[Factors]) -> bool:
        """What a compression left out is gained within a few iterations, or else it was poor.

        So the slack shrinks with each, and soon only a fit that has all but stopped passes.
        """
        steps = len(run.objectives) - 1
        if steps == 0:
            return False
        behind = max(run.recent[-1] - run.objectives[-1], run.recent[-2] - run.objectives[-2])
        if behind > self.problem.noise:  # momentum overshot, so standing still shows nothing
            return False
        tol = self.controls.tol
        return self._stalled(run.objectives, WARM_WINDOW, WARM_SHARE * tol) or self._stalled(
            run.objectives, 1, self.controls.warm_slack * tol / steps**2
        )

    def _stalled(self, objectives: list[float], window: int, tol: float) -> bool:
        if tol == 0 or len(objectives) <= window:
            return False
        problem = self.problem
        gain = objectives[-1 - window] - objectives[-1]
        beyond = gain - tol * problem.progress_scale(objectives[-1])
        # The resolution is at most the baseline, and takes a pass over X to find.
        return beyond <= 0 or (
            beyond <= tol * tol * problem.baseline and beyond <= tol * tol * problem.resolution
        )

    def _recovering(self, run: Run[Factors]) -> bool:
        """After momentum has overshot, the best stands still while the iterates come back."""
        latest = run.recent[-1]
        problem = self.problem
        slack = self.controls.tol * problem.progress_scale(latest) + problem.noise
        behind = latest - run.objectives[-1]
        moving = max(run.recent) - min(run.recent)
        return self.traits.overshoots and min(behind, moving) > slack

    def _report(self) -> dict[str, Any]:
        best = min(run.objectives[-1] for run in self.running)
        return {
            "iteration": self.iteration,
            "objective": (best + self.controls.constant) * self.controls.objective_unit,
            "seconds": self.running[0].seconds[-1],
        }

    def _hold(self, places: list[int], earlier: bool = False) -> None:
        """Give these running restarts their own factors out of the batch's."""
        for place, factors in zip(places, self.batch.factors_of(places, earlier), strict=True):
            self.running[place].factors = cast(Factors, factors)

    def _retire(self, places: list[int], outcome: str) -> None:
        self._hold([place for place in places if self.running[place].factors is None])
        for run in (self.running[place] for place in places):
            run.outcome = outcome
            self.finished.append(run)
            if outcome == "exhausted":
                self.exhausted.append(run.restart)
        if not self.keep_all:
            self.finished = [min(self.finished, key=lambda run: (run.objectives[-1], run.restart))]
        if self.controls.bar is not None:
            self.controls.bar.update(len(places) * (self.controls.max_iter - self.iteration))
        staying = [place for place, run in enumerate(self.running) if run.outcome == "running"]
        self.running = [self.running[place] for place in staying]
        if staying:
            self.batch.keep(staying)
        else:
            self.batch.close()
            del self.batch

    def _progress(self) -> dict[str, Any]:
        runs = self.running + self.finished
        return {
            "iteration": self.iteration,
            "started": self.started,
            "exhausted": self.exhausted,
            "repeats": self.repeats,
            "max_iter": self.controls.max_iter,
            "seconds": time.perf_counter() - self.began,
            "state": self.batch.as_dict() if self.running else {},
            "runs": [
                vars(run) | {"factors": run.factors and run.factors.as_dict()} for run in runs
            ],
        }

    def _restore(self, checkpoint: Checkpoint, saved: dict[str, Any]) -> None:
        if checkpoint.version == 1:
            saved = migration.from_version_1(self.solver, saved)
        ops = self.problem.ops
        dtype = self.problem.dtype
        limit = self.controls.max_iter
        runs: list[Run[Factors]] = [Run(**run) for run in saved["runs"]]
        for run, fields in zip(runs, saved["runs"], strict=True):
            if checkpoint.version < 3:  # whose objectives had the constant in them
                run.objectives = [value - self.controls.constant for value in run.objectives]
            if run.factors is not None:
                kind = Single if self.traits.symmetric else Pair
                run.factors = cast(Factors, kind.from_dict(ops, dtype, fields["factors"]))
        cut_short = any(run.outcome == "exhausted" for run in runs)
        if limit < saved["iteration"] or (cut_short and limit < saved["max_iter"]):
            checkpoint.refuse(f"max_iter was {saved['max_iter']} and is now {limit}")
        self.exhausted, self.repeats = saved["exhausted"], saved["repeats"]
        if limit > saved["max_iter"]:
            self.exhausted, self.repeats = [], sorted(self.repeats + self.exhausted)
        self.running = [run for run in runs if run.outcome == "running"]
        self.finished = [
            run for run in runs if run.outcome != "running" and run.restart not in self.repeats
        ]
        self.iteration = saved["iteration"]
        self.started = saved["started"]
        self.began -= saved["seconds"]
        held: list[Record] = [run.factors for run in runs if run.factors is not None]
        state = self.solver._state.from_dict(ops, dtype, saved["state"]) if self.running else None
        self._require_width(checkpoint, held if state is None else [state.factors])
        if state is not None:
            self._begin(state)
        if self.controls.bar is not None:
            begun = self.started - len(self.repeats)
            self.controls.bar.update(begun * limit - len(self.running) * (limit - self.iteration))

    def _require_width(self, checkpoint: Checkpoint, saved: list[Record]) -> None:
        """Before format version 3, a checkpoint's identity lacked the shape."""
        if checkpoint.version < 3 and isinstance(self.problem, Problem):
            columns = self.problem.X.shape[1]
            for factors in saved:
                if isinstance(factors, Pair) and (had := factors.H.shape[1]) != columns:
                    checkpoint.refuse(f"X had {had} columns and now has {columns}")
