"""PARINOM: Jyothi, Babu and Bahl, "Novel Algorithms based on Majorization Minimization for NMF".

One upper bound separates in both factors, so both move from the old pair:

    W ← W ∘ (X H ⊘ W HᵀH)^¼        H ← H ∘ (XᵀW ⊘ H WᵀW)^¼

Neither half waits for the other, so both products come from one pass over X. SQUAREM takes two
such steps, with differences r and v, and tries F − 2αr + α²v at α = −‖r‖ / ‖v‖.
"""

from dataclasses import dataclass

import numpy as np

from gpunmf._backends.protocol import Array, HostArray
from gpunmf._operands.base import Resident, Scanned
from gpunmf.solvers._alternating import normalised, with_change_rule
from gpunmf.solvers._base import Solver, State, column, each
from gpunmf.solvers._mu import negligible
from gpunmf.solvers._problems import Problem

FLOOR = 1e-6
"""Of a factor's root mean square. A zero could never move again, so SQUAREM stops short of it."""


def _evaluate(p: Problem, W: Array, H: Array) -> State:
    """A normalised pair with its products and objective."""
    ops, s = p.ops, normalised(p, W, H, p.ops.gram(H))

    def visit(block: Resident, w: Array) -> Scanned:
        return [block.times(s["H"])], [block.T.times(w), ops.gram(w)]

    (s["cross_W"],), (s["cross_H"], s["gram_W"]) = p.X.scan(visit, s["W"])
    match = ops.dot(s["cross_H"], s["H"])
    return s | {"objective": p.least_squares(s["W"], s["H"], match, s["gram_W"], s["gram_H"])}


def _advance(p: Problem, s: State) -> list[Array]:
    new = []
    for side, other, penalty in (("W", "H", p.penalty_W), ("H", "W", p.penalty_H)):
        down = s[side] @ p.ops.xp.astype(s[f"gram_{other}"], s[side].dtype)
        new.append(
            p.ops.multiplicative(s[side], s[f"cross_{side}"], down, *penalty, 0.25, negligible(p))
        )
    return new


@dataclass(frozen=True)
class PARINOM(Solver):
    """A multiplicative step on both factors at once.

    Parameters
    ----------
    change_tol : float, optional
        Also stop by the paper's rule, as for `INOM`.
    """

    change_tol: float | None = None

    _name = "parinom"
    _supports = frozenset({"stream", "multiplicative"})

    def __post_init__(self) -> None:
        self._require_positive("change_tol", optional=True)

    def _start(self, problem: Problem, factors: State) -> State:
        return _evaluate(problem, factors["W"], factors["H"])

    def _step(self, problem: Problem, state: State, iteration: int) -> State:
        return with_change_rule(
            state, _evaluate(problem, *_advance(problem, state)), self.change_tol
        )


@dataclass(frozen=True)
class AccPARINOM(PARINOM):
    """`PARINOM` accelerated by SQUAREM.

    Parameters
    ----------
    change_tol : float, optional
        Also stop by the paper's rule, as for `INOM`.
    max_backtracks : int, default=4
        How often α may move halfway to −1 before the plain double step is taken.
    """

    max_backtracks: int = 4

    _name = "acc-parinom"
    _copies = 18

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_count("max_backtracks", 0)

    def _step(self, problem: Problem, state: State, iteration: int) -> State:
        p, ops, xp = problem, problem.ops, problem.ops.xp
        once = _evaluate(p, *_advance(p, state))
        W, H = _advance(p, once)
        twice = normalised(p, W, H, ops.gram(H))
        r = {side: once[side] - state[side] for side in "WH"}
        v = {side: twice[side] - once[side] - r[side] for side in "WH"}
        alpha, floor = {}, {}
        for side, rows in zip("WH", p.X.shape, strict=True):
            squares = xp.stack([ops.dot(F[side], F[side]) for F in (r, v, state)])
            first, second, size = p.X.read(p.X.reduce(squares) if side == "W" else squares)
            alpha[side] = -np.sqrt(
                np.divide(first, second, out=np.ones_like(first), where=second > 0)
            )
            floor[side] = column(ops, FLOOR * np.sqrt(size / (rows * W.shape[2])), W)

        def trial(side: str, plain: HostArray) -> Array:
            a = column(ops, alpha[side], W)
            F = xp.maximum(state[side] - 2 * a * r[side] + a * a * v[side], floor[side])
            return ops.overwrite(F, twice[side], plain) if plain.any() else F

        failed = each(W, False)
        for attempt in range(self.max_backtracks + 2):
            plain = failed & (attempt > self.max_backtracks)
            new = _evaluate(p, trial("W", plain), trial("H", plain))
            failed = ~(new["objective"] <= state["objective"])
            if not failed.any():
                break
            alpha = {side: np.where(failed, (a - 1) / 2, a) for side, a in alpha.items()}
        return with_change_rule(state, new, self.change_tol)
