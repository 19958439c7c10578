"""Fits to known components: a million rows against SciPy's NNLS, and pruning to a catalogue."""

from typing import Any

import numpy as np
from scipy.optimize import nnls

import gpunmf
from benchmarks import generators
from benchmarks.measure import least_seconds, peak_bytes, timed
from benchmarks.report import Report

CHECKED_ROWS = 20_000
CATALOGUE = "formats/COSMIC_v3.4_SBS_GRCh37.txt"
TUMOURS = 1000


def refits(report: Report) -> None:
    """Up to a million float32 mixtures of 8 similar spectra, against a loop over SciPy's NNLS."""
    rows = []
    for count in (100_000, 1_000_000):
        X, known = generators.similar_spectra(count)
        model = gpunmf.NMF(device=report.device)

        def fit(model: Any = model, X: Any = X, known: Any = known) -> Any:
            return model.fit_transform(X, known=known)

        def loop(X: Any = X, columns: Any = known.T.copy()) -> Any:  # noqa: B008
            return np.array([nnls(columns, row)[0] for row in X[:CHECKED_ROWS].astype(float)])

        right = loop()
        off = abs(fit()[:CHECKED_ROWS] - right).sum(axis=1) / right.sum(axis=1)
        ours = least_seconds(fit)
        theirs = least_seconds(loop) * count / CHECKED_ROWS
        rows.append(
            {
                "rows": f"{count:,}",
                "gpunmf s": ours,
                "SciPy s": theirs,
                "speed-up": theirs / ours,
                "worst row": f"{off.max():.0e}",
                "peak MB": peak_bytes(fit) / 1e6,
            }
        )
    report.table(f"SciPy's time is scaled from the first {CHECKED_ROWS:,} rows", rows)


def pruning(report: Report) -> None:
    """A thousand planted tumours, pruned against the 86 COSMIC signatures."""
    if report.args.data is None:
        catalogue = generators.cohort(1, 86, 0)[1]
    else:
        catalogue = gpunmf.read_matrix(report.args.data / CATALOGUE).X.T
    rows = []
    for mutations in (500, 5000, 50_000):
        counts, present = generators.tumours(catalogue, TUMOURS, mutations)
        model = gpunmf.NMF(beta_loss="kullback-leibler", device=report.device)
        plain = model.fit_transform(counts, known=catalogue) > 0
        W, seconds = timed(model.set_params(prune=True).fit_transform, counts, known=catalogue)
        right = ((W > 0) & present).sum()
        rows.append(
            {
                "mutations": f"{mutations:,}",
                "signatures unpruned": plain.sum(axis=1).mean(),
                "pruned": (W > 0).sum(axis=1).mean(),
                "precision": right / (W > 0).sum(),
                "recall": right / present.sum(),
                "seconds": seconds,
            }
        )
    report.table("Each tumour has 3 to 6 signatures, of at least 5% each", rows)


BENCHMARKS = [refits, pruning]
