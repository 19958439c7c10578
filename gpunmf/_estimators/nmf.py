"""`NMF`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from gpunmf._archive import PathLike
from gpunmf._backends.memory import to_host
from gpunmf._backends.types import Matrix
from gpunmf._engine import diagnosis, graphs
from gpunmf._engine.factorization import finish, run_restarts
from gpunmf._engine.restarts import restart_starts
from gpunmf._engine.starts import restart_seeds
from gpunmf._estimators.base import (
    NMF_SOLVERS,
    RESUMABLE,
    all_or_nothing,
    solver_rule,
    warn_if_exhausted,
)
from gpunmf._estimators.factor_model import FACTOR_MODEL, FactorModel
from gpunmf._estimators.job import Job, is_masked, loss_of, make_job
from gpunmf._estimators.parameters import BOOLEAN, NAN_OR_ZERO, NONE, NONNEGATIVE, Seed
from gpunmf._estimators.session import Session, open_session
from gpunmf._estimators.solver_choice import choose_solver
from gpunmf._operands.containers import Data, Names
from gpunmf._operands.inputs import aligned, check_entries, float_type
from gpunmf._operands.resident import Dense, Sparse
from gpunmf._warnings import warn
from gpunmf.solvers import HALS
from gpunmf.solvers._base import Feature, Solver


class NMF(FactorModel):
    """Nonnegative matrix factorization, X ≈ W @ H, with scikit-learn's interface.

    It minimises the β-divergence between X and W H, plus::

        alpha_W * n_features * (l1_ratio * ΣW + (1 - l1_ratio) / 2 * ‖W‖²)
        + alpha_H * n_samples * (l1_ratio * ΣH + (1 - l1_ratio) / 2 * ‖H‖²)
        + alpha_graph / 2 * tr(Wᵀ L W)

    Parameters
    ----------
    n_components : int, "auto" or None, default="auto"
        "auto" takes it from a custom start, and like None is otherwise the number of features.
    init : {"random", "nndsvd", "nndsvda", "nndsvdar", "custom"}, optional
        By default "nndsvda", or "random" if n_components exceeds a side of X.
    solver : str or an object of `gpunmf.solvers`, default="auto"
        "hals", "cd", "mu", "nenmf", "inom", "parinom", "acc-parinom" or "sanls". "auto" is the
        fastest that supports the other parameters.
    beta_loss : {"frobenius", "kullback-leibler", "itakura-saito"} or float, default="frobenius"
    tol : float, default=1e-4
        Stop when ten iterations lower the objective by less than this fraction of it (or of
        the part of X explained, if that is smaller). 0 runs `max_iter` iterations.
    max_iter : int, default=200
    random_state : int or RandomState, optional
    alpha_W : float, default=0.0
    alpha_H : float or "same", default="same"
    l1_ratio : float, default=0.0
    verbose : int, default=0
        Show a progress bar on standard error.
    shuffle : bool, default=False
        Visit the components in a random order. It needs the "cd" solver.
    device : {"cpu", "cuda", "cuda:N", "auto"}, optional
        By default, where X is.
    n_init : int, default=1
        Restarts, run in batches; the one with the least objective is kept. With no `init`,
        those after the first start at random.
    callback : callable, optional
        Called with a dict of "iteration", "objective" and "seconds" whenever the objective
        is measured. A true result stops the fit.
    missing_values : np.nan or 0, optional
        Entries with this value are unknown, not data. With 0 that includes the absent
        entries of a sparse matrix.
    alpha_graph : float, default=0.0
        Weight of the penalty that draws together the rows of W that a graph links.
    checkpoint : str or path-like, optional
        A file to which progress is saved, and from which the fit resumes if it exists.
    checkpoint_interval : float, default=60.0
        Seconds between checkpoints.

    Attributes
    ----------
    components_ : array of shape (n_components, n_features)
        H.
    n_components_, n_features_in_, n_iter_ : int
    feature_names_in_ : array of str
        Only when X has column names.
    reconstruction_err_ : float
        ‖X − W H‖, or the root of twice the β-divergence, over the observed entries.
    converged_ : bool
    history_ : dict of arrays
        "iteration", "objective" (penalties included) and "seconds" since `fit` was called.
    """

    _takes_shards = True
    _rules = (
        FACTOR_MODEL
        | RESUMABLE
        | {
            "solver": solver_rule(NMF_SOLVERS),
            "shuffle": BOOLEAN,
            "missing_values": NAN_OR_ZERO | NONE,
            "alpha_graph": NONNEGATIVE,
        }
    )

    def __init__(
        self,
        n_components: int | str | None = "auto",
        *,
        init: str | None = None,
        solver: str | Solver = "auto",
        beta_loss: str | float = "frobenius",
        tol: float = 1e-4,
        max_iter: int = 200,
        random_state: Seed = None,
        alpha_W: float = 0.0,
        alpha_H: float | str = "same",
        l1_ratio: float = 0.0,
        verbose: int = 0,
        shuffle: bool = False,
        device: str | None = None,
        n_init: int = 1,
        callback: Callable[[dict[str, Any]], Any] | None = None,
        missing_values: float | None = None,
        alpha_graph: float = 0.0,
        checkpoint: PathLike | None = None,
        checkpoint_interval: float = 60.0,
    ) -> None:
        self.n_components = n_components
        self.init = init
        self.solver = solver
        self.beta_loss = beta_loss
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.verbose = verbose
        self.alpha_W = alpha_W
        self.alpha_H = alpha_H
        self.l1_ratio = l1_ratio
        self.shuffle = shuffle
        self.device = device
        self.n_init = n_init
        self.callback = callback
        self.missing_values = missing_values
        self.alpha_graph = alpha_graph
        self.checkpoint = checkpoint
        self.checkpoint_interval = checkpoint_interval

    def fit(
        self,
        X: Data,
        y: object = None,
        W: Data | None = None,
        H: Data | None = None,
        *,
        mask: Data | None = None,
        graph: Data | None = None,
    ) -> "NMF":
        """Learn the components; see `fit_transform`."""
        self._fit(X, W, H, mask, graph)
        return self

    def fit_transform(
        self,
        X: Data,
        y: object = None,
        W: Data | None = None,
        H: Data | None = None,
        *,
        mask: Data | None = None,
        graph: Data | None = None,
    ) -> Matrix:
        """Learn the components and return W.

        Parameters
        ----------
        X : array, sparse matrix, data frame or `Sharded`, of shape (n_samples, n_features)
        y : ignored
        W, H : arrays, optional
            The start, with ``init="custom"``. They are not written to.
        mask : boolean array or sparse matrix of X's shape, optional
            True where X is observed. The other entries have no effect.
        graph : array or sparse matrix of shape (n_samples, n_samples), optional
            Nonnegative weights for `alpha_graph`. By default each row of X is linked to its
            five nearest neighbours.

        Returns
        -------
        W : array of shape (n_samples, n_components)
        """
        return self._fit(X, W, H, mask, graph)

    def transform(self, X: Data, *, mask: Data | None = None) -> Matrix:
        """The best W for X with the components fixed.

        That problem is convex, so the fastest solver is used whatever `solver` is. New rows
        are in no graph, so `alpha_graph` plays no part.

        Parameters
        ----------
        X : array, sparse matrix, data frame or `Sharded`, of shape (n_samples, n_features)
        mask : boolean array or sparse matrix of X's shape, optional

        Returns
        -------
        W : array of shape (n_samples, n_components)
        """
        return self._transform(X, mask)

    def _choose(
        self, session: Session, mask: Data | None, graph: Data | None, fixed: bool = False
    ) -> Solver:
        with session.ranks.agreeing():
            asked = {
                Feature.GRAPH: self.alpha_graph,
                Feature.SHUFFLE: self.shuffle,
                Feature.FIXED_H: fixed,
            }
            options = [feature for feature, value in asked.items() if value]
            solver = choose_solver(self.solver, loss_of(session), is_masked(session, mask), options)
            if graph is not None and self.alpha_graph == 0:
                raise ValueError(
                    "A graph was given but alpha_graph is 0, so it would have no effect. "
                    "Set alpha_graph."
                )
            if self.alpha_graph > 0 and session.ranks.size > 1:
                raise ValueError(
                    "alpha_graph needs X on one process. Pass X itself instead of Sharded."
                )
            if self.n_init > 1 and self.init in ("nndsvd", "nndsvda", "custom"):
                raise ValueError(
                    f"init={self.init!r} gives all {self.n_init} restarts one start. "
                    "Use init='random' or None."
                )
        if self.init == "nndsvd" and solver._multiplicative and not fixed:
            message = (
                f"The multiplicative solver {solver._name!r} cannot move the zeros of "
                "init='nndsvd'. Use 'nndsvda'."
            )
            warn(message)
        return solver

    def _with_graph(self, job: Job, graph: Data | None) -> Job:
        X, ops = job.problem.X, job.session.ops
        assert isinstance(X, Dense | Sparse)
        if graph is None:
            graph = graphs.penalty_graph(X)
        else:
            graph = to_host(
                aligned(graph, "graph", Names(job.session.names.rows, job.session.names.rows))
            )
            if graph.shape != (X.shape[0], X.shape[0]):
                raise ValueError(
                    f"graph has shape {graph.shape}; "
                    f"it needs a row and a column for each of X's {X.shape[0]} rows."
                )
            check_entries(graph, None, "graph")
            graph = graphs.symmetrised(
                graph.astype(float_type(graph), copy=False), float(graph.max()), "graph", X.ranks
            )
        laplacian = graphs.laplacian(ops, graph, self.alpha_graph / job.unit_H**2, X.dtype)
        return replace(job, problem=replace(job.problem, laplacian=laplacian))

    @all_or_nothing
    def _fit(
        self,
        X: Data,
        W: Data | None,
        H: Data | None,
        mask: Data | None,
        graph: Data | None,
        caller: str | None = None,
    ) -> Matrix:
        with open_session(self._call(caller), X, shards=True) as session:
            solver = self._choose(session, mask, graph)
            job = make_job(session, mask, may_stream=solver._streams and not self.alpha_graph)
            job = self._with_graph(job, graph) if self.alpha_graph else job
            k, custom = self._rank_and_start(job, W, H)
            linked = job.problem.laplacian and Sparse(session.ops, job.problem.laplacian.matrix)
            checkpoint, seed = session.checkpoint(
                session.seed(),
                job.given,
                job.unit_W,
                linked,
                *((custom.W, custom.H) if custom else ()),
            )
            problem = replace(job.problem, seed=seed, shuffle=bool(self.shuffle))
            starts = restart_starts(problem, k, self.init, restart_seeds(seed, self.n_init))
            with session.controls(self.n_init, job.objective_unit, checkpoint) as controls:
                (run,) = run_restarts(
                    problem,
                    solver,
                    k,
                    (lambda _: custom) if custom else starts,
                    self.n_init,
                    controls,
                )
            if stall := diagnosis.plateau(problem, solver, self.init, run, self.tol):
                run.outcome = "stalled"
            # Polishing leaves a paper's own iterate, so it waits until that has converged.
            ended = run.outcome == "converged" or (solver == HALS() and run.outcome == "exhausted")
            polish = self.tol > 0 and ended and not self.alpha_graph
            result = finish(problem, solver, run, self._transform_controls if polish else None)
            escaped = diagnosis.escaped(problem, result, custom)
            W = self._adopt(job, result)
        if stall:
            warn(stall, ConvergenceWarning)
        if escaped:
            warn(escaped, UserWarning)
        warn_if_exhausted([run], self.max_iter, self.tol)
        return W
