"""`select_rank`."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpunmf._backends.types import HostArray
from gpunmf._engine import consensus, cross_validation
from gpunmf._engine.factorization import run_restarts, tidied
from gpunmf._engine.loop import Controls, Run
from gpunmf._engine.restarts import chosen_starts
from gpunmf._engine.starts import restart_seeds
from gpunmf._estimators.base import warn_if_exhausted
from gpunmf._estimators.consensus import ConsensusNMF, many_restarts, my_share, shared_job
from gpunmf._estimators.job import Job, loss_of
from gpunmf._estimators.parameters import COUNT, TEXT, Seed, check
from gpunmf._estimators.session import Call, Session, open_session
from gpunmf._losses.reporting import reported_loss
from gpunmf._operands.base import Resident
from gpunmf._operands.containers import Data
from gpunmf._warnings import warn
from gpunmf.solvers._base import Solver
from gpunmf.solvers._state import Pair

MOST_COPHENETIC_SAMPLES = 2000
STABILITY_SLACK = 0.01


@dataclass(frozen=True, repr=False, eq=False)
class RankSelection:
    """What `select_rank` found. It prints as a table.

    Attributes
    ----------
    method : str
        How the ranks were compared.
    best_rank : int
        The one that was chosen.
    ranks : array of int
        Those that were compared.
    scores : array of float
        For each rank: "held_out_error" for "cv", and "silhouette" for "stability".
    table : dict of arrays
        Every column, starting with "rank".
    consensus : dict of arrays
        For "stability" with at most 2,000 samples: each rank's matrix of how often two samples
        share their largest component.

    Examples
    --------
    >>> import numpy as np, gpunmf
    >>> rng = np.random.default_rng(0)
    >>> X = rng.poisson(20 * rng.gamma(0.5, size=(60, 2)) @ rng.gamma(0.5, size=(2, 30)))
    >>> result: gpunmf.RankSelection = gpunmf.select_rank(X, [1, 2, 3], random_state=0)
    >>> list(result.table)
    ['rank', 'held_out_error', 'standard_error', 'training_error']
    """

    method: str
    best_rank: int
    ranks: HostArray
    scores: HostArray
    table: dict[str, HostArray]
    consensus: dict[int, HostArray] = field(default_factory=dict)

    def __repr__(self) -> str:
        widths = [max(len(name), 4 if name == "rank" else 10) for name in self.table]
        lines = [
            "  ".join(name.rjust(width) for name, width in zip(self.table, widths, strict=True))
        ]
        for row in zip(*self.table.values(), strict=True):
            cells = "  ".join(
                f"{value:{width}.5g}" for value, width in zip(row, widths, strict=True)
            )
            lines.append(cells + ("  <- best" if row[0] == self.best_rank else ""))
        return "\n".join(lines)


def _warn_of_ends(ks: list[int], best: int, errors: HostArray, shape: tuple[int, int]) -> None:
    """`errors` has a row for each split. One rank alone, or a rank at its limit, is no end."""
    if len(ks) < 2:
        return
    if best == ks[-1] < min(shape):
        end, gains = "largest", errors[:, -2] - errors[:, -1]
    elif best == ks[0] > 1:
        end, gains = "smallest", errors[:, 1] - errors[:, 0]
    else:
        return
    if gains.mean() > (gains.std(ddof=1) / math.sqrt(len(gains)) if len(gains) > 1 else 0):
        warn(
            f"The best rank, {best}, is the {end} that was tried, and the score is still improving "
            f"there. Try {'larger' if end == 'largest' else 'smaller'} ranks too."
        )


def _cross_validate(
    session: Session, job: Job, solver: Solver, ks: list[int], repeats: int, controls: Controls
) -> tuple[RankSelection, list[Run[Pair]]]:
    seeds, found, parts = restart_seeds(session.seed(), repeats), [], {}
    assert isinstance(job.problem.X, Resident)
    for task in my_share(session.comm, repeats * len(ks)):
        seed, k = seeds[task // len(ks)], ks[task % len(ks)]
        if seed not in parts:
            parts = {seed: cross_validation.split(job.problem.X, seed)}
        part = parts[seed]
        p = replace(job.problem, X=part.train, seed=seed)
        (run,) = run_restarts(
            p, solver, k, chosen_starts(p, k, [seed], default_first=True), 1, controls
        )
        fit = tidied(p, solver, run.result, keep_sunk=True)
        (W,), (H,) = p.ops.to_host(fit.W), p.ops.to_host(fit.H)
        trained = reported_loss(p.loss, p.X, fit.W, fit.H) if p.penalised else run.objectives[-1]
        losses = cross_validation.held_out_loss(p.loss, part, W, H), trained / max(1, p.X.observed)
        found.append((replace(run, factors=None), [job.error(max(value, 0.0)) for value in losses]))
    runs, errors = zip(*(item for part in session.comm.gather(found) for item in part), strict=True)
    held_out, training = np.array(errors).reshape(repeats, len(ks), 2).transpose(2, 0, 1)
    # All ranks see the same splits, so they are compared split by split.
    excess = held_out - held_out[:, [held_out.mean(axis=0).argmin()]]
    spread = excess.std(axis=0, ddof=1) / math.sqrt(repeats)
    resolution = (
        math.sqrt(controls.tol) * 0.1 * job.error(job.problem.resolution / job.problem.X.observed)
    )
    best = ks[
        int(np.argmax((excess.mean(axis=0) <= spread) | (held_out.mean(axis=0) <= resolution)))
    ]
    table = {
        "rank": np.array(ks),
        "held_out_error": held_out.mean(axis=0),
        "standard_error": spread,
    }
    table["training_error"] = training.mean(axis=0)
    _warn_of_ends(ks, best, held_out, job.problem.X.shape)
    return RankSelection("cv", best, table["rank"], table["held_out_error"], table), list(runs)


def _stability(
    session: Session, job: Job, solver: Solver, ks: list[int], restarts: int, controls: Controls
) -> tuple[RankSelection, list[Run[Pair]]]:
    seeds, rows, runs, matrices = restart_seeds(session.seed(), restarts), [], [], {}
    for k in ks:
        found = many_restarts(job, solver, k, seeds, controls, session.comm)
        try:
            silhouette = float(consensus.merge(found.components, 2.0, seeds[0]).stability.mean())
        except consensus.TooFewComponentsError:  # the data cannot keep k components apart
            silhouette = 0.0
        row = {
            "silhouette": silhouette,
            "error": job.error(float(np.median([run.objectives[-1] for run in found.runs]))),
        }
        if job.problem.X.shape[0] <= MOST_COPHENETIC_SAMPLES:
            matrices[k] = consensus.co_clustering(found.labels)
            row["cophenetic"] = consensus.cophenetic_correlation(matrices[k])
        rows.append(row)
        runs += found.runs
    table = {"rank": np.array(ks)} | {
        name: np.array([row[name] for row in rows]) for name in rows[0]
    }
    scores = table["silhouette"]
    telling = np.where(table["rank"] > 1, scores, -2)  # one component is always stable
    best = ks[np.flatnonzero(telling >= telling.max() - STABILITY_SLACK)[-1]]
    if best > 2 or best == ks[-1]:  # stability starts at 2
        _warn_of_ends(ks, best, -telling[None, :].round(2), job.problem.X.shape)
    return RankSelection("stability", best, table["rank"], scores, table, matrices), runs


def select_rank(
    X: Data,
    ranks: Iterable[int],
    method: str = "cv",
    *,
    n_init: int | None = None,
    solver: str | Solver = "auto",
    beta_loss: str | float = "frobenius",
    tol: float = 1e-4,
    max_iter: int = 500,
    random_state: Seed = None,
    verbose: int = 0,
    device: str | None = None,
    comm: Any = None,
    missing_values: float | None = None,
    alpha_W: float = 0.0,
    alpha_H: float | str = "same",
    l1_ratio: float = 0.0,
) -> RankSelection:
    """Compare numbers of components for X.

    Parameters
    ----------
    X : array, sparse matrix or data frame of shape (n_samples, n_features)
        The data.
    ranks : iterable of int
        The numbers of components to compare.
    method : {"cv", "stability"}, default="cv"
        "cv" hides about a tenth of the entries and scores how well each rank predicts them;
        the best is the smallest within one standard error of the least error. "stability"
        scores how well random restarts agree; the best is the largest within 0.01 of the
        highest silhouette.
    n_init : int, optional
        Fits for each rank, at least 2: by default 3 splits for "cv", 20 restarts for "stability".
    solver, beta_loss, tol, max_iter, random_state, verbose, device
        As for `NMF`.
    missing_values, alpha_W, alpha_H, l1_ratio
        As for `NMF`.
    comm : mpi4py.MPI.Comm, optional
        Divide the fits between its ranks. Each passes all of X and gets the same result.

    Returns
    -------
    result : RankSelection
        With `best_rank`, `ranks`, `scores` and `table`.

    Examples
    --------
    >>> import numpy as np, gpunmf
    >>> rng = np.random.default_rng(0)
    >>> X = rng.poisson(20 * rng.gamma(0.5, size=(60, 2)) @ rng.gamma(0.5, size=(2, 30)))
    >>> gpunmf.select_rank(X, [1, 2, 3], random_state=0).best_rank
    2
    """
    check({"method": TEXT}, {"method": method}, "select_rank")
    count = (3 if method == "cv" else 20) if n_init is None else n_init
    parameters = {
        "n_init": count,
        "solver": solver,
        "beta_loss": beta_loss,
        "tol": tol,
        "max_iter": max_iter,
        "random_state": random_state,
        "verbose": verbose,
        "device": device,
        "missing_values": missing_values,
        "alpha_W": alpha_W,
        "alpha_H": alpha_H,
        "l1_ratio": l1_ratio,
    }
    with open_session(
        Call("select_rank", parameters, ConsensusNMF._rules), X, mpi_comm=comm
    ) as session:
        with session.comm.agreeing():
            ks = list(ranks) if isinstance(ranks, Iterable) else []
            if not ks or not all(map(COUNT.accepts, ks)):
                raise ValueError(
                    f"ranks={ranks!r} must hold positive integers, such as range(2, 11)."
                )
            if method not in ("cv", "stability"):
                raise ValueError(f"method={method!r} is unknown. Use 'cv' or 'stability'.")
            if method == "cv" and not loss_of(session).takes_masks:
                raise ValueError(
                    "method='cv' needs the Frobenius or Kullback-Leibler loss. "
                    "Use method='stability'."
                )
        ks = sorted({int(k) for k in ks})
        session.comm.require_same({"ranks": str(ks), "method": method})
        job, chosen = shared_job(session, masked=method == "cv")
        fits = (
            len(my_share(session.comm, count * len(ks)))
            if method == "cv"
            else len(my_share(session.comm, count)) * len(ks)
        )
        with session.controls(fits, job.objective_unit) as controls:
            survey = _cross_validate if method == "cv" else _stability
            result, runs = survey(session, job, chosen, ks, count, controls)
    warn_if_exhausted(runs, max_iter, tol)
    return result
