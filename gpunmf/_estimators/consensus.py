"""`ConsensusNMF`, and the many restarts that it and rank selection share."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpunmf._backends.types import HostArray, Matrix
from gpunmf._engine import consensus
from gpunmf._engine.factorization import Result, fastest, finish, run_restarts, solve_W, tidied
from gpunmf._engine.loop import Controls, Run
from gpunmf._engine.restarts import chosen_starts
from gpunmf._engine.sampled import sampled_starts
from gpunmf._engine.starts import restart_seeds
from gpunmf._estimators.base import (
    ITERATIVE,
    NMF_SOLVERS,
    all_or_nothing,
    solver_rule,
    warn_if_exhausted,
)
from gpunmf._estimators.factor_model import DEFAULT_TOL, FACTOR_MODEL, FactorModel
from gpunmf._estimators.job import Job, loss_of, make_job
from gpunmf._estimators.parameters import COUNT, NAN_OR_ZERO, NONE, NONNEGATIVE, Seed, integer
from gpunmf._estimators.session import Session, open_session
from gpunmf._estimators.solver_choice import choose_solver
from gpunmf._operands.comm import Comm
from gpunmf._operands.containers import Data
from gpunmf._warnings import warn
from gpunmf.solvers._base import Solver
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair


@dataclass
class Restarts:
    """All restarts' records, components (restarts, k, features) and samples' largest components."""

    runs: list[Run[Pair]]
    components: HostArray
    labels: HostArray

    def competitive(self, problem: Problem, tol: float) -> "Restarts":
        """Without those that are plainly worse than the best."""
        objectives = np.array([run.objectives[-1] for run in self.runs])
        kept = consensus.competitive(
            objectives, (tol or DEFAULT_TOL) * problem.resolution / 100 + problem.noise
        )
        runs = [run for run, keep in zip(self.runs, kept, strict=True) if keep]
        return Restarts(runs, self.components[kept], self.labels[kept])


def my_share(comm: Comm, count: int) -> range:
    return range(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def shared_job(session: Session, masked: bool = False) -> tuple[Job, Solver]:
    """Each rank works alone on its own copy of X, which must be the same."""
    with session.comm.agreeing():
        masked = masked or session.parameters["missing_values"] is not None
        solver = choose_solver(session.parameters["solver"], loss_of(session), masked)
        job = make_job(
            replace(session, comm=Comm()), may_stream=solver._traits.streams and not masked
        )
    if session.comm.size > 1:
        session.comm.require_same({"The hash of X": job.problem.X.digest()[:12]})
    return job, solver


def many_restarts(
    job: Job,
    solver: Solver,
    k: int,
    seeds: list[int],
    controls: Controls,
    comm: Comm,
    sample: Problem | None = None,
) -> Restarts:
    """Random restarts, divided between the ranks and then shared with all.

    With a `sample` of the rows, each is fitted to that first.
    """
    p, ops = replace(job.problem, seed=seeds[0]), job.session.ops
    mine, found = [seeds[i] for i in my_share(comm, len(seeds))], []
    starts = sampled_starts(p, sample, k, mine, controls) if sample else chosen_starts(p, k, mine)
    for run in (
        run_restarts(p, solver, k, starts, len(mine), controls, keep_all=True) if mine else []
    ):
        factors = tidied(p, solver, run.result)
        W, H = factors.W, factors.H
        # The paper's labels depend on each component's arbitrary scale, so fix that first.
        labels = ops.xp.argmax(W * ops.xp.sum(H, axis=1, keepdims=True), axis=2)
        found.append((replace(run, factors=None), ops.to_host(H)[0].T, ops.to_host(labels)[0]))
    runs, components, labels = zip(
        *(item for part in comm.gather(found) for item in part), strict=True
    )
    return Restarts(list(runs), np.array(components), np.array(labels))


class ConsensusNMF(FactorModel):
    """NMF's components made stable by merging many restarts (Kotliar et al. 2019).

    Restarts whose objective is over 1.2 times the best are left out, with a warning. The others'
    components are scaled to unit length and pooled. Outliers are dropped, the
    rest are clustered, each cluster gives its median, and W is fitted to those.

    Parameters
    ----------
    n_components : int, default=2
        The number of components.
    n_init : int, default=50
        Random restarts; at least 2.
    density_threshold : float, default=0.5
        A component is an outlier if its mean distance to its nearest ``0.3 * n_init``
        neighbours is above this. 2 keeps all.
    solver, beta_loss, tol, max_iter, alpha_W, alpha_H, l1_ratio, random_state, verbose, device
        As for `NMF`; `max_iter` defaults to 500.
    missing_values, normalize
        As for `NMF`.

    Attributes
    ----------
    components_ : array of shape (n_components, n_features)
        The most stable first. Each has the median length of the components that it merges.
    stability_ : array of shape (n_components,)
        The mean silhouette of each cluster: 1 if every restart found the same component.
    n_components_, n_features_in_, feature_names_in_, reconstruction_err_, component_share_
        As for `NMF`.
    n_iter_, history_
        Of the restart with the least objective.
    converged_ : bool
        Whether every restart that was used converged.

    Examples
    --------
    >>> import numpy as np, gpunmf
    >>> X = np.array([[1.0, 0, 2], [2, 0, 4], [0, 3, 1], [1, 3, 3]])
    >>> model = gpunmf.ConsensusNMF(2, n_init=10, random_state=0).fit(X)
    >>> model.stability_.round(1)
    array([1., 1.])
    """

    missing_values: float | None = None  # for a pickle from before it
    _rules = (
        {name: rule for name, rule in FACTOR_MODEL.items() if name != "init"}
        | ITERATIVE
        | {
            "n_components": COUNT,
            "n_init": integer(2),
            "density_threshold": NONNEGATIVE,
            "missing_values": NAN_OR_ZERO | NONE,
            "solver": solver_rule(NMF_SOLVERS),
        }
    )

    def __init__(
        self,
        n_components: int = 2,
        *,
        n_init: int = 50,
        density_threshold: float = 0.5,
        solver: str | Solver = "auto",
        beta_loss: str | float = "frobenius",
        tol: float = 1e-4,
        max_iter: int = 500,
        alpha_W: float = 0.0,
        alpha_H: float | str = "same",
        l1_ratio: float = 0.0,
        random_state: Seed = None,
        verbose: int = 0,
        device: str | None = None,
        missing_values: float | None = None,
        normalize: str | None = None,
    ) -> None:
        self.n_components = n_components
        self.n_init = n_init
        self.density_threshold = density_threshold
        self.solver = solver
        self.beta_loss = beta_loss
        self.tol = tol
        self.max_iter = max_iter
        self.alpha_W = alpha_W
        self.alpha_H = alpha_H
        self.l1_ratio = l1_ratio
        self.random_state = random_state
        self.verbose = verbose
        self.device = device
        self.missing_values = missing_values
        self.normalize = normalize

    def fit(self, X: Data, y: object = None, *, comm: Any = None) -> "ConsensusNMF":
        """Learn the components; see `fit_transform`.

        Parameters
        ----------
        X, y, comm
            As for `fit_transform`.
        """
        self._fit(X, comm)
        return self

    def fit_transform(self, X: Data, y: object = None, *, comm: Any = None) -> Matrix:
        """Learn the components and return W.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            The data.
        y : None
            Ignored; it is there for pipelines.
        comm : mpi4py.MPI.Comm, optional
            Divide the restarts between its ranks. Each passes all of X and gets the same result.
        """
        return self._fit(X, comm)

    def transform(self, X: Data) -> Matrix:
        """The best W for X with the components fixed.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            The data.
        """
        return self._transform(X)

    def _refit(self, job: Job, components: HostArray) -> Result:
        H = job.session.ops.asarray(np.ascontiguousarray(components.T)[None], job.problem.X.dtype)
        problem = replace(job.problem, update_H=False)
        solver = fastest(problem.loss)
        return finish(problem, solver, solve_W(problem, H, self._transform_controls, solver))

    @all_or_nothing
    def _fit(self, X: Data, mpi_comm: Any) -> Matrix:
        with open_session(self._call(), X, mpi_comm=mpi_comm) as session:
            job, solver = shared_job(session)
            comm, seed = session.comm, session.seed()
            with session.controls(len(my_share(comm, self.n_init)), job.objective_unit) as controls:
                found = many_restarts(
                    job,
                    solver,
                    self.n_components,
                    restart_seeds(seed, self.n_init),
                    controls,
                    comm,
                )
            good = found.competitive(job.problem, self.tol)
            with comm.agreeing():
                merged = consensus.merge(good.components, self.density_threshold, seed)
            result = self._refit(job, merged.components)
            result.run = min(found.runs, key=lambda run: run.objectives[-1])
            W = self._adopt(job, result)
            self.stability_ = session.export(session.ops.asarray(merged.stability))
            self.converged_ = all(run.outcome == "converged" for run in good.runs)
        if worse := len(found.runs) - len(good.runs):
            warn(
                f"{worse} of {self.n_init} restarts ended plainly worse than the best, and were "
                f"left out. The consensus and stability_ rest on the other {len(good.runs)}; "
                "raise n_init or max_iter for more."
            )
        warn_if_exhausted(good.runs, self.max_iter, self.tol)
        return W
