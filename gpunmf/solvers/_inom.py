"""INOM: Jyothi, Babu and Bahl, "Novel Algorithms based on Majorization Minimization for NMF".

The largest row sum μ of the Gram matrix bounds its eigenvalues, so

    W ← max(0, W − (W G − C) / μ)

minimises an upper bound and cannot raise the objective. Likewise H, and then the components
are scaled to unit length, with W rescaled so that the product stays the same.
"""

from dataclasses import dataclass

from gpunmf._backends.protocol import Array
from gpunmf.solvers._alternating import alternate, normalised, with_change_rule
from gpunmf.solvers._base import Solver, State, each
from gpunmf.solvers._problems import Problem


@dataclass(frozen=True)
class INOM(Solver):
    """One projected gradient step a factor, with a step size that needs no search.

    Parameters
    ----------
    change_tol : float, optional
        Also stop by the paper's rule: a relative change of the objective, in one iteration,
        of at most this.
    """

    change_tol: float | None = None

    _name = "inom"
    _supports = frozenset({"fixed", "stream"})

    def __post_init__(self) -> None:
        self._require_positive("change_tol", optional=True)

    def _start(self, problem: Problem, factors: State) -> State:
        return normalised(problem, factors["W"], factors["H"], problem.ops.gram(factors["H"]))

    def _step(self, problem: Problem, state: State, iteration: int) -> State:
        ops, xp = problem.ops, problem.ops.xp

        def update(
            _: str, F: Array, gram: Array, cross: Array, l1: float
        ) -> tuple[Array, list[Array]]:
            bound = xp.max(xp.sum(gram, axis=2), axis=1)
            return ops.nesterov(F, gram, cross, l1, bound, each(F, 0.0), 1)[0], []

        new, _ = alternate(problem, state, update)
        new |= normalised(problem, new["W"], new["H"], new["gram_H"])
        return with_change_rule(state, new, self.change_tol)
