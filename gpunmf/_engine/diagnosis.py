"""Checks of a finished fit, for answers that look converged and are not to be trusted."""

import math
from dataclasses import replace

import numpy as np

from gpunmf._backends.types import Factor
from gpunmf._engine.finishing import Result
from gpunmf._engine.loop import Controls, Run
from gpunmf._engine.restarts import default_solver, run_from
from gpunmf._engine.starts.adjusting import lifted
from gpunmf._engine.starts.choice import fit_starts
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair

PROBE = Controls(max_iter=20, tol=0.0)
LONG_PROBE = Controls(max_iter=60, tol=0.0)
PLATEAU = 0.1
"""A fit is on a plateau if that probe, by the default solver, gains this share of it."""
SMALL_PRODUCT = 1 << 20
"""Below this work for each component, the long probe takes next to no time."""
WILD = 5.0
"""Times the largest observed entry: a prediction above this is reported."""
OVERPOWERING = 1e5
"""The graph penalty's curvature over the data's, beyond which it is reported."""
DOMINANT = 0.95
ESCAPE = 2.0
"""Growth of an unpenalised factor, against its start, that is reported as an escaping scale."""


def _off_the_saddle(p: Problem, found: Pair) -> list[Pair]:
    """On a large offset, any start but the default makes all components alike: a saddle."""
    return [fit_starts(p, found.W.shape[2], None, [p.seed])([0])] if p.on_offset else []


def _probe_starts(p: Problem, by_default: bool, init: str | None, found: Pair) -> list[Pair]:
    """The default solver, from its own start, stops only where the optimality conditions hold.

    Any other may stall on entries near 0 or on too short a step.
    """
    starts = []
    stuck_zeros = not p.loss.is_least_squares and init in ("custom", "nndsvd")
    if not by_default or stuck_zeros:
        start = lifted(p, found)
        starts.append(Pair(start.W, p.holding(start.H)))
    return starts if init is None else [*starts, *_off_the_saddle(p, found)]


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
    lower = _lowest_probe(p, starts, PROBE)
    if not (share := _shortfall(p, objective, lower, tol, p.progress_scale(objective))):
        return None
    return (
        f"The fit stalled on a plateau: its objective can still fall by {share:.0%}. Leave solver "
        "and init at their defaults, or lower tol."
    )


def _lowest_probe(p: Problem, starts: list[Pair], probe: Controls) -> float:
    return min(run_from(p, default_solver(p.loss), start, probe).objectives[-1] for start in starts)


def _shortfall(p: Problem, objective: float, lower: float, tol: float, scale: float = 0.0) -> float:
    """The share of the objective that is still to gain, or 0 if that does not matter.

    A gain is measured against `scale`, or else the objective.
    """
    scale = scale or objective
    negligible = 100 * tol * tol * p.resolution + p.noise
    matters = tol > 0 and lower < objective - max(PLATEAU, 100 * tol) * scale - negligible
    return 1 - lower / objective if matters else 0.0


def crawled(p: Problem, before: float, result: Result, tol: float) -> str | None:
    """A message, if the last solve for W gained much on the objective `before` it."""
    after = result.run.objectives[-1]
    if result.run.outcome != "converged" or after > (1 - PLATEAU) * before:
        return None
    if not (share := _shortfall(p, before, after, tol)):
        return None
    return (
        f"The fit stalled, as it can when components are alike: solving for W alone then gained "
        f"{share:.0%}, so the components may be off too. Lower tol, or use n_init or fewer of them."
    )


def stopped_early(p: Problem, result: Result, passes: int, tol: float) -> str | None:
    """For a fit by batches, whose rule takes their noise for the end of progress.

    The probe makes about as many passes over X as the fit did.
    """
    if result.run.outcome != "converged" or tol == 0:
        return None
    found = Pair(result.W, result.H)
    starts = [found if p.loss.is_least_squares else lifted(p, found), *_off_the_saddle(p, found)]
    small = p.X.product_cost < SMALL_PRODUCT
    probe = LONG_PROBE if small else replace(PROBE, max_iter=min(max(passes, 2), PROBE.max_iter))
    if not (
        share := _shortfall(p, result.run.objectives[-1], _lowest_probe(p, starts, probe), tol)
    ):
        return None
    return (
        f"The fit by batches stopped early: its objective can still fall by {share:.0%}. Use NMF, "
        "which also streams from disk, or a larger batch_size."
    )


def all_stalled(p: Problem, result: Result, best: float, tol: float) -> str | None:
    """For restarts that agree, of which the `best` objective is given."""
    if tol == 0 or not (starts := _off_the_saddle(p, Pair(result.W, result.H))):
        return None
    probe = LONG_PROBE if p.X.product_cost < SMALL_PRODUCT else PROBE
    if not (share := _shortfall(p, best, _lowest_probe(p, starts, probe), tol)):
        return None
    return (
        f"X is mostly an offset, on which all the random restarts stalled: NMF's own start gives "
        f"an objective that is {share:.0%} lower. Use NMF, or subtract the offset."
    )


def overpowered(p: Problem, H: Factor) -> str | None:
    """The graph penalty has X's units, so on small numbers any usual weight is huge."""
    if p.laplacian is None:
        return None
    own = p.X.read(p.ops.dot(H, H)).item() / H.shape[2]
    if not p.laplacian.bound > OVERPOWERING * own > 0:
        return None
    return (
        f"The graph penalty outweighs the data {p.laplacian.bound / own:.1g} times, so linked rows "
        "of W are all but equal. Lower alpha_graph by about that much."
    )


def dominated(p: Problem, result: Result) -> str | None:
    """Multiplicative steps fit a few huge lines first, and then rest on plateaus."""
    if p.loss.is_least_squares or p.loss.degree <= 0 or result.loss > (1 - DOMINANT) * p.baseline:
        return None
    k = result.H.shape[2]
    means = p.X.line_means
    sides = {"samples": np.concatenate(p.comm.gather(means.rows)), "features": means.columns}
    for word, side in sides.items():
        if np.count_nonzero(side) > 4 * k and np.sort(side)[-k:].sum() > DOMINANT * side.sum():
            return (
                f"At most {k} {word} hold over {DOMINANT:.0%} of X, so they take components for "
                "themselves, and the rest may be fitted poorly. Scale them down, or leave them out."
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
