"""The starts that `init` names."""

import numpy as np

from gpunmf._engine.linear_algebra import leading_singular
from gpunmf._engine.loop import Starts
from gpunmf._engine.starts.random import DRAWN, drawn_start, random_start
from gpunmf._engine.starts.svd import nndsvd
from gpunmf._operands.base import Operand
from gpunmf.solvers._state import Pair, joined


def default_init(X: Operand, k: int) -> str:
    return "nndsvda" if k <= min(X.shape) else "random"


def named_starts(X: Operand, k: int, init: str | None, seeds: list[int]) -> Starts[Pair]:
    """With no `init`, the first restart has the default start and the others random ones."""

    def one(restart: int) -> Pair:
        name = init or (default_init(X, k) if restart == 0 else DRAWN)
        if name == DRAWN:
            return drawn_start(X, k, seeds[restart])
        if name == "random" or X.level == 0:
            return random_start(X, k, seeds[restart])
        leading = leading_singular(X, k, np.random.default_rng(seeds[restart]))
        return nndsvd(X, leading, seeds[restart], name, by_default=init is None)

    return lambda chosen: joined(X.ops.xp, [one(restart) for restart in chosen])
