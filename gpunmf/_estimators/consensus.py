"""`ConsensusNMF`."""

from typing import Any

from gpunmf._archive import PathLike
from gpunmf._backends.types import Matrix
from gpunmf._estimators.factor_model import FactorModel
from gpunmf._fit.consensus import fit_consensus
from gpunmf._fit.context import open_context
from gpunmf._fit.options import ConsensusOptions
from gpunmf._fit.rules import Seed
from gpunmf._operands.collective import collective
from gpunmf._operands.containers import Data
from gpunmf.solvers._base import Solver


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
    missing_values, normalize, allow_negative
        As for `NMF`.
    checkpoint : str or path-like, optional
        A folder in which finished restarts are kept, so that the same call does not repeat them.
    compress : bool, default=True
        Restarts first converge on one compression of X, where that is faster, and are then checked
        on X. False iterates on X throughout.

    Attributes
    ----------
    components_ : array of shape (n_components, n_features)
        Any known ones, and then the most stable first. Each has the median length of the
        components that it merges.
    stability_ : array of shape (n_components,)
        The mean silhouette of each cluster: 1 if every restart found the same component, and
        for a known one.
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

    missing_values: float | None = None  # these four for a pickle from before them
    allow_negative: bool = False
    checkpoint: PathLike | None = None
    compress: bool = True
    _kind_of_options = ConsensusOptions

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
        allow_negative: bool = False,
        checkpoint: PathLike | None = None,
        compress: bool = True,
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
        self.allow_negative = allow_negative
        self.checkpoint = checkpoint
        self.compress = compress

    def fit(
        self,
        X: Data,
        y: object = None,
        *,
        comm: Any = None,
        weights: Data | None = None,
        known: Data | None = None,
    ) -> "ConsensusNMF":
        """Learn the components; see `fit_transform`.

        Parameters
        ----------
        X, y, comm, weights, known
            As for `fit_transform`.
        """
        self._fit(X, weights, known, comm=comm)
        return self

    def fit_transform(
        self,
        X: Data,
        y: object = None,
        *,
        comm: Any = None,
        weights: Data | None = None,
        known: Data | None = None,
    ) -> Matrix:
        """Learn the components and return W.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            The data.
        y : None
            Ignored; it is there for pipelines.
        comm : mpi4py.MPI.Comm, optional
            Divide the restarts between its ranks. Each passes all of X and gets the same result.
        weights, known : optional
            As for `NMF.fit_transform`. Known components are neither clustered nor dropped.
        """
        return self._fit(X, weights, known, comm=comm)

    def transform(self, X: Data, *, weights: Data | None = None) -> Matrix:
        """The best W for X with the components fixed.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            The data.
        weights : optional
            As for `NMF.transform`.
        """
        return self._transform(X, weights=weights)

    def score(self, X: Data, y: object = None, *, weights: Data | None = None) -> float:
        """Minus the mean divergence of an entry of X after `transform`; higher is better.

        Parameters
        ----------
        X, weights
            As for `transform`. The mean is the weighted one.
        y : None
            Ignored; it is there for pipelines.
        """
        return self._score(X, weights=weights)

    @collective
    def _fit(self, X: Data, weights: Data | None, known: Data | None, *, comm: Any) -> Matrix:
        with open_context(self._options(ConsensusOptions), X, comm=comm) as context:
            fitted, stability = fit_consensus(context, weights, known)
        with self._all_or_nothing():
            self._keep_columns(context.columns)
            self.stability_ = stability
            return self._keep(fitted, known)
