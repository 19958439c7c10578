"""Restarts for several ranks, divided between MPI ranks, and kept on disk as they finish."""

import os
from pathlib import Path
from typing import NamedTuple

from gpunmf import _archive
from gpunmf._backends.types import HostArray
from gpunmf._engine.loop import Controls
from gpunmf._engine.sampled import row_sample
from gpunmf._engine.starts import restart_seeds
from gpunmf._estimators.consensus import many_restarts
from gpunmf._estimators.job import Job
from gpunmf._operands.base import digest_of
from gpunmf._operands.comm import Comm
from gpunmf.solvers._base import Solver


class Finished(NamedTuple):
    k: int
    restart: int
    components: HostArray
    objective: float
    converged: bool


class Store:
    """A folder with a file for each group of finished restarts, named by the job's `identity`.

    Files of other jobs are passed over. With no folder, nothing is kept.
    """

    def __init__(self, folder: _archive.PathLike | None, identity: str) -> None:
        self.folder = None if folder is None else Path(folder)
        self.identity = identity
        if self.folder is not None:
            if os.path.lexists(self.folder) and not self.folder.is_dir():
                raise NotADirectoryError(f"checkpoint={str(folder)!r} is a file. Give a folder.")
            self.folder.mkdir(parents=True, exist_ok=True)

    def read(self) -> list[Finished]:
        files = sorted(self.folder.glob(f"{self.identity}-*.npz")) if self.folder else []
        groups = (_archive.read(file, "checkpoint")["restarts"] for file in files)
        return [Finished(**fields) for group in groups for fields in group]

    def write(self, group: list[Finished]) -> None:
        if self.folder is not None:
            path = self.folder / f"{self.identity}-{group[0].k}-{group[0].restart}.npz"
            _archive.write(path, "checkpoint", {"restarts": [each._asdict() for each in group]})


def _identity(job: Job, seed: int) -> str:
    described = job.session.call.described()
    deciding = [described[name] for name in ("solver", "beta_loss", "tol", "max_iter")]
    return digest_of([job.given.digest(), str(seed), *deciding])[:16]


def run_all(
    job: Job, solver: Solver, ks: list[int], seed: int, controls: Controls, comm: Comm
) -> dict[int, list[Finished]]:
    """For each k, all `n_init` restarts in order."""
    folder, count = job.session.parameters["checkpoint"], job.session.parameters["n_init"]
    with comm.agreeing():
        store = Store(folder, "" if folder is None else _identity(job, seed))
        saved = store.read() if comm.rank == 0 else []
    done = {(each.k, each.restart): each for each in comm.first(saved)}
    seeds, (n, m), mine = restart_seeds(seed, count), job.problem.X.shape, []
    left = [(k, restart) for k in ks for restart in range(count) if (k, restart) not in done]
    tasks = left[comm.rank :: comm.size]
    if controls.bar is not None:
        controls.bar.reset(len(tasks) * controls.max_iter)
    sample = row_sample(job.problem) if tasks else None
    for k in ks:
        waiting = [restart for rank, restart in tasks if rank == k]
        together = job.session.ops.largest_batch(4 * (n + m) * k)
        for first in range(0, len(waiting), together):
            chosen = waiting[first : first + together]
            theirs = [seeds[restart] for restart in chosen]
            found = many_restarts(job, solver, k, theirs, controls, Comm(), sample)
            group = [
                Finished(k, restart, components, run.objectives[-1], run.outcome == "converged")
                for restart, components, run in zip(
                    chosen, found.components, found.runs, strict=True
                )
            ]
            store.write(group)
            mine += group
    done |= {(each.k, each.restart): each for part in comm.gather(mine) for each in part}
    return {k: [done[k, restart] for restart in range(count)] for k in ks}
