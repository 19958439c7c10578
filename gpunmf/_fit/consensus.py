"""The consensus of many restarts, for `ConsensusNMF`, `select_rank` and `gene_programs` alike."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from gpunmf._backends.types import HostArray, Matrix
from gpunmf._engine import diagnosis, merging
from gpunmf._engine.finishing import Result, refitted, refitted_beside_offsets
from gpunmf._engine.fixed_H import exacting
from gpunmf._engine.loop import DEFAULT_TOL, Run
from gpunmf._engine.starts.weighted import even_units
from gpunmf._fit.context import Context
from gpunmf._fit.fitted import Doubt, Fitted, exhaustion, in_users_units
from gpunmf._fit.many_restarts import Study, open_study, run_restarts_at
from gpunmf._fit.options import ConsensusOptions
from gpunmf._fit.restart_store import Restart
from gpunmf._operands.containers import Data

KEEP_ALL = 2.0
"""As a density threshold."""
WORSE_THAN_RESTARTS = 1.1
"""Times the median restart's objective: medians that fit worse than this are not used."""


class Verdict(NamedTuple):
    """On one rank."""

    stability: float
    error: float


class Settled(NamedTuple):
    """The components that stand for all the restarts, with the best W for them."""

    merged: merging.Consensus
    result: Result
    doubt: Doubt


def _negligible(study: Study) -> float:
    tol = study.context.options.tol or DEFAULT_TOL
    return tol * study.problem.resolution / 100 + study.problem.noise


@dataclass(frozen=True)
class Pool:
    """The restarts of one rank, and those of them that are not plainly worse than the best."""

    study: Study
    restarts: list[Restart]
    competitive: list[Restart]

    @staticmethod
    def of(study: Study, restarts: list[Restart]) -> "Pool":
        if not restarts:
            return Pool(study, [], [])
        objectives = np.array([each.objective for each in restarts])
        kept = merging.competitive(objectives, _negligible(study))
        return Pool(study, restarts, [restarts[i] for i in np.flatnonzero(kept)])

    @functools.cached_property
    def _scales(self) -> HostArray | float:
        """Components are compared in units in which all columns weigh alike."""
        units = even_units(self.study.problem.X)
        return 1.0 if units is None else units.columns

    def merged(self, threshold: float) -> merging.Consensus:
        problem = self.study.problem
        if self.competitive:
            components = np.array([each.components for each in self.competitive])
        else:
            assert problem.known is not None
            components = problem.ops.to_host(problem.known).mT
        scales = self._scales
        found = merging.merge(components * scales, threshold, self.study.seed, problem.fixed)
        return found._replace(components=found.components / scales)

    def _refitted(self, merged: merging.Consensus) -> Result:
        problem = self.study.problem
        options = self.study.context.options
        scaled = self.study.scaled
        if not self.restarts and scaled.known is not None:
            limits = exacting(problem.loss, options.max_iter, options.tol)
            return refitted(problem, scaled.exact_H(scaled.known), scaled.tightened(limits))
        H = problem.ops.asarray(np.ascontiguousarray(merged.components.T)[None], problem.dtype)
        if problem.offsets is not None:
            return refitted_beside_offsets(problem, H, options.transform_controls)
        return refitted(problem, problem.holding(H), scaled.tightened(options.transform_controls))

    def settled(self, merged: merging.Consensus) -> Settled:
        """Where the restarts are rotations of one solution, their medians may be no solution."""
        result = self._refitted(merged)
        if not self.competitive:
            return Settled(merged, result, Doubt(None))
        typical = float(np.median([each.objective for each in self.competitive]))
        bound = WORSE_THAN_RESTARTS * typical + _negligible(self.study)
        if result.run.objectives[-1] <= bound:
            return Settled(merged, result, Doubt(None))
        good = np.array([each.components for each in self.competitive if each.objective <= typical])
        nearest = merging.nearest_restart(
            good * self._scales, merged.components * self._scales, self.study.problem.fixed
        )
        merged = merged._replace(components=nearest / self._scales)
        message = (
            "The components are not unique: the restarts fit equally well with different ones, and "
            "their medians fit worse. The restart nearest the medians is given instead. Try fewer "
            "components or, for mixtures with no pure sample, NMF(alpha_volume='auto')."
        )
        return Settled(merged, self._refitted(merged), Doubt(message))

    def verdict(self) -> Verdict:
        """With no outlier left out, which would flatter an unstable rank."""
        scaled = self.study.scaled
        try:
            merged = self.merged(KEEP_ALL)
        except merging.TooFewComponentsError:  # the data cannot keep k components apart
            return Verdict(0.0, scaled.error(min(each.objective for each in self.restarts)))
        learnt = merged.labels[merged.labels >= self.study.problem.fixed]
        stability = float(merged.stability[learnt].mean()) if len(learnt) else 1.0
        return Verdict(stability, scaled.error(self.settled(merged).result.loss))

    def doubts(self) -> list[Doubt]:
        options = self.study.context.options
        used = len(self.competitive)
        found = []
        if worse := len(self.restarts) - used:
            message = (
                f"{worse} of {len(self.restarts)} restarts ended plainly worse than the best, and "
                f"were left out. The consensus and its stability rest on the other {used}; "
                "raise n_init or max_iter for more."
            )
            found.append(Doubt(message))
        exhausted = [not each.converged for each in self.competitive]
        return [*found, exhaustion(exhausted, options.max_iter, options.tol)]


def pools_at(
    study: Study, ks: Sequence[int], on_sample: bool = False, labelled: bool = False
) -> dict[int, Pool]:
    found = run_restarts_at(study, ks, on_sample, labelled)
    return {k: Pool.of(study, restarts) for k, restarts in found.items()}


class Comparison(NamedTuple):
    """Of ranks by their stability. `telling` is that, but lowest where it must be perfect."""

    best: int
    stability: HostArray
    error: HostArray
    telling: HostArray


def compare(study: Study, pools: dict[int, Pool], slack: float) -> Comparison:
    """The best is the largest rank within `slack` of the most stable.

    One component is always stable, and so are known ones.
    """
    verdicts = study.context.comm.first([pool.verdict() for pool in pools.values()])
    stability, error = np.array(verdicts).T
    ks = np.array(list(pools))
    telling = np.where(ks > max(1, study.problem.fixed), stability, -2)
    return Comparison(int(ks[telling >= telling.max() - slack][-1]), stability, error, telling)


class FittedConsensus(NamedTuple):
    fitted: Fitted
    stability: Matrix


def fit_consensus(
    context: Context[ConsensusOptions], weights: Data | None, known: Data | None
) -> FittedConsensus:
    k = int(context.options.n_components)
    study = open_study(context, [k], weights, known)
    pool = pools_at(study, [k])[k]
    with context.comm.agreeing():
        merged = pool.merged(context.options.density_threshold)
    merged, result, doubt = pool.settled(merged)
    doubts = [doubt, *pool.doubts()]
    scaled = study.scaled
    if pool.restarts:
        best = min(pool.restarts, key=lambda each: each.objective)
        stall = diagnosis.all_stalled(study.problem, result, best.objective, context.options.tol)
        doubts.append(Doubt(stall, ConvergenceWarning))
        result.run = _as_run(best)
        converged = not stall and all(each.converged for each in pool.competitive)
        result.run.outcome = "converged" if converged else "exhausted"
    else:
        scaled = replace(scaled, problem=replace(scaled.problem, update_H=False))
        ran_out = result.run.outcome == "exhausted"
        doubts.append(exhaustion([ran_out], result.run.iterations[-1], context.options.tol))
    fitted = in_users_units(scaled, result, study.weights, doubts)
    return FittedConsensus(fitted, context.export(context.ops.asarray(merged.stability)))


def _as_run(restart: Restart) -> Run:
    """Of a restart that was saved without its history, only the end is known."""
    return Run(
        restart.restart,
        restart.iterations or [0],
        restart.objectives or [restart.objective],
        restart.seconds or [0.0],
    )
