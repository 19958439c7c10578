"""Weights on air samples, and the volume penalty on spectra."""

import numpy as np

import gpunmf
from benchmarks import generators
from benchmarks.measure import least_seconds, mean_angle
from benchmarks.report import Report


def weights(report: Report) -> None:
    """Air samples with known uncertainties, at k = 6."""
    file, rows = report.arrays("baton_rouge"), []
    X, sigma = file["X"], file["uncertainty"]
    for name, restarts, given in [
        ("unweighted", 1, None),
        ("weighted", 1, sigma**-2),
        ("weighted", 20, sigma**-2),
    ]:
        model, sums = gpunmf.NMF(6, n_init=restarts, device=report.device), []
        for seed in range(report.args.seeds):
            W = model.set_params(random_state=seed).fit_transform(X, weights=given)
            sums.append((((X - W @ model.components_) / sigma) ** 2).sum())
        seconds = least_seconds(lambda m=model, v=given: m.fit(X, weights=v))
        rows.append({"fit": name, "restarts": restarts, "worst sum": max(sums), "s": seconds})
    report.table("Σ((x − fit) / σ)² on baton_rouge", rows)


def volume(report: Report) -> None:
    """The mean angle to the true spectra, without and with alpha_volume=1."""
    samson, rows = report.arrays("samson"), []
    cases = {"samson": (samson["X"], samson["endmembers"])}
    cases |= {f"planted, seed {seed}": generators.mixtures(seed) for seed in range(4)}
    for name, (X, spectra) in cases.items():
        plain, least = (
            gpunmf.NMF(len(spectra), alpha_volume=alpha, random_state=0, device=report.device)
            for alpha in (0, 1)
        )
        rows.append(
            {
                "data": name,
                "plain, degrees": mean_angle(plain.fit(X).components_, spectra),
                "penalised, degrees": mean_angle(least.fit(X).components_, spectra),
                "time over plain": np.divide(*(least_seconds(m.fit, X) for m in (least, plain))),
            }
        )
    report.table("Unmixing", rows)


BENCHMARKS = [weights, volume]
