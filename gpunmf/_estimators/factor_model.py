"""What the estimators of X ≈ W H share: losses, penalties, starts and `transform`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from gpunmf import _backends
from gpunmf._backends.memory import is_sparse, on_gpu, to_host
from gpunmf._backends.protocol import Array
from gpunmf._engine.factorization import Result, factors_of, solve_W
from gpunmf._engine.loop import Controls
from gpunmf._estimators.base import Estimator, power, warn_if_exhausted
from gpunmf._estimators.parameters import COUNT, FRACTION, NONE, NONNEGATIVE, NUMBER, Rule, one_of
from gpunmf._estimators.session import Session, open_session
from gpunmf._operands.base import Resident, digest_of
from gpunmf._operands.inputs import check_entries, clean, float_type, split_missing
from gpunmf._operands.masked import Masked, Observed
from gpunmf._operands.placement import place, unit_for
from gpunmf._operands.ranks import everywhere
from gpunmf._warnings import warn
from gpunmf.solvers._problems import Penalty, Problem

DEFAULT_TOL = 1e-4
LOSSES = {"frobenius": 2.0, "kullback-leibler": 1.0, "itakura-saito": 0.0}
FACTOR_MODEL: dict[str, Rule] = {
    "n_components": COUNT | one_of("auto") | NONE,
    "init": one_of("random", "nndsvd", "nndsvda", "nndsvdar", "custom") | NONE,
    "beta_loss": one_of(*LOSSES) | NUMBER,
    "alpha_W": NONNEGATIVE,
    "alpha_H": NONNEGATIVE | one_of("same"),
    "l1_ratio": FRACTION,
}


@dataclass(frozen=True)
class Job:
    """A problem in working units: the user's factors are the loop's times these."""

    session: Session
    problem: Problem
    unit_W: float
    unit_H: float

    @property
    def objective_unit(self) -> float:
        return power(self.unit_W * self.unit_H, self.problem.beta)

    def error(self, loss: float) -> float:
        return math.sqrt(2 * loss) * power(self.unit_W * self.unit_H, self.problem.beta / 2)

    def factor(self, array: Any, unit: float) -> Array:
        """A user's (rows, k) factor as one restart on the backend, always a copy."""
        ops = self.session.ops
        array = ops.asarray(array, float_type(array) if unit == 1 else np.float64)
        return ops.xp.asarray(ops.asarray(array / unit, self.problem.X.dtype)[None, ...])


def checked_factor(F: Any, name: str, shape: tuple[int | None, int | None]) -> Any:
    """A user's factor as a dense array; None in `shape` allows any length."""
    if F is None:
        raise ValueError(f"{name} is needed with init='custom' or update_H=False. Pass {name}.")
    F = clean(F, name, least_rows=0)
    F = F.toarray() if is_sparse(F) else F
    if any(wanted not in (None, length) for wanted, length in zip(shape, F.shape, strict=True)):
        raise ValueError(
            f"{name} has shape {F.shape}, and must have shape {shape} to match X and n_components."
        )
    if F.size and not (float(F.min()) >= 0 and math.isfinite(float(F.max()))):
        check_entries(F, None, name)
    return F


def _warn_of_unobserved(observed: Observed, columns_too: bool) -> None:
    sides = {"row": observed, "column": observed.transposed()} if columns_too else {"row": observed}
    for word, side in sides.items():
        if len(empty := np.flatnonzero(side.per_row() == 0)):
            message = (
                f"{len(empty)} {word}(s) of X have nothing observed, first {word} {empty[0]}; "
                "their factors are zero."
            )
            warn(message)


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

    @property
    def _beta(self) -> float:
        return LOSSES[self.beta_loss] if isinstance(self.beta_loss, str) else float(self.beta_loss)

    def _is_masked(self, mask: Any) -> bool:
        return mask is not None or getattr(self, "missing_values", None) is not None

    def _job(
        self,
        session: Session,
        mask: Any = None,
        fixed_H: Any = None,
        may_stream: bool = True,
        unit: float | None = None,
    ) -> Job:
        """The session's matrix as a problem. `fixed_H` may be of any scale against X."""
        matrix, ranks, beta, observed = session.matrix, session.ranks, self._beta, None
        with ranks.agreeing():
            if self._is_masked(mask):
                if ranks.size > 1 or beta not in (1, 2):
                    raise ValueError(
                        "Missing values need the Frobenius or Kullback-Leibler loss, and X on one "
                        "process."
                    )
                matrix, observed = split_missing(
                    matrix, getattr(self, "missing_values", None), mask
                )
        with session.ops.phase("place"):
            degree = 2 if beta == 2 else abs(beta) + 2
            X, unit = place(
                session.ops,
                matrix,
                ranks,
                may_stream=may_stream and observed is None,
                degree=degree,
                unit=unit,
            )
            if observed is not None:
                assert isinstance(X, Resident)
                _warn_of_unobserved(observed, columns_too=fixed_H is None)
                X = Masked.of(X, observed)
        if beta <= 0 and X.summary.nonzeros < X.observed:
            raise everywhere(
                ValueError(
                    "When beta_loss <= 0 and X contains zeros, the divergence is infinite. "
                    "Add a small value to X, or use a positive beta_loss."
                )
            )
        unit_H = math.sqrt(unit) if fixed_H is None else unit_for(float(fixed_H.max()), 2 * degree)
        units, (n, m) = (unit / unit_H, unit_H), X.shape
        alphas = (self.alpha_W * m, (self.alpha_W if self.alpha_H == "same" else self.alpha_H) * n)
        penalties = [
            self._penalty(float(alpha), own, unit) for alpha, own in zip(alphas, units, strict=True)
        ]
        return Job(
            session, Problem(X, penalties[0], penalties[1], beta, update_H=fixed_H is None), *units
        )

    def _penalty(self, alpha: float, factor_unit: float, unit: float) -> Penalty:
        """scikit-learn's penalty, converted to working units."""
        if alpha == 0:
            return Penalty()
        ratio, relative = float(self.l1_ratio), factor_unit * power(unit, -self._beta / 2)
        return Penalty(
            alpha * ratio * relative * power(unit, -self._beta / 2),
            alpha * (1 - ratio) * relative * relative,
        )

    def _rank_and_start(self, job: Job, W: Any, H: Any) -> tuple[int, dict[str, Array] | None]:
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
            H = checked_factor(H, "H", (None if k == "auto" else k, X.shape[1]))
            W = checked_factor(W, "W", (X.local_rows, H.shape[0]))
        if ranks.size > 1:
            ranks.require_same({"The hash of H": digest_of([to_host(H)])[:12]})
        for name, F in (("H", H), ("W", W)):
            if not any(ranks.gather(bool(F.any()))):
                raise everywhere(
                    ValueError(f"The start {name} is full of zeros. Give it positive entries.")
                )
        return H.shape[0], {"W": job.factor(W, job.unit_W), "H": job.factor(H.T, job.unit_H)}

    def _adopt(self, job: Job, result: Result) -> Any:
        """Set the fitted attributes and return W."""
        session, H = job.session, result.H[0, ...]
        self.components_, self.n_components_ = session.export(H.T, job.unit_H), int(H.shape[1])
        self.reconstruction_err_ = job.error(result.loss)
        self._record(result.run, job.objective_unit)
        if job.problem.X.mean > 0 and (dead := int((self.components_.max(axis=1) == 0).sum())):
            message = (
                f"{dead} of {self.n_components_} components are zero. "
                "Lower n_components or the penalties."
            )
            warn(message)
        return session.export(result.W[0, ...], job.unit_W)

    @property
    def _transform_controls(self) -> Controls:
        """A fit may be cut short on purpose, but `transform` should still converge."""
        return Controls(max(self.max_iter, 200), self.tol or DEFAULT_TOL)

    def _transform(self, X: Any, mask: Any = None) -> Any:
        check_is_fitted(self)
        with open_session(self, X, reset=False, shards=self._takes_shards) as session:
            job = self._job(session, mask, self.components_)
            run = solve_W(
                job.problem, job.factor(self.components_.T, job.unit_H), self._transform_controls
            )
            W = session.export(factors_of(job.problem, None, run)[0][0, ...], job.unit_W)
        warn_if_exhausted([run], self._transform_controls.max_iter, self.tol)
        return W

    def inverse_transform(self, X: Any) -> Any:
        """The data that factors describe, gaps included.

        Parameters
        ----------
        X : array or sparse matrix of shape (n_samples, n_components)

        Returns
        -------
        X_original : array of shape (n_samples, n_features)
        """
        check_is_fitted(self)
        W, H = clean(X), self.components_
        if W.shape[1] != H.shape[0]:
            raise ValueError(
                f"X has {W.shape[1]} columns and the model {H.shape[0]} components. "
                "Pass transform's result."
            )
        if not on_gpu(W):
            return W @ to_host(H)
        ops = _backends.select(None, W)
        with ops.session():
            return W @ ops.asarray(H, float_type(W) if is_sparse(W) else None)
