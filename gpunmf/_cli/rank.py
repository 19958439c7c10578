"""`gpunmf rank`."""

from argparse import Namespace
from typing import Any

import numpy as np

from gpunmf._cli.command import Command, missing_values
from gpunmf._cli.earlier_runs import OF_RANKS
from gpunmf._cli.side_files import given_known
from gpunmf._cli.weighting import given_weights, refuse_unsuited_to_uncertainty
from gpunmf._estimators.rank_selection import RankSelection, select_rank
from gpunmf._findings.gathering import ranks_of
from gpunmf._findings.misfit import misfit_of
from gpunmf._fit import preparation
from gpunmf._operands.comm import Comm


def _say_Q(command: Command, result: RankSelection, known: int, weights: Any) -> None:
    if result.method == "cv":
        command.note(
            "With uncertainties, an error is Q for one entry. At a good rank, the held-out one is "
            "expected to be a little over 1."
        )
        return
    n, m = command.data.X.shape
    no_factors = np.zeros((n, 1)), np.zeros((1, m))
    marker = missing_values(command.args)
    entries = misfit_of(command.data.X, *no_factors, [weights], marker, Comm()).entries
    for k, error in zip(result.ranks, result.table["error"], strict=True):
        expected = max(0, entries - k * n - (k - known) * m)
        command.note(f"Rank {k}: Q = {error**2:.1f}, where {expected} is expected.")


def rank(args: Namespace, comm: Comm) -> None:
    if args.uncertainty:
        refuse_unsuited_to_uncertainty(args.beta_loss, args.prepare or ())
    command = Command(args, comm, OF_RANKS, purpose="matrix", should_stream=False)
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
    if args.uncertainty:
        _say_Q(command, result, 0 if known is None else known.X.shape[0], weights)
    if command.leads and args.output is not None:
        _, *columns = result.table.values()
        with command.writing(ranks_of(result)):
            command.results.table(
                "ranks.csv", list(result.table), result.ranks, np.column_stack(columns)
            )
