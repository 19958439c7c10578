"""Each paper's central comparison, at a size that fits a small machine."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import gpunmf
from benchmarks import baselines, data, generators
from benchmarks.report import Report
from gpunmf.solvers import SANLS, SBSUM, VBSUM

Curves = dict[str, tuple[Any, Any]]
NEAR = 1.02


def _timed_curve(model: Any, X: Any, seconds: float, **start: Any) -> dict[str, Any]:
    model.set_params(tol=0, random_state=0, max_iter=1).fit(X, **start)
    model.set_params(max_iter=10**7, callback=lambda report: report["seconds"] > seconds)
    return dict(model.fit(X, **start).history_)


def _present(
    report: Report, panels: dict[str, Curves], x: str, y: str, target: bool = True
) -> None:
    """Draw the curves, and tabulate where each ends and when it nears the best end."""
    figure, rows = Figure((5 * len(panels), 3.4), layout="constrained"), []
    for ax, (title, curves) in zip(
        np.ravel(figure.subplots(1, len(panels))), panels.items(), strict=True
    ):
        best = min(values[-1] for _, values in curves.values())
        for name, (steps, values) in curves.items():
            ax.plot(steps, values, label=name)
            near = np.flatnonzero(values <= NEAR * best)
            row = {"problem": title, "method": name, f"last {y}": f"{values[-1]:.4g}"}
            rows.append(
                row
                | (
                    {f"{x} to within 2% of the best": float(steps[near[0]]) if len(near) else None}
                    if target
                    else {}
                )
            )
        ax.set(title=title, xlabel=x, ylabel=y, yscale="log", xscale="log" if target else "linear")
        if target:
            ax.set_ylim(
                0.97 * best, min(ax.get_ylim()[1], 4 * max(v[-1] for _, v in curves.values()))
            )
        ax.legend(frameon=False, fontsize=8)
    figure.savefig(report.stem.with_suffix(".png"), dpi=90)
    report.table(report.stem.name, rows)


def _nmf_curves(report: Report, X: Any, k: int, solvers: dict[str, Any], seconds: float) -> Curves:
    (W, H), curves = data.random_start(X, k, 0), {}
    for name, solver in solvers.items():
        if solver is None:
            history = baselines.projected_gradient(X, W, H, seconds)
        else:
            history = _timed_curve(
                gpunmf.NMF(k, solver=solver, init="custom", device=report.device),
                X,
                seconds,
                W=W,
                H=H,
            )
        curves[name] = (
            np.array(history["seconds"]),
            np.sqrt(2 * np.array(history["objective"]) / (X * X).sum()),
        )
    return curves


def paper_bsum(report: Report) -> None:
    """Shi et al.: vBSUM against sBSUM, and permuted against cyclic order."""
    panels = {}
    problems = {
        "correlation kernel, n = 1000, k = 50": generators.correlation_kernel(1000, 50, zeros=0),
        "Gaussian kernel, n = 1000, k = 50": generators.gaussian_kernel(1000, 50),
    }
    solvers = {
        "sBSUM, cyclic": SBSUM("cyclic"),
        "sBSUM, permuted": SBSUM("permuted"),
        "v-sBSUM, permuted": SBSUM("permuted", repeats=3),
        "vBSUM, cyclic": VBSUM("cyclic"),
        "vBSUM, permuted": VBSUM("permuted"),
    }
    for title, M in problems.items():
        curves = {}
        for name, solver in solvers.items():
            history = _timed_curve(
                gpunmf.SymNMF(50, affinity="precomputed", solver=solver, init="random"), M, 3
            )
            curves[name] = (
                history["seconds"],
                np.sqrt(history["objective"] / (M * M).sum()),
            )
        panels[title] = curves
    _present(report, panels, "seconds", "relative error")


def paper_streaming(report: Report) -> None:
    """Lu et al.: three aggregation rules against stochastic projected gradient."""
    panels = {}
    for title, change in (("steady stream", None), ("groups move at sample 400", 400)):
        gaps: dict[str, list[list[float]]] = {}
        for seed in range(report.args.seeds):
            samples, expected = zip(*generators.stream(1200, change, seed), strict=True)
            start, paths = np.random.default_rng(seed).random((120, 4)) / 2, {}
            for rule in ("mean", "weighted", "minibatch"):
                model = gpunmf.OnlineSymNMF(4, aggregate=rule, init=start, device=report.device)
                paths[rule] = [model.partial_fit(Z).embedding_ for Z in samples]
            paths["projected gradient"] = list(
                baselines.stochastic_projected_gradient(samples, start)
            )
            for name, path in paths.items():
                gap = [
                    abs(np.minimum(E, 2 * (E @ E.T - M) @ E)).max()
                    for E, M in zip(path, expected, strict=True)
                ]
                gaps.setdefault(name, []).append(gap)
        panels[title] = {
            name: (np.arange(20, 1201, 20), np.mean(g, axis=0).reshape(-1, 20).mean(axis=1))
            for name, g in gaps.items()
        }
    _present(report, panels, "samples", "optimality gap", target=False)


def paper_nenmf(report: Report) -> None:
    """Guan et al.: NeNMF against MU and projected gradient."""
    solvers = {"NeNMF": "nenmf", "MU": "mu", "projected gradient": None}
    problems = {
        "uniform 500 × 100, k = 50": np.random.default_rng(0).random((500, 100)),
        "cbcl, k = 50": report.load("cbcl", "float64"),
    }
    _present(
        report,
        {title: _nmf_curves(report, X, 50, solvers, 3) for title, X in problems.items()},
        "seconds",
        "relative error",
    )


def paper_inom(report: Report) -> None:
    """Jyothi et al.: INOM and PARINOM against MU and HALS."""
    solvers = {
        "INOM": "inom",
        "PARINOM": "parinom",
        "Acc-PARINOM": "acc-parinom",
        "MU": "mu",
        "plain HALS": "cd",
    }
    problems = {
        "uniform 1000 × 500, k = 50": np.random.default_rng(0).uniform(100, 200, (1000, 500)),
        "cbcl, k = 50": report.load("cbcl", "float64"),
    }
    _present(
        report,
        {title: _nmf_curves(report, X, 50, solvers, 2.5) for title, X in problems.items()},
        "seconds",
        "relative error",
    )


def paper_sanls(report: Report) -> None:
    """Qian et al.: SANLS against HALS and MU, on one machine."""
    solvers = {
        "SANLS, subsampled": SANLS(check_every=5),
        "SANLS, Gaussian": SANLS("gaussian", check_every=5),
        "plain HALS": "cd",
        "MU": "mu",
        "default": "hals",
    }
    panels = {
        name: _nmf_curves(report, report.load(name), data.CASES[name].k, solvers, seconds)
        for name, seconds in (("fashion_mnist", 6), ("tdt2", 2))
    }
    _present(report, panels, "seconds", "relative error")


BENCHMARKS = [paper_bsum, paper_streaming, paper_nenmf, paper_inom, paper_sanls]
