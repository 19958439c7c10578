"""Multiplicative updates for the β-divergence (Lee and Seung 2001; Févotte and Idier 2011).

With P = W Hᵀ,

    W ← W ∘ ((X ∘ P^(β−2)) H ⊘ (P^(β−1) H + l1 + l2 W))^γ,

and then likewise H. The exponent γ is what makes each step a descent. Extrapolation adds
momentum to the logarithms of both factors, after both have moved; doing it between the two
updates turns unstable at a much lower momentum.
"""

from dataclasses import dataclass

import numpy as np

from gpunmf._backends.protocol import Array, HostArray
from gpunmf._operands.base import Resident, Scanned
from gpunmf._operands.losses import constant_term, product_floor
from gpunmf.solvers._alternating import alternate
from gpunmf.solvers._base import Solver, State, column, each
from gpunmf.solvers._problems import Problem


def exponent(beta: float) -> float:
    return 1 / (2 - beta) if beta < 1 else 1 / (beta - 1) if beta > 2 else 1.0


def negligible(p: Problem) -> float:
    """Positive entries stop here. Products of smaller ones turn subnormal, and 0 is for ever."""
    return float(np.finfo(p.X.dtype).smallest_normal) ** (1 / 3) * min(1.0, p.X.mean) ** 0.5


def gradient_parts(
    p: Problem, block: Resident, F: Array, other: Array
) -> tuple[Array, Array, Array]:
    """`Resident.beta_terms`, by way of the Gram matrix when β is 2."""
    ops = p.ops
    if p.beta != 2:
        return block.beta_terms(F, other, p.beta, product_floor(p.X))
    up, down = block.times(other), F @ ops.xp.astype(ops.gram(other), F.dtype)
    return up, down, ops.dot(down, F) / 2 - ops.dot(up, F)


def _extrapolated(p: Problem, F: Array, old: Array, streak: HostArray) -> Array:
    """About F ∘ (F ⊘ old)^θ, with Nesterov's θ, and at most a factor of 4 from F."""
    xp, floor = p.ops.xp, float(np.finfo(p.X.dtype).eps) * (p.X.mean or 1.0) ** 0.5
    r = column(p.ops, streak / (streak + 3), F) * (F - old) / (F + old + floor)
    r = xp.minimum(xp.maximum(r, -0.6), 0.6)
    return xp.maximum(F * (1 + r) / (1 - r), floor)


@dataclass(frozen=True)
class MU(Solver):
    """Multiplicative updates, for every `beta_loss`. The plain iterates are scikit-learn's.

    Parameters
    ----------
    extrapolate : bool, default=False
        Add momentum, and keep entries positive so that they can recover.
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

    @property
    def _reaches_zero(self) -> bool:
        return not self.extrapolate

    def _start(self, problem: Problem, factors: State) -> State:
        if problem.beta == 2 and not self.extrapolate:
            return dict(factors)
        W, H = factors["W"], factors["H"]
        state = {"W_next": W, "H_next": H, "streak": each(W, 0), "objective": each(W, np.inf)}
        return self._look_ahead(problem, state)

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
        ops, W, H = p.ops, s["W_next"], s["H_next"]
        power, tiny = exponent(p.beta), negligible(p)

        def visit(block: Resident, w: Array) -> Scanned:
            up, down, loss = gradient_parts(p, block, w, H)
            w = ops.multiplicative(w, up, down, *p.penalty_W, power, tiny)
            return [w], [loss, *(gradient_parts(p, block.T, H, w)[:2] if p.update_H else [])]

        (W_next,), (loss, *terms) = p.X.scan(visit, W)
        objective = p.X.read(loss + p.penalties(W, H)) + constant_term(p.X, p.beta)
        streak = np.where(objective > s["objective"], s["streak"] // 2, s["streak"] + 1)
        new = {
            "W": W,
            "H": H,
            "W_next": W_next,
            "H_next": H,
            "objective": objective,
            "streak": streak,
        }
        if terms:
            new["H_next"] = ops.multiplicative(H, terms[0], terms[1], *p.penalty_H, power, tiny)
        if not self.extrapolate:
            return new
        for side in "WH" if terms else "W":
            plain = new[f"{side}_plain"] = new[f"{side}_next"]
            new[f"{side}_next"] = _extrapolated(p, plain, s.get(f"{side}_plain", plain), streak)
        return new
