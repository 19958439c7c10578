"""`NMF`."""

import functools
from collections.abc import Callable
from typing import Any

from gpunmf._archive import PathLike
from gpunmf._backends.types import Matrix
from gpunmf._estimators.factor_model import FactorModel
from gpunmf._fit.context import open_context, resuming_any_graph
from gpunmf._fit.nmf import Given, fit_nmf
from gpunmf._fit.options import NmfOptions
from gpunmf._fit.rules import Seed
from gpunmf._operands.collective import collective
from gpunmf._operands.containers import Data
from gpunmf.solvers._base import Solver


class NMF(FactorModel):
    """Nonnegative matrix factorization, X ≈ W @ H, with scikit-learn's interface.

    It minimises the β-divergence between X and W H, plus::

        alpha_W * n_features * (l1_ratio * ΣW + (1 - l1_ratio) / 2 * ‖W‖²)
        + alpha_H * n_samples * (l1_ratio * ΣH + (1 - l1_ratio) / 2 * ‖H‖²)
        + alpha_graph / 2 * tr(Wᵀ L W)
        + λ / 2 * log det(I + H Hᵀ / δ), where `alpha_volume` sets λ

    Parameters
    ----------
    n_components : int, "auto" or None, default="auto"
        "auto" takes it from a custom start or `known`, and like None is otherwise the number
        of features.
    init : {"random", "nndsvd", "nndsvda", "nndsvdar", "custom"}, optional
        By default "nndsvda", or "random" if n_components exceeds a side of X. On large data
        the default is first refined on a compression of X, and so are the restarts of `n_init`.
    solver : str or an object of `gpunmf.solvers`, default="auto"
        "hals", "cd", "mu", "nenmf", "inom", "parinom", "acc-parinom" or "sanls". "auto" is the
        fastest that supports the other parameters.
    beta_loss : {"frobenius", "kullback-leibler", "itakura-saito"} or float, default="frobenius"
        The divergence: β is 2, 1 and 0 for those names.
    tol : float, default=1e-4
        Stop when ten iterations lower the objective by less than this fraction of it (or of
        the part of X explained, if that is smaller). 0 runs `max_iter` iterations.
    max_iter : int, default=200
        The most iterations.
    random_state : int or RandomState, optional
        The seed of every random choice.
    alpha_W : float, default=0.0
        Weight of the penalty on W.
    alpha_H : float or "same", default="same"
        Weight of the penalty on H.
    l1_ratio : float, default=0.0
        The penalties' share that is L1, from 0 to 1.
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
    allow_negative : bool, default=False
        Fit an X that has negative entries, under the Frobenius loss. W and H stay nonnegative.
    alpha_volume : float or "auto", default=0.0
        Weight of the penalty that chooses, among fits of about equal error, the components that
        span the least volume. "auto" finds the weight that raises the squared error by about 0.3%,
        and is the one to try first. It has no unit. Components sum to 1.
    normalize : {"sum", "norm", "max"}, optional
        Scale each component to 1 in that sense. W carries the size, in `transform` too.
    sum_to_one : bool, default=False
        Make each row of W sum to 1, so that it holds fractions. It needs the Frobenius loss.
    prune : bool or float, default=False
        At the end of `fit`, and in `transform`, keep in each sample only the components that its
        data support: those without which its deviance, or χ², would rise by at least this much.
        True stands for 12. X should be counts under the Kullback-Leibler loss, and any weights
        1 / σ² under the Frobenius loss.

    Attributes
    ----------
    components_ : array of shape (n_components, n_features)
        H.
    n_components_, n_features_in_, n_iter_ : int
    feature_names_in_ : array of str
        Only when X has column names.
    reconstruction_err_ : float
        ‖X − W H‖, or the root of twice the β-divergence, over the observed entries and with
        their weights.
    component_share_ : array of shape (n_components,)
        Each component's share of the sum of W H.
    alpha_volume_ : float
        The weight of the volume penalty that was used.
    converged_ : bool
    history_ : dict of arrays
        "iteration", "objective" (penalties included) and "seconds" since `fit` was called.

    Examples
    --------
    >>> import numpy as np, gpunmf
    >>> X = np.array([[1.0, 0, 2], [2, 0, 4], [0, 3, 1], [1, 3, 3]])
    >>> model = gpunmf.NMF(2, random_state=0)
    >>> W = model.fit_transform(X)
    >>> np.allclose(W @ model.components_, X, atol=1e-3)
    True
    """

    allow_negative: bool = False  # these for a pickle from before them
    alpha_volume: float | str = 0.0
    sum_to_one: bool = False
    prune: bool | float = False
    _kind_of_options = NmfOptions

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
        allow_negative: bool = False,
        alpha_volume: float | str = 0.0,
        normalize: str | None = None,
        sum_to_one: bool = False,
        prune: bool | float = False,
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
        self.allow_negative = allow_negative
        self.alpha_volume = alpha_volume
        self.normalize = normalize
        self.sum_to_one = sum_to_one
        self.prune = prune

    def fit(
        self,
        X: Data,
        y: object = None,
        W: Data | None = None,
        H: Data | None = None,
        *,
        mask: Data | None = None,
        graph: Data | None = None,
        weights: Data | None = None,
        known: Data | None = None,
    ) -> "NMF":
        """Learn the components; see `fit_transform`.

        Parameters
        ----------
        X, y, W, H, mask, graph, weights, known
            As for `fit_transform`.
        """
        self._fit(X, Given(W, H, mask, graph, weights, known))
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
        weights: Data | None = None,
        known: Data | None = None,
    ) -> Matrix:
        """Learn the components and return W.

        Parameters
        ----------
        X : array, sparse matrix, data frame or `Sharded`, of shape (n_samples, n_features)
            The data.
        y : None
            Ignored; it is there for pipelines.
        W, H : arrays, optional
            The start, with ``init="custom"``. They are not written to.
        mask : boolean array or sparse matrix of X's shape, optional
            True where X is observed. The other entries have no effect.
        graph : array or sparse matrix of shape (n_samples, n_samples), optional
            Nonnegative weights for `alpha_graph`. By default each row of X is linked to its
            five nearest neighbours.
        weights : array or sparse matrix of X's shape, or (n_samples, 1), or (1, n_features)
            What each entry's divergence is multiplied by, such as 1 / σ². 0 means unknown.
        known : array or data frame of shape (n_known, n_features), optional
            The first components, held as given while the rest are learnt. A frame's columns are
            matched to X's by name, and its rows' names become the components'.

        Returns
        -------
        W : array of shape (n_samples, n_components)
        """
        return self._fit(X, Given(W, H, mask, graph, weights, known))

    def transform(
        self, X: Data, *, mask: Data | None = None, weights: Data | None = None
    ) -> Matrix:
        """The best W for X with the components fixed.

        That problem is convex, and each row is solved to its optimum whatever `solver` is. New
        rows are in no graph, so `alpha_graph` plays no part.

        Parameters
        ----------
        X : array, sparse matrix, data frame or `Sharded`, of shape (n_samples, n_features)
            The data.
        mask, weights : optional
            As for `fit_transform`. If the fit had weights of columns, they apply here too, unless
            `weights` has a column for each feature.

        Returns
        -------
        W : array of shape (n_samples, n_components)
        """
        return self._transform(X, mask, weights)

    def score(
        self, X: Data, y: object = None, *, mask: Data | None = None, weights: Data | None = None
    ) -> float:
        """Minus the mean divergence of an entry of X after `transform`; higher is better.

        Parameters
        ----------
        X : array, sparse matrix, data frame or `Sharded`, of shape (n_samples, n_features)
            The data.
        y : None
            Ignored; it is there for pipelines.
        mask, weights : optional
            As for `transform`. The mean is the weighted one.
        """
        return self._score(X, mask, weights)

    @collective
    def _fit(self, X: Data, given: Given, caller: str | None = None) -> Matrix:
        with open_context(self._options(NmfOptions, caller), X) as context:
            fitted = resuming_any_graph(functools.partial(fit_nmf, given=given), context)
        with self._all_or_nothing():
            self._keep_columns(context.columns)
            self.alpha_volume_ = fitted.alpha_volume
            return self._keep(fitted, given.known)
