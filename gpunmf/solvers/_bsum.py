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

from gpunmf._backends.records import RowRule, Visits
from gpunmf._backends.types import Factor, Sums
from gpunmf.solvers._base import Solver, Traits, added, per_restart
from gpunmf.solvers._problems import SymmetricProblem
from gpunmf.solvers._state import Single, SingleState


def _serial_sweep(
    p: SymmetricProblem, E: Factor, rule: RowRule, rng: np.random.Generator | None
) -> tuple[Factor, list[Sums]]:
    ops, E = p.ops, p.ops.xp.asarray(E, copy=True)
    gram = ops.gram(E)
    gains = []
    for start, square, outside in p.M.serial_blocks(E, rng):
        size = square.shape[0]
        order = Visits(np.arange(size) if rng is None else rng.permutation(size))
        if rng is not None and not rule.vector_steps:
            entries = np.tile(np.arange(E.shape[2], dtype=np.int32), (size, 1))
            order = Visits(order.rows, rng.permuted(entries, axis=1))
        rows = E[:, start : start + size, :]
        gains.append(ops.serial_rows(rows, gram, square, outside, order, rule))
    return E, gains


def _coloured_sweep(p: SymmetricProblem, E: Factor, rule: RowRule) -> tuple[Factor, list[Sums]]:
    ops, E = p.ops, p.M.arrange(E)
    gram = ops.gram(E)
    gains = []
    for block in p.M.parallel_blocks(E):
        proposal = ops.propose_rows(E, block.start, gram, block.source, block.diagonal, rule)
        proposal = block.complete(E, proposal)
        step = ops.block_step(gram, proposal)
        block.move(ops, E, proposal, step.length)
        gram = step.gram
        gains.append(step.gain)
    return p.M.restore(E), gains


def _sweep_with_fixed_step(p: SymmetricProblem, E: Factor, rule: RowRule, length: float) -> Factor:
    """The paper's equation (38)."""
    ops, E = p.ops, p.M.arrange(E)
    for block in p.M.parallel_blocks(E):
        proposal = ops.propose_rows(E, block.start, ops.gram(E), block.source, block.diagonal, rule)
        block.move(ops, E, block.complete(E, proposal), ops.asarray(per_restart(E, float(length))))
    return p.M.restore(E)


@dataclass(frozen=True)
class SBSUM(Solver):
    """Entry-wise BSUM.

    Parameters
    ----------
    order : {"auto", "cyclic", "permuted", "colour"}, default="auto"
        Entries one after another; rows, and the entries of each, in a new random order each
        sweep; or a colour at a time in parallel. The first two run only on the CPU of one
        process. ``"auto"`` is cyclic for a sparse matrix there, and coloured otherwise.
    repeats : int, default=1
        Passes over a row's entries at each visit. More than one is the paper's v-sBSUM.
    step : float, optional
        With ``order="colour"``, the paper's constant step γ, up to 1, in place of the exact one.
        The objective may then rise.

    Examples
    --------
    >>> import gpunmf
    >>> solver = gpunmf.solvers.SBSUM("permuted", repeats=3)
    >>> model = gpunmf.SymNMF(1, affinity="precomputed", solver=solver)
    >>> model.fit([[1, 2], [2, 4]]).embedding_.round(2).tolist()
    [[1.0], [2.0]]
    """

    order: str = "auto"
    repeats: int = added(1)
    step: float | None = added(None)

    _name = "sbsum"
    _state = SingleState

    def __post_init__(self) -> None:
        self._require_choice("order", "auto", "cyclic", "permuted", "colour")
        self._require_count("repeats")
        self._require_positive("step", optional=True)
        fits = self.step is None or (self.step <= 1 and self.order == "colour")
        self._require("step", fits, "at most 1, and needs order='colour'")

    @property
    def _traits(self) -> Traits:
        return Traits(symmetric=True, monotone=self.step is None)

    def _rule(self, l1: float) -> RowRule:
        return RowRule(0, l1, passes=self.repeats)

    def _start(self, problem: SymmetricProblem, factors: Single) -> SingleState:
        E = factors.E
        objective = problem.objective(E, problem.M.times(E), problem.ops.gram(E))
        return SingleState(factors=factors, objective=objective)

    def _step(self, problem: SymmetricProblem, state: SingleState, iteration: int) -> SingleState:
        """Each move's exact effect is known, so the objective needs no further product."""
        assert state.objective is not None
        rule = self._rule(problem.l1)
        if self.step is not None:
            E = _sweep_with_fixed_step(problem, state.factors.E, rule, self.step)
            return self._start(problem, Single(E))
        if self.order == "colour" or (self.order == "auto" and not problem.M.prefers_serial):
            E, gains = _coloured_sweep(problem, state.factors.E, rule)
        else:
            rng = (
                np.random.default_rng([problem.seed, iteration])
                if self.order == "permuted"
                else None
            )
            E, gains = _serial_sweep(problem, state.factors.E, rule, rng)
        return SingleState(
            factors=Single(E), objective=state.objective + sum(problem.M.X.read_all(*gains))
        )


@dataclass(frozen=True)
class VBSUM(SBSUM):
    """Row-wise BSUM.

    Parameters
    ----------
    order : {"auto", "cyclic", "permuted", "colour"}, default="auto"
        As for `SBSUM`, with a row in place of its entries.
    repeats : int, default=10
        Updates of a row at each visit.
    step : float, optional
        As for `SBSUM`.

    Examples
    --------
    >>> import gpunmf
    >>> solver = gpunmf.solvers.VBSUM("colour")
    >>> model = gpunmf.SymNMF(1, affinity="precomputed", solver=solver)
    >>> model.fit([[1, 2], [2, 4]]).embedding_.round(2).tolist()
    [[1.0], [2.0]]
    """

    repeats: int = 10

    _name = "vbsum"

    def _rule(self, l1: float) -> RowRule:
        return RowRule(self.repeats, l1)
