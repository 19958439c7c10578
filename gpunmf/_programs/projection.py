"""New cells' usages of a reference's programmes.

The reference's own deviations scale the genes. The query's would depend on which cells it has.
"""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpunmf import _backends, _losses
from gpunmf._backends.types import HostArray
from gpunmf._operands.comm import Comm
from gpunmf._programs.batches import Batches
from gpunmf._programs.counts import Counts, check_counts, column_of
from gpunmf._programs.genes import survey
from gpunmf._programs.reach import warn_of_idle_cells
from gpunmf._programs.reference import Reference
from gpunmf._programs.usages import Basis, Offsetting, usages_of
from gpunmf._warnings import warn

LEAST_SHARE = 0.25
"""Of the reference's genes, which a query must have."""
ENOUGH_TOTALLED = 0.5


class Projection(NamedTuple):
    usages: HostArray
    lacking: HostArray
    """The names of the reference's genes that the query lacks."""


def _places(wanted: Sequence[str], names: Sequence[str]) -> HostArray:
    """Where each wanted name is, or -1. A name that repeats, on either side, says nothing."""
    times = collections.Counter([*wanted, *names])
    places = {name: place for place, name in enumerate(names) if times[name] == 2}
    return np.array([places.get(name, -1) for name in wanted])


def matched_genes(reference: Reference, counts: Counts, gene_symbols: str | None) -> HostArray:
    """By whichever of each side's names agree most."""
    names = list(counts.gene_names)
    same_size = len(names) == reference.totalled_genes
    if same_size and [names[place] for place in reference.places] == list(reference.genes):
        return reference.places  # where even repeated names are certain
    tries = [
        _places(list(wanted), own)
        for wanted in (reference.genes, reference.symbols)
        for own in (names, counts.symbols(gene_symbols))
    ]
    return max(tries, key=lambda places: (places >= 0).sum())


def _require_enough(reference: Reference, counts: Counts, shared: HostArray) -> None:
    count = len(shared)
    lacking = f"The query lacks {(~shared).sum()} of the reference's {count} genes"
    lacking += f" ({(~shared).mean():.1%})"
    if shared.sum() < max(LEAST_SHARE * count, len(reference.spectra)):
        raise ValueError(
            f"{lacking}, which leaves too few. The reference's begin {reference.genes[0]!r} and "
            f"the query's {counts.gene_names[0]!r}. Use all of the query's genes, and if they are "
            "named differently, give a column of var with the right names as gene_symbols."
        )
    if not shared.all():
        warn(
            f"{lacking}, such as {reference.symbols[~shared][0]!r}, or has them more than once. "
            "The usages are fitted to the others."
        )


def _batch_codes(reference: Reference, counts: Counts, batch_key: str | None) -> HostArray | None:
    """Each cell's place among the reference's batches, or -1; None if it has none of them."""
    if reference.batch_key is None or reference.batches is None:
        if batch_key is not None:
            raise ValueError("The reference was made with no batches. Leave out batch_key.")
        return None
    codes = np.full(counts.X.shape[0], -1)
    key = batch_key or reference.batch_key
    if batch_key is not None or key in counts.obs:
        own = Batches.of(key, column_of(counts.obs, key, "batch_key", "obs"))
        known = {name: place for place, name in enumerate(reference.batches)}
        codes = np.array([*(known.get(name, -1) for name in own.names), -1])[own.codes]
    if new := int((codes < 0).sum()):
        warn(
            f"{new} cell(s) are in none of the reference's batches, by {key!r}, so no offset is "
            "taken from them. An effect of their own batch stays in their usages."
        )
    if codes.max() < 0:
        return None
    if counts.X.shape[1] < ENOUGH_TOTALLED * reference.totalled_genes:
        warn(
            f"The batches' offsets are per million counts of {reference.totalled_genes} genes, and "
            f"the query has {counts.X.shape[1]}, so too little is taken off. Give it all its genes."
        )
    return codes


def project(
    counts: Counts,
    reference: Reference,
    comm: Comm,
    device: str | None = None,
    gene_symbols: str | None = None,
    batch_key: str | None = None,
) -> Projection:
    """Each MPI rank reads its own rows, and gets the whole result."""
    comm.require_same({"The shape": str(counts.X.shape)})
    rows, mine = counts.own_cells(comm)
    with comm.agreeing():
        places = matched_genes(reference, counts, gene_symbols)
        shared = places >= 0
        _require_enough(reference, counts, shared)
        codes = _batch_codes(reference, counts, batch_key)
        loss = _losses.named(reference.beta_loss)
        ops = _backends.select(device, counts.X, comm.share)
    basis = Basis(places[shared], reference.spectra.T[shared], reference.deviations[shared])
    with ops.session():
        found = survey(ops, mine, comm)
        check_counts(counts, found)
        less = None
        if codes is not None and reference.offsets is not None:
            with_none_last = np.pad(reference.offsets[:, shared], ((0, 1), (0, 0)))
            less = Offsetting(found.per_million, codes[rows], with_none_last)
        usages = usages_of(ops, mine, basis, loss, less)
    usages = np.concatenate(comm.gather(usages.astype(np.float32)))
    warn_of_idle_cells(usages)
    return Projection(usages, reference.genes[~shared])
