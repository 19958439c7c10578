"""NMF against scikit-learn and the other libraries."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import gpunmf
from benchmarks import data, peers
from benchmarks.measure import error, geometric_mean, steady, timed
from benchmarks.report import Report
from benchmarks.targets import Targets

MOST_ITERATIONS = 1000


def iterations_to(X: Any, k: int, start: Any, target: float, loss: str, device: str) -> int | None:
    """gpunmf's fewest to the target."""
    size = (X * X if loss == "frobenius" else X).sum(dtype=float)
    model = gpunmf.NMF(k, beta_loss=loss, tol=0, max_iter=MOST_ITERATIONS, device=device)
    peers.fit_from(
        model.set_params(callback=lambda r: r["objective"] <= target**2 * size / 2), X, start
    )
    model.set_params(callback=None, max_iter=model.n_iter_)
    for _ in range(3):  # the fit's own objective is float32, so the true one has the last word
        if error(X, *peers.fit_from(model, X, start)[:2], loss) <= target:
            return int(model.max_iter)
        model.max_iter += 1
    return None


def _seconds(fit: Any) -> float:
    return steady(lambda: fit()[2])


def one_seed(
    report: Report, targets: Targets, libraries: list[str], name: str, X: Any, k: int, seed: int
) -> dict[str, Any]:
    """Every contender's seconds, infinite for a miss."""
    loss, start = report.args.loss, data.random_start(X, k, seed)
    goal = targets.scikit_learn(name, X, k, loss, seed)
    theirs = peers.scikit_learn(k, loss, tol=0, max_iter=goal["iterations"])
    found = {
        "scikit-learn": _seconds(partial(peers.fit_from, theirs, X, start)),
        "their iterations": goal["iterations"],
    }
    count = iterations_to(X, k, start, goal["target"], loss, report.device)
    ours = gpunmf.NMF(k, beta_loss=loss, tol=0, max_iter=count or 1, device=report.device)
    found["iterations"] = count or np.inf
    found["gpunmf"] = _seconds(partial(peers.fit_from, ours, X, start)) if count else np.inf
    for library in libraries:
        best = targets.peer(library, name, X, k, loss, seed)
        found[library] = (
            _seconds(partial(best[0].fit, X, k, start, seed, best[1])) if best else np.inf
        )
        found[f"{library} solver"] = best[0].solver if best else ""
    return found


def _draw(report: Report, rows: list[dict[str, Any]]) -> None:
    figure = Figure((6.5, 1 + 0.24 * len(rows)), layout="constrained")
    ax, rows = figure.subplots(), sorted(rows, key=lambda row: row["speed-up"])
    ax.bar_label(
        ax.barh([row["case"] for row in rows], [row["speed-up"] for row in rows]),
        fmt="%.0f×",
        padding=3,
    )
    ax.set(
        xlabel="scikit-learn's time over gpunmf's, to equal error",
        title=f"{report.args.dtype}, device {report.device}",
    )
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(report.stem.with_suffix(".png"), dpi=110)


def equal_error(report: Report) -> None:
    """Time to reach scikit-learn's error from the same start."""
    args, rows = report.args, []
    found = {} if args.no_peers else peers.installed()
    libraries, targets = [name for name in found if found[name]], Targets(args.counts)
    report.note(
        "Peers skipped because they are not installed: "
        f"{[name for name in found if not found[name]]}"
    )
    for name in args.cases:
        X, k = report.load(name, args.dtype), args.k or data.CASES[name].k
        key = name if args.data else f"stand-in {name}"
        runs = [one_seed(report, targets, libraries, key, X, k, seed) for seed in range(args.seeds)]

        def median(column: str, runs: Any = runs) -> float:
            return float(np.median([run[column] for run in runs]))

        row = {
            "case": name,
            "k": k,
            "scikit-learn s": median("scikit-learn"),
            "gpunmf s": median("gpunmf"),
        }
        row["iterations"] = f"{median('their iterations'):.0f} / {median('iterations'):.0f}"
        for library in libraries:
            hits = [run[library] for run in runs if np.isfinite(run[library])]
            row[f"{library} s"] = (
                f"{np.median(hits):.3g} ({runs[0][f'{library} solver']}, {len(hits)} of "
                f"{len(runs)})"
                if hits
                else None
            )
        row["speed-up"] = float(np.median([run["scikit-learn"] / run["gpunmf"] for run in runs]))
        if libraries:
            row["over fastest peer"] = float(
                np.median(
                    [
                        min(run[n] for n in ["scikit-learn", *libraries]) / run["gpunmf"]
                        for run in runs
                    ]
                )
            )
        rows.append(row)
    means: dict[str, Any] = {
        column: geometric_mean([row[column] for row in rows])
        for column in ("speed-up", "over fastest peer")
        if column in rows[0]
    }
    report.table(
        f"Time to equal error: {args.loss}, {args.dtype}, {args.seeds} seeds",
        [*rows, {"case": "geometric mean", **means}],
    )
    _draw(report, rows)


def default_call(report: Report) -> None:
    """Each library with nothing set but k and the seed."""
    args, rows = report.args, []
    for name in args.cases:
        X, k, runs = report.load(name, args.dtype), args.k or data.CASES[name].k, []
        gpunmf.NMF(k, beta_loss=args.loss, device=report.device, max_iter=2).fit(X)
        for seed in range(args.seeds):
            run = []
            ours = gpunmf.NMF(k, beta_loss=args.loss, random_state=seed, device=report.device)
            for model in (peers.scikit_learn(k, args.loss, random_state=seed), ours):
                W, seconds = timed(model.fit_transform, X)
                run += [seconds, error(X, W, model.components_, args.loss)]
            runs.append(run)
        theirs, their_error, seconds, our_error = np.median(runs, axis=0).tolist()
        times = {"scikit-learn s": theirs, "gpunmf s": seconds, "speed-up": theirs / seconds}
        rows.append(
            {
                "case": name,
                **times,
                "scikit-learn error": f"{their_error:.5f}",
                "error ratio": f"{our_error / their_error:.4f}",
            }
        )
    mean = {"case": "geometric mean", "speed-up": geometric_mean([row["speed-up"] for row in rows])}
    report.table(f"The default call: medians of {args.seeds} seeds", [*rows, mean])


BENCHMARKS = [equal_error, default_call]
