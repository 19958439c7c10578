"""Coordinate sweeps over one factor, with or without weights, and in any order."""

from typing import NamedTuple

import numpy as np

from gpunmf._backends.records import Sweeps, Swept
from gpunmf._backends.types import Array, Factor, Gram, HostArray
from gpunmf._operands.weighting import Weighting
from gpunmf.solvers._base import shifted
from gpunmf.solvers._problems import Penalty, Problem


class HalfStep(NamedTuple):
    """One factor's least-squares problem: the other factor, its Gram matrix, and X times it."""

    other: Factor
    gram: Gram
    cross: Factor
    weighting: Weighting | None
    penalty: Penalty


def descend(p: Problem, F: Factor, half: HalfStep, how: Sweeps) -> Swept:
    l1, l2 = half.penalty
    if half.weighting is not None:
        return half.weighting.sweep(p.ops, F, half.other, half.cross, l1, l2, how)
    return p.ops.sweep(F, shifted(p.ops, half.gram, l2), half.cross, l1, how)


def _descend_shuffled(
    p: Problem, F: Factor, half: HalfStep, how: Sweeps, order: HostArray
) -> Swept:
    """With the components in another order, and no momentum."""

    def columns(array: Array, by: HostArray) -> Array:
        return p.ops.xp.take(array, p.ops.asarray(by), axis=2)

    def square(gram: Gram, by: HostArray) -> Gram:
        return columns(columns(gram, by).mT, by).mT

    half = half._replace(
        other=columns(half.other, order),
        gram=square(half.gram, order),
        cross=columns(half.cross, order),
    )
    swept = descend(p, columns(F, order), half, how)
    back = np.argsort(order)
    updated = columns(swept.updated, back)
    return swept._replace(updated=updated, extrapolated=updated, gram=square(swept.gram, back))


def half_step(
    p: Problem, F: Factor, half: HalfStep, how: Sweeps, iteration: int, side: int
) -> Swept:
    if not p.shuffle:
        return descend(p, F, half, how)
    free = np.random.default_rng([p.seed, iteration, side]).permutation(F.shape[2] - how.fixed)
    order = np.r_[: how.fixed, how.fixed + free]
    return _descend_shuffled(p, F, half, how, order)
