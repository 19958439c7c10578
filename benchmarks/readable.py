"""Weights on air samples, and the volume penalty on spectra."""

import functools
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import gpunmf
from benchmarks import generators
from benchmarks.measure import iteration_seconds, least_seconds, mean_angle
from benchmarks.report import Report

STRENGTHS = (0.01, 0.03, 0.1, 0.3, 1.0)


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

    X = report.load("usps")
    draw = np.random.default_rng(0).uniform
    kinds = {"none": None, "rows": draw(0.5, 2, (len(X), 1)), "entries": draw(0.5, 2, X.shape)}
    model = gpunmf.NMF(10, device=report.device)
    times = {name: 1e3 * iteration_seconds(model, X, weights=v) for name, v in kinds.items()}
    report.table("Milliseconds of an iteration on usps at k = 10, by the kind of weights", [times])


def _draw(report: Report, spectra: Any, fits: dict[str, Any]) -> None:
    figure = Figure((8, 2.8), layout="constrained")
    spectra = spectra / spectra.sum(axis=1, keepdims=True)
    for ax, (title, H) in zip(figure.subplots(1, 2, sharey=True), fits.items(), strict=True):
        H = H[linear_sum_assignment(cdist(spectra, H, "cosine"))[1]]
        true = ax.plot(spectra.T, color="0.75", linewidth=4)
        found = ax.plot(H.T / H.sum(axis=1))
        ax.set(title=title, xlabel="band", yticks=[])
        ax.spines[["top", "right", "left"]].set_visible(False)
    ax.legend([true[0], found[0]], ["true", "found"], frameon=False)
    figure.savefig(report.stem.with_suffix(".png"), dpi=100)


def volume(report: Report) -> None:
    """The mean angle to the true spectra: plain, at the best fixed strength, and with "auto"."""
    samson = report.arrays("samson")
    cases = {"samson": (samson["X"], samson["endmembers"])}
    cases |= {f"peaks, noise {sd}": generators.noisy_spectra(sd) for sd in (0.005, 0.05, 0.15)}
    cases["five signatures"] = generators.signature_counts()
    rows = []
    for name, (X, spectra) in cases.items():
        model = functools.partial(gpunmf.NMF, len(spectra), random_state=0, device=report.device)
        plain = model().fit(X)
        auto = model(alpha_volume="auto").fit(X)
        fixed = [model(alpha_volume=alpha).fit(X).components_ for alpha in STRENGTHS]
        rows.append(
            {
                "data": name,
                "plain": mean_angle(plain.components_, spectra),
                "best fixed": min(mean_angle(H, spectra) for H in fixed),
                "auto": mean_angle(auto.components_, spectra),
                "strength": auto.alpha_volume_,
                "time over plain": least_seconds(auto.fit, X) / least_seconds(plain.fit, X),
            }
        )
        if name == "samson":
            fits = {"samson, plain": plain.components_, 'alpha_volume="auto"': auto.components_}
            _draw(report, spectra, fits)
    report.table("Unmixing, in degrees", rows)


BENCHMARKS = [weights, volume]
