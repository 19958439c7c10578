"""From the consensus on the selected genes to all genes' spectra and scores, and the usages.

With batches, T is regressed on what varies within them, or these steps would bring the batches
back. What the programmes leave of a batch's mean, against that of all cells, is its offset.
"""

from typing import Any, NamedTuple

import numpy as np

from gpunmf._backends.protocol import Backend
from gpunmf._backends.types import HostArray
from gpunmf._losses import Loss
from gpunmf._operands.comm import Comm
from gpunmf._programs.batches import BatchEffects
from gpunmf._programs.genes import Survey, count_blocks, on_host
from gpunmf._programs.usages import (
    Basis,
    Offsetting,
    nonnegative_least_squares,
    summing_to_one,
    usages_of,
)
from gpunmf.solvers._problems import FROBENIUS


class Refit(NamedTuple):
    """`usages` are this rank's cells by programmes, and `spectra` and `scores` programmes by genes.

    `order` gives each programme's place in the consensus. `offsets` are batches by selected genes.
    """

    usages: HostArray
    spectra: HostArray
    scores: HostArray
    order: HostArray
    basis: Basis
    offsets: HostArray | None


def refit(
    ops: Backend,
    X: Any,
    found: Survey,
    genes: HostArray,
    usages: HostArray,
    comm: Comm,
    loss: Loss = FROBENIUS,
    effects: BatchEffects | None = None,
) -> Refit:
    """Two passes over this rank's counts X, given its `usages` of components that sum to 1."""
    order = np.argsort(-comm.total(summing_to_one(usages).sum(axis=0)), kind="stable")
    k = len(order)
    both = np.hstack([usages[:, order], summing_to_one(usages[:, order])])
    if effects is not None:
        counted = found.per_million > 0
        departures = effects.departures_of(both, counted, comm)
        both = (both - departures[effects.batches.codes]) * counted[:, None]
    products = np.zeros((X.shape[1], 2 * k))
    for rows, block in count_blocks(ops, X):
        weighted = both[rows] * found.per_million[rows, None]
        products += on_host(block.widened().transposed_times, ops, weighted)
    products = comm.total(products)
    grams = comm.total(both.T @ both)

    spectra = nonnegative_least_squares(ops, grams[k:, k:], products[:, k:])
    mean, variance = found.scaled
    deviations = np.sqrt(np.where(variance > 0, variance, np.inf))
    centred = products[:, :k] - np.outer(mean, comm.total(both[:, :k].sum(axis=0)))
    scores = np.linalg.lstsq(grams[:k, :k], centred.T / deviations)[0]

    basis = Basis(genes, spectra[genes], deviations[genes])
    offsets = less = None
    if effects is not None:
        offsets = effects.departures(effects.sums) - departures[:, k:] @ basis.spectra.T
        less = Offsetting(found.per_million, effects.batches.codes, offsets)
    return Refit(usages_of(ops, X, basis, loss, less), spectra.T, scores, order, basis, offsets)
