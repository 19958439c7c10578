"""INOM: Jyothi, Babu and Bahl, "Novel Algorithms based on Majorization Minimization for NMF".

The largest row sum μ of the Gram matrix bounds its eigenvalues, so

    W ← max(0, W − (W G − C) / μ)

minimises an upper bound and cannot raise the objective. Likewise H, and then the components
are scaled to unit length, with W rescaled so that the product stays the same.
"""

from dataclasses import dataclass

from gpunmf._backends.types import Factor, Gram
from gpunmf.solvers._alternating import (
    AlternatingState,
    Updated,
    alternate,
    normalised,
    with_change_rule,
)
from gpunmf.solvers._base import Ability, Solver, Traits, per_restart
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair, PairState


@dataclass(frozen=True)
class INOM(Solver):
    """One projected gradient step a factor, with a step size that needs no search.

    Parameters
    ----------
    change_tol : float, optional
        Also stop by the paper's rule: a relative change of the objective, in one iteration,
        of at most this.

    Examples
    --------
    >>> import gpunmf
    >>> solver = gpunmf.solvers.INOM(change_tol=1e-6)
    >>> gpunmf.NMF(1, solver=solver).fit([[1, 2], [2, 4], [3, 6]]).reconstruction_err_ < 0.01
    True
    """

    change_tol: float | None = None

    _name = "inom"
    _state = AlternatingState
    _traits = Traits(abilities=frozenset({Ability.FIXED_H, Ability.NEGATIVE}))

    def __post_init__(self) -> None:
        self._require_positive("change_tol", optional=True)

    def _start(self, problem: Problem, factors: Pair) -> PairState:
        return normalised(problem, factors, problem.ops.gram(factors.H))

    def _step(self, problem: Problem, state: AlternatingState, iteration: int) -> PairState:
        ops, xp = problem.ops, problem.ops.xp

        def update(F: Factor, gram: Gram, cross: Factor, l1: float) -> Updated:
            bound = xp.max(xp.sum(gram, axis=2), axis=1)
            return Updated(ops.nesterov(F, gram, cross, l1, bound, per_restart(F, 0.0), 1).factor)

        found = alternate(problem, state, update, update)
        new = normalised(problem, found.factors, found.gram_H)
        new.objective = found.objective
        return with_change_rule(state, new, self.change_tol)
