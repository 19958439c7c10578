"""`OnlineSymNMF`."""

from collections.abc import Iterable
from typing import Any

from gpunmf._backends.memory import to_host
from gpunmf._estimators.symnmf import SymmetricModel
from gpunmf._fit.context import open_context
from gpunmf._fit.options import OnlineOptions
from gpunmf._fit.rules import Seed
from gpunmf._fit.symmetric import PastSamples, take_sample
from gpunmf._operands.containers import Data, is_graph
from gpunmf.solvers import Splitting


class OnlineSymNMF(SymmetricModel):
    """Symmetric NMF of the mean of a stream of noisy similarity matrices (SNS-SymNMF).

    The method's two updates need independent data, so samples go to two running means in turn.
    Only those means are kept.

    Parameters
    ----------
    n_components : int, default=2
        The number of components.
    aggregate : {"weighted", "mean", "minibatch"}, default="weighted"
        "mean" weighs all samples alike, and suits a stream that does not change. "weighted"
        weighs the i-th by i, so it follows a change. "minibatch" uses only the latest samples.
    batch_size : int, optional
        For "minibatch": samples for each update; by default 10.
    init, alpha, random_state, device
        As for `SymNMF`. The start is made from the first sample.
    solver : `gpunmf.solvers.Splitting`, optional
        The method's options.

    Attributes
    ----------
    embedding_, labels_, n_features_in_, feature_names_in_
        As for `SymNMF`, and current after every sample.
    reconstruction_err_, optimality_gap_ : float
        As for `SymNMF`, against the running mean that took the latest sample.
    n_iter_ : int
        Samples seen.
    converged_ : bool
        Always False: a stream has no end.
    history_ : dict of arrays
        As for `NMF`, thinned to at most 1,000 entries.

    Examples
    --------
    >>> import numpy as np, gpunmf
    >>> M = np.kron(np.eye(2), np.ones((3, 3)))  # two groups of three
    >>> model = gpunmf.OnlineSymNMF(2, random_state=0).partial_fit(M).partial_fit(M)
    >>> np.bincount(model.labels_)
    array([3, 3])
    """

    _saved_state = ("_stream",)

    def __init__(
        self,
        n_components: int = 2,
        *,
        aggregate: str = "weighted",
        batch_size: int | None = None,
        init: Any = None,
        alpha: float = 0.0,
        solver: Splitting | None = None,
        random_state: Seed = None,
        device: str | None = None,
    ) -> None:
        self.n_components = n_components
        self.aggregate = aggregate
        self.batch_size = batch_size
        self.init = init
        self.alpha = alpha
        self.solver = solver
        self.random_state = random_state
        self.device = device

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "_stream" in state:  # it lives on the device between samples
            state["_stream"] = {name: to_host(value) for name, value in state["_stream"].items()}
        return state

    def fit(self, X: Data, y: object = None) -> "OnlineSymNMF":
        """Forget all earlier samples, and learn from one matrix or from an iterable of them.

        Parameters
        ----------
        X : array or sparse matrix of shape (n, n), or an iterable of them
            Samples of the similarity matrix.
        y : None
            Ignored; it is there for pipelines.
        """
        is_one = (
            len(getattr(X, "shape", ())) == 2
            or is_graph(X)
            or isinstance(X, str)
            or not isinstance(X, Iterable)
        )
        with self._all_or_nothing():
            for name in [name for name in vars(self) if name.endswith("_") or name == "_stream"]:
                delattr(self, name)
            for sample in [X] if is_one else X:
                self.partial_fit(sample)
            if not hasattr(self, "embedding_"):
                raise ValueError("The stream is empty. Pass at least one similarity matrix.")
        return self

    def partial_fit(self, X: Data, y: object = None) -> "OnlineSymNMF":
        """Learn from one more sample.

        Parameters
        ----------
        X : array or sparse matrix of shape (n_nodes, n_nodes)
            A noisy similarity matrix.
        y : None
            Ignored; it is there for pipelines.
        """
        stream = getattr(self, "_stream", None)
        past = PastSamples(stream, self.embedding_) if stream else None
        fitted = self._columns if past else None
        with open_context(self._options(OnlineOptions), X, fitted=fitted) as context:
            step = take_sample(context, past)
        self._keep_columns(fitted or context.columns)
        self._keep_clusters(step.clusters)
        self._extend_history(step.objective, step.seconds)
        self._stream = step.stream
        return self
