"""Each row's exact least-squares fit, and the bound that spares most rows from needing it."""

import math
from typing import NamedTuple

import numpy as np

from gpunmf._backends.constants import DEAD_PIVOT
from gpunmf._backends.cpu.active_set import Row, appraise, minimise, regularise, row_in
from gpunmf._backends.cpu.compiling import helper, kernel
from gpunmf._backends.cpu.masked import add_outer_products
from gpunmf._backends.cpu.records import CsrArrays, Pointer
from gpunmf._backends.cpu.simd import (
    at_most,
    fma,
    if_less,
    lanes,
    load,
    load_first,
    pointer,
    splat,
    total,
    zeros,
)
from gpunmf._backends.records import ExactRule
from gpunmf._backends.types import HostArray, Matrix

DEAD_SHARE = DEAD_PIVOT * float(np.finfo(float).eps)


class Weights(NamedTuple):
    """A `Mask`, and the other factor's padded rows in float64. Without a mask they are empty."""

    pattern: CsrArrays
    complement: HostArray
    other: Matrix


class Results(NamedTuple):
    """One restart's. `objective` and `costs` are written only if the rule appraises."""

    F: Matrix
    objective: HostArray
    costs: Matrix


@kernel
def find_doubtful(
    low: int,
    high: int,
    F: Matrix,
    gram: Matrix,
    cross: Matrix,
    rule: ExactRule,
    doubtful: HostArray,
) -> None:
    """`gram` has padded lines, and then one with the inverse roots of its pivots."""
    z = zeros(F, 1)
    k = F.shape[1]
    lead = gram.shape[1]
    G = pointer(gram, 0)
    for i in range(low, high):
        f = pointer(F, i * k)
        mass = z
        for left in range(0, k, lanes(z)):
            mass = mass + load_first(z, f, left, k - left)
        scale = splat(z, 1 / (rule.slack * total(mass) + 1e-36))
        squares = z
        for left in range(0, k, lanes(z)):
            slope = splat(z, rule.l1) - load_first(z, pointer(cross, i * k), left, k - left)
            for j in range(k):
                slope = fma(splat(z, f[j]), load(z, G, j * lead + left), slope)
            slope = if_less(z, load_first(z, f, left, k - left), slope, at_most(slope, z))
            slope = slope * load(z, G, k * lead + left) * scale
            squares = fma(slope, slope, squares)
        doubtful[i] = not total(squares) <= 1


@helper
def take_start(row: Row, start: Pointer) -> None:
    for j in range(row.k):
        row.allowed[j] = start[j] >= 0
        row.w[j] = max(start[j], 0.0)


@helper
def _set_gram(row: Row, gram: Matrix, by: float) -> None:
    for j in range(row.k):
        for i in range(row.k):
            row.G[j * row.lead + i] = by * gram[j, i]


@helper
def _weighted_gram(row: Row, gram: Matrix, weights: Weights, i: int) -> None:
    """A pivot that is only what a subtraction left counts as 0."""
    whole = np.float64(weights.complement[i])
    _set_gram(row, gram, whole)
    data, indices, ends = weights.pattern
    listed = pointer(data, ends[i])
    columns = pointer(indices, ends[i])
    other = pointer(weights.other, 0)
    add_outer_products(listed, columns, ends[i + 1] - ends[i], other, row.k, row.G, np.bool_(False))
    for j in range(row.k):
        if row.G[j * row.lead + j] <= DEAD_SHARE * whole * gram[j, j]:
            row.G[j * row.lead + j] = 0


@helper
def _objective(row: Row) -> float:
    found = 0.0
    for j in range(row.k):
        pull = 0.0
        for i in range(row.k if row.w[j] else 0):
            pull += row.G[j * row.lead + i] * row.w[i]
        found += row.w[j] * (pull / 2 - row.c[j])
    return found


@kernel
def solve(
    low: int,
    high: int,
    doubtful: HostArray,
    gram: Matrix,
    cross: Matrix,
    weights: Weights,
    rule: ExactRule,
    out: Results,
    scratch: HostArray,
    places: HostArray,
) -> int:
    """In place. Returns how many rows were given up."""
    k = len(gram)
    row = row_in(scratch, places, k)
    _set_gram(row, gram, np.float64(1))
    shift = regularise(row, rule.l2, rule.total)
    unsolved = 0
    for i in range(low, high):
        if not doubtful[i]:
            continue
        if len(weights.complement):
            _weighted_gram(row, gram, weights, i)
            shift = regularise(row, rule.l2, rule.total)
        take_start(row, pointer(out.F, i * k))
        for j in range(k):
            row.c[j] = np.float64(cross[i, j]) - rule.l1 + shift
        count = minimise(row, rule.total)
        unsolved += count < 0

        mass = 0.0
        for j in range(k):
            mass += row.w[j]
        for j in range(k):
            out.F[i, j] = row.w[j] * (rule.total / mass if rule.total and mass else 1.0)
        if rule.appraises:
            out.objective[i] = math.inf if rule.total and not mass else _objective(row)
            appraise(row, count, rule.total, pointer(out.costs, i * k))
    return unsolved
