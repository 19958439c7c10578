"""Checks of a finished fit, for answers that look converged and are not to be trusted."""

import math
from dataclasses import replace

from gpunmf._backends.types import Factor
from gpunmf._engine.finishing import Result
from gpunmf._engine.loop import Controls, Run
from gpunmf._engine.restarts import default_solver, run_from
from gpunmf._engine.starts.adjusting import lifted
from gpunmf._engine.starts.choice import fit_starts
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair

PROBE = Controls(max_iter=20, tol=0.0)
PLATEAU = 0.1
"""A fit is on a plateau if that probe, by the default solver, gains this share of it."""
WILD = 5.0
"""Times the largest observed entry: a prediction above this is reported."""
ESCAPE = 2.0
"""Growth of an unpenalised factor, against its start, that is reported as an escaping scale."""


def _probe_starts(p: Problem, by_default: bool, init: str | None, found: Pair) -> list[Pair]:
    """The default solver, from its own start, stops only where the optimality conditions hold.

    Any other may stall on entries near 0 or on too short a step. On a large offset, a start of
    the offset's size makes all components alike, which is a saddle.
    """
    starts = []
    stuck_zeros = not p.loss.is_least_squares and init in ("custom", "nndsvd")
    if not by_default or stuck_zeros:
        start = lifted(p, found)
        starts.append(Pair(start.W, p.holding(start.H)))
    if init is not None and p.on_offset:
        starts.append(fit_starts(p, found.W.shape[2], None, [p.seed])([0]))
    return starts


def plateau(
    p: Problem, by_default: bool, init: str | None, run: Run[Pair], tol: float
) -> str | None:
    """A message, if a run that met the stopping rule is far from optimal.

    `by_default` says whether it was the default solver's.
    """
    if run.outcome != "converged" or p.laplacian or p.volume or not p.update_H or tol == 0:
        return None
    p = replace(p, shuffle=False)
    if not (starts := _probe_starts(p, by_default, init, run.result)):
        return None
    objective = run.objectives[-1]
    negligible = 10 * tol * (p.structure if p.on_offset else p.baseline) + p.noise
    slack = max(PLATEAU, 100 * tol) * p.progress_scale(objective) + negligible
    for start in starts:
        probe = run_from(p, default_solver(p.loss), start, PROBE)
        if probe.objectives[-1] < objective - slack:
            return (
                f"The fit stalled on a plateau: its objective can still fall by "
                f"{1 - probe.objectives[-1] / objective:.0%}. Leave solver and init at their "
                "defaults, or lower tol."
            )
    return None


def _largest_prediction(p: Problem, W: Factor, H: Factor) -> float:
    """A lower bound, from the rows that hold each component's largest entries."""
    rows = p.ops.to_host(W)[0]
    components = p.ops.to_host(H)[0]
    largest = (rows[rows.argmax(axis=0)] @ components.T).max() if len(rows) else 0.0
    return max(p.comm.gather(float(largest)))


def undetermined(p: Problem, W: Factor, H: Factor, unit: float) -> str | None:
    """A message, if the observed entries do not pin down the factors. `unit` is X's."""
    X = p.X
    k = W.shape[2]
    if X.observed == X.shape[0] * X.shape[1] or X.summary.most <= 0:
        return None
    n, m = X.shape
    ratio = _largest_prediction(p, W, H) / X.summary.most
    unknowns = k * n + (k - p.fixed) * (m - k) * p.update_H
    if ratio > WILD:
        symptom = f"predictions of unknown entries reach {ratio:.3g} times the largest known one"
    elif X.observed < unknowns and not p.penalised:
        symptom = f"there are {X.observed:,} of them for {unknowns:,} free values"
    else:
        return None
    weight = (X.level * unit) ** (p.loss.degree - 1)
    return (
        f"The known entries of X do not determine the factors: {symptom}. Lower n_components, or "
        f"{'raise the' if p.penalised else 'add a'} penalty, such as alpha_W={weight / m:.1g} and "
        f"alpha_H={weight / n:.1g}."
    )


def escaped(p: Problem, result: Result, custom: Pair | None) -> str | None:
    """With one factor penalised, shrinking it and growing the other always gains."""
    on_W = any(p.penalty_W) or p.laplacian is not None
    on_H = any(p.penalty_H)
    if on_W == on_H or p.total or not p.update_H:
        return None

    def balance(W: Factor, H: Factor) -> float:
        W, H = W[..., p.fixed :], H[..., p.fixed :]
        of_W, of_H = p.X.read_all(p.X.reduce(p.ops.dot(W, W)), p.ops.dot(H, H))
        return of_H.item() / of_W.item() if of_W.all() and of_H.all() else math.nan

    # A start's two factors have entries, or else columns, of one size.
    usual = [balance(custom.W, custom.H)] if custom else [1.0, p.X.shape[1] / p.X.shape[0]]
    drift = [balance(result.W, result.H) / start for start in usual]
    growth = min(drift) ** 0.25 if on_W else max(drift) ** -0.25
    if not growth >= ESCAPE:
        return None
    free, held = "HW" if on_W else "WH"
    return (
        f"Only {held} is penalised, so {free} has grown {growth:.3g}-fold while {held} shrank, "
        f"and the penalty fades as the fit goes on. Set alpha_{free} above 0."
    )
