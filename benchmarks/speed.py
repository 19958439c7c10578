"""NMF against scikit-learn and the other libraries."""

import collections
import time
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure

import gpunmf
from benchmarks import data, peers
from benchmarks.measure import error, geometric_mean, steady, timed
from benchmarks.report import Report
from benchmarks.targets import Race, Targets

MOST_ITERATIONS = 1000
CAP = 10
"""Times scikit-learn's seconds, after which another library has missed."""
LEAST_CAP = 10.0


class Finish(NamedTuple):
    """Both are infinite for a miss."""

    seconds: float
    iterations: float


def _iterations_to(race: Race, target: float, device: str) -> int | None:
    """gpunmf's fewest."""
    X = race.X
    size = (X * X if race.loss == "frobenius" else X).sum(dtype=float)
    model = gpunmf.NMF(race.k, beta_loss=race.loss, tol=0, max_iter=MOST_ITERATIONS, device=device)
    model.set_params(callback=lambda step: step["objective"] <= target**2 * size / 2)
    peers.fit_from(model, X, race.start)
    model.set_params(callback=None, max_iter=model.n_iter_)
    for _ in range(3):  # the fit's own objective is float32, so the true one has the last word
        if race.error(peers.fit_from(model, X, race.start)) <= target:
            return int(model.max_iter)
        model.max_iter += 1
    return None


def _seconds(fit: Any) -> float:
    return steady(lambda: fit()[2])


def _ours(race: Race, target: float, device: str) -> Finish:
    if (count := _iterations_to(race, target, device)) is None:
        return Finish(np.inf, np.inf)
    model = gpunmf.NMF(race.k, beta_loss=race.loss, tol=0, max_iter=count, device=device)
    return Finish(_seconds(partial(peers.fit_from, model, race.X, race.start)), count)


def _scikit_learn(race: Race, target: float, targets: Targets) -> Finish:
    count = targets.scikit_learn(race, target)
    model = peers.scikit_learn(race.k, race.loss, tol=0, max_iter=count)
    return Finish(_seconds(partial(peers.fit_from, model, race.X, race.start)), count)


def to_equal_error(race: Race, targets: Targets, device: str) -> tuple[Finish, Finish]:
    """scikit-learn's finish, and gpunmf's."""
    target = targets.equal(race)
    return _scikit_learn(race, target, targets), _ours(race, target, device)


def _races(report: Report, name: str, seeds: int) -> list[Race]:
    args = report.args
    X = report.load(name, args.dtype)
    k = args.k or data.CASES[name].k
    key = name if args.data else f"stand-in {name}"
    return [Race(key, X, k, args.loss, seed) for seed in range(seeds)]


def _draw(report: Report, rows: list[dict[str, Any]]) -> None:
    figure = Figure((6.5, 1 + 0.24 * len(rows)), layout="constrained")
    ax, rows = figure.subplots(), sorted(rows, key=lambda row: row["speed-up"])
    ax.bar_label(
        ax.barh([row["case"] for row in rows], [row["speed-up"] for row in rows]),
        fmt=lambda ratio: f"{ratio:.{int(ratio < 10)}f}×",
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
    args = report.args
    targets = Targets(args.counts)
    rows: list[dict[str, Any]] = []
    for name in args.cases:
        races = _races(report, name, args.seeds)
        pairs = [to_equal_error(race, targets, report.device) for race in races]
        theirs, ours = (Finish(*medians) for medians in np.median(pairs, axis=0).tolist())
        ratios = [their.seconds / our.seconds for their, our in pairs]
        rows.append(
            {
                "case": name,
                "k": races[0].k,
                "scikit-learn s": theirs.seconds,
                "gpunmf s": ours.seconds,
                "iterations": f"{theirs.iterations:.0f} / {ours.iterations:.0f}",
                "speed-up": float(np.median(ratios)),
                "over the seeds": f"{min(ratios):.3g} to {max(ratios):.3g}",
            }
        )
    mean = {"case": "geometric mean", "speed-up": geometric_mean([row["speed-up"] for row in rows])}
    title = f"Time to equal error: {args.loss}, {args.dtype}, medians of {args.seeds} seeds"
    report.table(title, [*rows, mean])
    _draw(report, rows)


def other_libraries(report: Report) -> None:
    """Time to a looser target, against each installed library's fastest solver."""
    found = peers.installed()
    report.note(f"Not installed: {[library for library in found if not found[library]]}")
    targets = Targets(report.args.counts)
    ratios = collections.defaultdict(list)
    rows = []
    for name in report.args.cases:
        (race,) = _races(report, name, 1)
        target = targets.loose(race)
        ours = _ours(race, target, report.device).seconds
        theirs = _scikit_learn(race, target, targets).seconds
        row = {"case": name, "gpunmf s": ours, "scikit-learn s": theirs}
        ratios["scikit-learn"].append(theirs / ours)
        cap = max(LEAST_CAP, CAP * theirs)
        offered = {peer.library for peer in peers.peers(sp.issparse(race.X), race.loss)}
        for library in filter(found.get, found):
            if library not in offered:
                cell = "not run"
            elif best := targets.peer(library, race, target, cap):
                peer, count = best
                seconds = _seconds(partial(peer.fit, race.X, race.k, race.start, race.seed, count))
                ratios[library].append(seconds / ours)
                cell = f"{seconds:.3g} ({peer.solver})"
            else:
                cell = f"over {cap:.2g}"
            row[f"{library} s"] = cell
        rows.append(row)
    means = {
        f"{library} s": f"{geometric_mean(each):.3g} on {len(each)}"
        for library, each in ratios.items()
    }
    report.table("Time to the looser target", [*rows, {"case": "times gpunmf's", **means}])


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


def drift(report: Report) -> None:
    """How far the time of the same work varies, as both libraries repeat it for --max-seconds."""
    (race,) = _races(report, "usps", 1)
    options: dict[str, Any] = {"tol": 0, "max_iter": 50}
    models = peers.scikit_learn(race.k, race.loss, **options), gpunmf.NMF(race.k, **options)
    peers.fit_from(models[1], race.X, race.start)
    end = time.monotonic() + report.args.max_seconds
    times = []
    while time.monotonic() < end:
        times.append([_seconds(partial(peers.fit_from, m, race.X, race.start)) for m in models])
    theirs, ours = np.transpose(times)
    rows = [
        {"of": name, **dict(zip(("least", "median", "most"), spread, strict=True))}
        for name, values in {
            "scikit-learn s": theirs,
            "gpunmf s": ours,
            "ratio": theirs / ours,
        }.items()
        for spread in [np.quantile(values, [0, 0.5, 1]).tolist()]
    ]
    report.table(f"{len(times)} timings of 50 iterations on usps", rows)


BENCHMARKS = [equal_error, default_call, other_libraries, drift]
