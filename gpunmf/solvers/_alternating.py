"""One round of alternating least squares, for solvers that differ only in the update."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from gpunmf._backends.types import Factor, Gram, HostArray, Sums
from gpunmf._operands.base import ByRow, Resident
from gpunmf.solvers._base import shifted
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair, PairState, State

AnyState = TypeVar("AnyState", bound=State)


class Updated(NamedTuple):
    """A new factor, and any count over its rows that the solver wants added up."""

    factor: Factor
    count_of_rows: Sums | None = None


Update = Callable[[Factor, Gram, Factor, float], Updated]
"""Takes the factor, the Gram matrix with the L2 penalty added, the cross product and l1."""


@dataclass(slots=True, kw_only=True)
class AlternatingState(PairState):
    gram_H: Gram


class Round(NamedTuple):
    factors: Pair
    gram_H: Gram
    objective: HostArray
    count_W: Sums | None
    count_H: Sums | None


class _Pass(NamedTuple):
    """With H fixed, ⟨X, W Hᵀ⟩ takes the place of XᵀW."""

    W: ByRow
    gram: Gram
    cross_H: Factor | None
    match: Sums | None
    count_of_rows: Sums | None


def alternate(p: Problem, s: AlternatingState, update_W: Update, update_H: Update) -> Round:
    """Update W and then H in one pass over X."""
    ops, H, gram_H = p.ops, s.factors.H, s.gram_H

    def visit(block: Resident, W: Factor) -> _Pass:
        cross = block.times(H)
        W, count = update_W(W, shifted(ops, gram_H, p.penalty_W.l2), cross, p.penalty_W.l1)
        if p.update_H:
            return _Pass(W, ops.gram(W), block.transposed_times_again(W), None, count)
        return _Pass(W, ops.gram(W), None, ops.dot(cross, W), count)

    w = p.X.scan(visit, s.factors.W)
    match, count_H = w.match, None
    if w.cross_H is not None:
        H, count_H = update_H(H, shifted(ops, w.gram, p.penalty_H.l2), w.cross_H, p.penalty_H.l1)
        gram_H, match = ops.gram(H), ops.dot(w.cross_H, H)
    assert match is not None
    objective = p.least_squares(w.W, H, match, w.gram, gram_H)
    return Round(Pair(w.W, H), gram_H, objective, w.count_of_rows, count_H)


def normalised(p: Problem, factors: Pair, gram_H: Gram) -> AlternatingState:
    """Components of unit length, with W rescaled to match. A penalty fixes the scale itself."""
    if p.penalised or not p.update_H:
        return AlternatingState(factors=factors, gram_H=gram_H)
    xp = p.ops.xp
    lengths = xp.sqrt(xp.linalg.diagonal(gram_H))[:, None, :]
    lengths = xp.where(lengths > 0, lengths, 1.0)
    by = xp.astype(lengths, factors.W.dtype)
    return AlternatingState(
        factors=Pair(factors.W * by, factors.H / by), gram_H=gram_H / lengths / lengths.mT
    )


def with_change_rule(old: State, new: AnyState, tolerance: float | None) -> AnyState:
    """Jyothi et al. stop when one iteration changes the objective by a small fraction."""
    if tolerance is not None and old.objective is not None:
        new.done = abs(new.objective - old.objective) <= tolerance * old.objective
    return new
