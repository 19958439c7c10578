"""SymNMF's clusters against spectral clustering, its speed against PLANC, and large graphs."""

import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.cluster import SpectralClustering
from sklearn.metrics import normalized_mutual_info_score as nmi

import gpunmf
from benchmarks import data, generators, peers
from benchmarks.measure import geometric_mean, iteration_seconds, steady, timed
from benchmarks.report import Report
from gpunmf.solvers import SBSUM, VBSUM

GRAPHS = [
    "coil20",
    "orl32",
    "tdt2",
    "bbc",
    "graph_email_eu_core",
    "graph_football",
    "graph_cora",
    "graph_pubmed",
]


def _default(report: Report, name: str) -> tuple[Any, Any, Any]:
    X, labels = report.labelled(name)
    affinity = "adjacency" if name.startswith("graph_") else "nearest_neighbors"
    model = gpunmf.SymNMF(
        len(np.unique(labels)), affinity=affinity, random_state=0, device=report.device
    )
    return data.prepare(name, X), labels, model


def clustering(report: Report) -> None:
    """NMI with defaults, against SpectralClustering on the same graphs."""
    rows = []
    for name in GRAPHS:
        (X, labels, model), scores = _default(report, name), []
        M = model.fit(X).affinity_matrix_
        for seed in range(report.args.seeds):
            ours = model.set_params(affinity="precomputed", random_state=seed).fit_predict(M)
            spectral = SpectralClustering(
                model.n_components, affinity="precomputed", random_state=seed
            )
            scores.append([nmi(labels, ours), nmi(labels, spectral.fit_predict(M.astype(float)))])
        rows.append(
            {
                "data": name,
                "k": model.n_components,
                **dict(
                    zip(
                        ("SymNMF", "SpectralClustering"),
                        np.mean(scores, axis=0).tolist(),
                        strict=True,
                    )
                ),
            }
        )
    means = {
        column: float(np.mean([row[column] for row in rows]))
        for column in ("SymNMF", "SpectralClustering")
    }
    report.table(f"NMI, mean of {report.args.seeds} seeds", [*rows, {"data": "mean", **means}])


def _objective(M: Any, E: Any) -> float:
    M, E = M.astype(float), np.asarray(E, float)
    return float((M * M).sum() - 2 * np.vdot(M @ E, E) + np.linalg.norm(E.T @ E) ** 2)


def _planc(M: Any, k: int) -> tuple[float, float, str]:
    """The objective, seconds and name of PLANC's better solver after 100 iterations."""
    start, found = np.random.default_rng(0).random((M.shape[0], k)) * 2 * np.sqrt(M.mean() / k), []
    for solver in ("gnsym", "anlsbpp"):
        with peers.silenced():
            out, seconds = timed(
                peers.planc().symNMF,
                peers.for_planc(M),
                k,
                100,
                0.0 if solver == "gnsym" else float(M.max()) ** 2,
                solver,
                peers.cpu_count(),
                Hinit=peers.for_planc(start),
            )
        found.append(
            (
                min(_objective(M, F) for F in (out.H, out.W) if F.shape == start.shape),
                seconds,
                solver,
            )
        )
    return min(found)


def _time_to(M: Any, model: Any, goal: float) -> float | None:
    """A whole fit, start included, of the fewest iterations that reach the goal."""
    model.set_params(
        affinity="precomputed", tol=0, max_iter=2000, callback=lambda r: r["objective"] <= goal
    ).fit(M)
    model.set_params(callback=None, max_iter=model.n_iter_)
    for _ in range(3):
        if _objective(M, model.fit(M).embedding_) <= goal:
            return steady(lambda: timed(model.fit, M)[1], 0.5)
        model.max_iter += 1
    return None


def symmetric_speed(report: Report) -> None:
    """Time to the objective that PLANC's better solver has after 100 iterations, in float64."""
    rows: list[dict[str, Any]] = []
    others = {
        "coloured": SBSUM("colour"),
        "vbsum": "vbsum",
        "anls": "anls",
        "splitting": "splitting",
    }
    for name in GRAPHS:
        X, _, model = _default(report, name)
        M = model.fit(X).affinity_matrix_.astype(float)
        goal, seconds, solver = _planc(M, model.n_components)
        ours = _time_to(M, model, goal * (1 + 1e-9))
        row = {
            "data": name,
            "PLANC s": seconds,
            "its solver": solver,
            "gpunmf s": ours,
            "speed-up": ours and seconds / ours,
        }
        rows.append(
            row
            | {
                f"{label} s": _time_to(M, model.set_params(solver=s), goal * (1 + 1e-9))
                for label, s in others.items()
            }
        )
    hits = [row["speed-up"] for row in rows if row["speed-up"]]
    report.table(
        "Time to PLANC's objective",
        [*rows, {"data": f"geometric mean of {len(hits)}", "speed-up": geometric_mean(hits)}],
    )


def large_dense(report: Report) -> None:
    """Shi et al.'s large case: 20news_w100, k = 10, 20 sweeps."""
    X, rows = report.labelled("20news_w100")[0].toarray(), []
    for affinity, given in (("precomputed", X @ X.T), ("linear", sp.csr_array(X))):
        for solver in (SBSUM("colour"), VBSUM("colour")):
            model = gpunmf.SymNMF(
                10,
                affinity=affinity,
                solver=solver,
                init="random",
                random_state=0,
                tol=0,
                max_iter=20,
                device=report.device,
            )
            gpunmf.SymNMF(**model.get_params()).fit(given[:200, :200])
            seconds = timed(model.fit, given)[1]
            sweeps = 20 * float(np.diff(model.history_["seconds"]).mean())
            rows.append(
                {
                    "affinity": affinity,
                    "solver": type(solver).__name__,
                    "20 sweeps s": sweeps,
                    "whole fit s": seconds,
                    "error": model.reconstruction_err_,
                }
            )
    report.table("n = 16,242", rows)


def _large_graph(n: int, device: str) -> dict[str, Any]:
    A, labels = generators.planted_partition(n, 10 * n, 32)
    model = gpunmf.SymNMF(32, affinity="adjacency", random_state=0, device=device)
    seconds = timed(model.fit, A)[1]
    row = {"nodes": n, "default fit s": seconds, "NMI": nmi(labels, model.labels_)}
    for name, solver in (("default", "auto"), ("coloured", SBSUM("colour"))):
        row[f"{name} sweep s"] = iteration_seconds(model.set_params(solver=solver), A, 4)
    return row | {"process peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}


def large_graph(report: Report) -> None:
    """Generated graphs of up to a million nodes and ten million edges, k = 32."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # a new process has its own peak
        rows = list(pool.map(_large_graph, (1000, 100_000, 1_000_000), [report.device] * 3))
    report.table("Planted partitions with ten edges a node", rows[1:])


BENCHMARKS = [clustering, symmetric_speed, large_dense, large_graph]
