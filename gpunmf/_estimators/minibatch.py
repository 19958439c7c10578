"""`MiniBatchNMF`."""

from typing import Any

from gpunmf._backends.types import Matrix
from gpunmf._estimators.factor_model import FactorModel
from gpunmf._fit.context import open_context
from gpunmf._fit.minibatch import PastBatches, fit_by_batches, take_first_batch, take_next_batch
from gpunmf._fit.options import MiniBatchOptions
from gpunmf._fit.rules import Seed
from gpunmf._operands.containers import Data


class MiniBatchNMF(FactorModel):
    """NMF that updates the components after each batch of rows, with scikit-learn's interface.

    Parameters
    ----------
    n_components, init, beta_loss, alpha_W, alpha_H, l1_ratio, random_state, verbose, device
        As for `NMF`.
    batch_size : int, default=1024
        Rows in a batch.
    tol : float, default=1e-4
        Stop after a pass whose steps change H by under this fraction on average. 0 turns it off.
    max_no_improvement : int or None, default=10
        Stop after a pass once so many steps in a row have failed to lower the smoothed cost.
    max_iter : int, default=200
        Most passes over X.
    forget_factor : float, default=0.7
        The weight that past batches keep after one pass. In `partial_fit`, a pass is as long as
        the stream so far under the Frobenius loss, and otherwise one batch.
    fresh_restarts : bool, default=False
        Solve for each batch's W anew, instead of going on from the last pass.
    fresh_restarts_max_iter : int, default=30
        Iterations of that solve, and of `partial_fit`'s.
    transform_max_iter : int, optional
        Most iterations of `transform`; by default `max_iter`.
    shuffle : bool, default=True
        Whether `fit` draws its batches at random. If not, they are consecutive rows, which is
        quicker from a slow disk but fails on rows that are grouped or sorted.
    normalize : {"sum", "norm", "max"}, optional
        As for `NMF`.

    Attributes
    ----------
    components_, n_components_, n_features_in_, feature_names_in_, n_iter_, converged_
        As for `NMF`.
    component_share_ : array of shape (n_components,)
        As for `NMF`; after `partial_fit`, of the batches so far, with the earlier ones faded.
    n_steps_ : int
        Batches processed.
    reconstruction_err_ : float
        As for `NMF`; after `partial_fit`, of the last batch.
    history_ : dict of arrays
        As for `NMF`. Each objective but the last is summed over the batches as they are fitted.

    Examples
    --------
    >>> import numpy as np, gpunmf
    >>> X = np.array([[1.0, 0, 2], [2, 0, 4], [0, 3, 1], [1, 3, 3]])
    >>> model = gpunmf.MiniBatchNMF(2, random_state=0).partial_fit(X[:3]).partial_fit(X[1:])
    >>> model.transform(X).shape
    (4, 2)
    """

    shuffle: bool = True  # for a pickle from before it
    _sums: dict[str, Any] | None = None
    """The fields of `PastBatches`."""
    _saved_state = (*FactorModel._saved_state, "_sums")
    _kind_of_options = MiniBatchOptions

    def __init__(
        self,
        n_components: int | str | None = "auto",
        *,
        init: str | None = None,
        batch_size: int = 1024,
        beta_loss: str | float = "frobenius",
        tol: float = 1e-4,
        max_no_improvement: int | None = 10,
        max_iter: int = 200,
        alpha_W: float = 0.0,
        alpha_H: float | str = "same",
        l1_ratio: float = 0.0,
        forget_factor: float = 0.7,
        fresh_restarts: bool = False,
        fresh_restarts_max_iter: int = 30,
        transform_max_iter: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
        device: str | None = None,
        shuffle: bool = True,
        normalize: str | None = None,
    ) -> None:
        self.n_components = n_components
        self.init = init
        self.batch_size = batch_size
        self.beta_loss = beta_loss
        self.tol = tol
        self.max_no_improvement = max_no_improvement
        self.max_iter = max_iter
        self.alpha_W = alpha_W
        self.alpha_H = alpha_H
        self.l1_ratio = l1_ratio
        self.forget_factor = forget_factor
        self.fresh_restarts = fresh_restarts
        self.fresh_restarts_max_iter = fresh_restarts_max_iter
        self.transform_max_iter = transform_max_iter
        self.random_state = random_state
        self.verbose = verbose
        self.device = device
        self.shuffle = shuffle
        self.normalize = normalize

    def fit(
        self, X: Data, y: object = None, W: Data | None = None, H: Data | None = None
    ) -> "MiniBatchNMF":
        """Learn the components; W and H are the start for ``init="custom"``.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            The data.
        y : None
            Ignored; it is there for pipelines.
        W, H : arrays, optional
            The start, with ``init="custom"``.
        """
        self._fit(X, W, H)
        return self

    def fit_transform(
        self, X: Data, y: object = None, W: Data | None = None, H: Data | None = None
    ) -> Matrix:
        """Learn the components and return the best W for them.

        Parameters
        ----------
        X, y, W, H
            As for `fit`.
        """
        return self._fit(X, W, H)

    def transform(self, X: Data) -> Matrix:
        """The best W for X with the components fixed.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            The data.
        """
        return self._transform(X)

    def _fit(self, X: Data, W: Data | None, H: Data | None) -> Matrix:
        with open_context(self._options(MiniBatchOptions), X) as context:
            fitted, past, steps = fit_by_batches(context, W, H)
        with self._all_or_nothing():
            self._keep_columns(context.columns)
            self._sums = vars(past)
            self.n_steps_ = steps
            return self._keep(fitted)

    def partial_fit(
        self, X: Data, y: object = None, W: Data | None = None, H: Data | None = None
    ) -> "MiniBatchNMF":
        """Update the components from one batch of rows, so that X need never be held whole.

        A component that the earlier batches hardly used goes to what a batch brings that is new.
        W and H are the start for ``init="custom"``, and are read only by the first call.

        Parameters
        ----------
        X, y, W, H
            As for `fit`.
        """
        options = self._options(MiniBatchOptions)
        if self._sums is None:
            with open_context(options, X) as context:
                step = take_first_batch(context, W, H)
            self._keep_columns(context.columns)
        else:
            with open_context(options, X, fitted=self._columns) as context:
                step = take_next_batch(context, self._learnt, PastBatches(**self._sums))
        self._keep_components(step.components)
        self._extend_history(step.objective, step.seconds)
        self._sums = vars(step.past)
        self.reconstruction_err_ = step.error
        self.n_steps_ = getattr(self, "n_steps_", 0) + 1
        return self
