"""Batched restarts, rank selection and consensus."""

import warnings
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

import gpunmf
from benchmarks import generators, peers
from benchmarks.measure import matched_cosines, timed
from benchmarks.report import Report
from gpunmf._engine.starts.random import restart_seeds


def _their_error(X: Any, seed: int, **options: Any) -> float:
    warnings.simplefilter("ignore")
    return float(
        peers.scikit_learn(10, "frobenius", init="random", random_state=seed, **options)
        .fit(X)
        .reconstruction_err_
    )


def _our_seconds(X: Any, seeds: list[int], **options: Any) -> tuple[float, float, float]:
    """Of a batch and of separate fits, and the fits' median error."""
    model = gpunmf.NMF(10, init="random", **options).fit(X)
    batched = separate = np.inf
    for _ in range(2):
        model.set_params(n_init=len(seeds), random_state=seeds[0])
        batched, errors, spent = min(batched, timed(model.fit, X)[1]), [], 0.0
        for seed in seeds:
            spent += timed(model.set_params(n_init=1, random_state=seed).fit, X)[1]
            errors.append(model.reconstruction_err_)
        separate = min(separate, spent)
    return batched, separate, float(np.median(errors))


def restarts(report: Report) -> None:
    """32 batched restarts at k = 10 against 32 separate fits, from the same starts."""
    rows, seeds = [], restart_seeds(0, 32)
    for name in ("pbmc3k", "cbcl"):
        X = report.load(name)
        with Parallel(-1) as pool:
            pool(delayed(_their_error)(X, seed, max_iter=1) for seed in seeds[:4])
            errors, theirs = timed(pool, (delayed(_their_error)(X, seed) for seed in seeds))
        for tol in (1e-4, 1e-2):
            batched, separate, error = _our_seconds(X, seeds, tol=tol, device=report.device)
            rows.append(
                {
                    "case": name,
                    "tol": tol,
                    "batched s": batched,
                    "separate s": separate,
                    "scikit-learn s": theirs,
                    "of separate": batched / separate,
                    "of scikit-learn": batched / theirs,
                    "median error ratio": f"{error / np.median(errors):.5f}",
                }
            )
    report.table("32 restarts", rows)


def planted_ranks(report: Report) -> None:
    """How often cross-validation finds a planted rank from 3 to 12."""
    rows = []
    for sparse in (False, True):
        found = []
        for seed, k in enumerate([*range(3, 13)] * 2):
            result = gpunmf.select_rank(
                generators.planted_rank(k, sparse, seed),
                range(2, 15),
                random_state=seed,
                device=report.device,
            )
            found.append(result.best_rank == k)
        rows.append({"data": "sparse counts" if sparse else "dense", "found, of 20": sum(found)})
    report.table("Cross-validation over ranks 2 to 14", rows)


def cohorts(report: Report) -> None:
    """Rank and consensus under the KL loss, on 20 cohorts of 14 to 200 very unequal samples."""
    ranks = singles = merged = 0
    for seed, samples in enumerate(np.geomspace(14, 200, 20).astype(int)):
        X, signatures = generators.cohort(samples, k := 2 + seed % 5, seed)
        options: dict[str, Any] = {"beta_loss": 1, "random_state": seed, "device": report.device}
        ranks += gpunmf.select_rank(X, range(1, 9), **options).best_rank == k
        single, consensus = (
            matched_cosines(model.fit(X).components_, signatures).min() > 0.95
            for model in (gpunmf.NMF(k, **options), gpunmf.ConsensusNMF(k, n_init=20, **options))
        )
        singles, merged = singles + single, merged + (single and consensus)
    row = {"rank found": ranks, "one fit is right": singles, "and consensus too": merged}
    report.table("Of 20 cohorts", [row])


def consensus(report: Report) -> None:
    """Brunet et al.'s leukaemia result, and consensus components from two seeds on pbmc3k."""
    X, labels = report.labelled("golub")
    result = gpunmf.select_rank(
        X,
        [2, 3],
        "stability",
        n_init=50,
        beta_loss="kullback-leibler",
        random_state=0,
        device=report.device,
    )
    tree = hierarchy.linkage(squareform(1 - result.consensus[2], checks=False), "average")
    wrong = int(((hierarchy.fcluster(tree, 2, "maxclust") == 1) != (labels == 2)).sum())
    correlations = {
        f"cophenetic, k = {k}": value
        for k, value in zip((2, 3), result.table["cophenetic"], strict=True)
    }
    report.table(
        "golub, 50 restarts", [{"misplaced of 38": min(wrong, 38 - wrong), **correlations}]
    )
    X = report.load("pbmc3k")
    fits = [
        timed(gpunmf.ConsensusNMF(8, random_state=seed, device=report.device).fit, X)
        for seed in (0, 1)
    ]
    cosines = matched_cosines(fits[0][0].components_, fits[1][0].components_)
    report.table(
        "pbmc3k, k = 8",
        [
            {
                "mean cosine": f"{cosines.mean():.4f}",
                "seconds": fits[1][1],
            }
        ],
    )


BENCHMARKS = [restarts, planted_ranks, cohorts, consensus]
