"""`SymNMF`."""

from collections.abc import Callable
from typing import Any

import scipy.sparse as sp
from sklearn.base import ClusterMixin
from sklearn.utils.validation import check_is_fitted

from gpunmf._archive import PathLike
from gpunmf._backends.memory import to_host
from gpunmf._backends.types import Matrix
from gpunmf._estimators.base import Estimator
from gpunmf._fit.context import open_context, resuming_any_graph
from gpunmf._fit.fitted import voice
from gpunmf._fit.options import SymmetricOptions
from gpunmf._fit.rules import FRACTION, Seed
from gpunmf._fit.symmetric import Clusters, fit_symmetric
from gpunmf._operands.collective import collective
from gpunmf._operands.containers import Data
from gpunmf.solvers._base import Solver


class SymmetricModel(ClusterMixin, Estimator):
    """What the estimators of M ≈ E Eᵀ share."""

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "embedding_")

    def _keep_clusters(self, found: Clusters) -> None:
        self.embedding_ = found.embedding
        self.labels_ = found.labels
        self.reconstruction_err_ = found.error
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
        FRACTION.check("threshold", threshold, "memberships")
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
        weights, normalised. "rbf": the same for all pairs, dense. In both, copies of a row count
        as one point. "linear": X Xᵀ, never formed.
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
        M. It is None for "linear", and where the links between copies of points would be too many.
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

    @collective
    def fit(self, X: Data, y: object = None) -> "SymNMF":
        """Find the embedding and the labels.

        Parameters
        ----------
        X : array, sparse matrix, data frame or `Sharded`
            Points of shape (n_samples, n_features), or a square matrix; see `affinity`.
        y : None
            Ignored; it is there for pipelines.
        """
        with open_context(self._options(SymmetricOptions), X) as context:
            fitted = resuming_any_graph(fit_symmetric, context)
        voice(fitted.doubts)
        self._keep_columns(context.columns)
        self._keep_clusters(fitted.clusters)
        self._keep_history(fitted.history, fitted.converged)
        self.affinity_matrix_ = fitted.affinity
        return self

    def fit_transform(self, X: Data, y: object = None) -> Matrix:
        """Fit, and return `embedding_`.

        Parameters
        ----------
        X, y
            As for `fit`.
        """
        return self.fit(X).embedding_
