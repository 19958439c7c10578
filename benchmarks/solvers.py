"""The NMF solvers against each other, and what the graph penalty and sketching buy."""

from typing import Any

import numpy as np
from sklearn.cluster import KMeans
from sklearn.metrics import normalized_mutual_info_score

import gpunmf
from benchmarks import data
from benchmarks.measure import error, iteration_seconds
from benchmarks.report import Report
from gpunmf.solvers import SANLS

NAMES = ["hals", "cd", "nenmf", "mu", "inom", "parinom", "acc-parinom", "sanls"]


def solvers(report: Report) -> None:
    """Each solver's time to come within 2% of the default call's error."""
    rows: list[dict[str, Any]] = [{"solver": name} for name in report.args.solvers]
    limit = report.args.max_seconds
    for case in ("cbcl", "reuters"):
        X, k = report.load(case), data.CASES[case].k
        default = gpunmf.NMF(k, random_state=0, device=report.device).fit(X)
        goal = (1.02 * default.reconstruction_err_) ** 2 / 2
        for row in rows:
            model = gpunmf.NMF(
                k, solver=row["solver"], tol=0, max_iter=1, random_state=0, device=report.device
            ).fit(X)
            model.set_params(
                max_iter=10**6,
                callback=lambda r, goal=goal: r["objective"] <= goal or r["seconds"] > limit,
            )
            ratio = (
                error(X, model.fit_transform(X), model.components_)
                * np.sqrt((X * X).sum())
                / default.reconstruction_err_
            )
            row[f"{case} s"] = (
                float(model.history_["seconds"][-1])
                if ratio <= 1.0201
                else f"{ratio - 1:.1%} above after {limit}"
            )
            row[f"{case} iterations"] = model.n_iter_
    report.table("Time to within 2% of the default call's error", rows)


def sketching(report: Report) -> None:
    """An iteration on a tenth of each side against a full one, on fashion_mnist."""
    X = report.load("fashion_mnist")
    choices: dict[str, Any] = {
        "a tenth": SANLS(row_size=0.1, column_size=0.1),
        "unsketched": SANLS(row_size=1.0, column_size=1.0),
        "default solver": "hals",
    }
    times = dict.fromkeys(choices, np.inf)
    for name, solver in [*choices.items()] * 2:
        times[name] = min(
            times[name],
            iteration_seconds(gpunmf.NMF(32, solver=solver, device=report.device), X, 30),
        )
    rows = [
        {"iteration": name, "ms": 1e3 * seconds, "a tenth costs": times["a tenth"] / seconds}
        for name, seconds in times.items()
    ]
    report.table("Cost of an iteration, error checks included", rows)


def graph_penalty(report: Report) -> None:
    """k-means on W with and without the graph penalty, on coil20."""
    (X, labels), rows = report.labelled("coil20"), []
    X = data.prepare("coil20", X)
    for alpha in (0, 10, 100):
        scores = []
        for seed in range(report.args.seeds):
            W = gpunmf.NMF(
                20, alpha_graph=alpha, solver="nenmf", random_state=seed, device=report.device
            ).fit_transform(X)
            scores.append(
                normalized_mutual_info_score(
                    labels, KMeans(20, n_init=10, random_state=seed).fit_predict(W)
                )
            )
        rows.append({"alpha_graph": alpha, "NMI": float(np.mean(scores))})
    report.table("The graph penalty", rows)


BENCHMARKS = [solvers, sketching, graph_penalty]
