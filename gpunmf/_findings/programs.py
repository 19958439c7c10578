"""The findings of gene programmes."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpunmf._backends.types import HostArray
from gpunmf._estimators.results import programs_key
from gpunmf._findings.axes import FeatureAxis, Kind
from gpunmf._findings.factors import faint, largest
from gpunmf._findings.misfit import Misfit, Sums, joined, of_sparse
from gpunmf._findings.records import LISTED, Bars, Component, Factors, Quality, Samples, Words
from gpunmf._operands.comm import Comm
from gpunmf._operands.on_disk import by_blocks
from gpunmf._programs.counts import Counts, likeliest_counts
from gpunmf._programs.layers import layer_of
from gpunmf._programs.projection import matched_genes
from gpunmf._programs.reference import Reference, program_names

WORDS = Words("programme", "cell", "gene")


class Cells(NamedTuple):
    usages: HostArray
    names: Sequence[str] | None
    misfit: Misfit | None


def misfit_of_cells(
    reference: Reference, counts: Counts, usages: HostArray, gene_symbols: str | None, comm: Comm
) -> Misfit:
    """In the units in which usages are fitted, and without the batches' offsets.

    Usages sum to 1, so each cell is compared with the best multiple of its mixture.
    Each MPI rank reads its own rows, and gets the whole result.
    """
    share, mine = counts.own_cells(comm)
    places = matched_genes(reference, counts, gene_symbols)
    shared = places >= 0
    scale = sp.diags_array(1 / reference.deviations[shared])
    H = reference.spectra[:, shared] @ scale

    def parts() -> Iterator[Misfit]:
        for rows, block in by_blocks(mine):
            depths = np.maximum(block.sum(axis=1, dtype=float), 1)
            X = sp.diags_array(1e6 / depths) @ sp.csr_array(block[:, places[shared]]) @ scale
            W = usages[share][rows].astype(float)
            lengths = (W @ (H @ H.T) * W).sum(axis=1)
            multiples = (X @ H.T * W).sum(axis=1) / np.where(lengths > 0, lengths, 1)
            yield of_sparse(X, W * multiples[:, None], H)

    found = joined(comm.gather(joined(parts())))
    genes = np.zeros((len(Sums._fields), len(places)))
    genes[:, shared] = np.array(found.features)
    return Misfit(found.samples, Sums(*genes))


def programs_of(
    reference: Reference,
    cells: Cells,
    stability: HostArray | None = None,
    by_rank: Mapping[str, Any] | None = None,
) -> Factors:
    k = len(reference.spectra)
    names = program_names(k)
    shares = cells.usages.mean(axis=0, dtype=float)
    order = largest(shares, k)
    samples = Samples(cells.usages, cells.names)
    is_faint = faint(shares, samples)
    misfit = cells.misfit

    def programme(row: int) -> Component:
        genes = list(map(str, reference.top_genes[row][:LISTED]))
        return Component(
            name=names[row],
            row=row,
            share=float(shares[row]),
            is_faint=bool(is_faint[row]),
            top=Bars(genes, reference.top_scores[row][:LISTED]),
            specific=genes,
            stability=None if stability is None else float(stability[row]),
        )

    error = None if by_rank is None else float(by_rank["error"][list(by_rank["rank"]).index(k)])
    totals = reference.spectra.sum(axis=1, keepdims=True)
    return Factors(
        components=list(map(programme, order.tolist())),
        absent=[names[row] for row in np.setdiff1d(range(k), order)],
        profiles=reference.spectra / np.where(totals > 0, totals, 1),
        axis=FeatureAxis(Kind.MANY, list(reference.symbols)),
        quality=Quality(error, misfit.relative_error if misfit else None),
        samples=samples,
        misfit=misfit,
        words=WORDS,
        by_rank=by_rank,
    )


def _counts_in(adata: Any, layer: str | None) -> Counts | None:
    """They may have been normalised since, or moved to a layer."""
    for candidates in ([layer], [None, *adata.layers, "raw"]):
        for found in likeliest_counts(candidates, lambda name: layer_of(adata, name).counts.X):
            return layer_of(adata, found).counts
    return None


def programs_in(adata: Any, with_misfit: bool) -> Factors:
    key = programs_key(adata, "result")
    kept = adata.uns[key]
    if "reference" not in kept:
        raise ValueError(
            "These programmes were found by a gpunmf that kept too little for this. Run "
            "gene_programs again, or draw them with plot.top_features."
        )
    reference = Reference.from_dict(kept["reference"], "the AnnData")
    given = kept.get("params", {})
    symbols = given.get("gene_symbols") if given.get("gene_symbols") in adata.var else None
    counts = _counts_in(adata, given.get("layer")) if with_misfit else None
    usages = np.asarray(adata.obsm[f"X_{key}"])
    misfit = None
    if counts is not None and matched_genes(reference, counts, symbols).max() >= 0:
        misfit = misfit_of_cells(reference, counts, usages, symbols, Comm())
    cells = Cells(usages, adata.obs_names, misfit)
    return programs_of(reference, cells, kept.get("stability"), kept.get("ranks"))
