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
from gpunmf._operands.on_disk import by_blocks
from gpunmf._programs.counts import Counts, likeliest_counts
from gpunmf._programs.layers import layer_of
from gpunmf._programs.projection import matched_genes
from gpunmf._programs.reference import Reference, program_names

WORDS = Words("programme", "cell", "gene")


class Cells(NamedTuple):
    """`gene_symbols` is a column of the counts' `var`."""

    usages: HostArray
    names: Sequence[str] | None
    counts: Counts | None
    gene_symbols: str | None = None


def _misfit(reference: Reference, counts: Counts, cells: Cells) -> Misfit:
    """In the units in which usages are fitted, and without the batches' offsets.

    Usages sum to 1, so each cell is compared with the best multiple of its mixture.
    """
    places = matched_genes(reference, counts, cells.gene_symbols)
    shared = places >= 0
    scale = sp.diags_array(1 / reference.deviations[shared])
    H = reference.spectra[:, shared] @ scale

    def parts() -> Iterator[Misfit]:
        for rows, block in by_blocks(counts.X):
            depths = np.maximum(block.sum(axis=1, dtype=float), 1)
            X = sp.diags_array(1e6 / depths) @ sp.csr_array(block[:, places[shared]]) @ scale
            usages = cells.usages[rows].astype(float)
            lengths = (usages @ (H @ H.T) * usages).sum(axis=1)
            multiples = (X @ H.T * usages).sum(axis=1) / np.where(lengths > 0, lengths, 1)
            yield of_sparse(X, usages * multiples[:, None], H)

    found = joined(parts())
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
    misfit = None if cells.counts is None else _misfit(reference, cells.counts, cells)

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
    if counts is not None and matched_genes(reference, counts, symbols).max() < 0:
        counts = None
    cells = Cells(np.asarray(adata.obsm[f"X_{key}"]), adata.obs_names, counts, symbols)
    return programs_of(reference, cells, kept.get("stability"), kept.get("ranks"))
