"""What the estimators of X ≈ W H share: losses, penalties, starts and `transform`."""

import math
from typing import Any

import numpy as np
import sklearn
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from gpunmf import _backends
from gpunmf._backends import foreign
from gpunmf._backends.memory import is_sparse, on_gpu, to_host
from gpunmf._backends.types import Matrix
from gpunmf._engine import diagnosis
from gpunmf._engine.factorization import Result, fastest, solve_W, tidied
from gpunmf._engine.loop import Controls, Run
from gpunmf._estimators.base import Estimator, warn_if_exhausted
from gpunmf._estimators.job import Job, make_job
from gpunmf._estimators.parameters import COUNT, FRACTION, NONE, NONNEGATIVE, NUMBER, Rule, one_of
from gpunmf._estimators.session import open_session
from gpunmf._losses import LOSSES
from gpunmf._operands.base import digest_of
from gpunmf._operands.containers import Data, Names
from gpunmf._operands.inputs import aligned, check_entries, clean
from gpunmf._operands.ranks import everywhere
from gpunmf._operands.resident import resident
from gpunmf._warnings import warn
from gpunmf.solvers._base import Solver
from gpunmf.solvers._state import Pair

DEFAULT_TOL = 1e-4
LEAST_TRANSFORM_ITERATIONS = 200
LOSS_NAME = Rule(one_of(*LOSSES).words, lambda value: isinstance(value, str) and value in LOSSES)
FACTOR_MODEL: dict[str, Rule] = {
    "n_components": COUNT | one_of("auto") | NONE,
    "init": one_of("random", "nndsvd", "nndsvda", "nndsvdar", "custom") | NONE,
    "beta_loss": LOSS_NAME | NUMBER,
    "alpha_W": NONNEGATIVE,
    "alpha_H": NONNEGATIVE | one_of("same"),
    "l1_ratio": FRACTION,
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
) -> tuple[Matrix, Run[Pair]]:
    """With the components fixed, and by default by the fastest solver."""
    solver = solver or fastest(job.problem.loss)
    run = solve_W(job.problem, job.import_H(components), controls, solver)
    found = tidied(job.problem, solver, run.result)
    if doubt := diagnosis.undetermined(job.problem, found.W, found.H, job.unit_W * job.unit_H):
        warn(doubt)
    return job.export_W(found.W), run


class FactorModel(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    _takes_shards = False

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        tags.input_tags.allow_nan = getattr(self, "missing_values", None) not in (None, 0)
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "components_")

    @property
    def _n_features_out(self) -> int:
        return int(self.components_.shape[0])

    def _rank_and_start(self, job: Job, W: Data | None, H: Data | None) -> tuple[int, Pair | None]:
        """n_components, and the user's own start if there is one."""
        X, ranks, k = job.problem.X, job.session.ranks, self.n_components
        k = X.shape[1] if k is None or (k == "auto" and self.init != "custom") else k
        with ranks.agreeing():
            if self.init != "custom":
                if W is not None or H is not None:
                    message = "W and H are ignored unless init='custom'. Set it to start from them."
                    warn(message, RuntimeWarning)
                if self.init not in (None, "random") and k > min(X.shape):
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
        if ranks.size > 1:
            ranks.require_same({"The hash of H": digest_of([to_host(H)])[:12]})
        for name, F in (("H", H), ("W", W)):
            if not any(ranks.gather(bool(F.any()))):
                raise everywhere(
                    ValueError(f"The start {name} is full of zeros. Give it positive entries.")
                )
        return H.shape[0], Pair(job.import_W(W), job.import_H(H))

    def _adopt(self, job: Job, result: Result) -> Matrix:
        """Set the fitted attributes and return W."""
        self.components_ = job.export_H(result.H)
        self.n_components_ = int(result.H.shape[2])
        self.reconstruction_err_ = job.error(result.loss)
        self._record(result.run, job.objective_unit)
        dead = int((~to_host(self.components_).any(axis=1)).sum())
        if dead and job.problem.X.mean > 0:
            warn(
                f"{dead} of {self.n_components_} components are zero. "
                "Lower n_components or the penalties."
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
        return self._for_output(job.export_W(result.W))

    def _for_output(self, W: Matrix) -> Matrix:
        """The frames of `set_output` are on the host."""
        chosen = getattr(self, "_sklearn_output_config", {}).get("transform")
        return (
            W if (chosen or sklearn.get_config()["transform_output"]) == "default" else to_host(W)
        )

    @property
    def _transform_controls(self) -> Controls:
        return transform_controls(self.max_iter, self.tol)

    def _transform(self, X: Data, mask: Data | None = None) -> Matrix:
        check_is_fitted(self)
        with open_session(self._call(), X, reset=False, shards=self._takes_shards) as session:
            job = make_job(session, mask, self.components_)
            W, run = best_W(job, self.components_, self._transform_controls)
        warn_if_exhausted([run], self._transform_controls.max_iter, self.tol)
        return self._for_output(W)

    def inverse_transform(self, X: Data) -> Matrix:
        """The data that factors describe, gaps included.

        Parameters
        ----------
        X : array or sparse matrix of shape (n_samples, n_components)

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
