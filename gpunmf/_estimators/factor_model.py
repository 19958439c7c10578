"""What the estimators of X ≈ W H share: losses, penalties, starts and `transform`."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
import sklearn
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from gpunmf import _backends
from gpunmf._backends import foreign
from gpunmf._backends.memory import is_sparse, on_gpu, to_host
from gpunmf._backends.types import Factor, HostArray, Matrix
from gpunmf._engine import diagnosis
from gpunmf._engine.factorization import Result, fastest, solve_W, tidied
from gpunmf._engine.loop import Controls, Run
from gpunmf._estimators import readable
from gpunmf._estimators.base import Estimator, warn_if_exhausted
from gpunmf._estimators.entries import known_entries
from gpunmf._estimators.job import Job, make_job
from gpunmf._estimators.parameters import (
    COUNT,
    FRACTION,
    NONE,
    NONNEGATIVE,
    NUMBER,
    Rule,
    check,
    one_of,
)
from gpunmf._estimators.preparation import Step, prepared
from gpunmf._estimators.session import open_session
from gpunmf._losses import LOSSES
from gpunmf._losses.reporting import reported_loss
from gpunmf._operands.base import digest_of
from gpunmf._operands.comm import everywhere
from gpunmf._operands.containers import Data, Names
from gpunmf._operands.inputs import aligned, check_entries, clean
from gpunmf._operands.resident import resident
from gpunmf._warnings import warn
from gpunmf.solvers._base import Solver
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair

DEFAULT_TOL = 1e-4
LEAST_TRANSFORM_ITERATIONS = 200
UNSEEN = 1e-8
"""Of a factor's largest entry: what its zeros count as, where they would make a score infinite."""
LOSS_NAME = Rule(one_of(*LOSSES).words, lambda value: isinstance(value, str) and value in LOSSES)
FACTOR_MODEL: dict[str, Rule] = {
    "n_components": COUNT | one_of("auto") | NONE,
    "init": one_of("random", "nndsvd", "nndsvda", "nndsvdar", "custom") | NONE,
    "beta_loss": LOSS_NAME | NUMBER,
    "alpha_W": NONNEGATIVE,
    "alpha_H": NONNEGATIVE | one_of("same"),
    "l1_ratio": FRACTION,
    "normalize": one_of(*readable.NORMS) | NONE,
}


def checked_factor(
    F: Data | None, name: str, shape: tuple[int | None, int | None], like: Names
) -> Matrix:
    """A user's factor as a dense array; None in `shape` allows any length.

    `like` has the names that its rows or its columns are to follow.
    """
    if F is None:
        raise ValueError(f"{name} is needed with init='custom' or update_H=False. Pass {name}.")
    F = to_host(aligned(F, name, like))
    F = F.toarray() if is_sparse(F) else F
    if any(wanted not in (None, length) for wanted, length in zip(shape, F.shape, strict=True)):
        raise ValueError(
            f"{name} has shape {F.shape}, and must have shape {shape} to match X and n_components."
        )
    if F.size and not (float(F.min()) >= 0 and math.isfinite(float(F.max()))):
        check_entries(F, None, name)
    return F


def transform_controls(max_iter: int, tol: float) -> Controls:
    """A fit may be cut short on purpose, but solving for W alone should still converge."""
    return Controls(max(max_iter, LEAST_TRANSFORM_ITERATIONS), tol or DEFAULT_TOL)


def best_W(
    job: Job, components: Matrix, controls: Controls, solver: Solver | None = None
) -> Run[Pair]:
    """With the components fixed, and by default by the fastest solver."""
    solver = solver or fastest(job.problem.loss)
    run = solve_W(job.problem, job.import_H(components), controls, solver)
    found = run.factors = tidied(job.problem, solver, run.result)
    if doubt := diagnosis.undetermined(job.problem, found.W, found.H, job.unit_W * job.unit_H):
        warn(doubt)
    return run


def _finite_loss(problem: Problem, factors: Pair) -> float:
    """A feature that the fit never saw is predicted as 0, which some losses make infinite."""
    loss = reported_loss(problem.loss, problem.X, factors.W, factors.H)
    if math.isinf(loss):
        sizes = [
            max(problem.comm.gather(float(problem.ops.to_host(F).max(initial=0))))
            for F in (factors.W, factors.H)
        ]
        floors = [UNSEEN * (size or 1.0) for size in sizes]
        W, H = (
            problem.ops.combine(F, 1.0, least=floor, fill=floor)
            for F, floor in zip((factors.W, factors.H), floors, strict=True)
        )
        loss = reported_loss(problem.loss, problem.X, W, H)
    return loss


class FactorModel(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    normalize: str | None = None  # for a pickle from before it
    _sizes: HostArray | None = None
    """What `normalize` divided the fitted components by."""
    _preparation: Sequence[dict[str, Any]] = ()
    """The fields of each `Step` that the command line applied to the data of the fit."""
    _component_names: Sequence[str] = ()
    """Of the known components, from the command line's file."""
    _saved_state: ClassVar[tuple[str, ...]] = ("_sizes", "_preparation", "_component_names")
    _takes_shards = False

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = not getattr(self, "allow_negative", False)
        tags.input_tags.allow_nan = getattr(self, "missing_values", None) not in (None, 0)
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "components_")

    @property
    def _n_features_out(self) -> int:
        return int(self.components_.shape[0])

    def _rank_and_start(
        self, job: Job, W: Data | None, H: Data | None, known: int = 0
    ) -> tuple[int, tuple[Matrix, Matrix] | None]:
        """n_components, and the user's own W and H if they are the start."""
        X, comm, k = job.problem.X, job.session.comm, self.n_components
        k = (known or None) if k == "auto" and self.init != "custom" else k
        k = X.shape[1] if k is None else k
        with comm.agreeing():
            if self.init != "custom":
                if W is not None or H is not None:
                    message = "W and H are ignored unless init='custom'. Set it to start from them."
                    warn(message, RuntimeWarning)
                if self.init not in (None, "random") and k - known > min(X.shape):
                    raise ValueError(
                        f"init={self.init!r} can only be used when "
                        f"n_components <= min(n_samples, n_features), which is {min(X.shape)}: "
                        "X has no more singular vectors. Use init='random'."
                    )
                return int(k), None
            H = checked_factor(
                H,
                "H",
                (None if k == "auto" else k, X.shape[1]),
                Names(columns=job.session.names.columns),
            )
            W = checked_factor(
                W, "W", (X.local_rows, H.shape[0]), Names(rows=job.session.names.rows)
            )
        if comm.size > 1:
            comm.require_same({"The hash of H": digest_of([to_host(H)])[:12]})
        for name, F in (("H", H), ("W", W)):
            if not any(comm.gather(bool(F.any()))):
                raise everywhere(
                    ValueError(f"The start {name} is full of zeros. Give it positive entries.")
                )
        if known > H.shape[0]:
            raise everywhere(ValueError(f"H has {H.shape[0]} rows, fewer than known's {known}."))
        return H.shape[0], (W, H)

    def _keep_components(self, job: Job, H: Factor) -> Job:
        """Returns the job whose W goes with them."""
        self._sizes = None
        for name in ("_preparation", "_component_names"):
            self.__dict__.pop(name, None)
        if self.normalize is not None:
            self._sizes = readable.sizes(job.session.ops.to_host(job.users_H(H)), self.normalize)
            job = job.dividing_components(self._sizes)
        self.components_ = job.export_H(H)
        self.n_components_ = int(H.shape[2])
        return job

    def _fitted_components(self) -> Matrix:
        """At the scale at which the penalties applied to them."""
        if self._sizes is None or len(self._sizes) != len(self.components_):
            return self.components_
        return to_host(self.components_) * self._sizes[:, None]

    def _keep_shares(self, job: Job, mass_W: HostArray) -> None:
        mass_H = to_host(self.components_).sum(axis=1, dtype=float)
        shares = job.session.ops.asarray(readable.shares(mass_W, mass_H))
        self.component_share_ = job.session.export(shares)

    def _adopt(self, job: Job, result: Result) -> Matrix:
        """Set the fitted attributes and return W."""
        job, ops = self._keep_components(job, result.H), job.session.ops
        W = job.users_W(result.W)
        mass_W = ops.to_host(ops.column_sums(W[None, ...])).ravel().astype(float)
        self._keep_shares(job, np.sum(job.problem.comm.gather(mass_W), axis=0))
        self.reconstruction_err_ = job.error(result.loss)
        self._record(result.run, job.objective_unit)
        dead = int((~to_host(self.components_).any(axis=1)).sum())
        if dead and job.problem.X.summary.most > 0:
            warn(
                f"{dead} of {self.n_components_} components are zero. "
                "Lower n_components or the penalties."
            )
        elif math.isinf(result.loss) and not job.problem.update_H:
            warn(
                "X has a positive entry in a column where every known component is 0, so the "
                "divergence is infinite. Drop that column, or learn one more component."
            )
        elif math.isinf(result.loss):
            warn(
                "W @ H is 0 at a positive entry of X, so the divergence is infinite. "
                "Multiplicative updates cannot move zeros: use a start without them, "
                "such as init='nndsvda'."
            )
        if doubt := diagnosis.undetermined(
            job.problem, result.W, result.H, job.unit_W * job.unit_H
        ):
            warn(doubt)
        return self._for_output(job.session.export(W))

    def _for_output(self, W: Matrix) -> Matrix:
        """The frames of `set_output` are on the host."""
        chosen = getattr(self, "_sklearn_output_config", {}).get("transform")
        return (
            W if (chosen or sklearn.get_config()["transform_output"]) == "default" else to_host(W)
        )

    @property
    def _transform_controls(self) -> Controls:
        return transform_controls(self.max_iter, self.tol)

    @contextlib.contextmanager
    def _solved(
        self, X: Data, mask: Data | None, weights: Data | None
    ) -> Iterator[tuple[Job, Pair]]:
        check_is_fitted(self)
        with open_session(self._call(), X, reset=False, shards=self._takes_shards) as session:
            with session.comm.agreeing():
                session.matrix = prepared(session.matrix, [Step(**s) for s in self._preparation])
            components = self._fitted_components()
            job = make_job(session, known_entries(session, mask, weights), components)
            run = best_W(job, components, self._transform_controls)
            if self._sizes is not None and components is not self.components_:
                job = job.dividing_components(self._sizes)
            yield job, run.result
        warn_if_exhausted([run], self._transform_controls.max_iter, self.tol)

    def _transform(self, X: Data, mask: Data | None = None, weights: Data | None = None) -> Matrix:
        with self._solved(X, mask, weights) as (job, factors):
            return self._for_output(job.export_W(factors.W))

    def _score(self, X: Data, mask: Data | None = None, weights: Data | None = None) -> float:
        with self._solved(X, mask, weights) as (job, factors):
            mean = _finite_loss(job.problem, factors) / max(1, job.problem.X.observed)
            return -(mean and mean * job.objective_unit / job.weight)

    def score(self, X: Data, y: object = None) -> float:
        """Minus the mean divergence of an entry of X after `transform`; higher is better.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            The data.
        y : None
            Ignored; it is there for pipelines.
        """
        return self._score(X)

    def top_features(self, n: int = 10, by: str = "weight") -> list[list[Any]]:
        """For each component, the names of its top features, or their numbers if X had no names.

        Parameters
        ----------
        n : int, default=10
            How many.
        by : {"weight", "specificity"}, default="weight"
            "specificity" favours features that the other components lack.
        """
        check_is_fitted(self)
        check(
            {"n": COUNT, "by": one_of("weight", "specificity")}, {"n": n, "by": by}, "top_features"
        )
        names = getattr(self, "feature_names_in_", None)
        return readable.top_features(to_host(self.components_), names, n, by)

    def inverse_transform(self, X: Data) -> Matrix:
        """The data that factors describe, gaps included.

        Parameters
        ----------
        X : array or sparse matrix of shape (n_samples, n_components)
            W, as `transform` returns it.

        Returns
        -------
        X_original : array of shape (n_samples, n_features)
        """
        check_is_fitted(self)
        as_given = foreign.returner(X)
        W, H = clean(X, untidy=on_gpu(X)), to_host(self.components_)
        if W.shape[1] != H.shape[0]:
            raise ValueError(
                f"X has {W.shape[1]} columns and the model {H.shape[0]} components. "
                "Pass transform's result."
            )
        if not on_gpu(W):
            return as_given(W @ H)
        ops, dtype = _backends.select(None, W), np.result_type(W.dtype, H.dtype)
        with ops.session():
            return as_given(resident(ops, W, dtype).times(ops.asarray(H[None], dtype))[0])
