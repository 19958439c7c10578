"""`gpunmf rank`."""

from argparse import Namespace

import numpy as np

from gpunmf import plot
from gpunmf._cli.command import Command, missing_values
from gpunmf._cli.side_files import given_known, given_weights
from gpunmf._estimators.rank_selection import select_rank
from gpunmf._fit import preparation
from gpunmf._operands.comm import Comm


def rank(args: Namespace, comm: Comm) -> None:
    command = Command(
        args, comm, ["ranks.csv", "summary.png"], purpose="matrix", should_stream=False
    )
    known = given_known(command)
    weights = given_weights(command, command.data)
    if not args.allow_negative and "clip" not in (args.prepare or ()):
        command.refuse_scaled(command.data.X)
    steps = args.prepare or ()
    X, _ = preparation.learn(command.data.X, steps, Comm(), missing_values(args) != 0)
    given = command.settings(select_rank)
    given.update(weights=weights, known=known)
    result = select_rank(X, args.ranks, args.method, comm=comm, **given)
    command.say(f"{result}\nBest rank: {result.best_rank}")
    if command.leads and args.output is not None:
        _, *columns = result.table.values()
        with command.writing():
            command.results.table(
                "ranks.csv", list(result.table), result.ranks, np.column_stack(columns)
            )
            command.results.figure(
                (6, 4), lambda figure: plot.rank_curve(result, ax=figure.subplots())
            )
