"""NNDSVD (Boutsidis and Gallopoulos 2008): of each singular pair, keep the heavier sign."""

import math
from collections.abc import Callable

import numpy as np

from gpunmf._backends.types import Array, Factor, HostArray
from gpunmf._engine.linear_algebra import Singular
from gpunmf._engine.starts.random import normal_pair
from gpunmf._operands.base import Operand
from gpunmf.solvers._state import Pair

OFFSET_RATIO = 0.03
"""X is mostly an offset if its second singular value is below this share of the first."""


def _signed_lengths(X: Operand, F: Factor, reduce: Callable[[Array], Array]) -> HostArray:
    """Of the columns' positive parts, and of their negative ones."""
    parts = (X.ops.combine(F, sign, least=0.0) for sign in (1.0, -1.0))
    grams = X.read_all(*(reduce(X.ops.gram(part)) for part in parts))
    return np.sqrt([gram[0].diagonal() for gram in grams])


def nndsvd(X: Operand, leading: Singular, seed: int, variant: str, by_default: bool) -> Pair:
    """Zeros are filled at mean(X) / √max(X).

    That is scikit-learn's mean(X) when max(X) is 1, and unlike it scales as the factors do. On a
    large offset that fill would drown every pair but the first and make the components alike, so
    the default start lowers it with the second pair.
    """
    ops = X.ops
    U, sigma, V = leading
    k = len(sigma)
    sigma = sigma * X.shape[0] * X.shape[1] / max(1, X.observed)

    u = _signed_lengths(X, U, X.reduce)
    v = _signed_lengths(X, V, lambda gram: gram)
    side = (u[1] * v[1] > u[0] * v[0]).astype(int)
    u = u[side, np.arange(k)]
    v = v[side, np.arange(k)]
    weight = (1 - 2 * side) * np.sqrt(sigma * u * v)
    dead = weight == 0

    root = math.sqrt(X.summary.magnitude)
    least = 1e-6 * root
    level = {"nndsvd": 0.0, "nndsvda": X.level / root, "nndsvdar": X.level / root / 100}[variant]
    if by_default and k > 1 and sigma[1] < OFFSET_RATIO * sigma[0]:
        level *= max(sigma[1] / sigma[0], 1e-6)
    drawn = normal_pair(X, k, seed, 1.0) if variant == "nndsvdar" or dead.any() else (None, None)
    factors = []
    for F, length, noise in zip((U, V), (u, v), drawn, strict=True):
        scale = weight / np.where(dead, 1.0, length)
        if noise is None:
            factors.append(ops.combine(F, scale, least=least, fill=level))
            continue
        # Components beyond X's rank would otherwise be equal, or zero.
        usual = level * noise if variant == "nndsvdar" else level
        fill = ops.asarray(np.where(dead, X.level / root / 100 * noise, usual), X.dtype)
        F = ops.combine(F, scale)
        factors.append(ops.xp.where(least > F, fill, F))
    return Pair(*factors)
