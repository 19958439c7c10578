"""Giving a stream's idle components to what a new batch brings.

Components that the early batches did not need die, or share out their noise. Either way they are
0 on features that those batches lacked, so no later row can use them, and they never recover.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpunmf._backends.types import Factor, HostArray
from gpunmf._operands.base import Operand

NOVEL, FAINT = 0.05, 1e-4
"""Of a batch's square: what a new component must explain to replace a live one, or a dead."""
ADVANTAGE = 2.0
"""How many times more it must explain than the one that it replaces."""
POWER_STEPS = 3


class Revived(NamedTuple):
    """H with some columns replaced, and which."""

    H: HostArray
    replaced: list[int]


def _own_worth(usage: HostArray, H: HostArray) -> HostArray:
    """The squared error that dropping each component would add, once the others made up for it."""
    sizes, gram = np.diag(usage) * (H * H).sum(axis=0), H.T @ H
    lengths = np.sqrt(np.where(sizes > 0, np.diag(gram), np.inf))
    cosines = gram / lengths / lengths[:, None] + 1e-6 * np.eye(len(gram))
    return sizes / np.diag(np.linalg.inv(cosines))


def _new_part(X: Operand, W: HostArray, H: HostArray) -> tuple[HostArray, HostArray]:
    """Nonnegative u and v for which u vᵀ fits the residual X − W Hᵀ, by clipped power steps."""
    ops = X.ops

    def times(product: Callable[[Factor], Factor], vector: HostArray) -> HostArray:
        return (
            ops.to_host(product(ops.asarray(vector[None, :, None], X.dtype))).ravel().astype(float)
        )

    u, v = np.ones(len(W)), np.zeros(len(H))
    for _ in range(POWER_STEPS):
        v = np.maximum(times(X.transposed_times, u) - H @ (W.T @ u), 0) / (u @ u or 1.0)
        u = np.maximum(times(X.times, v) - W @ (H.T @ v), 0) / (v @ v or 1.0)
    return u, v


def revived(X: Operand, W: HostArray, H: HostArray, usage: HostArray) -> Revived:
    """W is the batch's fit to H, and `usage` the faded sum of WᵀW over the earlier batches."""
    W, H, usage = W.astype(float), H.astype(float), usage + W.T @ W
    replaced: list[int] = []
    while len(replaced) < H.shape[1]:
        worth = _own_worth(usage, H)
        dead = worth <= 1e-12 * worth.max()
        worth[replaced] = np.inf
        j = int(worth.argmin())
        needed = max(ADVANTAGE * worth[j], (FAINT if dead[j] else NOVEL) * X.summary.square)
        if needed >= X.summary.square:
            break
        u, v = _new_part(X, W, H)
        if (u @ u) * (v @ v) <= needed:
            break
        balance = (u @ u / len(u) / (v @ v / len(v))) ** 0.25
        W[:, j], H[:, j] = u / balance, v * balance
        usage[j, :] = usage[:, j] = W[:, j] @ W
        replaced.append(j)
    return Revived(H, replaced)
