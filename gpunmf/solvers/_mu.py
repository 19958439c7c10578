"""Multiplicative updates for the β-divergence (Lee and Seung 2001; Févotte and Idier 2011).

With P = W Hᵀ,

    W ← W ∘ ((X ∘ P^(β−2)) H ⊘ (P^(β−1) H + l1 + l2 W))^γ,

and then likewise H. The exponent γ is what makes each step a descent.
"""

from dataclasses import dataclass

import numpy as np

from gpunmf._backends.protocol import Array
from gpunmf._operands.base import Resident, Scanned
from gpunmf._operands.losses import constant_term, product_floor
from gpunmf.solvers import _momentum
from gpunmf.solvers._alternating import alternate
from gpunmf.solvers._base import Solver, State, column, each
from gpunmf.solvers._problems import Penalty, Problem


def exponent(beta: float) -> float:
    return 1 / (2 - beta) if beta < 1 else 1 / (beta - 1) if beta > 2 else 1.0


def negligible(p: Problem) -> float:
    """Entries below this become 0, before their products turn subnormal and slow."""
    return float(np.finfo(p.X.dtype).smallest_normal) ** 0.5 * min(1.0, p.X.mean) ** 0.5


def gradient_parts(
    p: Problem, block: Resident, F: Array, other: Array
) -> tuple[Array, Array, Array]:
    """`Resident.beta_terms`, by way of the Gram matrix when β is 2."""
    ops = p.ops
    if p.beta != 2:
        return block.beta_terms(F, other, p.beta, product_floor(p.X))
    up, down = block.times(other), F @ ops.xp.astype(ops.gram(other), F.dtype)
    return up, down, ops.dot(down, F) / 2 - ops.dot(up, F)


@dataclass(frozen=True)
class MU(Solver):
    """Multiplicative updates, for every `beta_loss`. The plain iterates are scikit-learn's.

    Parameters
    ----------
    extrapolate : bool, default=False
        Go past each update as `HALS` does, and keep entries positive so that they can recover.
        ``solver="auto"`` does this for every loss but the Frobenius one.
    """

    extrapolate: bool = False

    _name = "mu"
    _supports = frozenset({"beta", "kl mask", "fixed", "stream", "multiplicative"})
    _copies = 10

    def __post_init__(self) -> None:
        self._require_choice("extrapolate", True, False)

    @property
    def _monotone(self) -> bool:
        return not self.extrapolate

    def _start(self, problem: Problem, factors: State) -> State:
        if problem.beta == 2 and not self.extrapolate:
            return dict(factors)
        W, H = factors["W"], factors["H"]
        state = {"W_next": W, "H_next": H, "W_plain": W, "H_plain": H, "rose": each(W, True)}
        return self._look_ahead(problem, state | _momentum.start(W))

    def _step(self, problem: Problem, state: State, iteration: int) -> State:
        if "W_next" in state:
            return self._look_ahead(problem, state)
        ops, tiny = problem.ops, negligible(problem)

        def update(
            _: str, F: Array, gram: Array, cross: Array, l1: float
        ) -> tuple[Array, list[Array]]:
            return ops.multiplicative(
                F, cross, F @ ops.xp.astype(gram, F.dtype), l1, 0.0, 1.0, tiny
            ), []

        return alternate(problem, state, update)[0]

    def _look_ahead(self, p: Problem, s: State) -> State:
        """The pass that measures an iterate's objective also yields the next iterate."""
        ops, xp, W, H = p.ops, p.ops.xp, s["W_next"], s["H_next"]
        beta = column(ops, np.where(s["rose"], 0.0, s["beta"]), W) if self.extrapolate else None

        def update(
            F: Array, previous: Array, up: Array, down: Array, penalty: Penalty
        ) -> list[Array]:
            plain = ops.multiplicative(F, up, down, *penalty, exponent(p.beta), negligible(p))
            if beta is None:
                return [plain, plain]
            floor = float(np.finfo(p.X.dtype).eps) * p.X.mean**0.5
            return [xp.maximum(plain + beta * (plain - previous), 0.25 * plain + floor), plain]

        def visit(block: Resident, w: Array, previous: Array) -> Scanned:
            up, down, loss = gradient_parts(p, block, w, H)
            new = update(w, previous, up, down, p.penalty_W)
            return new, [loss, *(gradient_parts(p, block.T, H, new[0])[:2] if p.update_H else [])]

        (W_next, W_plain), (loss, *terms) = p.X.scan(visit, W, s["W_plain"])
        H_next, H_plain = (
            update(H, s["H_plain"], terms[0], terms[1], p.penalty_H) if terms else (H, H)
        )
        objective = p.X.read(loss + p.penalties(W, H)) + constant_term(p.X, p.beta)
        rose, new = _momentum.adapt(s, objective)
        new |= {"W": W, "W_next": W_next, "W_plain": W_plain, "rose": rose}
        return new | {"H": H, "H_next": H_next, "H_plain": H_plain}
