"""`OnlineSymNMF`."""

import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from gpunmf._backends.memory import to_host
from gpunmf._engine import streams
from gpunmf._engine.symmetric import assess, start
from gpunmf._estimators.base import COMMON, all_or_nothing
from gpunmf._estimators.parameters import COUNT, NONE, Seed, instance, one_of
from gpunmf._estimators.session import open_session
from gpunmf._estimators.symnmf import SYMMETRIC_MODEL, SymmetricModel, symmetric_input
from gpunmf._operands.containers import Data, is_graph
from gpunmf._operands.on_disk import in_memory
from gpunmf._operands.placement import place
from gpunmf._operands.resident import Dense, Sparse
from gpunmf._operands.similarity import stored_similarity
from gpunmf.solvers import Splitting
from gpunmf.solvers._state import Single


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
    _rules = (
        SYMMETRIC_MODEL
        | COMMON
        | {
            "aggregate": one_of("weighted", "mean", "minibatch"),
            "batch_size": COUNT | NONE,
            "solver": instance(Splitting, "a Splitting object") | NONE,
        }
    )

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

    @all_or_nothing
    def fit(self, X: Data, y: object = None) -> "OnlineSymNMF":
        """Forget all earlier samples, and learn from one matrix or from an iterable of them.

        Parameters
        ----------
        X : array or sparse matrix of shape (n, n), or an iterable of them
            Samples of the similarity matrix.
        y : None
            Ignored; it is there for pipelines.
        """
        for name in [name for name in vars(self) if name.endswith("_") or name == "_stream"]:
            delattr(self, name)
        is_one = (
            len(getattr(X, "shape", ())) == 2
            or is_graph(X)
            or isinstance(X, str)
            or not isinstance(X, Iterable)
        )
        for sample in [X] if is_one else X:
            self.partial_fit(sample)
        if not hasattr(self, "embedding_"):
            raise ValueError("The stream is empty. Pass at least one similarity matrix.")
        return self

    @all_or_nothing
    def partial_fit(self, X: Data, y: object = None) -> "OnlineSymNMF":
        """Learn from one more sample.

        Parameters
        ----------
        X : array or sparse matrix of shape (n_nodes, n_nodes)
            A noisy similarity matrix.
        y : None
            Ignored; it is there for pipelines.
        """
        stream: dict[str, Any] = getattr(self, "_stream", {})
        with open_session(self._call(), X, reset=not stream) as session:
            session.matrix = in_memory(session.matrix, None)
            if self.batch_size is not None and self.aggregate != "minibatch":
                raise ValueError(
                    "batch_size applies only to aggregate='minibatch'. Leave it unset."
                )
            if stream and stream["E"].shape[2] != self.n_components:
                raise ValueError(
                    "n_components has changed since the last sample. Call fit, or use a new model."
                )
            matrix, solver = symmetric_input(session, "X", signed=True), self.solver or Splitting()
            if stream:
                matrix = matrix.astype(to_host(self.embedding_).dtype, copy=False)
            sample, unit = place(session.ops, matrix, signed=True, unit=stream.get("unit"))
            assert isinstance(sample, Dense | Sparse)
            problem = self._problem(stored_similarity(sample), unit, 0)
            before = streams.Stream.from_dict(session.ops, sample.dtype, stream) if stream else None
            if (
                before is None or not to_host(self.embedding_).any()
            ):  # an empty sample gives no start
                E = self._start(session, problem.M, unit)
                if E is None or isinstance(E, str):
                    E = start(problem.M, self.n_components, E, session.seed())
                state = solver._start(problem, Single(E))
                if (
                    before and 0 < before.state.apart.item() < np.inf
                ):  # it collapsed, so ρ was too small
                    state.rho = np.maximum(state.rho, 2 * before.state.rho)
                before = (
                    replace(before, state=state) if before else streams.Stream(unit, 0, {}, state)
                )
            size = (self.batch_size or 10) if self.aggregate == "minibatch" else 1
            after, problem = streams.take_sample(before, problem, solver, self.aggregate, size)
            self._stream = after.as_dict()
            found, objective = assess(problem, after.state.factors.E)
            self._adopt(session, problem, found)
            self._extend(objective * unit * unit, time.perf_counter() - session.began)
        return self
