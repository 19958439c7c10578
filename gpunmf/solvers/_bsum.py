"""BSUM: Shi, Sun, Lu, Hong and Razaviyayn, "Inexact Block Coordinate Descent Methods for
Symmetric Nonnegative Matrix Factorization".

For a row x of E, let P = EᵀE − x xᵀ and b = (M E)_i − M_ii x. Both updates minimise an upper
bound, at the nonnegative root t of t³ + pt − q:

    sBSUM   x_j ← t,        p = P_jj + ‖x‖² − x_j² − M_ii,    q = b_j − Σ_{l≠j} P_jl x_l
    vBSUM   x ← t v / ‖v‖,  p = max(P 1) − M_ii,  v = max(0, b + (p + M_ii) x − P x),  q = ‖v‖

Rows of one colour do not read each other through M, so they can move at once. They are still
coupled through EᵀE, so the paper's unit step can raise the objective. Along the block's
direction the objective is a quartic, and the step is its minimiser on [0, 1].
"""

from dataclasses import dataclass

import numpy as np

from gpunmf._backends.protocol import Array, RowRule
from gpunmf.solvers._base import Solver, State
from gpunmf.solvers._problems import SymmetricProblem


def _serial_sweep(
    p: SymmetricProblem, E: Array, rule: RowRule, rng: np.random.Generator | None
) -> tuple[Array, Array]:
    ops, E = p.ops, p.ops.xp.asarray(E, copy=True)
    gram, gain = ops.gram(E), 0.0
    for start, square, outside in p.M.serial_blocks(E, rng):
        size = square.shape[0]
        order = np.arange(size) if rng is None else rng.permutation(size)
        gain = gain + ops.serial_rows(
            E[:, start : start + size, :], gram, square, outside, order, rule
        )
    return E, gain


def _coloured_sweep(p: SymmetricProblem, E: Array, rule: RowRule) -> tuple[Array, Array]:
    ops, E = p.ops, p.M.arrange(E)
    gram, gain = ops.gram(E), 0.0
    for block in p.M.parallel_blocks(E):
        proposal = ops.propose_rows(E, block.start, gram, block.source, block.diagonal, rule)
        old, change, slope, coupling = block.complete(E, *proposal)
        step, gram, fall = ops.block_step(gram, old, change, slope, coupling)
        block.write(E, old + ops.xp.astype(step, E.dtype)[:, None, None] * change)
        gain = gain + fall
    return p.M.restore(E), gain


@dataclass(frozen=True)
class SBSUM(Solver):
    """Entry-wise BSUM.

    Parameters
    ----------
    order : {"auto", "cyclic", "permuted", "colour"}, default="auto"
        Rows one after another, in a new random order each sweep, or a colour at a time in
        parallel. The first two run only on the CPU of one process. ``"auto"`` is cyclic for a
        sparse matrix there, and coloured otherwise.
    """

    order: str = "auto"

    _name = "sbsum"
    _factors = ("E",)

    def __post_init__(self) -> None:
        self._require_choice("order", "auto", "cyclic", "permuted", "colour")

    @property
    def _repeats(self) -> int:
        return 0

    def _start(self, problem: SymmetricProblem, factors: State) -> State:
        E = factors["E"]
        objective = problem.objective(E, problem.M.times(E), problem.ops.gram(E))
        return {"E": E, "objective": problem.read(objective)}

    def _step(self, problem: SymmetricProblem, state: State, iteration: int) -> State:
        """Each move's exact effect is known, so the objective needs no further product."""
        rule = RowRule(self._repeats, problem.l1)
        if self.order == "colour" or (self.order == "auto" and not problem.M.prefers_serial):
            E, gain = _coloured_sweep(problem, state["E"], rule)
        else:
            rng = (
                np.random.default_rng([problem.seed, iteration])
                if self.order == "permuted"
                else None
            )
            E, gain = _serial_sweep(problem, state["E"], rule, rng)
        return {"E": E, "objective": state["objective"] + problem.read(gain)}


@dataclass(frozen=True)
class VBSUM(SBSUM):
    """Row-wise BSUM.

    Parameters
    ----------
    order : {"auto", "cyclic", "permuted", "colour"}, default="auto"
        As for `SBSUM`.
    repeats : int, default=10
        Updates of a row at each visit.
    """

    repeats: int = 10

    _name = "vbsum"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_count("repeats")

    @property
    def _repeats(self) -> int:
        return self.repeats
