"""Starts for NMF. Every random number is drawn on the host, and whole, so that a seed means the
same start on any device and under any division of the rows."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from gpunmf._backends.types import Array, Factor, HostArray, Namespace
from gpunmf._engine.linear_algebra import Singular, leading_singular
from gpunmf._engine.loop import Starts
from gpunmf._operands.base import Operand
from gpunmf.solvers._state import Pair

OFFSET_RATIO = 0.03
"""X is mostly an offset if its second singular value is below this share of the first."""


def restart_seeds(seed: int, count: int) -> list[int]:
    """The seed itself and then others derived from it, which no nearby seed shares."""
    return [seed, *np.random.SeedSequence(seed).generate_state(count - 1).tolist()]


def _normal_pair(X: Operand, k: int, seed: int, scale: float) -> tuple[HostArray, HostArray]:
    """scale |N(0, 1)| for this rank's rows of W and for H, in scikit-learn's order of drawing."""
    rng = np.random.RandomState(seed)
    H = (scale * abs(rng.standard_normal((k, X.shape[1])))).T.astype(X.dtype, order="C")
    W, step = np.empty((X.local_rows, k), X.dtype), max(1, (1 << 18) // k)
    for low in range(0, X.row_offset, step):
        rng.standard_normal((min(step, X.row_offset - low), k))
    for low in range(0, len(W), step):
        W[low : low + step] = scale * abs(rng.standard_normal(W[low : low + step].shape))
    return W, H


def _random(X: Operand, k: int, seed: int) -> Pair:
    return Pair(*(X.ops.asarray(F[None]) for F in _normal_pair(X, k, seed, math.sqrt(X.level / k))))


def nndsvd(X: Operand, leading: Singular, seed: int, variant: str, by_default: bool) -> Pair:
    """Boutsidis and Gallopoulos (2008): of each singular pair keep the heavier sign.

    Zeros are filled at mean(X) / √max(X). That is scikit-learn's mean(X) when max(X) is 1,
    and unlike it scales as the factors do. On a large offset that fill would drown every pair but
    the first and make the components alike, so the default start lowers it with the second pair.
    """
    ops, xp = X.ops, X.ops.xp
    (U, sigma, V), k = leading, len(leading.sigma)
    sigma = sigma * X.shape[0] * X.shape[1] / max(1, X.observed)

    def lengths(F: Factor, reduce: Callable[[Array], Array]) -> HostArray:
        """Of the columns' positive parts, and of their negative ones."""
        grams = X.read_all(
            *(reduce(ops.gram(ops.combine(F, sign, least=0.0))) for sign in (1.0, -1.0))
        )
        return np.sqrt([gram[0].diagonal() for gram in grams])

    u, v = lengths(U, X.reduce), lengths(V, lambda gram: gram)
    side = (u[1] * v[1] > u[0] * v[0]).astype(int)
    u, v = u[side, np.arange(k)], v[side, np.arange(k)]
    weight = (1 - 2 * side) * np.sqrt(sigma * u * v)
    root, dead = math.sqrt(X.summary.magnitude), weight == 0
    level = {"nndsvd": 0.0, "nndsvda": X.level / root, "nndsvdar": X.level / root / 100}[variant]
    if by_default and k > 1 and sigma[1] < OFFSET_RATIO * sigma[0]:
        level *= max(sigma[1] / sigma[0], 1e-6)
    drawn = _normal_pair(X, k, seed, 1.0) if variant == "nndsvdar" or dead.any() else (None, None)
    factors = []
    for F, length, noise in zip((U, V), (u, v), drawn, strict=True):
        scale, least = weight / np.where(dead, 1.0, length), 1e-6 * root
        if noise is None:
            factors.append(ops.combine(F, scale, least=least, fill=level))
            continue
        # Components beyond X's rank would otherwise be equal, or zero.
        usual = level * noise if variant == "nndsvdar" else level
        fill = ops.asarray(np.where(dead, X.level / root / 100 * noise, usual), X.dtype)
        F = ops.combine(F, scale)
        factors.append(xp.where(least > F, fill, F))
    return Pair(*factors)


def default_init(X: Operand, k: int) -> str:
    return "nndsvda" if k <= min(X.shape) else "random"


def joined(xp: Namespace, pairs: Sequence[Pair]) -> Pair:
    """As one batch of restarts."""
    if len(pairs) == 1:
        return pairs[0]
    return Pair(xp.concat([pair.W for pair in pairs]), xp.concat([pair.H for pair in pairs]))


def nmf_starts(X: Operand, k: int, init: str | None, seeds: list[int]) -> Starts[Pair]:
    """With no `init`, the first restart has the default start and the others random ones."""

    def one(restart: int) -> Pair:
        name = init or (default_init(X, k) if restart == 0 else "random")
        if name == "random" or X.level == 0:
            return _random(X, k, seeds[restart])
        leading = leading_singular(X, k, np.random.default_rng(seeds[restart]))
        return nndsvd(X, leading, seeds[restart], name, by_default=init is None)

    return lambda chosen: joined(X.ops.xp, [one(restart) for restart in chosen])
