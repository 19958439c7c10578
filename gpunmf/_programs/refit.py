"""From the consensus on the selected genes to all genes' spectra and scores, and the usages."""

from typing import Any, NamedTuple

import numpy as np

from gpunmf._backends.protocol import Backend
from gpunmf._backends.records import ExactRule, RowSystem
from gpunmf._backends.types import HostArray
from gpunmf._operands.comm import Comm
from gpunmf._programs.genes import Survey, count_blocks, on_host


class Refit(NamedTuple):
    """`usages` are this rank's cells by programmes; the others are programmes by genes.

    `order` gives each programme's place in the consensus.
    """

    usages: HostArray
    spectra: HostArray
    scores: HostArray
    order: HostArray


def nonnegative_least_squares(ops: Backend, gram: HostArray, cross: HostArray) -> HostArray:
    """For each row c of `cross`, the w ≥ 0 that minimises w G wᵀ − 2 w cᵀ."""
    system = RowSystem(ops.asarray(gram[None]), ops.asarray(cross[None]))
    found = ops.exact_rows(ops.xp.zeros_like(system.cross), system, ExactRule())
    return np.asarray(ops.to_host(found.factor)[0])


def summing_to_one(rows: HostArray) -> HostArray:
    totals = rows.sum(axis=1, keepdims=True)
    return rows / np.where(totals > 0, totals, 1)


def refit(
    ops: Backend, X: Any, found: Survey, genes: HostArray, usages: HostArray, comm: Comm
) -> Refit:
    """Two passes over this rank's counts X, given its `usages` of components that sum to 1."""
    order = np.argsort(-comm.total(summing_to_one(usages).sum(axis=0)), kind="stable")
    usages = usages[:, order]
    k = len(order)
    shares = summing_to_one(usages)
    both = np.hstack([usages, shares])
    products = np.zeros((X.shape[1], 2 * k))
    for rows, block in count_blocks(ops, X):
        weighted = both[rows] * found.per_million[rows, None]
        products += on_host(block.widened().transposed_times, ops, weighted)
    products = comm.total(products)
    grams = comm.total(both.T @ both)

    spectra = nonnegative_least_squares(ops, grams[k:, k:], products[:, k:])
    mean, variance = found.scaled
    inverse_deviation = 1 / np.sqrt(np.where(variance > 0, variance, np.inf))
    centred = products[:, :k] - np.outer(mean, comm.total(usages.sum(axis=0)))
    scores = np.linalg.lstsq(grams[:k, :k], centred.T * inverse_deviation)[0]

    weights = np.zeros((X.shape[1], k))
    weights[genes] = spectra[genes] * inverse_deviation[genes, None] ** 2
    cross = np.concatenate(
        [on_host(block.widened().times, ops, weights) for _, block in count_blocks(ops, X)]
    )
    final = nonnegative_least_squares(ops, spectra.T @ weights, cross)
    return Refit(summing_to_one(final), spectra.T, scores, order)
