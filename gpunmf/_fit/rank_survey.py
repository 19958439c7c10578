"""Comparing numbers of components, by cross-validation or by stability."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpunmf._backends.types import HostArray
from gpunmf._engine import cross_validation, merging
from gpunmf._engine.finishing import tidied
from gpunmf._engine.fixed_H import solve_W
from gpunmf._engine.loop import Controls
from gpunmf._engine.restarts import run_some
from gpunmf._engine.starts.choice import tool_starts
from gpunmf._engine.starts.random import restart_seeds
from gpunmf._fit.consensus import compare, pools_at
from gpunmf._fit.context import Context
from gpunmf._fit.fitted import Doubt, exhaustion
from gpunmf._fit.many_restarts import Study, open_study
from gpunmf._fit.options import ConsensusOptions
from gpunmf._fit.pairings import Feature
from gpunmf._fit.rules import COUNT
from gpunmf._losses.reporting import reported_loss
from gpunmf._operands.base import Resident
from gpunmf._operands.containers import Data

MOST_COPHENETIC_SAMPLES = 2000
STABILITY_SLACK = 0.01


class Survey(NamedTuple):
    best: int
    scores: HostArray
    table: dict[str, HostArray]
    co_clustering: dict[int, HostArray]
    doubts: list[Doubt]


class _Trial(NamedTuple):
    """One rank on one split."""

    held_out_error: float
    training_error: float
    exhausted: bool


def sorted_ranks(ranks: object) -> list[int] | None:
    """None unless they are positive integers, and there are some."""
    ks = list(ranks) if isinstance(ranks, Iterable) else []
    return sorted({int(k) for k in ks}) if ks and all(map(COUNT.accepts, ks)) else None


def _at_an_end(study: Study, ks: list[int], best: int, errors: HostArray) -> Doubt:
    """`errors` has a row for each split. One rank alone, or a rank at its limit, is no end."""
    if len(ks) < 2:
        return Doubt(None)
    if best == ks[-1] < min(study.problem.X.shape):
        end, further, gains = "largest", "larger", errors[:, -2] - errors[:, -1]
    elif best == ks[0] > max(1, study.problem.fixed):
        end, further, gains = "smallest", "smaller", errors[:, 1] - errors[:, 0]
    else:
        return Doubt(None)
    if gains.mean() <= (gains.std(ddof=1) / math.sqrt(len(gains)) if len(gains) > 1 else 0):
        return Doubt(None)
    return Doubt(
        f"The best rank, {best}, is the {end} that was tried, and the score is still improving "
        f"there. Try {further} ranks too."
    )


def _trial(
    study: Study, part: cross_validation.Split, k: int, seed: int, controls: Controls
) -> _Trial:
    p = replace(study.problem, X=part.train, seed=seed)
    if p.known is not None and k == p.fixed:
        run = solve_W(p, p.known, controls, solver=study.solver)
        p = replace(p, update_H=False)
    else:
        starts = tool_starts(p, k, [seed], default_first=True)
        (run,) = run_some(p, study.solver, k, starts, [0], controls)
    fit = tidied(p, study.solver, run.result, keep_sunk=True)
    (W,) = p.ops.to_host(fit.W)
    (H,) = p.ops.to_host(fit.H)
    held_out = cross_validation.held_out_loss(p.loss, part, W, H)
    trained = run.objectives[-1]
    if p.penalised or not p.update_H:
        trained = reported_loss(p.loss, p.X, fit.W, fit.H)
    return _Trial(
        held_out_error=study.scaled.error(max(held_out, 0.0)),
        training_error=study.scaled.error(max(trained, 0.0) / max(1, p.X.observed)),
        exhausted=run.outcome == "exhausted",
    )


def _trials(study: Study, ks: list[int]) -> list[_Trial]:
    """Split by split. Each MPI rank takes consecutive ones, so that it makes few splits."""
    context = study.context
    X = study.problem.X
    assert isinstance(X, Resident)
    tasks = [(seed, k) for seed in restart_seeds(study.seed, context.options.n_init) for k in ks]
    tasks = tasks[context.comm.my_share(len(tasks))]
    mine = []
    with context.controls(len(tasks), study.scaled.objective_unit) as controls:
        for seed in dict.fromkeys(seed for seed, _ in tasks):
            part = cross_validation.split(X, seed)
            mine += [_trial(study, part, k, seed, controls) for of, k in tasks if of == seed]
    return [trial for part in context.comm.gather(mine) for trial in part]


def _by_cross_validation(study: Study, ks: list[int]) -> Survey:
    options = study.context.options
    problem = study.problem
    trials = _trials(study, ks)
    held_out = np.reshape([trial.held_out_error for trial in trials], (-1, len(ks)))
    training = np.reshape([trial.training_error for trial in trials], (-1, len(ks)))
    scores = held_out.mean(axis=0)

    # All ranks see the same splits, so they are compared split by split.
    excess = held_out - held_out[:, [scores.argmin()]]
    spread = excess.std(axis=0, ddof=1) / math.sqrt(len(excess))
    size = study.scaled.error(problem.resolution / problem.X.observed)
    good_enough = (excess.mean(axis=0) <= spread) | (scores <= math.sqrt(options.tol) * 0.1 * size)
    best = ks[int(np.argmax(good_enough))]

    table = {
        "rank": np.array(ks),
        "held_out_error": scores,
        "standard_error": spread,
        "training_error": training.mean(axis=0),
    }
    doubts = [
        _at_an_end(study, ks, best, held_out),
        exhaustion([trial.exhausted for trial in trials], options.max_iter, options.tol),
    ]
    return Survey(best, scores, table, {}, doubts)


def _by_stability(study: Study, ks: list[int]) -> Survey:
    options = study.context.options
    labelled = study.problem.X.shape[0] <= MOST_COPHENETIC_SAMPLES
    pools = pools_at(study, ks, labelled=labelled)
    found = compare(study, pools, STABILITY_SLACK)
    table = {"rank": np.array(ks), "silhouette": found.stability, "error": found.error}

    together = {}
    if labelled:
        for k, pool in pools.items():
            if pool.competitive:
                labels = np.array([each.labels for each in pool.competitive])
                together[k] = merging.co_clustering(labels)
        correlations = [
            merging.cophenetic_correlation(together[k]) if k in together else 1.0 for k in ks
        ]
        table["cophenetic"] = np.array(correlations)

    doubts = []
    least_telling = max(1, study.problem.fixed) + 1
    if found.best > least_telling or found.best == ks[-1]:
        doubts.append(_at_an_end(study, ks, found.best, -found.telling[None, :].round(2)))
    exhausted = [not each.converged for pool in pools.values() for each in pool.restarts]
    doubts.append(exhaustion(exhausted, options.max_iter, options.tol))
    return Survey(found.best, found.stability, table, together, doubts)


def survey_ranks(
    context: Context[ConsensusOptions],
    ranks: Iterable[int],
    method: str,
    weights: Data | None,
    known: Data | None,
) -> Survey:
    with context.comm.agreeing():
        if (ks := sorted_ranks(ranks)) is None:
            raise ValueError(f"ranks={ranks!r} must hold positive integers, such as range(2, 11).")
        if method not in ("cv", "stability"):
            raise ValueError(f"method={method!r} is unknown. Use 'cv' or 'stability'.")
    context.comm.require_same({"ranks": str(ks), "method": method})
    if method == "stability":
        return _by_stability(open_study(context, ks, weights, known), ks)
    study = open_study(context, ks, weights, known, {Feature.CROSS_VALIDATION})
    return _by_cross_validation(study, ks)
