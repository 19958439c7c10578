"""Random starts. A seed means the same start on any device, and under any division of the rows."""

import math

import numpy as np

from gpunmf._backends.types import HostArray
from gpunmf._operands.base import Operand
from gpunmf.solvers._state import Pair

DRAWN = "drawn"
"""In place of `init`, for the restarts that the library chooses itself."""
DRAWN_AT_ONCE = 1 << 18


def restart_seeds(seed: int, count: int) -> list[int]:
    """The seed itself and then others derived from it, which no nearby seed shares."""
    return [seed, *np.random.SeedSequence(seed).generate_state(count - 1).tolist()]


def key_of(seed: int) -> int:
    """For `Backend.draw`, whose numbers for nearby keys would be alike."""
    return int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]) >> 1


def _first_H(X: Operand, k: int, rng: np.random.RandomState, scale: float) -> HostArray:
    return np.asarray((scale * abs(rng.standard_normal((k, X.shape[1])))).T, X.dtype, order="C")


def normal_pair(X: Operand, k: int, seed: int, scale: float) -> tuple[HostArray, HostArray]:
    """scale |N(0, 1)| for this rank's rows of W and for H, in scikit-learn's order of drawing."""
    rng = np.random.RandomState(seed)
    H = _first_H(X, k, rng, scale)
    W = np.empty((X.local_rows, k), X.dtype)
    step = max(1, DRAWN_AT_ONCE // k)
    for low in range(0, X.row_offset, step):
        rng.standard_normal((min(step, X.row_offset - low), k))
    for low in range(0, len(W), step):
        W[low : low + step] = scale * abs(rng.standard_normal(W[low : low + step].shape))
    return W, H


def random_start(X: Operand, k: int, seed: int) -> Pair:
    W, H = normal_pair(X, k, seed, math.sqrt(X.level / k))
    return Pair(X.ops.asarray(W[None]), X.ops.asarray(H[None]))


def drawn_start(X: Operand, k: int, seed: int) -> Pair:
    """As `random_start`, but W, which grows with the rows, is drawn where it is needed."""
    scale = math.sqrt(X.level / k)
    H = _first_H(X, k, np.random.RandomState(seed), scale)
    W = X.ops.draw(key_of(seed), X.row_offset, X.local_rows, k, scale, X.dtype)
    return Pair(W, X.ops.asarray(H[None]))
