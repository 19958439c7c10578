"""Online NMF: fit a few rows of W, add them to running sums, and refit H to the sums.

For β = 2 the sums are A = ΣWᵀW and B = ΣXᵀW, and H takes coordinate sweeps on them (Mairal,
Bach, Ponce and Sapiro 2010). For other β they are the multiplicative update's numerator and
denominator (Lefèvre, Bach and Févotte 2011). Old sums fade by ρ at each step.
"""

from dataclasses import dataclass

import numpy as np

from gpunmf._backends.protocol import MAX_SWEEPS, Array, HostArray, Sweeps
from gpunmf._operands.base import Resident
from gpunmf._operands.losses import constant_term
from gpunmf.solvers._base import Solver, State, each, shifted
from gpunmf.solvers._hals import descend
from gpunmf.solvers._mu import exponent, gradient_parts, negligible
from gpunmf.solvers._problems import Problem

WARM_SWEEPS, H_SWEEPS = 4, 2


def flat_start(p: Problem, rows: int, H: Array) -> Array:
    """A constant W for which W Hᵀ has the data's mean."""
    xp = p.ops.xp
    mass = xp.sum(H, axis=(1, 2), keepdims=True, dtype=xp.float64) / H.shape[1]
    level = xp.astype(p.X.mean / xp.where(mass > 0, mass, xp.inf), H.dtype)
    return level * xp.ones((H.shape[0], rows, H.shape[2]), dtype=H.dtype)


@dataclass(frozen=True)
class MiniBatch(Solver):
    """One iteration is a pass over X. The options are `MiniBatchNMF`'s."""

    batch_size: int
    rho: float
    fresh_steps: int | None
    tol: float
    patience: int | None

    _name = "minibatch"
    _factors = ("W", "H", "A", "B", "weight")

    def _start(self, problem: Problem, factors: State) -> State:
        xp, H = problem.ops.xp, factors["H"]
        A = xp.zeros_like(problem.ops.gram(H) if problem.beta == 2 else H)
        watch = {"smooth": each(H, np.nan), "lowest": each(H, np.inf), "stalled": each(H, 0)}
        return {"A": A, "B": xp.zeros_like(H), "weight": each(H, 0.0), **watch, **factors}

    def _fit_rows(self, p: Problem, block: Resident, W: Array, H: Array) -> tuple[Array, Array]:
        """The block's rows of W, and their loss less its constant."""
        ops, steps = p.ops, self.fresh_steps
        W = W if steps is None else flat_start(p, block.shape[0], H)
        if p.beta == 2:
            gram, cross, steps = ops.gram(H), block.times(H), steps or WARM_SWEEPS
            for done in range(0, steps, MAX_SWEEPS):
                how = Sweeps(each(W, min(MAX_SWEEPS, steps - done)))
                W, _, _, sums = descend(ops, W, H, gram, cross, None, p.penalty_W, how)
            return W, sums[:, 0]
        for _ in range(steps or 1):
            up, down, loss = gradient_parts(p, block, W, H)
            W = ops.multiplicative(W, up, down, *p.penalty_W, exponent(p.beta), negligible(p))
        return W, loss + p.penalty_W.of(ops, W)

    def _refit(self, p: Problem, s: State, block: Resident, W: Array) -> State:
        ops, H, share = p.ops, s["H"], block.shape[0] / p.X.shape[0]
        rho, l1, l2 = self.rho, p.penalty_H.l1 * share, p.penalty_H.l2 * share
        if p.beta == 2:
            A, B = rho * s["A"] + shifted(ops, ops.gram(W), l2), rho * s["B"] + block.T.times(W)
            weight = rho * s["weight"] + l1
            H = ops.sweep(H, A, B, float(weight[0]), Sweeps(each(H, H_SWEEPS))).plain
            return {"H": H, "A": A, "B": B, "weight": weight}
        up, down, _ = gradient_parts(p, block.T, H, W)
        gamma = exponent(p.beta)
        A, B = rho * s["A"] + H ** (1 / gamma) * up, rho * s["B"] + down + l1 + l2 * H
        # The floor lets a column that the first batches lack come in later.
        floor = float(np.finfo(p.X.dtype).eps) * p.X.mean**0.5
        H = ops.xp.maximum(
            ops.multiplicative(ops.xp.ones_like(H), A, B, 0.0, 0.0, gamma, 0.0), floor
        )
        return {"H": H, "A": A, "B": B}

    def _step(self, problem: Problem, state: State, iteration: int) -> State:
        p, s, ops, n = problem, dict(state), problem.ops, problem.X.shape[0]
        W, records, sizes, constants = ops.xp.empty_like(s["W"]), [], [], []
        for low in range(0, n, self.batch_size):
            high, before = min(n, low + self.batch_size), s["H"]
            block = p.X.row_block(low, high)
            rows, loss = self._fit_rows(p, block, s["W"][:, low:high, :], before)
            W[:, low:high, :] = rows
            s |= self._refit(p, s, block, rows)
            moved = s["H"] - before
            records.append(ops.xp.concat([loss, ops.dot(moved, moved), ops.dot(s["H"], s["H"])]))
            sizes.append(high - low)
            if iteration == 1:
                constants.append([constant_term(block, p.beta), 0.0, 0.0])
        if iteration == 1:
            s["constants"] = ops.asarray([constants])
        table = p.X.read(ops.xp.stack(records) + s["constants"][0, ...])
        objective = table[:, 0].sum() + p.X.read(p.penalty_H.of(ops, s["H"]))
        watch = self._watch(p, s, table, np.array(sizes), iteration)
        return s | watch | {"W": W, "objective": objective}

    def _watch(
        self, p: Problem, s: State, table: HostArray, sizes: HostArray, iteration: int
    ) -> State:
        """scikit-learn's two stopping rules, applied to the pass's steps once it has ended."""
        smooth, lowest, stalled, done = s["smooth"][0], s["lowest"][0], s["stalled"][0], False
        for step, ((loss, moved, norm), size) in enumerate(zip(table, sizes, strict=True)):
            if iteration == 1 and step == 0:
                continue
            cost, weight = loss / size, min(1.0, size / (p.X.shape[0] + 1))
            smooth = cost if np.isnan(smooth) else smooth + weight * (cost - smooth)
            lowest, stalled = (smooth, 0) if smooth < lowest else (lowest, stalled + 1)
            done |= self.tol > 0 and moved <= self.tol**2 * norm
            done |= self.patience is not None and stalled >= self.patience
        found = {"smooth": smooth, "lowest": lowest, "stalled": stalled, "done": done}
        return {name: np.array([value]) for name, value in found.items()}
