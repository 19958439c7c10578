"""`gpunmf rank`."""

from argparse import Namespace

import numpy as np

from gpunmf import plot
from gpunmf._cli.job import MISSING, Job
from gpunmf._estimators import preparation
from gpunmf._estimators.rank_selection import select_rank
from gpunmf._operands.comm import Comm


def rank(args: Namespace) -> None:
    job = Job(args, ["ranks.csv", "summary.png"], purpose="matrix", should_stream=False)
    if "clip" not in (args.prepare or ()):
        job.refuse_scaled(job.data.X)
    X, _ = preparation.learn(job.data.X, args.prepare or (), Comm(), MISSING[args.missing] != 0)
    result = select_rank(
        X, args.ranks, args.method, comm=job.comm.mpi_comm, **job.settings(select_rank)
    )
    job.say(f"{result}\nBest rank: {result.best_rank}")
    if job.leads and args.output is not None:
        _, *columns = result.table.values()
        with job.writing():
            job.results.table(
                "ranks.csv", list(result.table), result.ranks, np.column_stack(columns)
            )
            job.results.figure((6, 4), lambda figure: plot.rank_curve(result, ax=figure.subplots()))
