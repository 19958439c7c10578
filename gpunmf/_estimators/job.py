"""From a session's matrix and parameters to a problem in working units, and back."""

import math
from dataclasses import dataclass

import numpy as np

from gpunmf import _losses
from gpunmf._backends.memory import on_gpu, to_host
from gpunmf._backends.types import Array, Factor, Matrix
from gpunmf._estimators.base import power
from gpunmf._estimators.session import Session
from gpunmf._losses import Loss
from gpunmf._operands.base import Operand, Resident
from gpunmf._operands.containers import Data
from gpunmf._operands.inputs import aligned, split_missing
from gpunmf._operands.masked import Masked, Observed
from gpunmf._operands.placement import place, unit_for
from gpunmf._operands.ranks import everywhere
from gpunmf._warnings import warn
from gpunmf.solvers._problems import Penalty, Problem

LEAST_STRUCTURE = 1e-4
"""Of the baseline: the loss of a rank-one fit, below which float32 is computed in float64."""


@dataclass(frozen=True)
class Job:
    """The user's factors are the loop's times `unit_W` and `unit_H`.

    `given` is X in the type of the results. The problem's may be wider, if the loss needs that.
    """

    session: Session
    problem: Problem
    given: Operand
    unit_W: float
    unit_H: float

    @property
    def objective_unit(self) -> float:
        return power(self.unit_W * self.unit_H, self.problem.loss.degree)

    def error(self, loss: float) -> float:
        return math.sqrt(2 * loss) * power(self.unit_W * self.unit_H, self.problem.loss.degree / 2)

    def _imported(self, array: Matrix, unit: float) -> Factor:
        """A user's (rows, k) factor as one restart on the backend, always a copy."""
        ops = self.session.ops
        array = array if on_gpu(array) and unit == 1 else to_host(array)
        scaled = array.copy() if unit == 1 else array.astype(float) / unit
        rounded = ops.asarray(scaled, self.given.dtype)
        return ops.asarray(rounded, self.problem.X.dtype)[None, ...]

    def _exported(self, array: Array, unit: float) -> Matrix:
        array = array if unit == 1 else array * unit
        return self.session.export(self.session.ops.asarray(array, self.given.dtype))

    def import_W(self, W: Matrix) -> Factor:
        return self._imported(W, self.unit_W)

    def import_H(self, components: Matrix) -> Factor:
        return self._imported(to_host(components).T, self.unit_H)

    def export_W(self, W: Factor) -> Matrix:
        return self._exported(W[0, ...], self.unit_W)

    def export_H(self, H: Factor) -> Matrix:
        return self._exported(H[0, ...].T, self.unit_H)


def loss_of(session: Session) -> Loss:
    return _losses.named(session.parameters["beta_loss"])


def is_masked(session: Session, mask: Data | None) -> bool:
    return mask is not None or session.parameters.get("missing_values") is not None


def _warn_of_unobserved(observed: Observed, columns_too: bool) -> None:
    sides = {"row": observed, "column": observed.T} if columns_too else {"row": observed}
    for word, side in sides.items():
        if len(empty := np.flatnonzero(side.per_row() == 0)):
            warn(
                f"{len(empty)} {word}(s) of X have nothing observed, first {word} {empty[0]}; "
                "their factors are zero."
            )


def _penalties(session: Session, X: Operand, unit_W: float, unit_H: float) -> list[Penalty]:
    """scikit-learn's penalties on W and on H, converted to working units."""
    given = session.parameters
    alpha_W, alpha_H = given.get("alpha_W", 0), given.get("alpha_H", "same")
    ratio, root = (
        float(given.get("l1_ratio", 0)),
        power(unit_W * unit_H, -loss_of(session).degree / 2),
    )

    def converted(alpha: float, unit: float) -> Penalty:
        if alpha == 0:
            return Penalty()
        return Penalty(
            alpha * ratio * (unit * root) * root,
            alpha * (1 - ratio) * (unit * root) * (unit * root),
        )

    n, m = X.shape
    return [
        converted(float(alpha_W) * m, unit_W),
        converted(float(alpha_W if alpha_H == "same" else alpha_H) * n, unit_H),
    ]


def _lost_in_rounding(session: Session, X: Operand, fixed_H: Matrix | None) -> bool:
    """On a large enough offset, float32 cannot tell whether a fit is still making progress."""
    if (
        fixed_H is not None
        or not session.parameters["tol"]
        or X.summary.nonzeros < 0.9 * X.observed
    ):
        return False
    problem = Problem(X, loss=loss_of(session))
    return problem.structure < LEAST_STRUCTURE * problem.baseline


def make_job(
    session: Session,
    mask: Data | None = None,
    fixed_H: Matrix | None = None,
    may_stream: bool = True,
    unit: float | None = None,
    wide: bool = False,
) -> Job:
    """`fixed_H` may be of any scale against X. With `wide`, float32 is computed in float64."""
    ops, ranks, loss = session.ops, session.ranks, loss_of(session)
    matrix, observed = session.matrix, None
    with ranks.agreeing():
        if is_masked(session, mask):
            if ranks.size > 1 or not loss.takes_masks:
                raise ValueError(
                    "Missing values need the Frobenius or Kullback-Leibler loss, and X on one "
                    "process."
                )
            mask = None if mask is None else aligned(mask, "mask", session.names)
            matrix, observed = split_missing(matrix, session.parameters.get("missing_values"), mask)
    with ops.phase("place"):
        may_stream = may_stream and observed is None
        given, unit = place(
            ops, matrix, ranks, may_stream=may_stream, degree=loss.highest_power, unit=unit
        )
        if observed is not None:
            assert isinstance(given, Resident)
            _warn_of_unobserved(observed, columns_too=fixed_H is None)
            given = Masked.of(given, observed)
        try:
            loss.check(given)
        except ValueError as error:
            raise everywhere(error) from None
        X = given
        if given.dtype == np.float32 and (
            wide or loss.overflows(given) or _lost_in_rounding(session, given, fixed_H)
        ):
            X, _ = place(
                ops, matrix, ranks, may_stream=may_stream, unit=unit, dtype=np.dtype(float)
            )
            if observed is not None:
                assert isinstance(X, Resident)
                X = Masked.of(X, observed)
    unit_H = math.sqrt(unit)
    if fixed_H is not None:
        unit_H = unit_for(float(to_host(fixed_H).max()), 2 * loss.highest_power)
    penalty_W, penalty_H = _penalties(session, X, unit / unit_H, unit_H)
    problem = Problem(X, penalty_W, penalty_H, loss, update_H=fixed_H is None)
    return Job(session, problem, given, unit / unit_H, unit_H)
