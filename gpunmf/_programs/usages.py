"""Cells' usages of given programmes: the last step of a job, and all of a projection."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpunmf._backends.protocol import Backend
from gpunmf._backends.records import ExactRule, RowSystem
from gpunmf._backends.types import HostArray
from gpunmf._engine.fixed_H import exacting, solve_W
from gpunmf._engine.loop import DEFAULT_TOL
from gpunmf._losses import Loss
from gpunmf._operands.resident import Sparse
from gpunmf._programs.genes import count_blocks, on_host
from gpunmf.solvers._problems import Problem


class Basis(NamedTuple):
    """The places of some genes among X's, their `spectra` as genes by programmes, and their
    standard `deviations`, both in T."""

    genes: HostArray
    spectra: HostArray
    deviations: HostArray


class Offsetting(NamedTuple):
    """Each cell's T is its counts times `per_million`, less the row `codes` of `offsets`."""

    per_million: HostArray
    codes: HostArray
    offsets: HostArray


def nonnegative_least_squares(ops: Backend, gram: HostArray, cross: HostArray) -> HostArray:
    """For each row c of `cross`, the w ≥ 0 that minimises w G wᵀ − 2 w cᵀ."""
    system = RowSystem(ops.asarray(gram[None]), ops.asarray(cross[None]))
    found = ops.exact_rows(ops.xp.zeros_like(system.cross), system, ExactRule())
    return np.asarray(ops.to_host(found.factor)[0])


def summing_to_one(rows: HostArray) -> HostArray:
    totals = rows.sum(axis=1, keepdims=True)
    return rows / np.where(totals > 0, totals, 1)


def _by_least_squares(ops: Backend, X: Any, basis: Basis, less: Offsetting | None) -> HostArray:
    weighted = basis.spectra / basis.deviations[:, None] ** 2
    weights = np.zeros((X.shape[1], weighted.shape[1]))
    weights[basis.genes] = weighted
    blocks = count_blocks(ops, X)
    cross = np.concatenate([on_host(block.widened().times, ops, weights) for _, block in blocks])
    if less is not None:
        shifted = cross * less.per_million[:, None] - (less.offsets @ weighted)[less.codes]
        cross = shifted * cross.any(axis=1, keepdims=True)
    return nonnegative_least_squares(ops, basis.spectra.T @ weighted, cross)


def _by_divergence(ops: Backend, X: Any, basis: Basis, loss: Loss) -> HostArray:
    order = np.argsort(basis.genes)
    order = order[basis.spectra[order].any(axis=1)]  # no usage could explain the others
    scale = ops.asarray(basis.deviations.mean() / basis.deviations[order])
    H = ops.asarray((basis.spectra / basis.deviations[:, None])[None, order])
    usages = np.zeros((X.shape[0], H.shape[2]))
    for rows, block in count_blocks(ops, X):
        kept = ops.take_columns(block.csr, basis.genes[order])
        if kept.data.shape[0]:
            data = kept.data * ops.xp.take(scale, kept.indices)
            problem = Problem(Sparse(ops, replace(kept, data=data, cache={})), loss=loss)
            usages[rows] = ops.to_host(solve_W(problem, H, exacting(loss, 0, DEFAULT_TOL)).result.W)
    return usages


def usages_of(
    ops: Backend, X: Any, basis: Basis, loss: Loss, less: Offsetting | None = None
) -> HostArray:
    """One pass over X. Counts and spectra are divided by the deviations, and rows sum to 1."""
    if loss.is_least_squares:
        return summing_to_one(_by_least_squares(ops, X, basis, less))
    return summing_to_one(_by_divergence(ops, X, basis, loss))
