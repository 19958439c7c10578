"""`SymNMF`."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import scipy.sparse as sp
from sklearn.base import ClusterMixin
from sklearn.utils.validation import check_is_fitted

from gpunmf._archive import PathLike
from gpunmf._backends.memory import is_sparse, to_host
from gpunmf._backends.reference import Reference
from gpunmf._backends.types import Factor, Matrix
from gpunmf._engine import graphs
from gpunmf._engine.symmetric import Embedding, assess, run_symmetric
from gpunmf._estimators.base import (
    RESUMABLE,
    SYMMETRIC_SOLVERS,
    Estimator,
    all_or_nothing,
    power,
    solver_rule,
    warn_if_exhausted,
)
from gpunmf._estimators.factor_model import checked_factor
from gpunmf._estimators.parameters import (
    ARRAY,
    COUNT,
    FRACTION,
    NONE,
    NONNEGATIVE,
    Rule,
    Seed,
    check,
    one_of,
)
from gpunmf._estimators.session import Session, open_session
from gpunmf._operands.base import Operand
from gpunmf._operands.containers import Data, Names, is_graph, order_of
from gpunmf._operands.inputs import check_entries, float_type, tidy
from gpunmf._operands.on_disk import in_memory
from gpunmf._operands.placement import place
from gpunmf._operands.resident import Dense, Sparse
from gpunmf._operands.sharded import RowSharded
from gpunmf._operands.sharded_similarity import ShardedSimilarity
from gpunmf._operands.similarity import LinearSimilarity, Similarity, stored_similarity
from gpunmf.solvers import SBSUM
from gpunmf.solvers._base import Solver
from gpunmf.solvers._problems import SymmetricProblem

SYMMETRIC_MODEL: dict[str, Rule] = {
    "n_components": COUNT,
    "init": one_of("revd", "random") | ARRAY | NONE,
    "alpha": NONNEGATIVE,
}


def _require_square(session: Session, name: str) -> None:
    rows, columns = sum(session.comm.gather(session.matrix.shape[0])), session.matrix.shape[1]
    with session.comm.agreeing():
        if rows != columns:
            raise ValueError(
                f"{name} has shape {(rows, columns)}, and a similarity matrix or graph must be "
                "square. For points, use SymNMF(affinity='nearest_neighbors')."
            )


def symmetric_input(session: Session, name: str, signed: bool) -> Any:
    """This rank's rows of a square matrix, checked and made symmetric on the host."""
    comm = session.comm
    with comm.agreeing():
        M = tidy(to_host(session.matrix))
        values = M.data if is_sparse(M) else M
        least, most = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
        if not math.isfinite(most - least) or (least < 0 and not signed):
            check_entries(M, None, name, signed)
    _require_square(session, name)
    dtype = max(comm.gather(float_type(M)), key=lambda kind: kind.itemsize)
    M = M if M.dtype == dtype else M.astype(dtype)
    return graphs.symmetrised(M, max(comm.gather(max(most, -least))), name, comm)


def symmetric_on_device(
    session: Session, name: str, signed: bool, unit: float | None = None
) -> tuple[Dense | Sparse, float]:
    """The same for one process, on its device; also the matrix's unit."""
    M, unit = place(session.ops, session.matrix, name=name, signed=signed, unit=unit)
    _require_square(session, name)
    assert isinstance(M, Dense | Sparse)
    return graphs.symmetrised_on_backend(M, unit, name), unit


class _Affinity(NamedTuple):
    """M as an operand, its unit, and M as the user gets it."""

    M: Similarity
    unit: float
    matrix: Any


def _columns_as_rows(session: Session) -> Session:
    """A square frame whose columns are its rows in another order is put in the rows' order."""
    order = order_of(session.names.columns, session.names.rows, None)
    return session if order is None else replace(session, matrix=session.matrix[:, order])


def _placed(session: Session, matrix: Any) -> _Affinity:
    """From this rank's rows of M on the host."""
    X, unit = place(session.ops, tidy(matrix), session.comm, signed=True)
    M = ShardedSimilarity(X) if isinstance(X, RowSharded) else stored_similarity(X)
    if is_sparse(matrix):
        return _Affinity(M, unit, session.export(matrix))
    return _Affinity(
        M,
        unit,
        session.export(session.ops.asarray(matrix)) if session.home else session.as_given(matrix),
    )


class SymmetricModel(ClusterMixin, Estimator):
    """What the estimators of M ≈ E Eᵀ share."""

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "embedding_")

    def _problem(self, M: Similarity, unit: float, seed: int) -> SymmetricProblem:
        return SymmetricProblem(M, self.alpha and float(self.alpha) * power(unit, -1.5), seed, unit)

    def _start(self, session: Session, M: Similarity, unit: float) -> str | Factor | None:
        """`init`: a name, None, or an array on the backend."""
        with session.comm.agreeing():
            if self.init is None or isinstance(self.init, str):
                if self.init == "revd" and self.n_components > M.size:
                    raise ValueError(
                        f"init='revd' needs n_components <= n_samples = {M.size}. "
                        "Use init='random'."
                    )
                return self.init
            E = checked_factor(
                self.init, "init", (M.size, self.n_components), Names(rows=session.names.rows)
            )
            if not E.any():
                raise ValueError(
                    "init is full of zeros, from which no solver moves. Give it positive entries."
                )
        return session.ops.asarray(E / math.sqrt(unit), M.dtype)[None, ...]

    def _adopt(self, session: Session, problem: SymmetricProblem, found: Embedding) -> None:
        X, xp = problem.M.X, session.ops.xp
        E = found.E[0, X.row_offset : X.row_offset + X.local_rows, :]
        self.embedding_ = session.export(E, math.sqrt(problem.unit))
        self.labels_ = session.export(xp.where(xp.any(E > 0, axis=1), xp.argmax(E, axis=1), -1))
        self.reconstruction_err_ = math.sqrt(found.squared_error) * problem.unit
        self.optimality_gap_ = found.gap

    def memberships(self, threshold: float = 0.5) -> sp.csr_array:
        """Overlapping communities, as a sparse boolean matrix of shape (n_nodes, n_components).

        Parameters
        ----------
        threshold : float, default=0.5
            A node is in each community in which its entry of `embedding_` is positive and at
            least this fraction of its largest entry.
        """
        check_is_fitted(self)
        check({"threshold": FRACTION}, {"threshold": threshold}, "memberships")
        E = to_host(self.embedding_)
        return sp.csr_array((E > 0) & (threshold * E.max(axis=1, keepdims=True) <= E))


class SymNMF(SymmetricModel):
    """Symmetric NMF, M ≈ E @ E.T: clusters and soft memberships from points or a graph.

    It minimises ``‖M − E Eᵀ‖² + alpha * ΣE`` over E ≥ 0.

    Parameters
    ----------
    n_components : int, default=2
        The number of clusters.
    affinity : str, default="nearest_neighbors"
        How X gives M. "nearest_neighbors": a sparse graph of X's rows with self-tuning Gaussian
        weights, normalised. "rbf": the same for all pairs, dense. "linear": X Xᵀ, never formed.
        "adjacency": X is a graph with nonnegative weights, which is normalised. "precomputed":
        X is M, and may have negative entries. For a NetworkX graph, the default means "adjacency".
    n_neighbors : int, optional
        For "nearest_neighbors"; by default ⌊log₂ n_samples⌋ + 1.
    solver : str or an object of `gpunmf.solvers`, default="auto"
        "sbsum" (which "auto" means), "vbsum", "anls" or "splitting".
    init : {"revd", "random"} or array of shape (n_samples, n_components), optional
        By default "revd": the leading eigenvectors, rotated to be nearly nonnegative.
    alpha : float, default=0.0
        The L1 penalty, which makes memberships sparser.
    tol, max_iter, n_init, random_state, verbose, callback, device, checkpoint, checkpoint_interval
        As for `NMF`; `max_iter` defaults to 500.

    Attributes
    ----------
    embedding_ : array of shape (n_samples, n_components)
        E. With `Sharded` input, this and `labels_` hold this rank's rows.
    labels_ : array of shape (n_samples,)
        Each row's largest component, or -1 for a row of zeros.
    affinity_matrix_ : array, sparse matrix or None
        M; None for "linear".
    reconstruction_err_ : float
        ‖M − E Eᵀ‖.
    optimality_gap_ : float
        ‖E − max(0, E − gradient)‖∞, which is 0 only at a stationary point.
    n_features_in_, feature_names_in_, n_iter_, converged_, history_
        As for `NMF`.

    Examples
    --------
    >>> import numpy as np, gpunmf
    >>> M = np.kron(np.eye(2), np.ones((3, 3)))  # two groups of three
    >>> labels = gpunmf.SymNMF(2, affinity="adjacency", random_state=0).fit_predict(M)
    >>> labels == labels[0]
    array([ True,  True,  True, False, False, False])
    """

    _rules = (
        SYMMETRIC_MODEL
        | RESUMABLE
        | {
            "affinity": one_of("nearest_neighbors", "rbf", "linear", "adjacency", "precomputed"),
            "n_neighbors": COUNT | NONE,
            "solver": solver_rule(SYMMETRIC_SOLVERS),
        }
    )

    def __init__(
        self,
        n_components: int = 2,
        *,
        affinity: str = "nearest_neighbors",
        n_neighbors: int | None = None,
        solver: str | Solver = "auto",
        init: Any = None,
        alpha: float = 0.0,
        tol: float = 1e-4,
        max_iter: int = 500,
        n_init: int = 1,
        random_state: Seed = None,
        verbose: int = 0,
        callback: Callable[[dict[str, Any]], Any] | None = None,
        device: str | None = None,
        checkpoint: PathLike | None = None,
        checkpoint_interval: float = 60.0,
    ) -> None:
        self.n_components = n_components
        self.affinity = affinity
        self.n_neighbors = n_neighbors
        self.solver = solver
        self.init = init
        self.alpha = alpha
        self.tol = tol
        self.max_iter = max_iter
        self.n_init = n_init
        self.random_state = random_state
        self.verbose = verbose
        self.callback = callback
        self.device = device
        self.checkpoint = checkpoint
        self.checkpoint_interval = checkpoint_interval

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.affinity in ("adjacency", "precomputed")
        tags.input_tags.positive_only = self.affinity == "adjacency"
        return tags

    def _choose(self, session: Session, affinity: str) -> Solver:
        solver = self.solver
        if isinstance(solver, str):
            solver = SYMMETRIC_SOLVERS["sbsum" if solver == "auto" else solver]()
        sharded = session.comm.size > 1
        random = isinstance(self.init, str) and self.init == "random"
        with session.comm.agreeing():
            serial = isinstance(solver, SBSUM) and solver.order in ("cyclic", "permuted")
            if serial and (sharded or not session.ops.on_host):
                raise ValueError(
                    "The cyclic and permuted orders run only on the CPU of one process. "
                    "Use order='colour'."
                )
            if sharded and affinity not in ("precomputed", "adjacency"):
                raise ValueError("Sharded data needs affinity='precomputed' or 'adjacency'.")
            if self.n_neighbors is not None and affinity != "nearest_neighbors":
                raise ValueError(
                    "n_neighbors applies only to affinity='nearest_neighbors'. Leave it unset."
                )
            if self.n_init > 1 and not (random or self.init is None):
                raise ValueError(
                    "This init gives all restarts one start. Use init='random' or None with n_init."
                )
        return solver

    def _from_matrix(self, session: Session, weights: bool) -> _Affinity:
        """With `weights`, X is a graph to normalise."""
        name = "X (the graph's weights, for affinity='adjacency')" if weights else "X"
        if session.ops.on_host or session.comm.size > 1:
            matrix = symmetric_input(session, name, signed=not weights)
            return _placed(
                session,
                graphs.normalised(matrix, session.comm, regularise=True) if weights else matrix,
            )
        M, unit = symmetric_on_device(session, name, signed=not weights)
        if weights:
            M, unit = graphs.normalised_on_backend(M), 1.0
        if isinstance(M, Dense):
            return _Affinity(stored_similarity(M), unit, session.export(M.array, unit))
        values = M.csr.data if unit == 1 else M.csr.data * math.sqrt(unit) * math.sqrt(unit)
        matrix = session.export(session.ops.native(replace(M.csr, data=values)))
        return _Affinity(stored_similarity(M), unit, matrix)

    def _from_points(self, session: Session) -> _Affinity:
        ops = session.ops
        points, unit = place(ops, session.matrix, signed=True, degree=4)
        assert isinstance(points, Dense | Sparse)
        if self.affinity == "linear":
            return _Affinity(LinearSimilarity(points), unit * unit, None)
        with ops.phase("graph"):
            if self.affinity == "rbf":
                M = graphs.rbf_affinity(points)
                return _Affinity(stored_similarity(Dense(ops, M)), 1.0, session.export(M))
            return _placed(session, graphs.neighbour_affinity(points, self.n_neighbors))

    def _identity(self, session: Session, found: _Affinity, weights: bool) -> tuple[Operand, float]:
        """What a checkpoint hashes. A graph is normalised as on the CPU, whose rounding differs."""
        if self.checkpoint is not None and weights and not session.ops.on_host:
            with warnings.catch_warnings(action="ignore"):  # they have been given once
                found = self._from_matrix(replace(session, ops=Reference(), home=None), weights)
        return found.M.X, found.unit

    @all_or_nothing
    def fit(self, X: Data, y: object = None) -> "SymNMF":
        """Find the embedding and the labels.

        Parameters
        ----------
        X : array, sparse matrix, data frame or `Sharded`
            Points of shape (n_samples, n_features), or a square matrix; see `affinity`.
        y : None
            Ignored; it is there for pipelines.
        """
        with open_session(self._call(), X, shards=True) as session:
            session.matrix = in_memory(session.matrix, "SymNMF")
            kind = (
                "adjacency"
                if is_graph(X) and self.affinity == "nearest_neighbors"
                else self.affinity
            )
            solver, weights = self._choose(session, kind), kind == "adjacency"
            if weights or kind == "precomputed":
                affinity = self._from_matrix(_columns_as_rows(session), weights)
            else:
                affinity = self._from_points(session)
            M, unit, matrix = affinity
            init = self._start(session, M, unit)
            checkpoint, seed = session.checkpoint(
                session.seed(),
                *self._identity(
                    _columns_as_rows(session) if weights else session, affinity, weights
                ),
            )
            problem = self._problem(M, unit, seed)
            with session.controls(self.n_init, unit * unit, checkpoint) as controls:
                run = run_symmetric(problem, solver, self.n_components, init, self.n_init, controls)
            found, run.objectives[-1] = assess(problem, run.result.E)
            self._adopt(session, problem, found)
            self._record(run, unit * unit)
            self.affinity_matrix_ = matrix
        warn_if_exhausted([run], self.max_iter, self.tol)
        return self

    def fit_transform(self, X: Data, y: object = None) -> Matrix:
        """Fit, and return `embedding_`.

        Parameters
        ----------
        X, y
            As for `fit`.
        """
        return self.fit(X).embedding_
