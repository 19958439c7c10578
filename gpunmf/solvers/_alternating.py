"""One round of alternating least squares, for solvers that differ only in the update."""

from collections.abc import Callable

from gpunmf._backends.protocol import Array
from gpunmf._operands.base import Resident, Scanned
from gpunmf.solvers._base import State, shifted
from gpunmf.solvers._problems import Problem

Update = Callable[[str, Array, Array, Array, float], tuple[Array, list[Array]]]
"""(side, F, Gram matrix with L2 added, cross product, l1) -> new F, and sums over its rows."""


def alternate(p: Problem, state: State, update: Update) -> tuple[State, list[Array]]:
    """Update W and then H in one pass over X. Also returns the updates' sums, W's first."""
    ops, H = p.ops, state["H"]
    gram_H = state["gram_H"] if "gram_H" in state else ops.gram(H)

    def visit(block: Resident, W: Array) -> Scanned:
        cross = block.times(H)
        W, sums = update("W", W, shifted(ops, gram_H, p.penalty_W.l2), cross, p.penalty_W.l1)
        return [W], [block.T.times(W) if p.update_H else ops.dot(cross, W), ops.gram(W), *sums]

    (W,), (product, gram_W, *sums) = p.X.scan(visit, state["W"])
    if p.update_H:
        H, more = update("H", H, shifted(ops, gram_W, p.penalty_H.l2), product, p.penalty_H.l1)
        gram_H, product, sums = ops.gram(H), ops.dot(product, H), sums + more
    objective = p.least_squares(W, H, product, gram_W, gram_H)
    return {"W": W, "H": H, "gram_H": gram_H, "objective": objective}, sums


def normalised(p: Problem, W: Array, H: Array, gram_H: Array) -> State:
    """Components of unit length, with W rescaled to match. A penalty fixes the scale itself."""
    if p.penalised or not p.update_H:
        return {"W": W, "H": H, "gram_H": gram_H}
    xp = p.ops.xp
    lengths = xp.sqrt(xp.linalg.diagonal(gram_H))[:, None, :]
    lengths = xp.where(lengths > 0, lengths, 1.0)
    by = xp.astype(lengths, W.dtype)
    return {"W": W * by, "H": H / by, "gram_H": gram_H / lengths / lengths.mT}


def with_change_rule(old: State, new: State, tolerance: float | None) -> State:
    """Jyothi et al. stop when one iteration changes the objective by a small fraction."""
    if tolerance is None or "objective" not in old:
        return new
    return new | {"done": abs(new["objective"] - old["objective"]) <= tolerance * old["objective"]}
